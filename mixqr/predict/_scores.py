"""A correction from the z-scores of left-out rows: a trend with the covariates, then their own distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from mixqr.model._forecast import Correction, Trend, trend_features
from mixqr.numerics._arrays import FloatArray, IntArray

FEWEST_ROWS = 20
_KNOT_STEP, _TREND_KNOTS, _MOST_COLUMNS, _MOST_ROWS = 0.02, 7, 40, 20_000
_FOLDS, _RIDGES, _NONE, _DF = 5, (3.0, 0.3, 0.03, 0.003), 1e9, 20.0
_MOST_GAIN = 3.0  # in one row's log density, or a wild row would veto every trend
# As many independent rows as these earn half the say: on the law's shape, and on its centre and its width.
_FOR_SHAPE, _FOR_MOMENTS = 70.0, 10.0


@dataclass(frozen=True, eq=False)
class Scores:
    """Left-out rows: `z`, weights that sum to 1, independent `units` from 0, and what a trend may follow."""

    z: FloatArray
    weights: FloatArray
    units: IntArray
    X: FloatArray
    fixed: FloatArray
    random: FloatArray

    def correction(self) -> Correction:
        # The rows of a small group weigh most, and one or two of them must not decide on a trend or a tail.
        capped = np.minimum(
            self.weights, np.quantile(self.weights, 0.95, weights=self.weights, method="inverted_cdf")
        )
        scores = replace(self, weights=capped / capped.sum())
        trend, errors = _TrendSearch(scores).best()
        return replace(scores._law(errors, trend is None), trend=trend)

    def _law(self, errors: FloatArray, is_near_standard: bool) -> Correction:
        """Of n equally weighted errors, the i-th is given the chance `i / (n + 1)`.

        A few groups say little of the tails, so those quantiles are drawn toward a normal law's.
        """
        n, (model, places) = errors.size, np.unique(errors.round(9), return_inverse=True)
        shares = np.bincount(places, self.weights)
        actual = ndtri((n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1))
        ranks = actual[places]
        moves = (
            np.bincount(self.units, self.weights * ranks),
            np.bincount(self.units, self.weights * (ranks**2 - 1)),
        )
        size = 1 / max(moves[0] @ moves[0] / 2 + moves[1] @ moves[1] / 4, self.weights @ self.weights)
        body = np.clip(model, *np.interp([-2.3, 2.3], actual, model))
        centre = shares @ body
        width = np.sqrt(shares @ (body - centre) ** 2 / (shares @ np.clip(actual, -2.3, 2.3) ** 2 + 1e-300))
        trust = size / (size + _FOR_MOMENTS) if is_near_standard else 1.0
        normal = trust * centre + max(width, 1e-3) ** trust * actual
        kept = np.unique(np.floor(actual / _KNOT_STEP), return_index=True)[1]
        return Correction(((size * model + _FOR_SHAPE * normal) / (size + _FOR_SHAPE))[kept], actual[kept])


class _TrendSearch:
    """Ridge regressions of z's centre and log width, judged on left-out units by a t likelihood.

    A trend is kept only if it gains more than its standard error.
    """

    def __init__(self, scores: Scores) -> None:
        self._scores, self._folds = scores, scores.units % _FOLDS
        self._knots = _knots(scores.fixed)
        self._has_columns = bool(
            np.count_nonzero(scores.X.any(axis=0)) <= _MOST_COLUMNS and scores.X.shape[1] <= 200
        )
        raw = trend_features(
            scores.X if self._has_columns else None, scores.fixed, scores.random, self._knots
        )
        self._ends, self._means = np.array([raw.min(axis=0), raw.max(axis=0)]), raw.mean(axis=0)
        varies = self._ends[1] - self._ends[0] > 1e-9 * np.abs(self._ends).max(axis=0)
        self._sds = np.where(varies, raw.std(axis=0), np.inf)
        self._F = np.column_stack([np.ones(len(raw)), (raw - self._means) / self._sds])

    def best(self) -> tuple[Trend | None, FloatArray]:
        """The trend, and each row's error about it.

        Errors about the trend itself are too small, and those about the other folds' too large, so they are averaged.
        """
        if self._scores.units.max() < 2 * _FOLDS:
            return None, self._scores.z
        best, gain, plain = (_NONE, _NONE), 0.0, self._left_out((_NONE, _NONE))[1]
        for is_width in (True, False):
            for ridges in [(best[0], each) if is_width else (each, best[1]) for each in _RIDGES]:
                by_row = np.clip(plain - self._left_out(ridges)[1], -_MOST_GAIN, _MOST_GAIN)
                gains = np.bincount(self._scores.units, self._scores.weights * by_row)
                if (sure := gains.sum() - gains.std() * np.sqrt(gains.size)) > gain:
                    best, gain = ridges, sure
        if not gain:
            return None, self._scores.z
        table, limits = self._fit(self._sample, best)
        centres, log_widths = np.clip(self._F @ table.T, *limits).T
        errors = ((self._scores.z - centres) * np.exp(-log_widths) + self._left_out(best)[0]) / 2
        slopes = table[:, 1:] / self._sds
        table = np.column_stack([table[:, 0] - slopes @ self._means, slopes])
        return Trend(self._has_columns, self._knots, self._ends, table, limits), errors

    @cached_property
    def _sample(self) -> IntArray:
        size = self._folds.size
        return np.sort(np.random.default_rng(0).choice(size, min(size, _MOST_ROWS), replace=False))

    def _left_out(self, ridges: tuple[float, float]) -> tuple[FloatArray, FloatArray]:
        """The rows' errors, and their losses."""
        scores, found = self._scores, np.empty((2, self._folds.size))
        for fold in range(_FOLDS):
            table, limits = self._fit(self._sample[self._folds[self._sample] != fold], ridges)
            found[:, self._folds == fold] = np.clip(self._F[self._folds == fold] @ table.T, *limits).T
        errors = (scores.z - found[0]) * np.exp(-found[1])
        return errors, found[1] + (_DF + 1) / 2 * np.log1p(errors**2 / _DF)

    def _fit(self, rows: IntArray, ridges: tuple[float, float]) -> tuple[FloatArray, FloatArray]:
        """The two regressions' coefficients (2, features) by Fisher scoring, and the limits of their values."""
        F, z, weights = self._F[rows], self._scores.z[rows], self._scores.weights[rows]
        weights, table = weights / weights.sum(), np.zeros((2, F.shape[1]))
        on_centre, on_width = (ridge * np.diag(np.arange(F.shape[1]) > 0) for ridge in ridges)
        inverse = np.linalg.inv((F.T * weights) @ F * (2 * _DF / (_DF + 3)) + on_width)
        for _ in range(12):
            precision = np.exp(-2 * np.clip(F @ table[1], -7, 7))
            trust = weights * precision * (_DF + 1) / (_DF + (z - F @ table[0]) ** 2 * precision)
            table[0] = np.linalg.solve((F.T * trust) @ F + on_centre, F.T @ (trust * z))
            squares = (z - F @ table[0]) ** 2 * precision
            table[1] += inverse @ (
                F.T @ (weights * ((_DF + 1) * squares / (_DF + squares) - 1)) - on_width @ table[1]
            )
        low, high = np.quantile(F @ table.T, [0, 1], axis=0)
        margin = 0.1 * (high - low)  # a limit that a curve met between the rows would put a corner in it
        return table, np.clip([low - margin, high + margin], [-np.inf, -7], [np.inf, 7])


def _knots(values: FloatArray) -> FloatArray:
    """At quantiles, but no two so close that a curve would have a corner."""
    quantiles = np.quantile(values, np.linspace(0, 1, _TREND_KNOTS))
    if (span := quantiles[-1] - quantiles[0]) <= 1e-9 * np.abs(quantiles).max():
        return quantiles[:1]
    return 0.75 * quantiles + 0.25 * (quantiles[0] + span * np.linspace(0, 1, _TREND_KNOTS))
