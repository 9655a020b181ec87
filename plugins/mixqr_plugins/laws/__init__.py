"""Laws of the random effects."""
