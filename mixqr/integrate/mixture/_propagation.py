"""Expectation propagation on one part whose errors are a normal mixture.

Such a row is not log-concave, so its site's precision is kept from falling below zero. The site still matches the
tilted mean, and the scores use the curvature as it is.

A group whose rows can be read in two ways may never settle. Its sites are then steadied: their precisions leave out
the doubt about which component a row is from, so that they bound the curvature and each sweep climbs.
"""

import math
import threading
from dataclasses import dataclass

import numpy as np

from mixqr.integrate._parts import Part, Point
from mixqr.integrate._sites import Posterior, Sites, centre, with_normal_law
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.ep._row_tilts import RowTilt
from mixqr.integrate.mixture import _tilt_kernels as kernels
from mixqr.integrate.mixture._censored_laws import EffectNodes, with_censored
from mixqr.integrate.mixture._error_laws import ErrorLaws, MixedLaws
from mixqr.integrate.mixture._integrator import Block
from mixqr.integrate.mixture._rows import MixtureRows, RowValues
from mixqr.model._design import Design
from mixqr.numerics._arrays import FloatArray

_STRIKES = 4  # evaluations in a row that leave a group moving, after which it is steadied


@dataclass(frozen=True, eq=False)
class MixtureTilt:
    """The rows under their cavities. `gaps` are the responses less the cavities' means, and `v` their variances."""

    rows: RowValues
    ends: FloatArray | None
    fixed: FloatArray
    gaps: FloatArray
    v: FloatArray
    totals: FloatArray
    parts: FloatArray

    @staticmethod
    def of(
        rows: RowValues, ends: FloatArray | None, fixed: FloatArray, gaps: FloatArray, v: FloatArray
    ) -> "MixtureTilt":
        return MixtureTilt(rows, ends, fixed, gaps, v, *kernels.tilt(rows, ends, gaps, v))

    def moved(self, shift: float) -> "MixtureTilt":
        """As if every group's effects added that much more to the response."""
        return MixtureTilt.of(self.rows, self.ends, self.fixed, self.gaps + shift, self.v)

    def channel_scores(self) -> FloatArray:
        return kernels.channel_scores(self.rows, self.totals[1], self.parts)

    def laws(self) -> ErrorLaws:
        """The laws of `y - z' b`. The last component is the wild one, which says nothing of b."""
        (shares, scores, precisions), middle, v = self.parts, self.fixed + self.gaps, self.v
        observed = MixedLaws(
            np.vstack([shares, self.rows.wild / self.totals[0]]),
            np.vstack([middle - v * scores, middle]),
            np.vstack([v * precisions / self.rows.inverse_sds**2, v]),
        )
        return with_censored(observed, self.rows, self.ends, self.fixed, self.gaps, EffectNodes.normal(v))


class MixturePropagation(Propagation):
    def __init__(self, part: Part, design: Design) -> None:
        super().__init__(part)
        self.mixture = MixtureRows(part.rows.family, design, part.index)
        self._last = threading.local()
        self._strikes, self._best = np.zeros(part.pattern.factors[0].groups, np.intp), -np.inf
        self._is_steadied = np.zeros(len(part.X), bool)

    @property
    def response_sweeps(self) -> int:
        """Enough for the most damped cluster's sites to follow a small change in theta."""
        return min(math.ceil(5 / self._damping.min()), 30)

    def lift(self, shifts: FloatArray, multipliers: FloatArray) -> None:
        self.mixture.lift(shifts, multipliers)
        self._best = -np.inf

    def tilted(self, posterior: Posterior) -> MixtureTilt:
        now = posterior.mean, posterior.variance, posterior.score, posterior.sites.precision
        mu, v = kernels.copy_cavities(*now, self.mixture.weights)
        return MixtureTilt.of(
            self._row_values(posterior.point),
            self.mixture.ends,
            posterior.point.fixed,
            self.mixture.y - mu,
            v,
        )

    def block(self, tilt: MixtureTilt) -> Block:
        part = self.part
        weights = part.rows.weights * part.cluster_weights[part.clusters]
        return Block(part.index, part.starts, tilt.laws(), weights, tilt.rows.errors.width)

    def row_scores(self, tilt: MixtureTilt) -> FloatArray:
        """Each row's score in beta and in the mixture's coefficients, as (rows, entries)."""
        return (
            tilt.channel_scores()[self.mixture.channels].T * self.mixture.covariates[:, self.mixture.columns]
        )

    def scores_of(self, posterior: Posterior, tilt: MixtureTilt) -> FloatArray:
        part, mixture, p = self.part, self.mixture, self.part.X.shape[1]
        by_channel, (_, _, curvature) = tilt.channel_scores(), tilt.totals
        family = kernels.cluster_scores(
            part.starts, by_channel, mixture.covariates, mixture.channels[p:], mixture.columns[p:]
        )
        held = mixture.weights * curvature * tilt.v / np.maximum(posterior.variance, 1e-300)
        G = by_channel[0] * posterior.u[part.pattern.index] - held * posterior.cross
        return part.scores(posterior.point, by_channel[0], G, [family], self._law_scores(posterior))

    def _scores(self, posterior: Posterior) -> FloatArray:
        return self.scores_of(posterior, self.tilted(posterior))

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        point = self.part.at(theta)
        for _ in range(4 if fully else 1):
            if (laws := self._sweep(point, fully)) is None:
                return np.full(self._damping.size, np.nan), np.full((self._damping.size, theta.size), np.nan)
            values = self._values(self.posterior, self._rows, laws)
            if fully or values.sum() > self._best:
                self._best, self._sites = float(values.sum()), self.posterior.sites
            if not self._strike(fully):
                break
        return values, self._scores(self.posterior)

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

    def _row_values(self, point: Point) -> RowValues:
        if (last := getattr(self._last, "rows", None)) is None or last[0] is not point:
            last = self._last.rows = point, self.mixture.at(point.fixed, point.family)
        return last[1]

    def _row_tilt(self, posterior: Posterior) -> RowTilt:
        tilt, weights = self.tilted(posterior), self.mixture.weights
        (z, score, curvature), v = tilt.totals, tilt.v / weights
        if self._is_steadied.any():
            curvature = np.where(self._is_steadied, np.sum(tilt.parts[0] * tilt.parts[2], axis=0), curvature)
        precision = np.maximum(curvature, 0) / np.maximum(1 - tilt.v * curvature, 1e-12)

        def log_z() -> FloatArray:
            return weights * np.log(z) + (weights - 1) * np.log1p(posterior.sites.precision * v) / 2

        return RowTilt(self.mixture.y - tilt.gaps, v, log_z, weights * score, weights * precision)

    def _first_sites(self, point: Point) -> Sites:
        """Those of a fit that gives less and less weight to rows that lie far out."""
        errors = self._row_values(point).errors
        target, widths, eta = self.mixture.y - errors.mean, errors.width, point.fixed
        for power in (1, 1, 1, 2, 2):
            precision = (
                self.mixture.weights / widths**2 / np.maximum(np.abs(target - eta) / widths / 3, 1) ** power
            )
            sites = Sites(precision, precision * target)
            eta = point.fixed + self.part.pattern.to_rows(point.Z, centre(self.part, point, sites)[1])
        return with_normal_law(self.part, sites)
