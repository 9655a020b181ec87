"""Adaptive and fixed rules for one grouping factor."""
