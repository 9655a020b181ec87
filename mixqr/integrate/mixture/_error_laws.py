"""What the data say of each row's `y - z' b`, as a law whose quantiles are to be fitted."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mixqr.integrate.mixture._normal import FAR, ROOT_2PI, above, bell
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel


class Chances(NamedTuple):
    """For a value q in each row: P(e < q), the density there, and the mean of `max(q - e, 0)`."""

    below: FloatArray
    density: FloatArray
    shortfall: FloatArray


class ErrorLaws(Protocol):
    """The laws of `e = y - z' b` for some rows, each made at least as wide as its `least` sd."""

    @property
    def means(self) -> FloatArray: ...

    def at(self, q: FloatArray, least: FloatArray) -> Chances: ...

    def take(self, rows: IntArray) -> "ErrorLaws":
        """The laws of these rows."""


@dataclass(frozen=True, eq=False)
class MixedLaws:
    """A normal mixture for each row: arrays (components, rows)."""

    shares: FloatArray
    centres: FloatArray
    variances: FloatArray

    @property
    def means(self) -> FloatArray:
        return np.einsum("kn,kn->n", self.shares, self.centres)

    def at(self, q: FloatArray, least: FloatArray) -> Chances:
        return Chances(*_mixed_chances(self.shares, self.centres, self.variances, q, least))

    def take(self, rows: IntArray) -> "MixedLaws":
        return MixedLaws(
            *(values.take(rows, axis=1) for values in (self.shares, self.centres, self.variances))
        )


@dataclass(frozen=True, eq=False)
class BlendedLaws:
    """Each row's law is one of the `parts`, with the chances `shares` (parts, rows)."""

    shares: FloatArray
    parts: Sequence[ErrorLaws]

    @cached_property
    def means(self) -> FloatArray:
        return np.einsum("hn,hn->n", self.shares, [part.means for part in self.parts])

    def at(self, q: FloatArray, least: FloatArray) -> Chances:
        return Chances(*np.einsum("hn,han->an", self.shares, [part.at(q, least) for part in self.parts]))

    def take(self, rows: IntArray) -> "BlendedLaws":
        return BlendedLaws(self.shares.take(rows, axis=1), [part.take(rows) for part in self.parts])


@kernel
def _mixed_chances(
    shares: FloatArray, centres: FloatArray, variances: FloatArray, q: FloatArray, least: FloatArray
) -> FloatArray:
    out, added = np.zeros((3, q.size)), np.zeros(q.size)
    for k in range(len(shares)):
        for row in range(q.size):
            added[row] += shares[k, row] * variances[k, row]
    for row in range(q.size):
        added[row] = max(least[row] ** 2 - added[row], 0.01 * least[row] ** 2)
    for k in range(len(shares)):
        for row in range(q.size):
            inverse = 1 / math.sqrt(variances[k, row] + added[row])
            gap, share = q[row] - centres[k, row], shares[k, row]
            height = bell(gap * inverse) if abs(gap * inverse) < FAR else 0.0
            below, density = above(-gap * inverse, height), height * inverse / ROOT_2PI
            out[0, row] += share * below
            out[1, row] += share * density
            out[2, row] += share * (gap * below + density * (variances[k, row] + added[row]))
    return out


@dataclass(frozen=True, eq=False)
class TabledLaws:
    """Each row's law is its group's posterior: a density that is straight between the nodes, moved and stretched.

    Joining the nodes adds to the variance, which the stretch takes off again. `groups` has a row (first entry,
    nodes, mean, sd) for each group, counted in nodes. `table` has a row (mass, its integral, and the integral of that)
    for each node, with an empty node at both ends of a group. A row's e falls by its `step` from node to node.
    """

    means: FloatArray
    sds: FloatArray
    steps: FloatArray
    codes: IntArray
    groups: FloatArray
    table: FloatArray

    def at(self, q: FloatArray, least: FloatArray) -> Chances:
        return Chances(
            *_tabled_chances(self.means, self.sds, self.steps, self.codes, self.groups, self.table, q, least)
        )

    def take(self, rows: IntArray) -> "TabledLaws":
        return replace(
            self, means=self.means[rows], sds=self.sds[rows], steps=self.steps[rows], codes=self.codes[rows]
        )

    def responses(
        self, q: FloatArray, least: FloatArray, X: FloatArray, weights: FloatArray, nodes: int
    ) -> FloatArray:
        """How `sum_j weights_j x_j P(e_j < q_j)` moves with the mass of each of the groups' nodes, as (nodes, p)."""
        return _node_responses(
            self.means, self.sds, self.steps, self.codes, self.groups, q, least, X, weights, nodes
        )


@kernel
def tabulate(bounds: IntArray, masses: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The `groups` and the `table` of `TabledLaws`."""
    groups, table = np.empty((bounds.size - 1, 4)), np.zeros((masses.size + 2 * bounds.size - 2, 3))
    for group in range(bounds.size - 1):
        first, count, mean, square = bounds[group] + 2 * group, bounds[group + 1] - bounds[group], 0.0, 0.0
        for n in range(1, count + 2):
            mass, before = masses[bounds[group] + n - 1] if n <= count else 0.0, first + n - 1
            table[before + 1, 0] = mass
            table[before + 1, 1] = table[before, 1] + (table[before, 0] + mass) / 2
            table[before + 1, 2] = table[before, 2] + table[before, 1] + table[before, 0] / 3 + mass / 6
            mean, square = mean + mass * n, square + mass * n * n
        groups[group, 0], groups[group, 1], groups[group, 2] = first, count, mean
        groups[group, 3] = math.sqrt(max(square - mean * mean, 0.0) + 1 / 6)
    return groups, table


@inlined
def _place(
    mean: float, sd: float, step: float, group: FloatArray, q: float, least: float
) -> tuple[float, float]:
    """Where q lies among the group's nodes, and the distance between two of them in the units of e."""
    unit = max(sd, least) / group[3]
    return group[2] + (mean - q if step >= 0 else q - mean) / unit, unit


@kernel
def _tabled_chances(
    means: FloatArray,
    sds: FloatArray,
    steps: FloatArray,
    codes: IntArray,
    groups: FloatArray,
    table: FloatArray,
    q: FloatArray,
    least: FloatArray,
) -> FloatArray:
    out = np.empty((3, q.size))
    for row in range(q.size):
        group = groups[codes[row]]
        x, unit = _place(means[row], sds[row], steps[row], group, q[row], least[row])
        if not 0 < x < group[1] + 1:
            out[0, row], out[1, row], out[2, row] = q[row] > means[row], 0.0, max(q[row] - means[row], 0.0)
            continue
        at, f = np.uintp(group[0] + np.floor(x)), x - np.floor(x)
        mass, rise = table[at, 0], table[at + np.uintp(1), 0] - table[at, 0]
        below = table[at, 1] + f * (mass + f * rise / 2)
        area = table[at, 2] + f * (table[at, 1] + f * (mass / 2 + f * rise / 6))
        if steps[row] >= 0:
            below, area = 1 - below, area - (x - group[2])
        out[0, row], out[1, row], out[2, row] = below, (mass + f * rise) / unit, area * unit
    return out


@kernel
def _node_responses(
    means: FloatArray,
    sds: FloatArray,
    steps: FloatArray,
    codes: IntArray,
    groups: FloatArray,
    q: FloatArray,
    least: FloatArray,
    X: FloatArray,
    weights: FloatArray,
    nodes: int,
) -> FloatArray:
    """Up to a constant in each group, which no change of masses that add up to 1 can see."""
    p = X.shape[1]
    out = np.zeros((nodes, p))
    for row in range(q.size):
        group = groups[codes[row]]
        x, unit = _place(means[row], sds[row], steps[row], group, q[row], least[row])
        if 0 < x < group[1] + 1:
            whole, f, first = int(x), x - int(x), int(group[0]) - 2 * codes[row] - 1
            # The row's response steps up over three nodes. Its differences go in here, and are summed below.
            for offset, share in ((0, (1 - f) ** 2 / 2), (1, 0.5 + f * (1 - f)), (2, f * f / 2)):
                if 1 <= whole + offset <= group[1]:
                    size = share * weights[row] * steps[row] / unit
                    for a in range(p):
                        out[first + whole + offset, a] += size * X[row, a]
    for code in range(len(groups)):
        first = int(groups[code, 0]) - 2 * code
        for n in range(first + 1, first + int(groups[code, 1])):
            for a in range(p):
                out[n, a] += out[n - 1, a]
    return out
