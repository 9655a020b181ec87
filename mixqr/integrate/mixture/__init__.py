"""Errors from a normal mixture whose shape follows the covariates, and what the data then say of each error."""
