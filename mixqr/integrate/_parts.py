"""A design laid out for the block Cholesky factor, and cut into parts that share no effect."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.linalg._beliefs import pattern_of
from mixqr.linalg._blocks import Factor
from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Design
from mixqr.model._drift import BlockLaws
from mixqr.model._parameter import bounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import row_chunks
from mixqr.model._scale import scale_of
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import group_chunks
from mixqr.numerics._groups import group_order, group_starts, take_rows
from mixqr.numerics._jit import summing_kernel

_FEWEST_ROWS = 15_000  # in a part: with fewer, threads spend their time handing over the GIL
_COMFORTABLE_DENSE = 200  # effects in the dense block of a part, where groups allow so few


@dataclass(frozen=True, eq=False)
class Place:
    """Some neighbouring effects: their factor, and their columns `within` it and among all Q."""

    factor: int
    within: slice
    columns: slice


class Layout:
    """The order of elimination, and each term's place in it.

    `blocks` are the sets of effects that the law ties together: a correlated term, or else each single effect.
    """

    def __init__(self, design: Design, covariance: str) -> None:
        self.factors = [
            Factor(terms[0].codes, terms[0].n_groups, sum(len(term.names) for term in terms))
            for terms in design.factors
        ]
        places, self.blocks, self.size = {}, [], 0
        for at, terms in enumerate(design.factors):
            first = self.size
            for term in terms:
                q, within = len(term.names), self.size - first
                places[id(term)] = Place(at, slice(within, within + q), slice(self.size, self.size + q))
                singles = [
                    Place(at, slice(within + a, within + a + 1), slice(self.size + a, self.size + a + 1))
                    for a in range(q)
                ]
                self.blocks += [places[id(term)]] if term.structure(covariance).correlated else singles
                self.size += q
        self.terms = [places[id(term)] for term in design.terms]

    def joined(self, roots: Sequence[FloatArray]) -> FloatArray:
        """The terms' L as one matrix (Q, Q)."""
        L = np.zeros((self.size, self.size))
        for place, root in zip(self.terms, roots, strict=True):
            L[place.columns, place.columns] = root
        return L

    def stacked(self, by_term: Sequence[FloatArray]) -> FloatArray:
        """The terms' stacks of matrices (k, q, q), one after the other, as (all k, Q, Q)."""
        stack, first = np.zeros((sum(map(len, by_term)), self.size, self.size)), 0
        for place, matrices in zip(self.terms, by_term, strict=True):
            stack[first : (first := first + len(matrices)), place.columns, place.columns] = matrices
        return stack

    def dense_effects(self, design: Design) -> IntArray:
        """The size of the dense block that each independent group needs."""
        outer = design.outermost
        sizes = np.zeros(1 if outer is None else outer.n_groups, np.intp)
        for factor in [] if design.is_nested else self.factors[1:]:
            owners = np.zeros(factor.groups, np.intp)
            owners[factor.codes] = 0 if outer is None else outer.codes
            sizes += factor.size * np.bincount(owners, minlength=sizes.size)
        return sizes


@dataclass(frozen=True, eq=False)
class Point:
    """Parameters as a part needs them: `eta = fixed + Z' u`, with L multiplied into Z, which is (Q, n).

    `tangents` (k, Q Q) are the derivatives of L in its entries of theta. `law` has the parameters of the part's
    `laws`; if those drift, `drift_slopes` (k, Q) are the derivatives of the last Q.
    """

    fixed: FloatArray
    Z: FloatArray
    family: FloatArray
    law: FloatArray
    tangents: FloatArray
    drift_slopes: FloatArray | None = None


class Part:
    """Some of the independent groups, here called clusters; or all rows as one cluster, if factors cross.

    Cluster i has the rows `starts[i]:starts[i + 1]`, and `index` finds those in the design. `groups` has each
    factor's codes in the whole design, and `owners` the cluster of each effect.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        coordinates: Coordinates,
        rows: IntArray | slice,
        starts: IntArray,
        cluster_weights: FloatArray,
    ) -> None:
        design = problem.design
        self.law, self.layout, self.coordinates = problem.law, layout, coordinates
        self.laws = BlockLaws(problem.law, [block.columns for block in layout.blocks])
        self.index, self.starts, self.cluster_weights = rows, starts, cluster_weights
        self.X, self._offset = take_rows(design.X, rows), take_rows(design.offset, rows)
        self.rows = problem.rows.weighted(design.weights)[rows]
        self.clusters = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        self._Z = np.empty((layout.size, len(self.X)))
        for term, place in zip(design.terms, layout.terms, strict=True):
            self._Z[place.columns] = term.Z[rows].T
        self._basis = layout.stacked(coordinates.bases).reshape(-1, layout.size**2)

        self.groups, factors = [], []
        for factor in layout.factors:
            codes = factor.codes[rows]
            seen = np.bincount(codes - (low := codes.min())) > 0
            self.groups.append(np.flatnonzero(seen) + low)
            factors.append(Factor((np.cumsum(seen) - 1)[codes - low], self.groups[-1].size, factor.size))
        self.pattern = pattern_of(factors)
        self.owners = np.empty(self.pattern.size, np.intp)
        self.owners[self.pattern.index] = self.clusters

    def at(self, theta: FloatArray) -> Point:
        where, Q = self.coordinates, self.layout.size
        if where.is_linear:
            L, tangents = (theta[where.effects] @ self._basis).reshape(Q, Q), self._basis
        else:
            L, tangents = self.layout.joined(where.roots(theta)), self.layout.stacked(where.tangents(theta))
        return Point(
            self.X @ theta[where.beta] + self._offset,
            L.T @ self._Z if Q > 1 else L * self._Z,
            bounded(self.rows.parameters, theta[where.family]),
            self.laws.params(bounded(self.law.parameters, theta[where.law]), L),
            tangents.reshape(-1, Q * Q),
            self.laws.slopes(L, tangents.reshape(-1, Q, Q)) if self.laws.drifting else None,
        )

    def places(self) -> tuple[IntArray, IntArray]:
        """For the rows and then the effects, the `rows` and the `factors` that `Pieces` have."""
        own, (rows, factors) = np.arange(len(self.X)), np.empty((2, self.pattern.size), np.intp)
        rows[self.pattern.index] = own
        for at, effects in enumerate(self.pattern.by_factor(np.arange(rows.size))):
            factors[effects] = at
        return np.append(own, rows), np.append(np.full(own.size, -1), factors)

    def scale(self, params: FloatArray) -> float:
        """A location-scale family's scale."""
        return scale_of(self.rows.family, params)

    def over_rows(self, values: FloatArray) -> FloatArray:
        """Each cluster's sum of a value for each row, along the last axis."""
        return np.add.reduceat(values, self.starts[:-1], axis=-1)

    def over_effects(self, values: FloatArray) -> FloatArray:
        return np.bincount(self.owners, values, self.starts.size - 1).astype(float, copy=False)

    def scores(
        self, point: Point, g: FloatArray, G: FloatArray, family: list[FloatArray], law: list[FloatArray]
    ) -> FloatArray:
        """Each cluster's score, (clusters, k), before its weight.

        With psi a row's derivative in eta, `g` (n,) holds E[psi] and `G` (Q, n) holds E[psi u].
        `family` and `law` hold each cluster's scores in their parameters.
        """
        beta, L = _cluster_sums(self.starts, self.X, g, self._Z, G)
        in_L, own = self.law_scores(point, law)
        return np.column_stack([beta, *family, L @ point.tangents.T + in_L, *own])

    def law_scores(self, point: Point, law: list[FloatArray]) -> tuple[FloatArray | float, list[FloatArray]]:
        """Scores in the parameters of `laws`, as those in L's entries of theta and those in the law's own."""
        if point.drift_slopes is None:
            return 0.0, law
        own = len(self.law.parameters)
        return np.transpose(law[own:]) @ point.drift_slopes.T, law[:own]


@summing_kernel
def _cluster_sums(
    starts: IntArray, X: FloatArray, g: FloatArray, Z: FloatArray, G: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """sum_j g_j x_j and the flattened sum_j z_j G_j', for each cluster."""
    Q = Z.shape[0]
    beta, L = np.zeros((starts.size - 1, X.shape[1])), np.zeros((starts.size - 1, Q * Q))
    for cluster in range(starts.size - 1):
        first, last = np.uintp(starts[cluster]), np.uintp(starts[cluster + 1])
        for row in range(first, last):
            for a in range(X.shape[1]):
                beta[cluster, a] += g[row] * X[row, a]
        for a in range(Q):
            for b in range(Q):
                total = 0.0
                for row in range(first, last):
                    total += Z[a, row] * G[b, row]
                L[cluster, a * Q + b] = total
    return beta, L


def split(problem: Problem, reference: Parameters, by_row: bool = False) -> list[Part]:
    """`reference` sets the units of theta. Parts may be larger if their curvatures are kept `by_row`."""
    coordinates = Coordinates(problem, reference)
    design, layout = problem.design, Layout(problem.design, problem.covariance)
    if (outer := design.outermost) is None:
        return [Part(problem, layout, coordinates, slice(None), np.array([0, len(design.y)]), np.ones(1))]
    starts = group_starts(outer.codes, outer.n_groups)
    order = group_order(outer.codes, starts)
    weights = np.ones(outer.n_groups) if design.group_weights is None else design.group_weights
    dense = np.cumsum(layout.dense_effects(design)) // _COMFORTABLE_DENSE
    parts = []
    cuts, k = np.flatnonzero(np.diff(dense)) + 1, coordinates.size
    for chunk in row_chunks(starts, k, cuts) if by_row else group_chunks(starts, k**2, cuts, _FEWEST_ROWS):
        bounds = starts[chunk.start : chunk.stop + 1]
        rows = slice(bounds[0], bounds[-1]) if isinstance(order, slice) else order[bounds[0] : bounds[-1]]
        parts.append(Part(problem, layout, coordinates, rows, bounds - bounds[0], weights[chunk]))
    return parts
