"""Error families."""
