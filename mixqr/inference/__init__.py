"""What follows from an estimate: covariances, intervals and tests."""
