"""A design laid out for the block Cholesky factor, and cut into parts that share no effect."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.linalg._beliefs import pattern_of
from mixqr.linalg._blocks import MOST_DENSE_EFFECTS, Factor
from mixqr.linalg._series import Series
from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Design
from mixqr.model._drift import BlockLaws
from mixqr.model._integrator import Effects
from mixqr.model._parameter import bounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import row_chunks
from mixqr.model._traits import normal_form, scale_of
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import group_chunks
from mixqr.numerics._deferred import Deferred, Indicators
from mixqr.numerics._groups import group_order, group_starts, take_rows
from mixqr.numerics._jit import summing_kernel
from mixqr.numerics._structures import MOST_CORRELATED, Autoregressive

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
    The term numbered `series`, if any, is an autoregression laid out as the first factor, on its own, with one
    effect for each group and time.
    """

    def __init__(self, design: Design, covariance: str, series: int | None = None) -> None:
        self.series = series
        self.factors: list[Factor] = []
        self.blocks: list[Place] = []
        self.size = 0
        places = {}
        if series is not None:
            term, times = design.terms[series], len(design.terms[series].names)
            cells = term.codes * times + Indicators.of(term.Z).columns
            self.factors.append(Factor(cells, term.n_groups * times, 1, times))
            places[id(term)], self.size = Place(0, slice(0, 1), slice(0, 1)), 1
        for of_factor in design.factors:
            terms = [term for term in of_factor if id(term) not in places]
            at, first = len(self.factors), self.size
            for term in terms:
                q, within = len(term.names), self.size - first
                places[id(term)] = Place(at, slice(within, within + q), slice(self.size, self.size + q))
                singles = [
                    Place(at, slice(within + a, within + a + 1), slice(self.size + a, self.size + a + 1))
                    for a in range(q)
                ]
                is_correlated = term.structure(covariance).correlated
                if is_correlated and q > MOST_CORRELATED:
                    raise IncompatibleError(
                        f"ar1() has {q:,} times for '{term.group}'. More than {MOST_CORRELATED} need the engine 'ep' "
                        "and a normal law, and no factor may have smaller groups"
                    )
                self.blocks += [places[id(term)]] if is_correlated else singles
                self.size += q
            if terms:
                is_flat = self.size - first == 1 and terms[0].is_flat and terms[0].names == ("Intercept",)
                self.factors.append(
                    Factor(terms[0].codes, terms[0].n_groups, self.size - first, is_flat=is_flat)
                )
        self.terms = [places[id(term)] for term in design.terms]
        self.flat = [places[id(term)] for term in design.absorbed]

    @staticmethod
    def with_series(problem: Problem) -> "Layout":
        """With a normal autoregression as a series, if it is eliminated first and the rest can be factored."""
        design = problem.design
        first, *others = design.factors
        fits = design.is_nested or (
            len(first) == 1
            and sum(term.n_effects for terms in others for term in terms) <= MOST_DENSE_EFFECTS
        )
        found = [
            design.terms.index(term)
            for term in first
            if fits
            and normal_form(problem.law)
            and isinstance(term.structure(problem.covariance), Autoregressive)
        ]
        return Layout(design, problem.covariance, found[0] if found else None)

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
    `laws`; if those drift, `drift_slopes` (k, Q) are the derivatives of the last Q. u is standard normal under
    a normal law, but for the times of a `series`.
    """

    fixed: FloatArray
    Z: FloatArray
    family: FloatArray
    law: FloatArray
    tangents: FloatArray
    drift_slopes: FloatArray | None = None
    series: Series | None = None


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
        for at, (term, place) in enumerate(zip(design.terms, layout.terms, strict=True)):
            self._Z[place.columns] = (Indicators.of(term.Z).values if at == layout.series else term.Z)[rows].T
        if coordinates.is_linear:
            self._basis = layout.stacked(coordinates.bases).reshape(-1, layout.size**2)
            self._held = layout.joined(coordinates.roots(np.zeros(coordinates.size)))

        self.groups, factors, self._n_factors = [], [], len(design.factors)
        for factor in layout.factors:
            codes, time = np.divmod(factor.codes[rows], factor.times)
            seen = np.bincount(codes - (low := codes.min())) > 0
            self.groups.append(np.flatnonzero(seen) + low)
            codes = (np.cumsum(seen) - 1)[codes - low] * factor.times + time
            factors.append(replace(factor, codes=codes, groups=self.groups[-1].size * factor.times))
        self.pattern = pattern_of(factors)
        self.owners = self.clusters[self._some_rows()]

    def _some_rows(self) -> IntArray:
        """For each effect, one of its group's rows."""
        rows, own = np.empty(self.pattern.size, np.intp), np.arange(len(self.X))
        for factor, effects in zip(self.pattern.factors, self.pattern.by_factor(rows), strict=True):
            of_groups = np.empty(factor.groups // factor.times, np.intp)
            of_groups[factor.series.codes] = own
            effects.reshape(of_groups.size, -1)[:] = of_groups[:, None]
        return rows

    def at(self, theta: FloatArray) -> Point:
        where, Q, series = self.coordinates, self.layout.size, None
        if where.is_linear:
            L, tangents = self._held + (theta[where.effects] @ self._basis).reshape(Q, Q), self._basis
        else:
            roots, by_term = zip(*(self._root(theta, at) for at in range(len(where.terms))), strict=True)
            L, tangents = self.layout.joined(roots), self.layout.stacked(by_term)
        if (at := self.layout.series) is not None:
            structure = where.structures[at]
            assert isinstance(structure, Autoregressive)
            series = Series(*structure.steps(where.coefficients(theta, at)[-1]))
        return Point(
            self.X @ theta[where.beta] + self._offset,
            L.T @ self._Z if Q > 1 else L * self._Z,
            bounded(self.rows.parameters, theta[where.family]),
            self.laws.params(bounded(self.law.parameters, theta[where.law]), L),
            tangents.reshape(-1, Q * Q),
            self.laws.slopes(L, tangents.reshape(-1, Q, Q)) if self.laws.drifting else None,
            series,
        )

    def _root(self, theta: FloatArray, term: int) -> tuple[FloatArray, FloatArray]:
        """A term's L and its tangents. That of a series is its sd alone."""
        where = self.coordinates
        structure, coefficients = where.structures[term], where.coefficients(theta, term)
        units = where.coefficients(np.ones(theta.size), term)[:, None, None]
        if term == self.layout.series:
            return coefficients[:1, None], units * np.eye(2, 1)[..., None]
        return structure.factor(coefficients), units * structure.tangents(coefficients)

    def by_time(self, effects: np.ndarray) -> np.ndarray:
        """A view of the series' part of an array of all effects, as (series, times, ...)."""
        factor = self.pattern.factors[0]
        return effects[: factor.groups].reshape(-1, factor.times, *effects.shape[1:])

    def pull(self, point: Point, u: FloatArray) -> FloatArray:
        """The precision of a normal law times u."""
        if point.series is None:
            return u
        pull = u.copy()
        self.by_time(pull)[:] = point.series.pull(self.by_time(u))
        return pull

    def angle_scores(self, by_series: FloatArray) -> FloatArray:
        """Each series' score in its correlation's angle, as the clusters' scores (clusters, k)."""
        assert self.layout.series is not None
        scores = np.zeros((self.starts.size - 1, self.coordinates.size))
        angle = self.coordinates.terms[self.layout.series].stop - 1
        scores[:, angle] = np.bincount(self.by_time(self.owners)[:, 0], by_series)
        return scores

    def places(self) -> tuple[IntArray, IntArray]:
        """For the rows and then the effects, the `rows` and the `factors` that `Pieces` have."""
        own, rows, factors = np.arange(len(self.X)), self._some_rows(), np.empty(self.pattern.size, np.intp)
        extra = len(self.pattern.factors) - self._n_factors  # a series may share its factor with other terms
        for at, effects in enumerate(self.pattern.by_factor(np.arange(rows.size))):
            factors[effects] = max(at - extra, 0)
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


def split(problem: Problem, reference: Parameters, by_row: bool = False, serial: bool = False) -> list[Part]:
    """`reference` sets the units of theta. Parts may be larger if their curvatures are kept `by_row`.

    Ask for `serial` parts if the caller can deal with a point's `series`.
    """
    coordinates = Coordinates(problem, reference)
    design = problem.design
    layout = Layout.with_series(problem) if serial else Layout(design, problem.covariance)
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


def term_effects(
    parts: Sequence[Part], by_part: Sequence[Sequence[Effects]], theta: FloatArray
) -> tuple[Effects, ...]:
    """Each term's b, from the moments of u in each part and factor."""
    found = []
    for at, place in enumerate(parts[0].layout.terms):
        groups = np.concatenate([part.groups[place.factor] for part in parts])
        order, some = np.argsort(groups), [by_factor[place.factor] for by_factor in by_part]
        L = parts[0]._root(theta, at)[0]
        if at == parts[0].layout.series:
            mean = np.concatenate([each.mean for each in some])[order]
            whole = partial(_in_order, [each.cov for each in some], order)
            cov: Any = Deferred((*mean.shape, mean.shape[1]), whole)
            found.append(Effects(mean * L.item(), cov * L.item() ** 2))
        else:
            mean = _in_order([each.mean[:, place.within] for each in some], order)
            cov = _in_order([each.cov[:, place.within, place.within] for each in some], order)
            found.append(Effects(mean, cov).mapped(L))
    return tuple(found)


def _in_order(arrays: Sequence[FloatArray], order: IntArray) -> FloatArray:
    return np.concatenate(arrays).take(order, axis=0)
