"""The predictive distribution of new responses: its distribution function, its quantiles and its draws."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from mixqr.formula._new_rows import NewRows
from mixqr.inference._simulation import draw_effects
from mixqr.model._forecast import AS_IT_IS, Correction
from mixqr.model._forms import NormalMixtures
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray, serial_blas
from mixqr.numerics._chunks import map_threads, usable_cores
from mixqr.numerics._rules import lower_roots
from mixqr.predict._distributions import Distributions, Integrated, tabulated
from mixqr.predict._effects import (
    RandomPart,
    given_spreads,
    outer_term,
    spread_of,
)
from mixqr.predict._evidence import Joint, joint_variances
from mixqr.predict._history import numbered_groups
from mixqr.predict._posteriors import left_out, links_in
from mixqr.predict._responses import Responses, estimable_columns, fixed_part, scaled_columns

_CELLS = 64_000  # in a batch of rows, which then stays in the processor's cache
_PRECISION = (
    1e-4  # of a quantile that is read from a table, in the errors' scales or relative to its distance
)

KINDS = ("known", "new")
"""A row is of the first kind if all its groups are known, and the model has some."""

Corrector = Callable[[str], Correction | None]
"""The correction for a kind of row."""


class Predictive:
    """The model's distribution of each row's response, with any `corrector` of its z-scores.

    Rows without `codes` are of new groups. With `is_left_out` they are the fit's, each taken from its groups.
    `blur` is the sd of normal noise that is added to eta.

    `random` and `variance` are the moments of what each row's known groups add to eta.
    """

    def __init__(
        self,
        record: Record,
        rows: NewRows,
        corrector: Corrector | None = None,
        *,
        is_left_out: bool = False,
        blur: FloatArray | None = None,
    ) -> None:
        self._record, self._rows, self._blur = record, replace(rows, group_labels=()), blur
        self._responses, self._fixed = Responses(record), fixed_part(record, rows)
        is_known = np.full(len(rows.X), bool(rows.codes))
        for codes in rows.codes:
            is_known &= codes >= 0
        is_usable = np.isfinite(self._fixed)
        both = zip(KINDS, (is_known & is_usable, ~is_known & is_usable), strict=True)
        self._kinds = {kind: is_in for kind, is_in in both if is_in.any()}
        self._parts = {kind: RandomPart(record, kind == "known") for kind in self._kinds}
        self._corrections = {kind: (corrector and corrector(kind)) or AS_IT_IS for kind in self._kinds}
        self._left_out = left_out(record, rows) if is_left_out and record.terms else None
        if self._left_out is None:
            self.random, self.variance = _known_means(record, rows), _known_variances(record, rows)
        else:
            shares, means, variances, _ = self._left_out
            moments = NormalMixtures(shares, means, np.sqrt(variances))
            self.random, self.variance = moments.mean, moments.variance

    @property
    def kinds(self) -> list[str]:
        """Those that the rows are of."""
        return list(self._kinds)

    def quantiles(self, z: ArrayLike) -> FloatArray:
        """Every row's quantiles, (levels, rows), at z-scores (levels,) or (levels, rows)."""
        z = np.asarray(z, float)

        def of_batch(kind: str, some: IntArray | slice) -> FloatArray:
            rows = self._rows.take(some)
            errors = self._responses.normal_errors(rows)
            correction = self._correction(kind, rows, some, errors)
            wanted = [correction.undone(each) for each in (z if z.ndim == 1 else z[:, some])]
            scores = np.reshape(np.broadcast_arrays(*wanted), (len(z), -1))
            scores = np.broadcast_to(scores, (len(z), len(rows.X)))
            if self._is_tabulated:
                return self._from_tables(kind, rows, some, scores)
            return self._distributions(kind, rows, some, errors).quantiles(scores)

        return self._gathered(of_batch, len(z), self._is_tabulated)

    def scores(self, values: FloatArray) -> FloatArray:
        """The z-scores of lying at or below some values. Both are (values, rows)."""

        def of_batch(kind: str, some: IntArray | slice) -> FloatArray:
            rows = self._rows.take(some)
            errors = self._responses.normal_errors(rows)
            distributions = self._distributions(kind, rows, some, errors)
            correction = self._correction(kind, rows, some, errors)
            return np.array([correction.corrected(distributions.scores(each)) for each in values[:, some]])

        return self._gathered(of_batch, len(values), False)

    def steps(self) -> FloatArray:
        """The z-scores at the foot and at the top of each observed response's step, as (2, rows)."""
        if not self._kinds:
            return np.full((2, self._fixed.size), np.nan)
        low, high = self._responses.steps(self._rows)
        return (
            self.scores(high[None])[[0, 0]]
            if np.array_equal(low, high)
            else self.scores(np.array([low, high]))
        )

    def _gathered(
        self, function: Callable[[str, IntArray | slice], FloatArray], size: int, is_whole: bool
    ) -> FloatArray:
        found = np.full((size, self._fixed.size), np.nan)

        def run(batch: tuple[str, IntArray | slice]) -> None:
            found[:, batch[1]] = function(*batch)

        batches = [(kind, some) for kind in self._kinds for some in self._batches(kind, is_whole)]
        if len(batches) < 3 and found.shape[1] < _CELLS:
            map_threads(run, batches, 1)
            return found
        with serial_blas():
            map_threads(run, batches, 1 if is_whole else self._threads)
        return found

    @property
    def _threads(self) -> int:
        return self._record.source.problem.threads if self._record.source else usable_cores()

    def _batch_size(self, kind: str) -> int:
        return max(_CELLS // (self._responses.cells * self._parts[kind].size), 8)

    def _batches(self, kind: str, is_whole: bool) -> list[IntArray] | list[slice]:
        is_in = self._kinds[kind]
        size = is_in.size if is_whole else self._batch_size(kind)
        if is_in.all():
            return [slice(at, at + size) for at in range(0, is_in.size, size)]
        chosen = np.flatnonzero(is_in)
        return [chosen[at : at + size] for at in range(0, chosen.size, size)]

    def _correction(
        self, kind: str, rows: NewRows, some: IntArray | slice, errors: NormalMixtures | None
    ) -> Correction:
        correction = self._corrections[kind]
        if correction.trend is None:
            return correction
        return correction.at(rows.X, self._responses.centres(rows, errors), self.random[some])

    def _added_variance(self, kind: str, rows: NewRows, some: IntArray | slice) -> FloatArray | float:
        """That of the blur, and of the coefficients' error."""
        added = 0.0 if self._blur is None else self._blur[some] ** 2
        if (cov := self._corrections[kind].cov) is None:
            return added
        return added + quadratic_forms(estimable_columns(self._record, rows), cov)

    def _features(self, kind: str, rows: NewRows, some: IntArray | slice) -> FloatArray:
        return self._parts[kind].features(rows, self.variance[some] + self._added_variance(kind, rows, some))

    def _distributions(
        self, kind: str, rows: NewRows, some: IntArray | slice, errors: NormalMixtures | None
    ) -> Distributions:
        if self._left_out is None:
            mean = self._fixed[some] + self.random[some]
            etas, stretches = self._parts[kind].about(mean, self._features(kind, rows, some))
            return self._responses.given(rows, errors, etas, stretches)
        shares, means, variances, stretches = self._left_out[..., some]
        sds = np.sqrt(variances + self._added_variance(kind, rows, some))
        etas = NormalMixtures(shares, self._fixed[some] + means, sds)
        return self._responses.given(rows, errors, etas, stretches if spread_of(self._record) else None)

    @property
    def _is_tabulated(self) -> bool:
        """Whether a quantile takes many integrals, and follows from few numbers."""
        responses = self._responses
        return responses.way in ("errors", "counts") and not responses.has_trials and self._left_out is None

    def _from_tables(self, kind: str, rows: NewRows, some: IntArray | slice, z: FloatArray) -> FloatArray:
        """Rows whose quantiles the table leaves in doubt are solved one by one."""
        mean, features = self._fixed[some] + self.random[some], self._features(kind, rows, some)
        are_counts = self._responses.way == "counts"
        scales = np.ones(mean.size) if are_counts else self._responses.scales(rows)
        features[2:] = np.arcsinh(features[2:] / scales)
        like = partial(self._like, kind, rows.take(slice(1)), scales[0])

        def solved(table: FloatArray) -> FloatArray:
            return np.concatenate(
                [np.arcsinh(each.smooth_quantiles(z) / scales[0]) for each, z, _ in like(table)]
            )

        def continuous(scores: FloatArray) -> FloatArray:
            values, bounds = tabulated(solved, table := np.vstack([0 * mean, scores, features]))
            if (is_unsure := bounds > _PRECISION).any():
                values[is_unsure] = solved(table[:, is_unsure])
            return mean + scales * np.sinh(values)

        def whole(scores: FloatArray) -> FloatArray:
            values, bounds = tabulated(solved, table := np.vstack([mean, scores, features]))
            found, highest = self._responses.whole(np.sinh([values - bounds, values + bounds]))
            if (wide := np.flatnonzero(highest > found + 1)).size:
                highest[wide] = found[wide] = self._responses.whole(np.sinh(solved(table[:, wide])))
            either = np.flatnonzero(highest > found)
            for each, wanted, part in like(table[:, either]):
                found[either[part]] += each.scores(found[either[part]]) < wanted
            return np.asarray(found)

        threads = self._threads if mean.size >= _CELLS else 1
        return np.array(map_threads(whole if are_counts else continuous, list(z), threads))

    def _like(
        self, kind: str, row: NewRows, scale: float, table: FloatArray
    ) -> Iterator[tuple[Integrated, FloatArray, slice]]:
        """In batches: copies of a `row` with each column's mean of eta and features, their z, and their places."""
        size = self._batch_size(kind)
        for some in (slice(at, at + size) for at in range(0, table.shape[1], size)):
            mean, z, features = table[0, some], table[1, some], table[2:, some]
            features = np.vstack([features[:2], scale * np.sinh(features[2:])])
            copies = row.take(np.zeros(z.size, np.intp))
            distributions = self._responses.given(copies, None, *self._parts[kind].about(mean, features))
            assert isinstance(distributions, Integrated)
            yield distributions, z, some


def quadratic_forms(X: FloatArray, cov: FloatArray) -> FloatArray:
    """`x' cov x` for each row."""
    return np.maximum(np.einsum("jp,jp->j", X @ cov, X), 0)


def _known_means(record: Record, rows: NewRows) -> FloatArray:
    """The mean of what each row's known groups add to eta."""
    mean = np.zeros(len(rows.X))
    for term, Z, codes in zip(record.terms, rows.Z, rows.codes, strict=False):
        mean += np.einsum("ja,ja->j", Z, term.means.take(codes, axis=0)) * (codes >= 0)
    return mean


def _known_variances(record: Record, rows: NewRows) -> FloatArray:
    """And its variance."""
    if sum(bool((codes >= 0).any()) for codes in rows.codes) > 1 and (links := links_in(record)) is not None:
        return joint_variances(record.terms, links, scaled_columns(record, rows), rows.codes)
    variance = np.zeros(len(rows.X))
    for term, Z, codes in zip(record.terms, rows.Z, rows.codes, strict=False):
        step = max(4 * _CELLS // term.Psi.size, 1)
        for some in (slice(at, at + step) for at in range(0, codes.size, step)):
            covs = term.covs.take(codes[some], axis=0)
            variance[some] += np.einsum("ja,jab,jb->j", Z[some], covs, Z[some]) * (codes[some] >= 0)
    return np.maximum(variance, 0)


def within_steps(steps: FloatArray, share: FloatArray | float = 0.5) -> FloatArray:
    """The z-score at that share of the chance between each step's foot and its top."""
    low, high = steps
    if np.array_equal(low, high, equal_nan=True):
        return high
    sign = np.where(low > -high, -1.0, 1.0)  # the nearer tail keeps its digits
    with np.errstate(invalid="ignore"):
        logs = np.logaddexp(log_ndtr(sign * low) + np.log1p(-share), log_ndtr(sign * high) + np.log(share))
    return np.where(low == high, high, sign * ndtri_exp(logs))


def simulate(
    record: Record, rows: NewRows, n: int, keeps_groups: bool, rng: np.random.Generator
) -> FloatArray:
    """(n, rows). A group's rows share its effects in each draw; without `codes`, each row is a group of its own.

    If it `keeps_groups`, those that the record knows have their effects drawn given the data.
    """
    found, fixed, model = np.full((n, len(rows.X)), np.nan), fixed_part(record, rows), record.model
    if not (usable := np.flatnonzero(np.isfinite(fixed))).size:
        return found
    rows, fixed, responses = rows.take(usable), fixed[usable], Responses(record)
    codes = numbered_groups(record, rows) if rows.codes else [np.arange(usable.size)] * len(record.terms)
    groups = [np.unique(each, return_inverse=True) for each in codes]
    given_data = _given_data(record) if keeps_groups and record.terms else None
    spread, plain = spread_of(record), given_spreads(record)
    if keeps_groups and rows.codes:
        fixed = fixed + _known_means(record, rows)
    scaled = replace(rows, Z=scaled_columns(record, rows))
    # One term's draws for its known groups are from their own covariances, and so need no scale.
    is_own = given_data is not None and links_in(record) is None
    columns = [
        np.where(((each < len(term.means)) & is_own)[:, None], Z, wider)
        for term, each, Z, wider in zip(record.terms, codes, rows.Z, scaled.Z, strict=True)
    ]
    for draw in found:
        eta, known, stretches = fixed.copy(), given_data and given_data(rng), None
        for at, (term, Z, (seen, places)) in enumerate(zip(plain.terms, columns, groups, strict=True)):
            b = draw_effects(model.law, model.law_params, term.Psi, term.correlated, seen.size, rng)
            if known:
                old = seen[seen < len(term.means)]
                b[: old.size] = known[at][old]
            eta += np.einsum("ja,ja->j", Z, b[places])
        if spread is not None:
            moves, stretches = _drawn_spreads(spread, scaled, *groups[outer_term(record)], keeps_groups, rng)
            eta += moves
        draw[usable] = responses.drawn(rows, eta, stretches, rng)
    return found


def _drawn_spreads(
    spread: SpreadRecord,
    rows: NewRows,
    seen: IntArray,
    places: IntArray,
    keeps_groups: bool,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """What new groups' spreads add to each row's eta, and its stretch."""
    c, old = rng.standard_normal(seen.size), seen[seen < keeps_groups * len(spread.means)]
    logs = spread.law.sd * c
    logs[: old.size] = spread.means[old] + np.sqrt(spread.variances[old]) * c[: old.size]
    c[: old.size] = 0
    links = sum(Z @ link for Z, link in zip(rows.Z, spread.law.links, strict=True))
    return links * c[places], np.exp(logs[places])


def _given_data(record: Record) -> Callable[[np.random.Generator], list[FloatArray]]:
    """Draws each term's effects less their means."""
    if (links := links_in(record)) is not None:
        return Joint(record.terms, links).drawn
    roots = [lower_roots(term.covs) for term in record.terms]
    return lambda rng: [np.einsum("gab,gb->ga", root, rng.standard_normal(root.shape[:2])) for root in roots]
