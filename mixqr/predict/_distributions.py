"""The distributions of some new responses, each a family's spread over a mixture of normal ones for eta.

Chances are written as z-scores, `z = Phi^-1(P)`, which keeps both tails exact and makes a distribution function nearly
a straight line.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from scipy.special import log_ndtr, logsumexp, ndtr, ndtri, ndtri_exp

from mixqr.integrate.mixture._quantiles import mixture_quantiles, mixture_tails
from mixqr.model._forms import NormalMixtures
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._roots import first_whole_numbers, rising_roots

Below = Callable[[FloatArray, FloatArray, IntArray], FloatArray]
"""`P(y <= value | eta)` for values (m,), etas (nodes, m) and their places (m,) among all components times rows."""

_FARTHEST = 7.0  # the z-score of the smallest chance that a sum of probabilities resolves
_TINY = 1e-12  # a chance that the kernels do not resolve
_LATTICES = {1: (800,), 2: (56, 12), 3: (48, 12, 12)}  # the nodes along each axis, the longest first
_REACH, _FIRST_STEP, _MOST_HALVINGS, _CELLS = 7.2, 0.9, 9, 1_000_000


class Distributions(Protocol):
    def scores(self, values: FloatArray) -> FloatArray:
        """The z-score of `P(y <= value)` in each row."""

    def quantiles(self, z: FloatArray) -> FloatArray:
        """Each row's least values whose scores reach z. Both are (levels, rows)."""


@dataclass(frozen=True, eq=False)
class Mixtures:
    """Responses that are sums of two normal mixtures, each of whose arrays is (components, rows).

    With each of eta's components the errors have one of the `stretches`, but for an sd of `floor`.
    """

    errors: NormalMixtures
    etas: NormalMixtures
    stretches: FloatArray | None = None
    floor: float = 0.0

    def scores(self, values: FloatArray) -> FloatArray:
        if self._is_normal:
            whole = self._whole(slice(None))
            return (values - whole.means[0]) / whole.sds[0]
        lower, upper = mixture_tails(*self._arrays, np.ascontiguousarray(values))
        found = np.where(lower < upper, ndtri(lower), -ndtri(upper))
        if (far := np.flatnonzero(np.minimum(lower, upper) < _TINY)).size:
            found[far] = self._far_scores(values[far], far)
        return found

    def quantiles(self, z: FloatArray) -> FloatArray:
        if self._is_normal:
            whole = self._whole(slice(None))
            return whole.means + z * whole.sds
        is_even = not z.strides[1]  # one z for all the rows
        tails = np.full(z.shape, ndtr(-np.abs(z[:, :1] if is_even else z)))
        found = mixture_quantiles(*self._arrays, np.array(z, order="C"), tails)
        levels, left = np.nonzero(np.isnan(found) | (tails < _TINY))
        if left.size:
            some, wanted = self._whole(left), z[levels, left]
            found[levels, left] = rising_roots(
                lambda values, rows: self._far_scores(values, left[rows]) - wanted[rows],
                some.mean + wanted * some.width,
                some.width,
            )
        return found

    @property
    def _is_normal(self) -> bool:
        return len(self.errors.means) == len(self.etas.means) == 1

    @cached_property
    def _arrays(self) -> tuple[FloatArray, FloatArray]:
        """As the kernels take them."""
        errors, etas, stretches = self.errors, self.etas, 1.0 if self.stretches is None else self.stretches
        return (
            np.array(np.broadcast_arrays(errors.shares, errors.means, errors.sds**2 - self.floor**2)),
            np.array(np.broadcast_arrays(etas.shares, etas.means, etas.sds**2 + self.floor**2, stretches)),
        )

    def _whole(self, rows: IntArray | slice) -> NormalMixtures:
        """Some rows' responses, with a component for each pair."""
        (share, mean, variance), (weight, centre, added, stretch) = (each[..., rows] for each in self._arrays)
        parts = (
            share[:, None] * weight,
            mean[:, None] * stretch + centre,
            np.sqrt(variance[:, None] * stretch**2 + added),
        )
        return NormalMixtures(*(each.reshape(len(share) * len(weight), -1) for each in parts))

    def _far_scores(self, values: FloatArray, rows: IntArray) -> FloatArray:
        """By logarithms, which are slow, and exact in any tail."""
        whole = self._whole(rows)
        t = (values - whole.means) / whole.sds
        sign = np.where(np.sum(whole.shares * ndtr(t), axis=0) > 0.5, -1.0, 1.0)
        with np.errstate(divide="ignore", invalid="ignore"):
            return sign * ndtri_exp(logsumexp(log_ndtr(sign * t) + np.log(whole.shares), axis=0))


@dataclass(frozen=True, eq=False)
class Integrated:
    """Responses whose distribution function given eta is known, and is integrated over `etas`.

    `guess(z)` is a rough quantile and a step by which to leave it. Counts have a `least` value, and stay whole.
    """

    etas: NormalMixtures
    below: Below
    guess: Callable[[FloatArray], tuple[FloatArray, FloatArray]]
    least: int | None = None

    def scores(self, values: FloatArray) -> FloatArray:
        return self._scores(values, np.arange(values.size))

    def quantiles(self, z: FloatArray) -> FloatArray:
        return np.array(list(map(self._quantiles, _resolved(z))))

    def smooth_quantiles(self, z: FloatArray) -> FloatArray:
        """At one level. A whole number loses part of its step, along a straight line in z, so that it moves smoothly.

        The least count has no foot, and takes the next step's slope.
        """
        z, rows = _resolved(z), np.arange(z.size)
        found = self._quantiles(z)
        if self.least is None:
            return found
        top, foot = self._scores(found, rows), self._scores(found - 1, rows)
        rises = top - foot
        if (least := np.flatnonzero(found == self.least)).size:
            rises[least] = np.maximum(self._scores(found[least] + 1, least) - top[least], 0.1)
        return found - np.clip(
            (top - z) / np.maximum(rises, 1e-300), 1e-6, np.where(found == self.least, 9, 1 - 1e-6)
        )

    def _quantiles(self, z: FloatArray) -> FloatArray:
        solve = rising_roots if self.least is None else first_whole_numbers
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

        tolerance = 1e-6 if self.least is None else 1e-4  # a density with a kink converges slowly
        step, which = _FIRST_STEP, np.arange(values.size)
        found = rule(np.arange(-_REACH, _REACH + step / 2, step), which)
        for _ in range(_MOST_HALVINGS):
            change = (rule(np.arange(step / 2 - _REACH, _REACH, step), which) - found[which]) / 2
            found[which] += change
            step, which = (
                step / 2,
                which[np.abs(change) > 1e-13 + tolerance * found[which] * (1 - found[which])],
            )
            if not which.size:
                break
        return found


def _resolved(z: FloatArray) -> FloatArray:
    return np.clip(z, 0.01 - _FARTHEST, _FARTHEST - 0.01)


@dataclass(frozen=True, eq=False)
class Sampled:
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

    def quantiles(self, z: FloatArray) -> FloatArray:
        levels = self._levels
        return np.transpose(
            [np.interp(scores, levels, row) for scores, row in zip(z.T, self.draws, strict=True)]
        )


def tabulated(
    function: Callable[[FloatArray], FloatArray], features: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """A costly smooth function of the columns of `features`, and a bound on each value's error.

    Many columns that differ in few ways read it from a lattice, with straight lines between the nodes. A line errs by
    at most half of the second differences around it, even at a kink.
    """
    from scipy.ndimage import map_coordinates, maximum_filter

    low, high = features.min(axis=1), features.max(axis=1)
    axes = np.flatnonzero(high - low > 1e-9 * (np.abs(high) + np.abs(low)))
    if not axes.size:
        return np.full(features.shape[1], function(features[:, :1])[0]), np.zeros(features.shape[1])
    if (shape := _LATTICES.get(axes.size)) is None or features.shape[1] < 2 * np.prod(shape):
        distinct, where = np.unique(features, axis=1, return_inverse=True)
        return function(distinct)[where.ravel()], np.zeros(where.size)
    axes = axes[np.argsort(low[axes] - high[axes])]
    steps = (high - low)[axes, None] / (np.array(shape)[:, None] - 1)
    nodes = np.repeat(low[:, None], np.prod(shape), axis=1)
    nodes[axes] += steps * np.indices(shape).reshape(axes.size, -1)
    table, bends = function(nodes).reshape(shape), np.zeros(shape)
    for axis in range(axes.size):
        widths = [(int(each == axis),) * 2 for each in range(axes.size)]
        bends += np.pad(np.abs(np.diff(table, 2, axis)), widths, "edge")
    places = (features[axes] - low[axes, None]) / steps
    bounds = maximum_filter(bends, 2, origin=-1, mode="nearest")[tuple(places.astype(np.intp))] / 2
    return map_coordinates(table, places, order=1, mode="nearest"), bounds
