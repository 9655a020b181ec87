"""Quantiles in two stages: a working model for all tau, and then each tau's plane."""
