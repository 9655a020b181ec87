"""The distributions of some new responses, each a family's spread over a mixture of normal ones for eta.

Chances are written as z-scores, `z = Phi^-1(P)`, which keeps both tails exact and makes a distribution function nearly
a straight line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from mixqr.integrate.mixture._quantiles import mixture_quantiles
from mixqr.model._forms import NormalMixtures
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._roots import first_whole_numbers, rising_roots

Score = FloatArray | float
"""One z-score for all rows, or one for each."""

Below = Callable[[FloatArray, FloatArray, IntArray], FloatArray]
"""`P(y <= value | eta)` for values (m,), etas (nodes, m) and their places (m,) among all components times rows."""

_FARTHEST = 7.0  # the z-score of the smallest chance that a sum of probabilities resolves
_REACH, _FIRST_STEP, _MOST_HALVINGS, _CELLS = 7.2, 0.9, 9, 1_000_000


class Laws(Protocol):
    def scores(self, values: FloatArray) -> FloatArray:
        """The z-score of `P(y <= value)` in each row."""

    def quantiles(self, z: Score) -> FloatArray:
        """Each row's least value whose score reaches z."""


@dataclass(frozen=True, eq=False)
class MixtureLaws:
    """Responses that are normal mixtures themselves. All the arrays are (components, rows)."""

    mixtures: NormalMixtures

    def scores(self, values: FloatArray, rows: IntArray | slice = slice(None)) -> FloatArray:
        laws = self.mixtures
        t = (values - laws.means[:, rows]) / laws.sds[:, rows]
        if len(t) == 1:
            return t[0]
        sign = np.where(np.sum(laws.shares[:, rows] * ndtr(t), axis=0) > 0.5, -1.0, 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return sign * ndtri_exp(logsumexp(log_ndtr(sign * t) + np.log(laws.shares[:, rows]), axis=0))

    def quantiles(self, z: Score) -> FloatArray:
        laws = self.mixtures
        if len(laws.means) == 1:
            return laws.means[0] + z * laws.sds[0]
        size = laws.means.shape[1]
        z, tails = np.full(size, z), np.full(size, ndtr(-np.abs(z)))
        shares, means, sds = map(np.ascontiguousarray, (laws.shares, laws.means, laws.sds))
        found = mixture_quantiles(shares, means, sds, z, tails)
        if (left := np.flatnonzero(np.isnan(found) | (tails < 1e-12))).size:
            some = NormalMixtures(laws.shares[:, left], laws.means[:, left], laws.sds[:, left])
            found[left] = rising_roots(
                lambda values, rows: self.scores(values, left[rows]) - z[left[rows]],
                some.mean + z[left] * some.width,
                some.width,
            )
        return found


@dataclass(frozen=True, eq=False)
class IntegratedLaws:
    """Responses whose distribution function given eta is known, and is integrated over `etas`.

    `guess(z)` is a rough quantile and a step by which to leave it. Whole numbers stay whole.
    """

    etas: NormalMixtures
    below: Below
    guess: Callable[[FloatArray], tuple[FloatArray, FloatArray]]
    are_whole: bool = False

    def scores(self, values: FloatArray) -> FloatArray:
        return self._scores(values, np.arange(values.size))

    def quantiles(self, z: Score) -> FloatArray:
        z = np.full(self.etas.means.shape[1], np.clip(z, 0.01 - _FARTHEST, _FARTHEST - 0.01))
        solve = first_whole_numbers if self.are_whole else rising_roots
        return solve(lambda values, rows: self._scores(values, rows) - z[rows], *self.guess(z))

    def _scores(self, values: FloatArray, rows: IntArray) -> FloatArray:
        etas, size = self.etas, len(self.etas.means)
        means, sds = etas.means[:, rows].ravel(), etas.sds[:, rows].ravel()
        places = (np.arange(size)[:, None] * etas.means.shape[1] + rows).ravel()
        chances = self._expected(np.tile(values, size), means, sds, places)
        total = np.sum(etas.shares[:, rows] * chances.reshape(size, -1), axis=0)
        return np.clip(ndtri(np.clip(total, 0, 1)), -_FARTHEST, _FARTHEST)

    def _expected(self, values: FloatArray, means: FloatArray, sds: FloatArray, rows: IntArray) -> FloatArray:
        """The trapezoid rule, whose step is halved for as long as a row's answer moves."""
        if not sds.any():
            return self.below(values, means[None], rows)[0]

        def rule(nodes: FloatArray, which: IntArray) -> FloatArray:
            weights = np.exp(-nodes * nodes / 2)
            sums = [
                weights @ self.below(values[some], means[some] + nodes[:, None] * sds[some], rows[some])
                for some in np.array_split(which, 1 + which.size * nodes.size // _CELLS)
            ]
            return np.concatenate(sums) / weights.sum()

        step, which = _FIRST_STEP, np.arange(values.size)
        found = rule(np.arange(-_REACH, _REACH + step / 2, step), which)
        for _ in range(_MOST_HALVINGS):
            change = (rule(np.arange(step / 2 - _REACH, _REACH, step), which) - found[which]) / 2
            found[which] += change
            step, which = step / 2, which[np.abs(change) > 1e-13 + 1e-4 * found[which] * (1 - found[which])]
            if not which.size:
                break
        return found


@dataclass(frozen=True, eq=False)
class SampledLaws:
    """Responses that are known by their sorted draws alone, (rows, draws), with straight lines between those."""

    draws: FloatArray

    @property
    def _levels(self) -> FloatArray:
        size = self.draws.shape[1]
        return ndtri(np.arange(1, size + 1) / (size + 1))

    def scores(self, values: FloatArray) -> FloatArray:
        levels = self._levels
        return np.array(
            [np.interp(value, row, levels) for value, row in zip(values, self.draws, strict=True)]
        )

    def quantiles(self, z: Score) -> FloatArray:
        levels, z = self._levels, np.full(len(self.draws), z)
        return np.array([np.interp(score, levels, row) for score, row in zip(z, self.draws, strict=True)])
