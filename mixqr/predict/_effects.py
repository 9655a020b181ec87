"""What is not known of a row's random part: the effects of new groups, and any random scale."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from mixqr.model._components import Law
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._forms import NormalMixtures
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import FittedModel, Record, TermRecord
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._structures import clipped_power

_STEPS = np.linspace(-8.3, 8.3, 1661)
_GRID, _WIDTHS = np.sinh(_STEPS) / 2, np.cosh(_STEPS)  # fine near zero, and long enough for heavy tails
_EDGES = ndtr(np.linspace(-6.3, 6.3, 64))
_STRATA = _EDGES.size + 1


def loadings_of(
    terms: Sequence[TermRecord], Z: Sequence[FloatArray], law: Law
) -> tuple[FloatArray, list[int]]:
    """The rows' loadings, and for each column of them the dimension of its law; 0 stands for an exponential one."""
    loadings, sizes = [], []
    for term, z in zip(terms, Z, strict=True):
        if term.correlated and drifts(law):
            mean, variance = z @ effect_drifts(law, term.Psi), np.einsum("ja,ja->j", z @ term.Psi, z)
            total = np.sqrt(np.maximum(2 * variance - mean**2, 0))
            loadings += [(mean + total) / 2, (mean - total) / 2]
            sizes += [0, 0]
        elif term.correlated:
            loadings.append(np.sqrt(np.maximum(np.einsum("ja,ja->j", z @ term.Psi, z), 0)))
            sizes.append(len(term.names))
        else:
            loadings += list((z * np.sqrt(np.diag(term.Psi))).T)
            sizes += [1] * len(term.names)
    return np.column_stack(loadings), sizes


def law_line(model: FittedModel, size: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and weights for one coordinate of the law in `size` dimensions."""
    with np.errstate(all="ignore"):
        if size == 0:
            density = np.exp(-np.abs(_GRID)) * np.maximum(np.heaviside(np.round(_GRID, 12), 0.5), 1e-90)
        elif size == 1:
            density = np.exp(model.law.log_density(_GRID[:, None], model.law_params))
        else:
            radii = np.exp(np.linspace(-12, 8, 101))
            u = np.zeros((_GRID.size, radii.size, size))
            u[..., 0], u[..., 1] = _GRID[:, None], radii
            density = np.nan_to_num(np.exp(model.law.log_density(u, model.law_params))) @ radii ** (size - 1)
    weights = density * _WIDTHS
    kept = weights > 1e-100 * weights.max()
    return _GRID[kept], weights[kept] / weights[kept].sum()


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


_HERMITE, _EVEN = hermegauss(5), np.linspace(-5.5, 5.5, 23)
_RULES = {True: _HERMITE, False: (_EVEN, np.exp(-(_EVEN**2) / 2))}
_SMOOTH = 0.3  # the least sd of eta at a node, in links, with which the nodes leave no ripple


def spread_of(record: Record) -> SpreadRecord | None:
    """The groups' spreads, unless they are all the same."""
    return record.spread if record.spread and record.spread.law.sd > 1e-6 else None


def outer_term(record: Record) -> int:
    """A bar term of the groups that have the spreads."""
    assert record.spread is not None
    return [term.group for term in record.terms].index(record.spread.group)


def given_spreads(record: Record) -> Record:
    """The record with the covariances of u."""
    if (spread := spread_of(record)) is None:
        return record
    pairs = zip(record.terms, spread.law.links, strict=True)
    return replace(
        record, terms=tuple(replace(t, Psi=_not_negative(t.Psi - np.outer(link, link))) for t, link in pairs)
    )


def _not_negative(Psi: FloatArray) -> FloatArray:
    """Effects that follow c wholly leave rounding errors, of either sign."""
    return Psi if np.linalg.eigvalsh(Psi)[0] >= 0 else clipped_power(Psi, 1)


def node_count(record: Record, is_known: bool) -> int:
    return _RULES[is_known][0].size if spread_of(record) else 1


def over_spreads(
    record: Record, Z: Sequence[FloatArray], groups: Sequence[IntArray], etas: NormalMixtures, is_known: bool
) -> tuple[NormalMixtures, FloatArray]:
    """The laws of eta given u's, with components for the nodes of c; and each component's stretch of the errors.

    `groups` has the rows' codes in each term, or nothing if all are new.
    """
    spread, (nodes, weights), size = record.spread, _RULES[is_known], len(Z[0])
    assert spread is not None
    codes = groups[outer_term(record)] if groups else np.full(size, -1)
    is_new = codes < 0
    sds = np.where(is_new, spread.law.sd, np.sqrt(spread.variances[codes]))
    stretches = np.exp(np.where(is_new, 0, spread.means[codes]) + nodes[:, None] * sds)
    links = is_new * sum(z @ link for z, link in zip(Z, spread.law.links, strict=True))
    added = np.maximum((_SMOOTH * links) ** 2 - etas.variance, 0)
    moves = nodes[:, None] * np.sign(links) * np.sqrt(links**2 - added)
    shape = (nodes.size, *etas.means.shape)
    shares, means, sds, stretches = (
        np.broadcast_to(each, shape).reshape(-1, size)
        for each in (
            (weights / weights.sum())[:, None, None] * etas.shares,
            etas.means + moves[:, None],
            np.sqrt(etas.sds**2 + added),
            stretches[:, None],
        )
    )
    return NormalMixtures(shares, means, sds), stretches
