"""Adaptive and fixed rules for one grouping factor, or two nested ones."""
