"""Starts, and Newton's method on a marginal likelihood."""
