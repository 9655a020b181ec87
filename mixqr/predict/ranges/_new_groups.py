"""The law of the random part that groups without any rows add to eta."""

from collections.abc import Sequence
from functools import cached_property, reduce

import numpy as np
from scipy.special import ndtr

from mixqr.model._forms import NormalMixtures
from mixqr.model._record import Record
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._marginal import law_line, loadings_of

_EDGES = ndtr(np.linspace(-6.3, 6.3, 64))
_STRATA = _EDGES.size + 1


class NewGroups:
    """A law that is not normal is cut into strata, and each becomes a normal law with its mean and variance."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self.size = 1 if normal_form(record.model.law) or not record.terms else _STRATA

    def added_to(self, mean: FloatArray, variance: FloatArray, Z: Sequence[FloatArray]) -> NormalMixtures:
        """The law of eta, from the moments of its other parts. Z is zero where a group is known, or is empty."""
        one = np.ones((1, mean.size))
        if not Z:
            return NormalMixtures(one, mean[None], np.sqrt(variance)[None])
        loadings = loadings_of(self._record.terms, Z, self._record.model.law)[0]
        if self.size == 1:
            return NormalMixtures(one, mean[None], np.sqrt(variance + np.sum(loadings**2, axis=1))[None])
        distinct, where = np.unique(loadings, axis=0, return_inverse=True)
        parts = [
            NormalMixtures(line.shares * np.ones(len(distinct)), line.means * size, line.sds * np.abs(size))
            for line, size in zip(self._lines, distinct.T, strict=True)
        ]
        total, where = reduce(_sum, parts), where.ravel()
        return NormalMixtures(
            total.shares[:, where], mean + total.means[:, where], np.sqrt(variance + total.sds[:, where] ** 2)
        )

    @cached_property
    def _lines(self) -> list[NormalMixtures]:
        terms = self._record.terms
        sizes, lines = (
            loadings_of(terms, [np.zeros((0, len(term.names))) for term in terms], self._record.model.law)[1],
            {},
        )
        for size in set(sizes):
            nodes, weights = law_line(self._record.model, size)
            lines[size] = _in_strata(weights[:, None], nodes[:, None], np.zeros((nodes.size, 1)))
        return [lines[size] for size in sizes]


def _sum(a: NormalMixtures, b: NormalMixtures) -> NormalMixtures:
    found = []
    for some in (slice(at, at + 200) for at in range(0, a.means.shape[1], 200)):
        shares = a.shares[:, None, some] * b.shares[:, some]
        means = a.means[:, None, some] + b.means[:, some]
        variances = a.sds[:, None, some] ** 2 + b.sds[:, some] ** 2
        each = _in_strata(*(values.reshape(_STRATA**2, -1) for values in (shares, means, variances)))
        found.append((each.shares, each.means, each.sds))
    return NormalMixtures(*map(np.hstack, zip(*found, strict=True)))


def _in_strata(shares: FloatArray, means: FloatArray, variances: FloatArray) -> NormalMixtures:
    """Mixtures (components, rows), with neighbouring components merged."""
    order, rows = np.argsort(means, axis=0), means.shape[1]
    shares, means, variances = (np.take_along_axis(each, order, 0) for each in (shares, means, variances))
    cells = np.searchsorted(_EDGES, np.cumsum(shares, axis=0) - shares / 2) * rows + np.arange(rows)

    def summed(values: FloatArray | float) -> FloatArray:
        sums = np.bincount(cells.ravel(), (shares * values).ravel(), _STRATA * rows)
        return np.asarray(sums, float).reshape(_STRATA, rows)

    masses = summed(1.0)
    centres = summed(means) / (masses + 1e-300)
    spreads = summed(variances + (means - centres.ravel()[cells]) ** 2) / (masses + 1e-300)
    return NormalMixtures(masses, centres, np.sqrt(spreads))
