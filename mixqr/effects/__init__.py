"""The random effects given the data. The names listed here are public, for engines to build on."""

from mixqr.effects._exact import ExactIntegrator
from mixqr.effects._fixed import fit_without_effects

__all__ = ["ExactIntegrator", "fit_without_effects"]
