"""Expectation propagation over any effects, for rows whose errors are a mixture.

Such a row is not log-concave, so its site's precision is kept from falling below zero. The site still matches the
tilted mean, and the scores use the curvature as it is.

A group whose rows can be read in two ways may never settle. Its sites are then steadied: their precisions leave out
the doubt about which component a row is from, so that they bound the curvature and each sweep climbs.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import dataclass, replace

import numpy as np

from mixqr.integrate._parts import Layout, Part, Point, term_effects
from mixqr.integrate._sites import Posterior, Sites, centre, with_normal_law
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.ep._row_tilts import RowTilt
from mixqr.integrate.mixture._rows import Effort, Expected, MixtureRows, error_moments, tilt
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import kernel

_STRIKES = 4  # evaluations in a row that leave a group moving, after which it is steadied
_RESPONSE_SWEEPS = 3  # in which the sites follow a small change in the parameters
_STEP = 1e-4


@dataclass(frozen=True, eq=False)
class Sweeps:
    """The groups' log-likelihoods and the effects' posterior at one theta."""

    values: FloatArray
    posterior: Posterior
    theta: FloatArray
    rows: MixtureRows
    factors: FloatArray


class MixturePropagation(Propagation):
    """For a problem whose rows are sorted by group. `ends` (2, rows) are any bounds, as distances from y."""

    _mixture: MixtureRows

    def __init__(
        self, problem: Problem, reference: Parameters, starts: IntArray, ends: FloatArray | None
    ) -> None:
        layout, where = Layout.with_series(problem), Coordinates(problem, reference)
        super().__init__(Part(problem, layout, where, slice(None), starts, np.ones(starts.size - 1)))
        self.coordinates, self._ends, self._best = where, ends, -np.inf
        self._strikes = np.zeros(self.part.pattern.factors[0].groups, np.intp)
        self._is_steadied = np.zeros(starts[-1], bool)

    def integrate(
        self, theta: FloatArray, fixed: FloatArray, rows: MixtureRows, factors: FloatArray, effort: Effort
    ) -> Sweeps:
        point = self.part.at(theta)
        point = replace(point, fixed=fixed, Z=point.Z * factors)
        if effort.sweeps is None:
            near = copy(self)
            near._mixture = rows
            return Sweeps(np.zeros(self._damping.size), near._followed(point), theta, rows, factors)
        self._mixture, fully = rows, effort.sweeps == "fully"
        for _ in range(4 if fully else 1):
            if (laws := self._sweep(point, fully)) is None:
                return Sweeps(np.full(self._damping.size, np.nan), self.posterior, theta, rows, factors)
            values = self._values(self.posterior, self._rows, laws)
            if fully or values.sum() > self._best:
                self._best, self._sites = float(values.sum()), self.posterior.sites
            if not self._strike(fully):
                break
        return Sweeps(values, self.posterior, theta, rows, factors)

    def expected(self, found: Sweeps, shift: float = 0.0) -> Expected:
        """With a `shift`, as if each cavity lay that much lower."""
        posterior, rows, part = found.posterior, found.rows, self.part
        gaps, v = _gaps(posterior, rows)
        moments, (_, score, curvature, _) = tilt(rows, self._ends, gaps + shift, v)
        location, held = (
            rows.weights * score,
            rows.weights * curvature * v / np.maximum(posterior.variance, 1e-300),
        )
        G = location * posterior.u[part.pattern.index] - held * posterior.cross
        by_group = part.scores(posterior.point, location, G * found.factors, [], self._law_scores(posterior))
        by_group = by_group + posterior.series_scores()
        by_factor = np.einsum("aj,aj->j", posterior.point.Z, G)
        mean = posterior.mean - posterior.point.fixed
        return Expected(moments, mean, posterior.variance, location, by_factor, by_group)

    def term_effects(self, found: Sweeps) -> list[Effects]:
        return list(term_effects([self.part], [found.posterior.effects()], found.theta))

    def contributions(
        self, found: Sweeps, by_row: Callable[[Expected], FloatArray]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A sum over rows, split among the rows and the effects, which are independent.

        A row's term depends on its own error, and on how far its cavity is from its true effects. That distance is
        linear in the other rows' scores and in the effects themselves. Returned are the rows' parts, those of effects
        of size one, and the rows' scores in each effect.
        """
        posterior, pattern, Z = found.posterior, self.part.pattern, found.posterior.point.Z
        here, ahead, behind = (self.expected(found, shift) for shift in (0.0, _STEP, -_STEP))
        # A cavity's mean moves further than the posterior's.
        stretch = (1 + _gaps(posterior, found.rows)[1] * posterior.sites.precision / found.rows.weights) / (
            2 * _STEP
        )
        parts, slopes = by_row(here), (by_row(ahead) - by_row(behind)) * stretch[:, None]
        responses = (ahead.location - behind.location) * stretch
        cholesky = pattern.cholesky(Z, responses, posterior.sites.law_precision, posterior.point.series)
        if not np.isfinite(cholesky.log_determinants).all():
            cholesky = posterior.cholesky
        pulls = np.empty((pattern.size, parts.shape[1]))
        for at, slope in enumerate(slopes.T):
            pulls[:, at] = pull = cholesky.solve(pattern.to_effects(Z, np.ascontiguousarray(slope)))
            parts[:, at] -= here.location * pattern.to_rows(Z, pull)
        return parts, pulls, pattern.to_effects(Z, here.location)

    def _followed(self, point: Point) -> Posterior:
        posterior, damping = Posterior(self.part, point, self.posterior.sites, self.posterior), self._damping
        for _ in range(_RESPONSE_SWEEPS):
            rows, laws = self._tilts(posterior)
            changes = self._changes(posterior, rows, np.array([posterior.mean, rows.score]))
            posterior = self._moved(posterior, changes, laws, np.maximum(damping, 0.5))
        return posterior

    def _strike(self, fully: bool) -> bool:
        """Count a strike against each innermost group that is still moving, and say whether there is any."""
        codes, rows = self.part.pattern.factors[0].codes, self._rows
        is_moving = np.zeros(self._strikes.size, bool)
        if self.is_lost or fully:
            changes = np.bincount(codes, (rows.score - self.posterior.score) ** 2) / np.mean(rows.score**2)
            is_moving = changes > max(1e-7, 0.01 * changes.max())
        self._strikes = np.where(is_moving, self._strikes + (_STRIKES if fully else 1), 0)
        self._is_steadied |= (self._strikes >= _STRIKES)[codes]
        return bool(is_moving.any())

    def _most_sweeps(self, fully: bool) -> int:
        return 40 if fully else 12

    def _row_tilt(self, posterior: Posterior) -> RowTilt:
        rows, (gaps, cavity) = self._mixture, _gaps(posterior, self._mixture)
        weights, (z, score, curvature, bound) = rows.weights, tilt(rows, self._ends, gaps, cavity)[1]
        curvature, v = np.where(self._is_steadied, bound, curvature), cavity / weights
        precision = np.maximum(curvature, 0) / np.maximum(1 - cavity * curvature, 1e-12)
        if self.part.layout.flat:  # no prior would hold a group whose sites are all flat
            variances = error_moments(rows)[1]
            precision = np.maximum(precision, cavity / (cavity + variances) / variances)

        def log_z() -> FloatArray:
            return weights * np.log(z) + (weights - 1) * np.log1p(posterior.sites.precision * v) / 2

        mu = posterior.point.fixed + rows.residuals - gaps
        return RowTilt(mu, v, log_z, weights * score, weights * precision)

    def _first_sites(self, point: Point) -> Sites:
        """Those of a fit that gives less and less weight to rows that lie far out."""
        rows, (means, variances) = self._mixture, error_moments(self._mixture)
        target, eta = point.fixed + rows.residuals - means, point.fixed
        for power in (1, 1, 1, 2, 2):
            distances = np.maximum(np.abs(target - eta) / np.sqrt(variances) / 3, 1)
            precision = rows.weights / variances / distances**power
            sites = Sites(precision, precision * target)
            eta = point.fixed + self.part.pattern.to_rows(point.Z, centre(self.part, point, sites)[1])
        return with_normal_law(self.part, sites)


def _gaps(posterior: Posterior, rows: MixtureRows) -> tuple[FloatArray, FloatArray]:
    """The responses less their cavities' means, and the cavities' variances."""
    moves, v = _cavities(posterior.variance, posterior.score, posterior.sites.precision, rows.weights)
    return rows.residuals - (posterior.mean - posterior.point.fixed) + moves, v


@kernel
def _cavities(
    variance: FloatArray, score: FloatArray, precision: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The fall in eta's mean, and its variance, without one copy of the row. A row is as many copies as its weight.

    A row that weighs less than one copy gives up only as much as the posterior can spare.
    """
    moves, v = np.empty(score.size), np.empty(score.size)
    for j in range(score.size):
        held = precision[j] * max(variance[j], 0.0)
        share = min(1 / weights[j], max(1.0, 0.9 / (held + 1e-300)))
        v[j] = max(variance[j], 0.0) / max(1 - share * held, 1e-14)
        moves[j] = v[j] * score[j] * share
    return moves, v
