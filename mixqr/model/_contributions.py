"""The units that a sandwich sums over: the caller's clusters, the model's groups, or its rows.

Two ways of clustering give `V_a + V_b - V_ab`, where the last is over the cells that they cut each other into.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from mixqr._wording import count
from mixqr.model._design import Clustering, Design
from mixqr.model._integrator import Clusters, Information
from mixqr.model._row_curvatures import Pieces, RowClusters, RowCurvatures, is_wide, row_chunks
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents
from mixqr.numerics._jit import kernel
from mixqr.numerics._structures import clipped_power

_LEAST_SHARE = 0.25  # of V_a + V_b that is kept in any direction; independent rows keep a half
_MANY_UNITS = 20  # for each column, past which no unit has leverage to speak of
_MANY_CELLS = 2_000  # past this their leverages are left out, which can only raise a multiway covariance
_MOST_SUMMED = 25_000_000  # floats in the clusters' curvatures that are held at once


def cluster_counts(design: Design) -> str:
    return " and ".join(f"{count(each.n_groups, 'cluster')} ({each.name})" for each in design.clusterings)


def counted_ways(design: Design) -> list[Clustering]:
    """The caller's clusterings and the model's factors, but for those that lie within another, the finest first.

    There are none if the rows are independent.
    """
    found: list[Clustering] = []
    # Absorbed effects leave no dependence behind, so beside a clustering their factor is not one.
    factors = [
        terms for terms in design.factors if not (design.clusterings and all(t.is_flat for t in terms))
    ]
    own = [design.clusters] if design.clusters else [terms[0].clustering for terms in factors]
    for each in sorted([*design.clusterings, *own], key=lambda each: each.n_groups):
        if not any(each.is_within(coarser) for coarser in found):
            found.append(each)
    return sorted(found, key=lambda each: -each.n_groups)


def two_way(added: FloatArray, overlap: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`added' added - overlap' overlap`, held above a share of the first; and what that adds to each variance."""
    sizes = np.maximum(np.linalg.norm(added, axis=0), 1e-150)
    values, vectors = np.linalg.eigh((added / sizes).T @ (added / sizes))
    roots, vectors = np.sqrt(values[values > 1e-13]), vectors[:, values > 1e-13]
    whitened = overlap @ (vectors / roots / sizes[:, None])
    lost, directions = np.linalg.eigh(whitened.T @ whitened)
    back, kept = (sizes[:, None] * vectors * roots) @ directions, np.maximum(1 - lost, _LEAST_SHARE)
    cov = (back * kept) @ back.T
    return cov, back**2 @ (kept - (1 - lost)) / np.maximum(np.diag(cov), 1e-300)


class ScoreVariance(NamedTuple):
    """The `observed` variance of a score over that many independent `units`.

    `expected` is what a right model would make it: the curvature, less the units' leverage.
    """

    observed: FloatArray
    expected: FloatArray
    units: float


def score_variance(
    information: Information, design: Design, entries: slice, penalty: FloatArray | float = 0.0
) -> ScoreVariance:
    """Of some entries of theta, over the units of the fit's sandwich. `penalty` is a curvature that was left out."""
    units, ways = Contributions(information, design), counted_ways(design)
    H, known = information.curvature[entries, entries], information.score_variance
    is_only = information.pieces is None and not information.clusters
    if known is not None and (
        is_only or (not ways and (information.is_bridged or units.counts(ways) is None))
    ):
        return ScoreVariance(known[entries, entries], H, design.weights.sum())
    inverse = np.linalg.pinv(H + penalty, hermitian=True)

    def over(some: Sequence[Clustering]) -> ScoreVariance:
        counts, clusters = units.counts(some), units.summed(some)
        scores, taken = scores_of(clusters)[:, entries], np.zeros(H.shape)
        counts = np.ones(len(scores)) if counts is None else counts
        if len(some) == 1 and len(scores) <= _MANY_UNITS * len(H):
            first = 0
            for part in clusters:
                own = part()[1][:, entries, entries]
                taken += np.sum(own @ inverse @ own / counts[first : first + len(own), None, None], axis=0)
                first += len(own)
        return ScoreVariance((scores.T / counts) @ scores, H - taken, counts.sum())

    if len(ways) < 2:
        return over(ways)
    if entries.start and units.is_crossed:  # crossed factors have no contributions beyond beta
        return ScoreVariance(H if known is None else known[entries, entries], H, design.weights.sum())
    each, cells = [over([way]) for way in ways], over(ways).observed
    added = sum((found.observed for found in each), start=-(len(ways) - 1) * cells)
    floor = cells if known is None else known[entries, entries]
    return ScoreVariance(at_least(added, floor), H, ways[-1].n_groups)


def scores_of(clusters: Sequence[Clusters]) -> FloatArray:
    """The units' scores (units, k)."""
    if isinstance(clusters, RowClusters):
        return np.vstack([part().scores for part in clusters.parts])
    return np.vstack([part()[0] for part in clusters])


def at_least(cov: FloatArray, floor: FloatArray) -> FloatArray:
    """The larger of two covariances along each of the directions that are uncorrelated in both."""
    values, vectors = np.linalg.eigh(clipped_power(cov, 1) + floor)
    roots = np.sqrt(np.maximum(values, 1e-14 * values.max(initial=1e-300)))
    lack = clipped_power((vectors / roots).T @ (floor - cov) @ (vectors / roots), 1)
    return cov + (vectors * roots) @ lack @ (vectors * roots).T


class Contributions:
    """The model's independent groups where clusters hold them whole, and otherwise its pieces.

    They cover the first `size` entries of theta: if factors cross, beta alone.
    """

    def __init__(self, information: Information, design: Design) -> None:
        self._information, self._design = information, design
        self.is_crossed = bool(design.terms) and design.outermost is None
        self.size = design.X.shape[1] if self.is_crossed else len(information.curvature)

    def counts(self, ways: Sequence[Clustering]) -> FloatArray | None:
        """How many equal units each stands for, if frequency weights say so. A cluster holds all its copies."""
        design = self._design
        if design.is_sampled or design.clusterings or len(ways) > 1:
            return None
        weights = design.group_weights if ways else design.weights
        return None if weights is None or weights.max() <= 1 else np.maximum(weights, 1)

    def summed(self, clusterings: Sequence[Clustering]) -> Sequence[Clusters]:
        """For the clusters of one clustering, for the cells of several, or with none for the rows."""
        if not clusterings:
            return self._in_chunks(self.pieces.by_row(len(self._design.y)))
        codes, outer, groups = clusterings[0].codes, self._design.outermost, self._information.clusters
        for each in clusterings[1:]:
            codes = np.unique(codes * each.n_groups + each.codes, return_inverse=True)[1]
        n = int(codes.max()) + 1
        if outer is None or (parents := group_parents(outer.codes, outer.n_groups, codes)) is None:
            # An effect whose group is cut by these clusters counts in the other clustering alone.
            holds = [
                all(terms[0].clustering.is_within(each) for each in clusterings)
                for terms in self._design.factors
            ]
            pieces = self.pieces
            is_held = np.array([*holds, True])[pieces.factors]
            owners, p = np.where(is_held, codes[pieces.rows], n), pieces.X.shape[1]
            if len(clusterings) > 1 and n > _MANY_CELLS:
                return self._without_curvatures(owners, n)
            if self.size > p or is_wide(p) or n * p > codes.size:
                return self._in_chunks(pieces.curvatures.gathered(owners, n))
            return [partial(_summed_pieces, owners, n, pieces.scores, pieces.X, pieces.R)]
        if np.array_equal(parents, np.arange(outer.n_groups)):
            return groups
        if isinstance(groups, RowClusters):
            return self._in_chunks(
                RowCurvatures.stacked([part() for part in groups.parts]).gathered(parents, n)
            )
        step = max(1, _MOST_SUMMED // self.size**2)
        return [partial(self._matrices, parents - first, min(step, n - first)) for first in range(0, n, step)]

    def _without_curvatures(self, owners: IntArray, n: int) -> Sequence[Clusters]:
        """The pieces' scores alone, summed by owner."""
        scores, none = np.empty((n, self.size)), self.pieces.X[:0]
        for total, column in zip(scores.T, self.pieces.scores.T, strict=True):
            total[:] = np.bincount(owners, column, n + 1)[:n]
        columns = np.broadcast_to(0.0, (n, self.size, self.size - none.shape[1]))
        rows = RowCurvatures(np.zeros(n + 1, np.intp), none, none, scores, columns)
        return RowClusters([lambda: rows], [n], self.size)

    def _matrices(self, parents: IntArray, n: int) -> tuple[FloatArray, FloatArray]:
        """Of the clusters from 0 to n - 1."""
        sums, first = (np.zeros((n, self.size)), np.zeros((n, self.size, self.size))), 0
        for part in self._information.clusters:
            found = part()
            codes, first = parents[first : first + len(found[0])], first + len(found[0])
            is_wanted = (codes >= 0) & (codes < n)
            for total, values in zip(sums, found, strict=True):
                np.add.at(total, codes[is_wanted], values[is_wanted])
        return sums

    def _in_chunks(self, rows: RowCurvatures) -> Sequence[Clusters]:
        p = rows.X.shape[1]
        parts = RowClusters.of(rows.some, row_chunks(rows.starts, max(p, 1)), self.size)
        return parts if is_wide(p) or len(rows.X) < 2 * len(rows.scores) else list(parts)

    @cached_property
    def pieces(self) -> Pieces:
        """Scores in beta alone get the others' that make them move nothing but beta."""
        compute: Callable[[], Pieces] | None = self._information.pieces
        assert compute is not None
        pieces, H = compute(), self._information.curvature
        if self.is_crossed:
            return pieces.of_beta()
        if (p := pieces.scores.shape[1]) == self.size:
            return pieces
        scores = np.hstack(
            [pieces.scores, pieces.scores @ (np.linalg.pinv(H[:p, :p], hermitian=True) @ H[:p, p:])]
        )
        return pieces._replace(scores=scores, columns=np.broadcast_to(0.0, (*scores.shape, self.size - p)))


@kernel
def _summed_pieces(
    owners: IntArray, n: int, scores: FloatArray, X: FloatArray, R: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The scores (n, p) and the symmetric parts of `X' R` (n, p, p) of n clusters. An owner of n is none."""
    p = X.shape[1]
    sums, products = np.zeros((n + 1, p)), np.zeros((n + 1, p, p))
    for piece in range(owners.size):
        owner = owners[piece]
        for a in range(p):
            sums[owner, a] += scores[piece, a]
            for b in range(p):
                products[owner, a, b] += (X[piece, a] * R[piece, b] + R[piece, a] * X[piece, b]) / 2
    return sums[:n], products[:n]
