"""Expectation propagation, for any bar terms."""
