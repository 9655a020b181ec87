"""Fits with nothing to integrate, and the joint mode of the coefficients and the effects."""
