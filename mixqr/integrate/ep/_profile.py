"""Counts with absorbed effects alone. Given each group's total their likelihood is that at the effects' mode."""

import numpy as np

from mixqr.integrate._parts import Part
from mixqr.integrate._sites import Posterior, Sites, centre, sites_at_mode
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.ep._row_tilts import RowTilt
from mixqr.numerics._arrays import FloatArray

_MOST_STEPS, _SETTLED = 20, 1e-6  # a step in eta, whose square is what Newton's method leaves


class Profile(Propagation):
    """Its sites are the rows' tangent parabolas at the mode."""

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
