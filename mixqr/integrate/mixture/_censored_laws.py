"""What the data say of `y - z' b` in a row whose response is known only to lie between bounds.

Each component of the error is then a normal law that is cut off softly. It is cut into slices of the response, and each
slice becomes a normal law with the same mass, mean and variance.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixqr.integrate.mixture._error_laws import Chances, ErrorLaws, MixedLaws
from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell, clipped
from mixqr.integrate.mixture._rows import RowValues
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import summing_kernel

_SLICES = 4


@dataclass(frozen=True, eq=False)
class SplitLaws:
    """The `observed` laws, but for the rows `censored`, in rising order, which have the `sliced` ones."""

    observed: ErrorLaws
    censored: IntArray
    sliced: MixedLaws

    @cached_property
    def means(self) -> FloatArray:
        means = self.observed.means.copy()
        means[self.censored] = self.sliced.means
        return means

    def at(self, q: FloatArray, least: FloatArray) -> Chances:
        found = self.observed.at(q, least)
        for values, own in zip(found, self.sliced.at(q[self.censored], least[self.censored]), strict=True):
            values[self.censored] = own
        return found

    def take(self, rows: IntArray) -> "SplitLaws":
        kept = np.flatnonzero(np.isin(rows, self.censored))
        return SplitLaws(
            self.observed.take(rows), kept, self.sliced.take(np.searchsorted(self.censored, rows[kept]))
        )


@dataclass(frozen=True, eq=False)
class EffectNodes:
    """Each row's `z' b` is `z` times one of the `nodes` from its `first` to its `last`, plus noise of variance `v`.

    The `masses` are those given all the data. The noise is that given the other rows.
    """

    z: FloatArray
    v: FloatArray
    first: IntArray
    last: IntArray
    nodes: FloatArray
    masses: FloatArray

    @staticmethod
    def normal(v: FloatArray) -> "EffectNodes":
        first = np.zeros(v.size, np.intp)
        return EffectNodes(np.zeros(v.size), v, first, first + 1, np.zeros(1), np.ones(1))


def with_censored(
    laws: ErrorLaws,
    rows: RowValues,
    ends: FloatArray | None,
    fixed: FloatArray,
    gaps: FloatArray,
    b: EffectNodes,
) -> ErrorLaws:
    """`laws` has every row as observed. `gaps` are the responses less `fixed` and any effects that b leaves out."""
    if ends is None:
        return laws
    censored = np.flatnonzero(ends[0] < ends[1])
    return SplitLaws(laws, censored, sliced_laws(rows, ends, fixed, gaps, b, censored))


def sliced_laws(
    rows: RowValues, ends: FloatArray, fixed: FloatArray, gaps: FloatArray, b: EffectNodes, which: IntArray
) -> MixedLaws:
    """The laws of some censored rows."""
    return MixedLaws(*_slices(rows, ends, fixed, gaps, b.z, b.v, b.first, b.last, b.nodes, b.masses, which))


@summing_kernel
def _slices(
    rows: RowValues,
    ends: FloatArray,
    fixed: FloatArray,
    gaps: FloatArray,
    z: FloatArray,
    v: FloatArray,
    first: IntArray,
    last: IntArray,
    nodes: FloatArray,
    masses: FloatArray,
    which: IntArray,
) -> FloatArray:
    """The shares, centres and variances. The last component is the wild one, put at the row's response."""
    K, room = rows.shares.size, 0
    for row in which:
        room = max(room, last[row] - first[row])
    out, tails = np.empty((3, K * _SLICES + 1, which.size)), np.empty((3, K, _SLICES + 1, room))
    effect, weight = np.empty(room), np.empty(room)
    for at in range(which.size):
        row, mean, square = which[at], 0.0, 0.0
        N, start = np.uintp(last[row] - first[row]), np.uintp(first[row])
        for n in range(N):
            effect[n], weight[n] = z[row] * nodes[start + n], rows.wild[row]
            mean, square = mean + masses[start + n] * effect[n], square + masses[start + n] * effect[n] ** 2
        doubt = max(square - mean * mean, 0.0) + v[row]
        for k in range(K):
            variance, gap = 1 / rows.inverse_sds[k, row] ** 2, gaps[row] - rows.means[k, row]
            inverse, low, high = 1 / math.sqrt(variance + v[row]), gap + ends[0, row], gap + ends[1, row]
            reach = math.sqrt(min(max(low - mean, 0.0), high - mean) ** 2 + 4 * (variance + doubt))
            left, right = max(low, mean - reach), min(high, mean + reach)
            for s in range(_SLICES + 1):
                edge = low if s == 0 else high if s == _SLICES else left + (right - left) * s / _SLICES
                for n in range(N):
                    t = clipped((edge - effect[n]) * inverse)
                    height = bell(t)
                    tails[0, k, s, n] = above(t, height)
                    tails[1, k, s, n], tails[2, k, s, n] = height / ROOT_2PI, t * height / ROOT_2PI
            for n in range(N):
                weight[n] += rows.tame * rows.shares[k] * (tails[0, k, 0, n] - tails[0, k, _SLICES, n])
        wild = 0.0
        for n in range(N):
            weight[n] = masses[start + n] / weight[n]
            wild += weight[n] * rows.wild[row]
        out[0, -1, at], out[1, -1, at], out[2, -1, at] = wild, fixed[row] + gaps[row] - mean, doubt
        for k in range(K):
            variance = 1 / rows.inverse_sds[k, row] ** 2
            kept = variance / (variance + v[row])
            for s in range(_SLICES):
                m0 = m1 = m2 = 0.0
                for n in range(N):
                    m0 += weight[n] * (tails[0, k, s, n] - tails[0, k, s + 1, n])
                    m1 += weight[n] * (tails[1, k, s, n] - tails[1, k, s + 1, n])
                    m2 += weight[n] * (tails[2, k, s, n] - tails[2, k, s + 1, n])
                mass, place = max(m0, 1e-12), k * _SLICES + s
                centre = clipped(m1 / mass)
                out[0, place, at] = rows.tame * rows.shares[k] * max(m0, 0.0)
                out[1, place, at] = fixed[row] + rows.means[k, row] + math.sqrt(kept * variance) * centre
                out[2, place, at] = kept * (variance * max(1 + m2 / mass - centre * centre, 0.0) + v[row])
    return out
