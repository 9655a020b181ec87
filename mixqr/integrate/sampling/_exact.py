"""Exact draws of one scalar effect, for rows with a check loss and a law with a piecewise form.

Each row puts a knot at `residual / z`, and the law one at zero. Between knots the log density is a parabola or a line.
Each such piece is cut at its highest point, into two segments that only fall. A draw picks a segment by its mass, and
inverts its distribution function.
"""

import numpy as np
from scipy.special import erfcx, log_ndtr, ndtri_exp

from mixqr.integrate.sampling._kernels import Form
from mixqr.numerics._arrays import FloatArray, IntArray

_STEEP = 1e4  # sds of the law from a parabola's peak, beyond which it is a line to within 1e-8


class ExactPosterior:
    """The law of each group's u, where row j has the error `residuals[j] - z[j] u[codes[j]]`."""

    def __init__(
        self,
        rows: Form,
        law: Form,
        residuals: FloatArray,
        z: FloatArray,
        weights: FloatArray,
        codes: IntArray,
    ) -> None:
        self._groups = groups = int(codes.max()) + 1
        self._root, every = np.sqrt(law[0]), np.arange(groups)
        z = np.where(np.abs(z) > 1e-9 * np.abs(residuals), z, 0.0)  # such a knot is out of reach
        first_slopes = (
            np.bincount(codes, weights * np.where(z > 0, -z * rows[1], z * rows[2]), groups) - law[2]
        )
        owners = np.concatenate([every, codes, every])  # each group's first piece begins at minus infinity
        low = np.concatenate([np.full(groups, -np.inf), residuals / np.where(z, z, np.inf), np.zeros(groups)])
        jumps = np.concatenate(
            [first_slopes, weights * np.abs(z) * (rows[1] + rows[2]), np.full(groups, law[1] + law[2])]
        )
        order = np.lexsort([low, owners])
        owners, low, starts = owners[order], low[order], np.flatnonzero(order < groups)
        high = np.where(np.isinf(following := np.roll(low, -1)), np.inf, following)

        def running(values: FloatArray) -> FloatArray:
            totals = np.cumsum(values)
            return totals - (totals - values)[starts][owners]

        slopes = running(jumps[order])
        peak = np.clip(-slopes / law[0] if law[0] else np.where(slopes > 0, -np.inf, np.inf), low, high)
        rises = np.where(np.isinf(high - low), 0.0, high - low) * slopes
        losses = (
            running(rises)
            - rises
            + slopes * (peak - np.where(np.isinf(low), high, low))
            + law[0] * peak**2 / 2
        )
        heights = np.exp(np.minimum.reduceat(losses, starts)[owners] - losses)

        lengths = np.column_stack([peak - low, high - peak])
        piece, side = np.nonzero((lengths > 0) & (heights[:, None] > 1e-18))
        self._begins, self._signs, self._lengths = peak[piece], 2.0 * side - 1, lengths[piece, side]
        self._rates = np.maximum(self._signs * (slopes + law[0] * peak)[piece], 1e-100)
        self._is_line = self._rates > _STEEP * self._root
        integrals, self._shares = self._integrals()
        masses, owners = heights[piece] * integrals, owners[piece]
        self._edges = np.append(0, np.cumsum(masses / np.bincount(owners, masses)[owners]))
        self._lasts = np.cumsum(np.bincount(owners)) - 1

    def draw(self, count: int, rng: np.random.Generator) -> FloatArray:
        """(count, groups). A group's draws are stratified, one from each of `count` equally likely intervals."""
        strata = (np.arange(count) + rng.random((self._groups, count))) / count
        places = self._edges[np.append(0, self._lasts[:-1] + 1), None] + strata
        at = np.minimum(np.searchsorted(self._edges, places, "right") - 1, self._lasts[:, None])
        within = (places - self._edges[at]) / np.maximum(self._edges[at + 1] - self._edges[at], 1e-300)
        within = np.where(self._signs[at] > 0, within, np.maximum(1 - within, 0))
        log_left, rates = np.log1p(-np.minimum(within, 1 - 1e-15) * self._shares[at]), self._rates[at]
        distances, is_curved = -log_left / rates, ~self._is_line[at]
        a = rates[is_curved] / self._root
        distances[is_curved] = (-ndtri_exp(log_ndtr(-a) + log_left[is_curved]) - a) / self._root
        u = self._begins[at] + self._signs[at] * np.clip(distances, 0, self._lengths[at])
        return np.ascontiguousarray(rng.permuted(u, axis=1).T)

    def _integrals(self) -> tuple[FloatArray, FloatArray]:
        """Each segment's integral from a height of 1, and its share of the integral that goes on for ever."""
        tails, shares, is_curved = 1 / self._rates, -np.expm1(-self._rates * self._lengths), ~self._is_line
        a, reach = self._rates[is_curved] / self._root, self._lengths[is_curved] * self._root
        near, far = erfcx(a / np.sqrt(2)), erfcx((a + reach) / np.sqrt(2))
        tails[is_curved] = np.sqrt(np.pi / 2) * near / self._root
        shares[is_curved] = np.maximum(1 - np.exp(-reach * (a + reach / 2)) * far / near, 0)
        return tails * shares, shares
