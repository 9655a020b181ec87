"""Expectation propagation over all the parts of a problem."""

import numpy as np

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._parts import Layout, Part, split
from mixqr.integrate._sites import Posterior, Sites, centre, sites_at_mode
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.ep._row_tilts import RowTilt
from mixqr.linalg._blocks import MOST_DENSE_EFFECTS
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import is_wide
from mixqr.model._traits import has_bounded_loss
from mixqr.numerics._arrays import FloatArray


class PropagationIntegrator(MarginalIntegrator):
    """Expectation propagation, for any random-effects terms, family and law. `reference` sets the units of `theta`."""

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


_MOST_STEPS, _SETTLED = 20, 1e-6  # a step in eta, whose square is what Newton's method leaves


class Profile(Propagation):
    """Counts with absorbed effects alone. Given each group's total, their likelihood is that at the effects' mode.

    Its sites are the rows' tangent parabolas there.
    """

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.is_exact = True

    @property
    def approximation(self) -> None:
        return None

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        part, point = self.part, self.part.at(theta)
        sites, eta = sites_at_mode(part, point, self._sites), np.full(point.fixed.size, np.inf)
        for _ in range(_MOST_STEPS):
            before, eta = eta, point.fixed + part.pattern.to_rows(point.Z, centre(part, point, sites)[1])
            score, precision = part.rows.derivatives(eta, point.family)
            sites = Sites(precision, score + precision * eta)
            if not (step := np.abs(eta - before).max()) > _SETTLED:
                break
        posterior = self.posterior = Posterior(part, point, sites)
        self.is_settled = bool(step <= _SETTLED)
        self._sites = sites if self.is_settled else self._sites
        densities = part.rows.log_density(posterior.mean, point.family)
        self._rows = RowTilt(
            posterior.mean, np.zeros(eta.size), lambda: densities, posterior.score, precision
        )
        return part.over_rows(densities) - part.over_effects(posterior.u**2) / 2, self._scores(posterior)
