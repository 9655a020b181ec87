"""Structured Markov chain Monte Carlo."""

from mixqr_plugins.engines.smcmc._engine import StructuredMCMC

__all__ = ["StructuredMCMC"]
