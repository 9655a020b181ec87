"""The fitted rows as a sample of their population, with those that lack only their response."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy.special import ndtr

from mixqr.errors import MixqrError
from mixqr.formula._new_rows import NewRows, needed_columns, parsed_again, read_as_labels
from mixqr.model._design import Clustering, Design
from mixqr.model._record import Labels, Record
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._structures import Flat
from mixqr.predict._posteriors import coded, fitted_rows
from mixqr.predict._predictive import Predictive, within_steps
from mixqr.predict._responses import Responses
from mixqr.predict._scores import unit_sums

_LEVELS = np.linspace(
    -3, 3, 21
)  # the z-scores of the values that stand for a response that is not seen exactly
_SHARES = np.exp(-(_LEVELS**2) / 2) / np.exp(-(_LEVELS**2) / 2).sum()


@dataclass(frozen=True, eq=False)
class Values:
    """The responses of some rows. A row that is not seen exactly `owns` several values, whose `shares` sum to 1."""

    owners: IntArray
    values: FloatArray
    shares: FloatArray

    def means(self, by_value: FloatArray) -> FloatArray:
        """Each row's expectation."""
        return np.asarray(np.bincount(self.owners, self.shares * by_value), float)


@dataclass(frozen=True, eq=False)
class Sample:
    """Rows at some `places` of the caller's table, with the `steps` of their responses, which are NaN if missing.

    `ways` has the rows' independent units: one numbering, or two that cross. With frequency weights, a row's unit
    stands for several `copies`.
    """

    rows: NewRows
    places: IntArray
    steps: FloatArray
    weights: FloatArray
    ways: tuple[IntArray, ...]
    copies: FloatArray

    @property
    def is_missing(self) -> BoolArray:
        return np.isnan(self.steps[0])

    @property
    def is_informative(self) -> BoolArray:
        """Which rows have a response, or a group with one."""
        return np.any([~self.is_missing, *(codes >= 0 for codes in self.rows.codes)], axis=0)

    @property
    def size(self) -> float:
        """The number of independent units."""
        return min(float(np.sum(self.copies / np.bincount(codes)[codes])) for codes in self.ways)

    def take(self, some: IntArray) -> "Sample":
        ways = tuple(np.unique(codes[some], return_inverse=True)[1] for codes in self.ways)
        return Sample(
            self.rows.take(some),
            self.places[some],
            self.steps[:, some],
            self.weights[some],
            ways,
            self.copies[some],
        )

    def values(self, record: Record) -> Values:
        """A missing response has its distribution given its groups' rows; a censored one, given its bounds."""
        exact = np.flatnonzero(self.steps[0] == self.steps[1])
        missing, bounded = np.flatnonzero(self.is_missing), np.flatnonzero(self.steps[0] < self.steps[1])
        marginal = Predictive(record, in_new_groups(record, self.rows.take(bounded)))
        steps = marginal.scores(self.steps[:, bounded])
        within = marginal.quantiles([within_steps(steps, ndtr(level)) for level in _LEVELS])
        unseen = np.hstack(
            [
                Predictive(record, self.rows.take(missing)).quantiles(_LEVELS),
                np.clip(within, *self.steps[:, bounded]),
            ]
        )
        return Values(
            np.concatenate([exact, np.tile(np.append(missing, bounded), _LEVELS.size)]),
            np.concatenate([self.steps[0, exact], unseen.ravel()]),
            np.concatenate([np.ones(exact.size), np.repeat(_SHARES, unseen.shape[1])]),
        )

    def influence(self, scores: FloatArray) -> FloatArray:
        """Rows whose products estimate the covariance of the sums of the `scores`, which are (rows, k).

        Two ways count each cell twice, so their rows are shrunk, by at most a half in variance, to take that off.
        """
        sums = np.vstack([self._sums(codes, scores) for codes in self.ways])
        if len(self.ways) == 1:
            return sums
        cells = np.unique(self.ways[0] * (self.ways[1].max() + 1) + self.ways[1], return_inverse=True)[1]
        sizes = np.sqrt(np.sum(sums**2, axis=0)) + 1e-300
        left, values, right = np.linalg.svd(sums / sizes, full_matrices=False)
        kept = values > 1e-9 * values[0]
        overlap = (self._sums(cells, scores) / sizes) @ (right[kept].T / values[kept])
        twice, axes = np.linalg.eigh(overlap.T @ overlap)
        shrunk = axes * np.sqrt(1 - np.clip(twice, 0, 0.5)) @ axes.T
        return left[:, kept] @ shrunk @ (values[kept, None] * right[kept]) * sizes

    def _sums(self, codes: IntArray, scores: FloatArray) -> FloatArray:
        return unit_sums(codes, scores / np.sqrt(self.copies)[:, None])


def absorbs(record: Record) -> bool:
    return any(term.pattern == Flat.pattern for term in record.terms)


def in_new_groups(record: Record, rows: NewRows) -> NewRows:
    """The rows with their random effects drawn anew. Absorbed effects have no law, and stay with their rows."""
    offset, Z = rows.offset, list(rows.Z)
    for at, (term, codes) in enumerate(zip(record.terms, rows.codes, strict=False)):
        if term.pattern == Flat.pattern:
            offset = offset + np.einsum("ja,ja->j", Z[at], term.means[codes]) * (codes >= 0)
            Z[at] = Z[at] * (codes < 0)[:, None]
    return replace(rows, offset=offset, Z=tuple(Z), codes=())


def sample_of(record: Record) -> Sample:
    """For a record that has its source. A row without a response has the units and the weight of its group."""
    assert record.source is not None
    design, rows = record.source.problem.design, replace(fitted_rows(record), group_labels=())
    ways = tuple(each.codes for each in _ways(design)) or (np.arange(len(design.y)),)
    copies = np.ones(len(design.y))
    if not design.is_sampled and not design.clusterings:
        copies = design.total_weights / (design.weights if design.terms else 1)
    steps = np.array(Responses(record).steps(rows))
    fitted = Sample(rows, np.flatnonzero(record.labels.used), steps, design.total_weights, ways, copies)
    if not (lacking := _lacking_responses(record.labels)).size:
        return fitted
    places = np.append(fitted.places, lacking)
    try:
        every = coded(record, pd.DataFrame(record.labels.variables).iloc[places], groups=True)
    except MixqrError:  # the formula cannot be applied to those rows
        return fitted
    return _with_missing(fitted, replace(every, group_labels=()), places)


def _with_missing(fitted: Sample, rows: NewRows, places: IntArray) -> Sample:
    """The rows are the fitted ones, and then those without a response."""
    n, every = fitted.places.size, np.arange(places.size)
    donors, weights = np.where(every < n, every, -1), np.full(places.size, fitted.weights.mean())
    for codes in sorted(rows.codes, key=np.max):  # the innermost last
        known = n + np.flatnonzero(codes[n:] >= 0)
        donors[known] = np.unique(codes[:n], return_index=True)[1][codes[known]]
        weights[known] = (np.bincount(codes[:n], fitted.weights) / np.bincount(codes[:n]))[codes[known]]
    weights[:n] = fitted.weights
    ways = tuple(np.where(donors < 0, every + n, codes[donors]) for codes in fitted.ways)
    steps = np.pad(fitted.steps, ((0, 0), (0, places.size - n)), constant_values=np.nan)
    whole = Sample(rows, places, steps, weights, ways, np.where(donors < 0, 1.0, fitted.copies[donors]))
    return whole.take(np.flatnonzero(np.isfinite(rows.offset)))


def _ways(design: Design) -> Sequence[Clustering]:
    """The two coarsest clusterings that lie within no other: the caller's, and the grouping factors."""
    found: list[Clustering] = []
    for each in sorted(
        [*design.clusterings, *(term.clustering for term in design.terms)], key=lambda c: c.n_groups
    ):
        if not any(each.is_within(coarser) for coarser in found):
            found.append(each)
    return found[:2]


def _lacking_responses(labels: Labels) -> IntArray:
    """The places of the rows that have no response, and have covariates whose levels the fit has seen."""
    if labels.used.all():
        return np.zeros(0, np.intp)
    parsed, table = parsed_again(labels), pd.DataFrame(labels.variables)
    is_wanted = ~labels.used & table[list(parsed.response.columns)].isna().any(axis=1).to_numpy()
    is_wanted &= table[parsed.covariates].notna().all(axis=1).to_numpy()
    terms = [*parsed.fixed, *parsed.scale_terms, *(term for bar in parsed.bars for term in bar.effects)]
    as_labels = {name for term in terms for factor in term for name in read_as_labels(factor)}
    for name in needed_columns(parsed, slopes=True, groups=False, scale=True):
        if name in as_labels or name not in labels.coding.numeric:
            is_wanted &= table[name].isin(table[name][labels.used].unique()).to_numpy()
    return np.flatnonzero(is_wanted)


def shuffled(codes: IntArray, keys: FloatArray) -> IntArray:
    """Each row's code in a random numbering that follows from the rows' `keys`, and not from their order or labels."""
    order = np.argsort(np.bincount(codes, keys) / np.maximum(np.bincount(codes), 1), kind="stable")
    return np.random.default_rng(0).permutation(order.size)[order.argsort()][codes]


def thinned(groups: IntArray, keys: FloatArray, most: int) -> IntArray:
    """About `most` of the rows at random: whole groups, but for those that are very large."""
    if groups.size <= most:
        return np.arange(groups.size)
    sizes, chances = np.bincount(groups), shuffled(np.arange(groups.size), keys) / groups.size
    kept = np.flatnonzero(chances * sizes[groups] < max(most / sizes.size, 30))
    ranks = shuffled(groups, keys)[kept]
    return kept[np.cumsum(np.bincount(ranks))[ranks] <= most]
