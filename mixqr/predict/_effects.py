"""What is not known of a row's random part: the effects of new groups, and any random scale.

A row's random part is `sum_k l_k u_k` with independent standardised `u_k`: one for each uncorrelated effect, and one
for each correlated term, whose law depends on length alone. `l` is called the row's loadings. A correlated term
whose law drifts gives an asymmetric Laplace variable, and so the difference of two exponential ones.

With a random scale, a group's errors are stretched by `exp(sd c)`, and its effects are `link c + u`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property, reduce

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from mixqr.formula._new_rows import NewRows
from mixqr.model._components import Law
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._forms import NormalMixtures
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import FittedModel, Record, TermRecord
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power
from mixqr.predict._responses import scaled_columns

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
    """A random-effects term of the groups that have the spreads."""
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


class RandomPart:
    """The distribution of eta about its mean, and of the errors' stretch, for rows of known groups or for others.

    It follows from a few `features` of each row: the mean and the sd of its log stretch; and then, in eta's units, the
    sd of a normal part, the link with c, and any loadings of a law that is not normal. Such a law is cut into strata,
    and each becomes a normal distribution with its mean and variance.
    """

    def __init__(self, record: Record, is_known: bool) -> None:
        self._record, self._is_known = given_spreads(record), is_known
        self._is_normal = is_known or bool(normal_form(record.model.law)) or not record.terms
        self._spread = spread_of(record)
        nodes, weights = _RULES[is_known] if self._spread else (np.zeros(1), np.ones(1))
        self._nodes: FloatArray = nodes
        self._weights = weights / weights.sum()
        self.size = self._nodes.size * (1 if self._is_normal else _STRATA)

    def features(self, rows: NewRows, variance: FloatArray) -> FloatArray:
        """(features, rows), given the variance that known groups and anything else add to eta."""
        found, loadings = np.zeros((4, variance.size)), np.zeros((0, variance.size))
        Z = [] if self._is_known else new_groups_columns(self._record, rows)
        if Z:
            loadings = loadings_of(self._record.terms, Z, self._record.model.law)[0].T
        if self._spread is not None:
            codes = rows.codes[outer_term(self._record)] if rows.codes else np.full(variance.size, -1)
            is_new = codes < 0
            found[0] = np.where(is_new, 0, self._spread.means[codes])
            found[1] = np.where(is_new, self._spread.law.sd, np.sqrt(self._spread.variances[codes]))
            found[3] = is_new * sum(z @ link for z, link in zip(Z, self._spread.law.links, strict=False))
        if self._is_normal:
            found[2] = np.sqrt(variance + np.sum(loadings**2, axis=0))
            return found
        found[2] = np.sqrt(variance)
        return np.vstack([found, loadings])

    def about(self, mean: FloatArray, features: FloatArray) -> tuple[NormalMixtures, FloatArray | None]:
        """The distributions of eta, and any stretch of the errors with each component."""
        log_stretch, stretch_sd, sd, links = features[:4]
        etas = NormalMixtures(np.ones((1, mean.size)), mean[None], sd[None])
        if features[4:].any():
            strata = self._strata(features[4:])
            etas = NormalMixtures(strata.shares, mean + strata.means, np.hypot(sd, strata.sds))
        if self._spread is None:
            return etas, None
        nodes, means, sds = self._nodes[:, None, None], etas.means, etas.sds
        if links.any():
            added = np.maximum((_SMOOTH * links) ** 2 - etas.variance, 0)
            means, sds = means + nodes * np.sign(links) * np.sqrt(links**2 - added), np.sqrt(sds**2 + added)
        parts = (
            self._weights[:, None, None] * etas.shares,
            means,
            sds,
            np.exp(log_stretch + nodes * stretch_sd),
        )
        shares, means, sds, stretches = (each.reshape(-1, mean.size) for each in np.broadcast_arrays(*parts))
        return NormalMixtures(shares, means, sds), stretches

    def _strata(self, loadings: FloatArray) -> NormalMixtures:
        distinct, where = np.unique(loadings, axis=1, return_inverse=True)
        parts = [
            NormalMixtures(line.shares * np.ones(size.size), line.means * size, line.sds * np.abs(size))
            for line, size in zip(self._lines, distinct, strict=True)
        ]
        total, where = reduce(_sum, parts), where.ravel()
        return NormalMixtures(total.shares[:, where], total.means[:, where], total.sds[:, where])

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


def new_groups_columns(record: Record, rows: NewRows) -> list[FloatArray]:
    """Each term's Z for the rows whose groups are new, and zero for the others."""
    return [
        Z * (rows.codes[at] < 0)[:, None] if rows.codes else Z
        for at, Z in enumerate(scaled_columns(record, rows))
    ]
