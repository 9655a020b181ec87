"""The effects of several bar terms together. Given the data they are correlated: a school's with its classes'."""

from collections.abc import Sequence

import numpy as np

from mixqr.integrate._parts import Layout
from mixqr.linalg._beliefs import pattern_of
from mixqr.model._design import Design, RandomTerm
from mixqr.model._forecast import Links
from mixqr.model._integrator import Effects
from mixqr.model._record import TermRecord
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._rules import lower_roots


def links_of(Z: Sequence[FloatArray], codes: Sequence[IntArray], precision: FloatArray) -> Links:
    """Rows with these precisions, as the columns of a Cholesky factor for each combination of groups."""
    cells = np.zeros(precision.size, np.intp)
    for each in codes:
        _, first, cells = np.unique(cells * (each.max() + 1) + each, return_index=True, return_inverse=True)
    columns = np.hstack(Z).T
    products = np.array([[np.bincount(cells, precision * a * b) for a in columns] for b in columns]).T
    roots = lower_roots(products).transpose(0, 2, 1)
    is_needed = np.einsum("gaa->ga", roots) ** 2 > 1e-12 * np.einsum("gaa->ga", products) + 1e-200
    is_needed[:, 0] = True
    rows, ends = first[np.nonzero(is_needed)[0]], np.cumsum([z.shape[1] for z in Z])[:-1]
    return Links(tuple(np.hsplit(roots[is_needed], ends)), tuple(each[rows] for each in codes))


class Joint:
    """The normal law of all effects about their means, under the `links` and further `rows` with their `weights`."""

    def __init__(
        self,
        terms: Sequence[TermRecord],
        links: Links,
        rows: Links | None = None,
        weights: FloatArray | float = 0.0,
    ) -> None:
        self._first, every = links.codes[0].size, links if rows is None else links.joined(rows)
        self._roots = [lower_roots(term.Psi[None])[0] for term in terms]
        bars = tuple(
            RandomTerm(term.group, term.names, Z, codes, len(term.means))
            for term, Z, codes in zip(terms, every.Z, every.codes, strict=True)
        )
        size = every.codes[0].size
        blank = np.zeros(size)
        layout = Layout(Design(blank, np.zeros((size, 0)), blank, blank, (), (), bars), "diagonal")
        self._places, self._pattern = layout.terms, pattern_of(layout.factors)
        self._Z, precision = np.empty((layout.size, size)), np.ones(size)
        for place, Z, root in zip(self._places, every.Z, self._roots, strict=True):
            self._Z[place.columns] = root.T @ Z.T
        precision[self._first :] = weights
        self._cholesky = self._pattern.cholesky(self._Z, precision)

    def row_variances(self) -> FloatArray:
        """Those of `z' b` in the further rows."""
        return np.maximum(self._cholesky.covariances().variances[self._first :], 0)

    def moves(self, scores: FloatArray) -> list[Effects]:
        """How far the means move for these slopes of the further rows' log densities, and the covariances."""
        pulls = self._pattern.to_effects(self._Z, np.append(np.zeros(self._first), scores))
        blocks, means = self._cholesky.covariances().blocks, self._by_term(self._cholesky.solve(pulls))
        return [
            Effects(mean, root @ blocks[place.factor][:, place.within, place.within] @ root.T)
            for mean, place, root in zip(means, self._places, self._roots, strict=True)
        ]

    def drawn(self, rng: np.random.Generator) -> list[FloatArray]:
        """Each term's effects less their means, as (groups, q)."""
        return self._by_term(self._cholesky.correlate(rng.standard_normal(self._pattern.size)))

    def _by_term(self, u: FloatArray) -> list[FloatArray]:
        by_factor = self._pattern.by_factor(u)
        return [
            by_factor[place.factor][:, place.within] @ root.T
            for place, root in zip(self._places, self._roots, strict=True)
        ]


def joint_variances(
    terms: Sequence[TermRecord], links: Links, Z: Sequence[FloatArray], codes: Sequence[IntArray]
) -> FloatArray:
    """The variance of the known groups' part of each row's `z' b`. A code of -1 is a group that is not known."""
    if any(each.min() < 0 for each in codes):
        # A row borrows its missing groups, with no weight, from a link of its innermost one, so nesting is kept.
        donors = np.zeros(codes[0].size, np.intp)
        for at in np.argsort([len(term.means) for term in terms]):
            link_of = np.empty(len(terms[at].means), np.intp)
            link_of[links.codes[at]] = np.arange(links.codes[at].size)
            donors = np.where(codes[at] < 0, donors, link_of[codes[at]])
        Z = [z * (each >= 0)[:, None] for z, each in zip(Z, codes, strict=True)]
        codes = [
            np.where(each < 0, theirs[donors], each) for each, theirs in zip(codes, links.codes, strict=True)
        ]
    return Joint(terms, links, Links(tuple(Z), tuple(codes))).row_variances()
