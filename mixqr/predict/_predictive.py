"""The predictive distribution of new responses: its distribution function, its quantiles and its draws."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mixqr.formula._new_rows import NewRows
from mixqr.inference._simulation import draw_effects
from mixqr.model._forecast import Correction
from mixqr.model._forms import NormalMixtures
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._blas import serial_blas
from mixqr.numerics._chunks import map_threads, usable_cores
from mixqr.numerics._rules import lower_roots
from mixqr.predict._distributions import Laws
from mixqr.predict._effects import NewGroups, given_spreads, node_count, outer_term, over_spreads, spread_of
from mixqr.predict._evidence import Joint, joint_variances
from mixqr.predict._history import numbered_groups
from mixqr.predict._posteriors import left_out, links_in
from mixqr.predict._responses import Responses, fixed_part

_CELLS = 64_000  # in a batch of rows, which then stays in the processor's cache
_AS_IT_IS = Correction(np.zeros(1), np.zeros(1))


class Forecast:
    """Rows without `codes` are of new groups. With `is_left_out` they are the fit's, each taken from its groups.

    `random` is the mean of what each row's known groups add to eta.
    """

    def __init__(self, record: Record, rows: NewRows, is_left_out: bool = False) -> None:
        self._record, self._rows, self._new = (
            record,
            replace(rows, group_labels=()),
            NewGroups(given_spreads(record)),
        )
        self._responses = Responses(record)
        self._fixed, size = fixed_part(record, rows), len(rows.X)
        self._is_known = np.full(size, bool(rows.codes))
        for codes in rows.codes:
            self._is_known &= codes >= 0
        self._left_out = left_out(record, rows) if is_left_out and record.terms else None
        if self._left_out is not None:
            self.random = np.sum(self._left_out[0] * self._left_out[1], axis=0)
        else:
            self.random, self._variance = _known_parts(record, rows)

    def quantiles(self, z: Sequence[float] | FloatArray) -> FloatArray:
        """For each of these z-scores, every row's quantile."""

        def of_batch(rows: NewRows, laws: Laws, correction: Correction) -> list[FloatArray]:
            return [self._responses.reported(laws.quantiles(correction.undone(each)), rows) for each in z]

        return self._gathered(of_batch, len(z))

    def steps(self) -> FloatArray:
        """The z-scores at the foot and at the top of each observed response's step, as (2, rows)."""

        def of_batch(rows: NewRows, laws: Laws, correction: Correction) -> list[FloatArray]:
            low, high = self._responses.steps(rows)
            top = correction.corrected(laws.scores(high))
            return [top if np.array_equal(low, high) else correction.corrected(laws.scores(low)), top]

        return self._gathered(of_batch, 2)

    def _gathered(
        self, function: Callable[[NewRows, Laws, Correction], list[FloatArray]], size: int
    ) -> FloatArray:
        record, found = self._record, np.full((size, self._fixed.size), np.nan)
        calibration = record.calibration

        def run(batch: tuple[IntArray | slice, bool]) -> None:
            some, is_known = batch
            rows = self._rows.take(some)
            correction = (
                _AS_IT_IS if calibration is None else calibration.known if is_known else calibration.new
            )
            if correction.trend:
                correction = correction.at(rows.X, self._responses.centres(rows), self.random[some])
            found[:, some] = function(
                rows, self._responses.laws(rows, *self._etas(rows, some, is_known)), correction
            )

        batches = [(some, is_known) for is_known in (True, False) for some in self._batches(is_known)]
        if len(batches) < 3:
            map_threads(run, batches, 1)
            return found
        with serial_blas():
            map_threads(run, batches, record.source.problem.threads if record.source else usable_cores())
        return found

    def _etas(
        self, rows: NewRows, some: IntArray | slice, is_known: bool
    ) -> tuple[NormalMixtures, FloatArray | None]:
        """The laws of some rows' etas, and any stretch of the errors with each component."""
        if self._left_out is not None:
            shares, means, variances, stretches = self._left_out[..., some]
            return NormalMixtures(
                shares, self._fixed[some] + means, np.sqrt(variances)
            ), stretches if spread_of(self._record) else None
        Z = [
            z * (rows.codes[at] < 0)[:, None] if rows.codes else z
            for at, z in enumerate(() if is_known else rows.Z)
        ]
        etas = self._new.added_to(self._fixed[some] + self.random[some], self._variance[some], Z)
        if spread_of(self._record) is None:
            return etas, None
        return over_spreads(self._record, rows.Z, rows.codes, etas, is_known)

    def _batches(self, is_known: bool) -> list[IntArray] | list[slice]:
        components = node_count(self._record, is_known) * (1 if is_known else self._new.size)
        size = max(_CELLS // (self._responses.cells * components), 8)
        is_in = (self._is_known == is_known) & np.isfinite(self._fixed)
        if is_in.all():
            return [slice(at, at + size) for at in range(0, is_in.size, size)]
        chosen = np.flatnonzero(is_in)
        return [chosen[at : at + size] for at in range(0, chosen.size, size)]


def _known_parts(record: Record, rows: NewRows) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of what each row's known groups add to eta."""
    mean, variance = np.zeros((2, len(rows.X)))
    links = links_in(record) if sum(bool((codes >= 0).any()) for codes in rows.codes) > 1 else None
    for term, Z, codes in zip(record.terms, rows.Z, rows.codes, strict=False):
        Z = Z if codes.min(initial=0) >= 0 else Z * (codes >= 0)[:, None]
        mean += np.einsum("ja,ja->j", Z, term.means.take(codes, axis=0))
        if links is None:
            step = max(4 * _CELLS // term.Psi.size, 1)
            for some in (slice(at, at + step) for at in range(0, codes.size, step)):
                variance[some] += np.einsum(
                    "ja,jab,jb->j", Z[some], term.covs.take(codes[some], axis=0), Z[some]
                )
    if links is not None:
        variance = joint_variances(record.terms, links, rows.Z, rows.codes)
    return mean, np.maximum(variance, 0)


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
    for draw in found:
        eta, known, stretches = fixed.copy(), given_data and given_data(rng), None
        for at, (term, Z, (seen, places)) in enumerate(zip(plain.terms, rows.Z, groups, strict=True)):
            b = draw_effects(model.law, model.law_params, term.Psi, term.correlated, seen.size, rng)
            if known:
                old = seen[seen < len(term.means)]
                b[: old.size] = term.means[old] + known[at][old]
            eta += np.einsum("ja,ja->j", Z, b[places])
        if spread is not None:
            moves, stretches = _drawn_spreads(spread, rows, *groups[outer_term(record)], keeps_groups, rng)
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
