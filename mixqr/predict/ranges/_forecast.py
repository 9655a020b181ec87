"""The laws of new responses for coded rows: their quantiles, and where observed responses stand."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from mixqr.formula._new_rows import NewRows
from mixqr.model._forecast import Correction
from mixqr.model._forms import NormalMixtures
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._blas import serial_blas
from mixqr.numerics._chunks import map_threads, usable_cores
from mixqr.predict._own_spread import given_spreads, node_count, over_spreads, spread_of
from mixqr.predict.ranges._joint import joint_variances
from mixqr.predict.ranges._laws import Laws
from mixqr.predict.ranges._new_groups import NewGroups
from mixqr.predict.ranges._posteriors import left_out, links_in
from mixqr.predict.ranges._responses import Responses, fixed_part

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
