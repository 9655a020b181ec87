"""A correction from the z-scores of left-out rows: a trend with the covariates, then their own distribution."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import ndtr, ndtri

from mixqr.model._forecast import TILTED, Correction, Trend, trend_features, unskewed
from mixqr.numerics._arrays import FloatArray, IntArray

FEWEST_ROWS = 20
_KNOT_STEP, _TREND_KNOTS, _MOST_COLUMNS, _MOST_ROWS = 0.02, 7, 40, 20_000
_FOLDS, _RIDGES, _NONE, _DF = 5, (3.0, 0.3, 0.03, 0.003), 1e9, 20.0
_LARGEST = np.array([np.inf, 7, 1.5, *np.ones(TILTED.size)])  # centre, log width, skew and tilts
_USUAL_TILT, _LEAST_TILT, _TILT_ERRORS = 0.25, 0.03, 4.0
_SKEW_INFORMATION, _FOR_SKEW = 1.2, 20.0  # in a row, taken high so that the steps are short; and in its prior
_DOUBT, _CAUTION, _SCORINGS = 2.0, 0.5, 30
_MOST_GAIN = 3.0  # in one row's log density, or an outlier would veto every trend
# As many independent rows as these earn half the say: on the law's shape, and on its centre and its width.
_FOR_SHAPE, _FOR_MOMENTS = 70.0, 10.0
_SHAPELESS = 0.75  # Anderson and Darling's statistic, which a normal sample passes once in twenty times
_FARTHEST, _FEWEST_DF, _MOST_STEPS = 40.0, 2.0, 100


@dataclass(frozen=True)
class InSample:
    """Of scores that come from the fitted rows.

    The coefficients have taken `lost` degrees of freedom, and other parameters add `optimism` to the inverse of those
    that are left. `has_scale` says that the model has estimated one, and `has_own_width` that these are all the rows
    that it came from, seen exactly. A distribution that the caller chose `is_trusted` until the rows refute it.
    """

    are_independent: bool
    lost: float
    optimism: float
    has_scale: bool
    has_own_width: bool
    is_trusted: bool


@dataclass(frozen=True, eq=False)
class Scores:
    """Left-out rows: `z`, weights that sum to 1, independent `units` from 0, and what a trend may follow.

    With their frequencies, they are `count` rows.
    """

    z: FloatArray
    weights: FloatArray
    units: IntArray
    X: FloatArray
    fixed: FloatArray
    random: FloatArray
    count: float
    in_sample: InSample | None = None

    def correction(self) -> Correction:
        """A trend in the scores' first moments; then the distribution of what is left; then any tilts of its tails."""
        scores, features = self._capped, _Features(self)
        table, errors = _TrendSearch(scores, features.values).best()
        found = scores._distribution(errors, table is None)
        found = found if table is None else replace(found, trend=features.trend(table))
        left = replace(found.at(self.X, self.fixed, self.random), df=np.inf).corrected(self.z)
        tilts = np.array([scores._tilt(features.values, left, level) for level in TILTED])
        if np.max(scores.weights @ (features.values @ tilts.T) ** 2) < _LEAST_TILT**2:
            return found
        table = np.zeros((3, tilts.shape[1])) if table is None else table
        return replace(found, trend=features.trend(np.vstack([table, tilts])))

    def _tilt(self, features: FloatArray, errors: FloatArray, level: float) -> FloatArray:
        """A ridge regression of the errors' quantile, whose prior variance is estimated by moments.

        That is taken as large as the rows allow; or for a trusted distribution, as small.
        """
        size, found = np.sqrt(max(int(features[:, 1:].any(axis=0).sum()), 1)), np.zeros(features.shape[1])
        F = features[:, 1:] / size
        F = F - (means := self.weights @ F)
        gram = (F.T * self.weights) @ F
        if self.units.max() < 2 * _FOLDS or not gram.any():
            return found
        bandwidth = self.count**-0.2
        width = np.hypot(1, bandwidth)
        target, density = (
            ndtr(level / width),
            np.exp(-((level / width) ** 2) / 2) / (np.sqrt(2 * np.pi) * width),
        )
        slopes = (target - ndtr((level - errors) / bandwidth)) * self.weights
        sums = unit_sums(self.units, slopes[:, None] * F)
        noise = max(np.sum(sums**2) / np.trace(gram), 0.6 * target * (1 - target) / self.count)
        squares = np.sum(gram**2)
        excess = (np.sum(sums.sum(axis=0) ** 2) - noise * np.trace(gram)) / (density**2 * squares)
        error = np.sqrt(2 / squares) * noise / density**2
        if self.in_sample and self.in_sample.is_trusted:
            variance = excess - _TILT_ERRORS * error
        else:
            variance = max(excess, 0) + min(_TILT_ERRORS * error, _USUAL_TILT**2)
        if variance <= 0:
            return found
        ridge = noise / (density * variance)
        coef = SmoothedQuantile(F, errors - level, self.weights, target, bandwidth, ridge).solved()
        return np.append(-means @ coef, coef / size)

    @cached_property
    def _capped(self) -> "Scores":
        """The rows of a small group weigh most, and one or two of them must not decide on a trend or a tail."""
        most = np.quantile(self.weights, 0.95, weights=self.weights, method="inverted_cdf")
        capped = np.minimum(self.weights, most)
        return replace(self, weights=capped / capped.sum())

    def _distribution(self, errors: FloatArray, is_near_standard: bool) -> Correction:
        """Of n equally weighted errors, the i-th is given the chance `i / (n + 1)`.

        A few groups say little of the tails, so those quantiles are drawn toward a normal distribution's. Those of a
        trusted one move only as far as the rows show it to be wrong.
        """
        n, (model, places) = self.count, np.unique(errors.round(9), return_inverse=True)
        shares = np.bincount(places, self.weights)
        chances = (n * (np.cumsum(shares) - shares / 2) + 0.5) / (n + 1)
        actual = ndtri(chances)
        size, df = self._size(actual[places]), np.inf
        say = size / (size + _FOR_SHAPE)
        body = np.clip(model, *np.interp([-2.3, 2.3], actual, model))
        centre = shares @ body
        width = np.sqrt(shares @ (body - centre) ** 2 / (shares @ np.clip(actual, -2.3, 2.3) ** 2 + 1e-300))
        width = max(width, 1e-3)
        if (fitted := self.in_sample) is None:
            trust = size / (size + _FOR_MOMENTS) if is_near_standard else 1.0
            centre, width = trust * centre, width**trust
        else:
            centre *= _evidence(size * (centre / width) ** 2, 4.0) if is_near_standard else 1
            width = max(np.sqrt(shares @ np.minimum(np.abs(model - centre), 3.5 * width) ** 2), 1e-3)
            if is_near_standard and not fitted.has_own_width:
                width **= _evidence(2 * size * np.log(width) ** 2, 4.0)
            if fitted.is_trusted:
                gaps = chances - ndtr((model - centre) / width)
                say *= _evidence(size * (shares @ (gaps**2 / (chances * (1 - chances)))), _SHAPELESS)
            if fitted.has_scale:
                df = max(1 / (1 / max(size * (1 - fitted.lost / n), 1) + fitted.optimism), _FEWEST_DF)
        kept = np.unique(np.floor(actual / _KNOT_STEP), return_index=True)[1]
        model, actual = (say * model + (1 - say) * (centre + width * actual))[kept], actual[kept]
        beyond = _FARTHEST * np.array([-1, 1])
        ends = model[[0, -1]] + width * (beyond - actual[[0, -1]])
        return Correction(
            np.insert(model, [0, kept.size], ends), np.insert(actual, [0, kept.size], beyond), df=df
        )

    def _size(self, ranks: FloatArray) -> float:
        """As many independent rows would say as much of the centre and of the width."""
        if self.in_sample and self.in_sample.are_independent:
            return self.count
        centre, width = (np.bincount(self.units, self.weights * each) for each in (ranks, ranks**2 - 1))
        least = self.weights @ self.weights * min(self.weights.size / self.count, 1)
        return float(1 / max(centre @ centre / 2 + width @ width / 4, least))


def _evidence(statistic: float, critical: float) -> float:
    """The share of an estimate to keep: none until its test passes the critical value, and nearly all far beyond."""
    return 1 - critical / max(statistic, critical)


def unit_sums(codes: IntArray, values: FloatArray) -> FloatArray:
    """Each unit's sums of the columns."""
    return np.array([np.bincount(codes, column) for column in values.T], float).T


def informed_axes(X: FloatArray) -> FloatArray:
    """The A for which `X A` is orthonormal, with a column for each direction that the rows inform."""
    sizes = np.sqrt(np.einsum("jp,jp->p", X, X))
    sizes = np.where(sizes > 0, sizes, np.inf)
    values, vectors = np.linalg.eigh((X / sizes).T @ (X / sizes))
    kept = values > 1e-13 * values.max(initial=0)
    return vectors[:, kept] / np.sqrt(values[kept]) / sizes[:, None]


@dataclass(frozen=True, eq=False)
class SmoothedQuantile:
    """The equations `sum_j w_j x_j (target_j - Phi((x_j' coef - y_j) / bandwidth_j)) = ridge coef`."""

    X: FloatArray
    y: FloatArray
    weights: FloatArray
    targets: FloatArray | float
    bandwidths: FloatArray | float
    ridge: float

    def parts(self, coef: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's term in brackets, and its fall with `x' coef`."""
        t = (self.X @ coef - self.y) / self.bandwidths
        return self.targets - ndtr(t), np.exp(-t * t / 2) / (np.sqrt(2 * np.pi) * self.bandwidths)

    def curvature(self, coef: FloatArray) -> FloatArray:
        return (self.X.T * (self.weights * self.parts(coef)[1])) @ self.X + self.ridge * np.eye(coef.size)

    def solved(self) -> FloatArray:
        """By Newton's method. They are a convex loss's gradient, so a step is halved until it no longer overshoots."""
        coef = np.zeros(self.X.shape[1])
        for _ in range(_MOST_STEPS):
            step = np.linalg.solve(self.curvature(coef), pull := self._pull(coef))
            if (gain := pull @ step) < 1e-16 * np.sum(self.weights * self.bandwidths):
                break
            while self._pull(coef + step) @ step < -gain / 2:
                step, gain = step / 2, gain / 2
            coef = coef + step
        return coef

    def _pull(self, coef: FloatArray) -> FloatArray:
        return self.X.T @ (self.weights * self.parts(coef)[0]) - self.ridge * coef


class _Features:
    """The `values` of what a trend may follow: a constant, and then each feature standardised."""

    def __init__(self, scores: Scores) -> None:
        self._knots = _knots(scores.fixed)
        self._has_columns = bool(
            np.count_nonzero(scores.X.any(axis=0)) <= _MOST_COLUMNS and scores.X.shape[1] <= 200
        )
        raw = trend_features(
            scores.X if self._has_columns else None, scores.fixed, scores.random, self._knots
        )
        self._ends, self._means = np.array([raw.min(axis=0), raw.max(axis=0)]), raw.mean(axis=0)
        varies = self._ends[1] - self._ends[0] > 1e-9 * np.abs(self._ends).max(axis=0)
        sds = raw.std(axis=0)
        self._sds = np.where(varies & (sds > 1e-100), sds, np.inf)
        self.values = np.column_stack([np.ones(len(raw)), (raw - self._means) / self._sds])

    def trend(self, table: FloatArray) -> Trend:
        """With these coefficients, (values, features)."""
        slopes = table[:, 1:] / self._sds
        raw = np.column_stack([table[:, 0] - slopes @ self._means, slopes])
        return Trend(self._has_columns, self._knots, self._ends, raw, _limits(self.values @ table.T))


def _limits(values: FloatArray) -> FloatArray:
    """Of some rows' centres, log widths and skews. One that a curve met between the rows would put a corner in it."""
    low, high = values.min(axis=0), values.max(axis=0)
    margin = 0.1 * (high - low)
    return np.clip([low - margin, high + margin], -_LARGEST[: low.size], _LARGEST[: low.size])


class _TrendSearch:
    """Ridge regressions of z's centre, log width and skew, judged on left-out units by a t likelihood.

    A trend is kept only if it gains more than its standard error; or more than two, against a trusted distribution.
    """

    def __init__(self, scores: Scores, features: FloatArray) -> None:
        self._scores, self._F, self._folds = scores, features, scores.units % _FOLDS

    def best(self) -> tuple[FloatArray | None, FloatArray]:
        """The trend's coefficients, and each row's error about it.

        Errors about the trend itself are too small, and those about the other folds' too large, so they are averaged.
        """
        if self._scores.units.max() < 2 * _FOLDS:
            return None, self._scores.z
        doubt = _DOUBT if self._scores.in_sample and self._scores.in_sample.is_trusted else 1.0
        best: tuple[float, ...] = (_NONE,) * 3
        gain = 0.0
        plain = self._left_out(best)[1]
        for value in (1, 0, 2):
            last = -np.inf
            for ridges in [(*best[:value], each, *best[value + 1 :]) for each in _RIDGES]:
                by_row = np.clip(plain - self._left_out(ridges)[1], -_MOST_GAIN, _MOST_GAIN)
                gains = np.bincount(self._scores.units, self._scores.weights * by_row)
                error = gains.std() * np.sqrt(gains.size)
                if gains.sum() > doubt * error and (sure := gains.sum() - _CAUTION * error) > gain:
                    best, gain = ridges, sure
                if gains.sum() < last:  # a weaker ridge will do worse still
                    break
                last = gains.sum()
        if not gain:
            return None, self._scores.z
        table = self._fit(self._sample, best)
        errors = _errors(self._scores.z, np.clip(self._F @ table.T, *_limits(self._F @ table.T)).T)[0]
        return table, (errors + self._left_out(best)[0]) / 2

    @cached_property
    def _sample(self) -> IntArray:
        size = self._folds.size
        return np.sort(np.random.default_rng(0).choice(size, min(size, _MOST_ROWS), replace=False))

    def _left_out(self, ridges: tuple[float, ...]) -> tuple[FloatArray, FloatArray]:
        """The rows' errors, and their losses."""
        found = np.empty((3, self._folds.size))
        for fold in range(_FOLDS):
            table = self._fit(rows := self._sample[self._folds[self._sample] != fold], ridges)
            values = self._F @ table.T
            found[:, self._folds == fold] = np.clip(values[self._folds == fold], *_limits(values[rows])).T
        return _errors(self._scores.z, found)

    def _fit(self, rows: IntArray, ridges: tuple[float, ...]) -> FloatArray:
        """The three regressions' coefficients (3, features), by Fisher scoring."""
        F, z, weights = self._F[rows], self._scores.z[rows], self._scores.weights[rows]
        weights, table = weights / weights.sum(), np.zeros((3, F.shape[1]))
        penalties = np.multiply.outer(ridges, np.diag(np.arange(F.shape[1]) > 0))
        penalties[2, 0, 0] = _FOR_SKEW / self._scores.count
        weighted = F.T * weights
        informations = np.multiply.outer([1, 2 * _DF / (_DF + 3), _SKEW_INFORMATION], weighted @ F)
        for _ in range(_SCORINGS):
            values = np.clip(table @ F.T, -_LARGEST[:3, None], _LARGEST[:3, None])
            slopes, precisions = _loss_slopes(z, values)
            informations[0] = (weighted * precisions) @ F
            pulls = slopes @ weighted.T + np.einsum("vab,vb->va", penalties, table)
            steps = np.linalg.solve(informations + penalties, pulls[..., None])[..., 0]
            table -= steps
            if np.abs(steps).max() < 3e-3:
                break
        return table


def _errors(z: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The scores without their rows' centres, log widths and skews; and minus their log densities."""
    centre, log_width, skew = values
    standard = (z - centre) * np.exp(-log_width)
    errors, rises = unskewed(standard, skew), np.cosh(skew) + np.sinh(skew) * standard / np.hypot(1, standard)
    return errors, log_width - np.log(rises) + (_DF + 1) / 2 * np.log1p(errors**2 / _DF)


def _loss_slopes(z: FloatArray, values: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The slopes of those losses in the three values, and a bound on the curvature in the centre."""
    centre, log_width, skew = values
    inverse, sinh, cosh = np.exp(-log_width), np.sinh(skew), np.cosh(skew)
    standard = (z - centre) * inverse
    root = np.sqrt(1 + standard**2)
    errors, rises = standard * cosh + (root - 1) * sinh, cosh + sinh * standard / root
    trust = (_DF + 1) / (_DF + errors**2)
    in_standard = trust * errors * rises - sinh / (rises * root**3)
    in_skew = trust * errors * (standard * sinh + (root - 1) * cosh) - (sinh + cosh * standard / root) / rises
    slopes = np.array([-in_standard * inverse, 1 - in_standard * standard, np.clip(in_skew, -5, 5)])
    return slopes, trust * (inverse * rises) ** 2 + np.abs(sinh) * inverse**2 / 2


def _knots(values: FloatArray) -> FloatArray:
    """At quantiles, but no two so close that a curve would have a corner."""
    quantiles = np.quantile(values, np.linspace(0, 1, _TREND_KNOTS))
    if (span := quantiles[-1] - quantiles[0]) <= 1e-9 * np.abs(quantiles).max():
        return quantiles[:1]
    return 0.75 * quantiles + 0.25 * (quantiles[0] + span * np.linspace(0, 1, _TREND_KNOTS))
