"""Expectation propagation, for any random-effects terms."""
