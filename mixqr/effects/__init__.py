"""The random effects given the data. The names listed here are public, for engines to build on."""

from mixqr.effects._choose import best_integrator
from mixqr.effects._exact import ExactIntegrator
from mixqr.effects._expansion import ExpandedLikelihood
from mixqr.effects._integrators import (
    AdaptiveIntegrator,
    FixedRuleIntegrator,
    PropagationIntegrator,
    grid_obstacles,
)
from mixqr.effects._modes import fit_jointly, fit_without_effects
from mixqr.effects._sampler import EffectSampler

__all__ = [
    "AdaptiveIntegrator",
    "EffectSampler",
    "ExactIntegrator",
    "ExpandedLikelihood",
    "FixedRuleIntegrator",
    "PropagationIntegrator",
    "best_integrator",
    "fit_jointly",
    "fit_without_effects",
    "grid_obstacles",
]
