"""From problems to the records of their fits: what is done alike for every engine."""
