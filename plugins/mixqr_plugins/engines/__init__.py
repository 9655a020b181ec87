"""Estimation engines."""
