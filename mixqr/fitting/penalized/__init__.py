"""Paths of a penalty, and the choice of `lam`."""
