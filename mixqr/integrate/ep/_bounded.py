"""Expectation propagation for a bounded loss, with a variational bound to fall back on.

Far from its row a bounded loss is flat, so a group's posterior can have several peaks, and sweeps may circle for ever.
The sites then maximise `E log f - KL(posterior, law)` instead. That bound rises with every step, and settles on one
peak. Its sites match the mean slope and curvature under the posterior, so their precisions may be negative.
"""

from collections.abc import Callable
from copy import copy
from dataclasses import replace

import numpy as np

from mixqr.integrate._parts import Part, Point
from mixqr.integrate._sites import Posterior
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.ep._row_tilts import RowTilt, relax
from mixqr.model._observations import parameter_slopes
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._rules import hermite, normalize

_NODES, _BATCH = 31, 5000
_PATIENCE, _MOST_LOSSES = 50, 2  # sweeps, and how often they may fail
_MOST_STEPS, _MOST_HALVINGS = 100, 10
_FURTHER = 1e-3  # a move in theta whose effect stands well clear of what a climb leaves undone
_SETTLED, _NEARLY = 1e-11, 1e-3  # squared sizes of the changes that are left, roughly in standard errors


class BoundedPropagation(Propagation):
    """Once it `is_variational`, it stays so."""

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.is_variational, self._losses = False, 0

    def soften(self) -> None:
        self.is_variational = True

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        if not self.is_variational:
            found = super().settle(theta, fully)
            self._losses += self.is_lost
            if not self.is_lost or (self._losses < _MOST_LOSSES and not fully and self._sites is not None):
                return found
            self.is_variational = True
        self._theta = theta.copy()
        if (posterior := self._ascend(self.part.at(theta), fully)) is None:
            return np.full(self._damping.size, np.nan), np.full((self._damping.size, theta.size), np.nan)
        return self._values(posterior, *self._tilts(posterior)), self._scores(posterior)

    def scores_near(self, theta: FloatArray, fully: bool) -> FloatArray:
        """Unguarded steps can swing, so for the bound they are read off a line to a climb that is further away."""
        if not (self.is_variational and fully):
            return super().scores_near(theta, fully)
        here, move = self._scores(self.posterior), theta - self._theta
        if not (share := np.abs(move).max() / _FURTHER):
            return here
        other = copy(self)
        other._damping = self._damping.copy()
        there = other._ascend(self.part.at(self._theta + move / share), True)
        return here * np.nan if there is None else here + share * (other._scores(there) - here)

    def _most_sweeps(self, fully: bool) -> int:
        return _PATIENCE

    def _ascend(self, point: Point, fully: bool) -> Posterior | None:
        """None if the bound is not finite."""
        self.is_settled, self.is_lost, self._damping[:] = False, True, 1.0
        sites = self._sites or self._first_sites(point)
        if (posterior := _proper(lambda: Posterior(self.part, point, sites))) is None or not np.isfinite(
            posterior.variance
        ).all():
            sites = replace(
                sites, precision=np.maximum(sites.precision, 0), shift=sites.shift * (sites.precision > 0)
            )
            posterior = Posterior(self.part, point, sites)
        before, enough, rows = np.zeros((2, point.fixed.size)), 0.0, self._row_tilt(posterior)
        for _ in range(_MOST_STEPS if fully else _MOST_STEPS // 3):
            self.posterior, self._rows = posterior, rows
            if not np.isfinite(heights := self._heights(posterior, rows)).all():
                return None
            laws = self._law_tilts(posterior)
            changes = self._changes(posterior, rows, before)
            unit = float(np.abs(rows.precision).sum() + rows.score @ rows.score) / (2 * rows.v.size) + 1e-300
            size = relax(self.part.starts, changes, before, posterior.variance, unit, self._damping)
            size += self._law_change(posterior, laws)
            enough = enough or max(0 if fully else 1e-3 * min(size, 1e3), _SETTLED)
            if not size > enough:
                break
            if laws:
                posterior = self._moved(posterior, np.zeros_like(changes), laws, self._damping)
                rows = self._row_tilt(posterior)
                changes, heights = self._changes(posterior, rows, before), self._heights(posterior, rows)
            (posterior, rows), before = self._climbed(posterior, rows, changes, heights), changes
        self.is_settled = size < _NEARLY
        self.is_lost = not (self.is_settled or size <= enough)
        self._sites = self.posterior.sites
        return self.posterior

    def _climbed(
        self, posterior: Posterior, rows: RowTilt, changes: FloatArray, heights: FloatArray
    ) -> tuple[Posterior, RowTilt]:
        """A step of the rows' sites, halved for each cluster until its bound does not fall."""
        damping = self._damping.copy()
        for halving in range(_MOST_HALVINGS + 1):
            fallen = np.ones(damping.size, bool)
            if (trial := _proper(lambda: self._moved(posterior, changes, [], damping))) is not None:
                tilt = self._row_tilt(trial)
                fallen = ~(self._heights(trial, tilt) >= heights - 1e-9 * (1 + np.abs(heights)))
                if not fallen.any():
                    return trial, tilt
            damping[fallen] *= 0.5 * (halving < _MOST_HALVINGS - 1)
            self._damping[fallen] = np.maximum(damping[fallen], 0.05)
        return posterior, rows

    def _heights(self, posterior: Posterior, rows: RowTilt) -> FloatArray:
        """Each cluster's bound, with the law's sites in place of the law."""
        part, sites, u = self.part, posterior.sites, posterior.u
        pull = part.pull(posterior.point, u)
        if sites.law_precision is not None and sites.law_shift is not None:
            pairs = zip(sites.law_precision, part.pattern.by_factor(u), strict=True)
            pull = (
                np.concatenate([np.einsum("gab,gb->ga", *pair).ravel() for pair in pairs])
                - 2 * sites.law_shift
            )
        return (
            part.over_rows(rows.log_z())
            - part.over_effects(posterior.cholesky.log_determinants + u * pull) / 2
        )

    def _row_tilt(self, posterior: Posterior) -> RowTilt:
        """For the bound, a row's tilt has no cavity: it is taken under the posterior itself."""
        if not self.is_variational:
            return super()._row_tilt(posterior)
        params, rows = posterior.point.family, self.part.rows
        x, shares, sd = _rule(posterior)
        score, precision = np.empty((2, sd.size))
        for some in _batches(sd.size):
            first = rows[some].derivatives(posterior.mean[some] + x[:, None] * sd[some], params)[0]
            score[some], precision[some] = shares @ first, -(shares * x) @ first / sd[some]
        log_z = self._expected(posterior, params) + posterior.sites.precision * posterior.variance / 2
        return RowTilt(posterior.mean, np.zeros(sd.size), lambda: log_z, score, precision)

    def _expected(self, posterior: Posterior, params: FloatArray) -> FloatArray:
        x, shares, sd = _rule(posterior)
        return np.concatenate(
            [
                shares
                @ self.part.rows[some].log_density(posterior.mean[some] + x[:, None] * sd[some], params)
                for some in _batches(sd.size)
            ]
        )

    def _changes(self, posterior: Posterior, rows: RowTilt, last: FloatArray) -> FloatArray:
        if not self.is_variational:
            return super()._changes(posterior, rows, last)
        return np.array([rows.score - posterior.score, rows.precision - posterior.sites.precision])

    def _family_scores(self, posterior: Posterior) -> list[FloatArray]:
        if not self.is_variational:
            return super()._family_scores(posterior)
        return parameter_slopes(
            lambda params: self.part.over_rows(self._expected(posterior, params)),
            self.part.rows.parameters,
            posterior.point.family,
        )


def _rule(posterior: Posterior) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Standard normal nodes, their shares, and each row's sd, which is never quite zero."""
    x, log_weights = hermite(_NODES)
    least = 1e-9 / (float(np.mean(np.abs(posterior.sites.precision))) or 1.0)
    return x, normalize(log_weights - x * x / 2)[1], np.sqrt(np.maximum(posterior.variance, 0) + least)


def _batches(rows: int) -> list[slice]:
    return [slice(at, at + _BATCH) for at in range(0, rows, _BATCH)]


def _proper(make: Callable[[], Posterior]) -> Posterior | None:
    """Negative precisions may leave none. Blocks then give NaN, but a dense factorisation raises."""
    try:
        return make()
    except np.linalg.LinAlgError:
        return None
