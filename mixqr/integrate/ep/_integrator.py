"""Expectation propagation over all the parts of a problem."""

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._parts import Layout, split
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._profile import Profile
from mixqr.integrate.ep._propagation import Propagation
from mixqr.linalg._blocks import MOST_DENSE_EFFECTS
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import is_wide
from mixqr.model._traits import has_bounded_loss


class PropagationIntegrator(MarginalIntegrator):
    """Expectation propagation, for any bar terms, family and law. `reference` sets the units of `theta`."""

    @staticmethod
    def obstacles(problem: Problem, exactly: bool = False) -> list[str]:
        """Why the problem is out of reach; empty if it is not. Ask `exactly` if the precision has to be factored."""
        layout = Layout.with_series(problem)
        if (dense := int(layout.dense_effects(problem.design).max())) <= MOST_DENSE_EFFECTS:
            return []
        reason = (
            f"beyond the largest of the crossed factors there are {dense:,} effects, and the limit is "
            f"{MOST_DENSE_EFFECTS:,}"
        )
        if len(layout.factors) > 2:
            return [f"{reason}; two crossed factors alone have no limit, so make any small one a fixed term"]
        return [reason] * exactly

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        # Under a flat law, heavy tails too can give a group's posterior several modes.
        has_modes = has_bounded_loss(problem.family) or (problem.design.absorbed and not problem.rows.normal)
        kind = BoundedPropagation if has_modes else Propagation
        kind = Profile if problem.is_profiled else kind
        methods = [
            kind(part) for part in split(problem, reference, is_wide(reference.beta.size), serial=True)
        ]
        super().__init__(problem, methods, methods)
        self.approximation = methods[0].approximation
