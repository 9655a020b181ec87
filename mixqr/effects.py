"""The random effects given the data. The names listed here are public, for engines to build on."""

from mixqr.integrate._choose import best_integrator
from mixqr.integrate._own_spread import spread_integrator
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.exact._integrator import ExactIntegrator
from mixqr.integrate.mixture._integrator import working_integrator
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.integrate.mixture._rule import NodeRule
from mixqr.integrate.mode._fits import fit_jointly, fit_without_effects, joint_predictor
from mixqr.integrate.quadrature._integrators import (
    AdaptiveIntegrator,
    FixedRuleIntegrator,
    grid_obstacles,
)
from mixqr.integrate.sampling._expansion import ExpandedLikelihood
from mixqr.integrate.sampling._sampler import EffectSampler

__all__ = [
    "AdaptiveIntegrator",
    "EffectSampler",
    "ExactIntegrator",
    "ExpandedLikelihood",
    "FixedRuleIntegrator",
    "MixturePropagation",
    "NodeRule",
    "PropagationIntegrator",
    "best_integrator",
    "fit_jointly",
    "fit_without_effects",
    "grid_obstacles",
    "joint_predictor",
    "spread_integrator",
    "working_integrator",
]
