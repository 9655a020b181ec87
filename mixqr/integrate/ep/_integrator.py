"""Expectation propagation over all the parts of a problem."""

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._parts import Layout, split
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._propagation import Propagation
from mixqr.linalg._blocks import MOST_DENSE_EFFECTS
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import is_wide
from mixqr.model._traits import has_bounded_loss

PROPAGATION = "expectation propagation"


class PropagationIntegrator(MarginalIntegrator):
    """Expectation propagation, for any bar terms, family and law. `reference` sets the units of `theta`."""

    @staticmethod
    def obstacles(problem: Problem) -> list[str]:
        """Why the problem is out of reach; empty if it is not."""
        dense = int(Layout(problem.design, problem.covariance).dense_effects(problem.design).max())
        reason = f"beyond the largest of the crossed factors there are {dense:,} effects"
        return [f"{reason}, and the limit is {MOST_DENSE_EFFECTS:,}"] * (dense > MOST_DENSE_EFFECTS)

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        kind = BoundedPropagation if has_bounded_loss(problem.family) else Propagation
        methods = [kind(part) for part in split(problem, reference, is_wide(reference.beta.size))]
        super().__init__(problem, methods, methods)
        self.approximation = None if methods[0].is_exact else PROPAGATION
