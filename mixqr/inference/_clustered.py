"""Cluster-robust covariances: the scores and curvatures of smaller units are summed into the clusters.

Two clusterings give `V_a + V_b - V_ab`, where the last is over the cells that they cut each other into.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from mixqr._wording import count
from mixqr.inference._jackknife import Jackknife, inverse_root, jackknife
from mixqr.inference._leverage import leverage_notes
from mixqr.model._design import Clustering, Design
from mixqr.model._integrator import Clusters, Information
from mixqr.model._note import Note
from mixqr.model._pieces import Pieces
from mixqr.model._record import Uncertainty
from mixqr.model._row_curvatures import RowClusters, RowCurvatures, is_wide, row_chunks
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents

_LEAST_SHARE = 0.25  # of V_a + V_b that is kept in any direction; independent rows keep a half
_MOST_SUMMED = 25_000_000  # floats in the clusters' curvatures that are held at once


@dataclass(frozen=True, eq=False)
class Clustered:
    """A covariance that is the products of the rows of `added`, less those of `overlap`, where that leaves enough."""

    cov: FloatArray
    added: FloatArray
    overlap: FloatArray | None
    jackknives: Sequence[tuple[Clustering, Jackknife]]
    is_raised: bool

    def uncertainty(self, method: str, design: Design) -> Uncertainty:
        p, df = design.X.shape[1], min(each.n_groups for each in design.clusterings) - 1
        overlap = None if self.overlap is None else self.overlap[:, :p]
        label = f"{method} over {cluster_counts(design)}"
        return Uncertainty(self.cov, df, label, influence=self.added[:, :p], overlap=overlap)

    def notes(
        self, H: FloatArray, beta_map: FloatArray, design: Design, labels: Mapping[str, Sequence[object]]
    ) -> list[Note]:
        """The arguments are those of `leverage_notes`."""
        notes = [
            note
            for clustering, found in self.jackknives
            for note in leverage_notes(found, H, beta_map, replace(design, clusters=clustering), labels)
        ]
        text = (
            "The two-way covariance came out too small or negative in some direction, as it can with few clusters or "
            "a coefficient for each. There it is raised to a quarter of the sum of the two one-way covariances."
        )
        return [*notes, Note(text)] if self.is_raised else notes


def cluster_counts(design: Design) -> str:
    return " and ".join(f"{count(each.n_groups, 'cluster')} ({each.name})" for each in design.clusterings)


def counted_ways(design: Design) -> list[Clustering]:
    """The clusterings, without one that lies within the other: its cells are its clusters, so it cancels."""
    finer, *others = sorted(design.clusterings, key=lambda each: -each.n_groups)
    return others if others and finer.is_within(others[0]) else [finer, *others]


def clustered(
    information: Information, design: Design, threads: int, bread: FloatArray | None = None
) -> Clustered:
    """The jackknife over the design's `clusterings`; or with a `bread`, the covariance of the scores times that."""
    units, p, jackknives = _Units(information, design), design.X.shape[1], []

    def steps(*clusterings: Clustering) -> FloatArray:
        summed = replace(information, clusters=units.summed(clusterings))
        if bread is not None:
            scores = np.vstack([part()[0] for part in summed.clusters])
            return (scores - scores.mean(axis=0)) @ bread * np.sqrt(len(scores) / (len(scores) - 1))
        found = jackknife(summed, p, threads)
        if len(clusterings) == 1:
            jackknives.append((clusterings[0], found))
        return found.steps

    ways = counted_ways(design)
    added = np.vstack([steps(each) for each in ways])
    overlap = steps(*ways) if len(ways) > 1 else None
    cov, raised = (added.T @ added, np.zeros(0)) if overlap is None else two_way(added, overlap)
    if design.terms and design.outermost is None:  # the parameters beyond beta get the model's own variance
        rest = inverse_root(information.curvature, p)[:, p:]
        rest = rest if bread is None else bread.T @ information.curvature @ rest
        cov = cov + rest @ rest.T
    return Clustered(cov, added, overlap, jackknives, bool(np.any(raised[:p] > 0.02)))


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


class _Units:
    """The model's independent groups where clusters hold them whole, and otherwise its pieces."""

    def __init__(self, information: Information, design: Design) -> None:
        self._information, self._design, self._size = information, design, len(information.curvature)

    def summed(self, clusterings: Sequence[Clustering]) -> Sequence[Clusters]:
        """For the clusters of one clustering, or for the cells of two."""
        codes, outer, groups = clusterings[0].codes, self._design.outermost, self._information.clusters
        if len(clusterings) > 1:
            codes = np.unique(codes * clusterings[1].n_groups + clusterings[1].codes, return_inverse=True)[1]
        n = int(codes.max()) + 1
        if outer is None or (parents := group_parents(outer.codes, outer.n_groups, codes)) is None:
            # An effect whose group is cut by these clusters counts in the other clustering alone.
            holds = [
                all(terms[0].clustering.is_within(each) for each in clusterings)
                for terms in self._design.factors
            ]
            pieces = self._pieces
            is_held = np.array([*holds, True])[pieces.factors]
            return self._in_chunks(pieces.curvatures.gathered(np.where(is_held, codes[pieces.rows], n), n))
        if np.array_equal(parents, np.arange(outer.n_groups)):
            return groups
        if isinstance(groups, RowClusters):
            return self._in_chunks(
                RowCurvatures.stacked([part() for part in groups.parts]).gathered(parents, n)
            )
        step = max(1, _MOST_SUMMED // self._size**2)
        return [partial(self._matrices, parents - first, min(step, n - first)) for first in range(0, n, step)]

    def _matrices(self, parents: IntArray, n: int) -> tuple[FloatArray, FloatArray]:
        """Of the clusters from 0 to n - 1."""
        sums, first = (np.zeros((n, self._size)), np.zeros((n, self._size, self._size))), 0
        for part in self._information.clusters:
            found = part()
            codes, first = parents[first : first + len(found[0])], first + len(found[0])
            is_wanted = (codes >= 0) & (codes < n)
            for total, values in zip(sums, found, strict=True):
                np.add.at(total, codes[is_wanted], values[is_wanted])
        return sums

    def _in_chunks(self, rows: RowCurvatures) -> Sequence[Clusters]:
        p = rows.X.shape[1]
        parts = RowClusters.of(rows.some, row_chunks(rows.starts, max(p, 1)), self._size)
        return parts if is_wide(p) else list(parts)

    @cached_property
    def _pieces(self) -> Pieces:
        """Scores in beta alone get the others' that make them move nothing but beta."""
        compute: Callable[[], Pieces] | None = self._information.pieces
        assert compute is not None
        pieces, H = compute(), self._information.curvature
        if (p := pieces.scores.shape[1]) == self._size:
            return pieces
        scores = np.hstack(
            [pieces.scores, pieces.scores @ (np.linalg.pinv(H[:p, :p], hermitian=True) @ H[:p, p:])]
        )
        return pieces._replace(scores=scores, columns=np.broadcast_to(0.0, (*scores.shape, self._size - p)))
