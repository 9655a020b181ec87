"""Draws of the effects given the data."""
