"""Which integrator serves a problem."""

from mixqr.effects._exact import ExactIntegrator
from mixqr.effects._fixed import FixedIntegrator
from mixqr.model._integrator import Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem


def best_integrator(problem: Problem, parameters: Parameters) -> Integrator:
    """The most accurate integrator for the problem at these parameters."""
    if not any(Psi.any() for Psi in parameters.Psi):
        return FixedIntegrator(problem)
    return ExactIntegrator(problem)
