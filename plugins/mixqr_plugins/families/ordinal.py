"""Cumulative link models for ordered categories."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import ClassVar

import numpy as np
from scipy.special import expit, log_ndtr, logit, ndtr, ndtri

from mixqr.errors import DataError, MixqrError
from mixqr.model import Note, Parameter
from mixqr.numerics import FloatArray, IntArray

_LINKS = {"logit": (expit, logit), "probit": (ndtr, ndtri)}
_FURTHEST = 600.0  # eta from a category's middle, short of where its exponential overflows
_UNDERFLOW = -30.0  # a normal deviate below which chances need their logs

_Pair = tuple[FloatArray, FloatArray]


@dataclass(frozen=True)
class Ordinal:
    """Ordered categories, by cumulative logits or probits.

    `P(Y <= k) = F(threshold_k - eta)`, so a positive coefficient moves the response up. The thresholds are the
    parameters, and take the intercept's place.
    """

    link: str = "logit"
    name: ClassVar = "ordinal"

    def __post_init__(self) -> None:
        if self.link not in _LINKS:
            raise MixqrError(f"link must be 'logit' or 'probit', not {self.link!r}")

    def with_levels(self, names: Sequence[str], values: Sequence[float]) -> "Ordinal":
        return _OrdinalWithLevels(self.link, tuple(names), tuple(values), tuple(values))

    @property
    def _levels(self) -> tuple[Sequence[str], Sequence[float], Sequence[float]]:
        """The categories' names, their values in y, and the scores that `predict` averages. A fit sets its own."""
        return ("0", "1", "2", "3"), range(4), range(4)

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        """They start where the categories are equally likely."""
        names = self._levels[0]
        starts = _LINKS[self.link][1](np.arange(1, len(names)) / len(names))
        return [
            Parameter(f"{below}|{above}", float(starts[at]), -np.inf, follows=at > 0)
            for at, (below, above) in enumerate(pairwise(names))
        ]

    def with_scores(self, scores: Sequence[float]) -> "Ordinal":
        names, values, _ = self._levels
        return _OrdinalWithLevels(self.link, tuple(names), tuple(values), tuple(scores))

    def check_response(self, y: FloatArray) -> list[Note]:
        names, values, _ = self._levels
        if not (is_seen := np.isin(values, y)).all():
            raise DataError(f"no row is in the category '{names[int(is_seen.argmin())]}'")
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        codes = self._codes(y)
        if self.link == "logit":
            up, down = _odds(codes, eta, params)
            widths = np.maximum(-np.expm1(-np.diff(_edges(params))), 1e-300)
            found = np.log(widths)[codes] - np.log((1 + up) * (1 + down))
        else:
            edges = _edges(params)
            found = _log_normal_chance(edges[codes] - eta, edges[codes + 1] - eta)
        is_category = np.take(self._levels[1], codes) == y
        return found if is_category.all() else np.where(is_category, found, -np.inf)

    def derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        codes = self._codes(y)
        if self.link == "logit":
            over, under = (odds / (1 + odds) for odds in _odds(codes, eta, params))
            return under - over, over * (1 - over) + under * (1 - under)
        (low, at_low), (high, at_high) = _normal_ends(codes, eta, params)
        first = at_low - at_high
        return first, first * first + high * at_high - low * at_low

    def parameter_scores(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> list[FloatArray]:
        """The first threshold carries all the others along, and the log of a gap carries those above it."""
        codes, gaps = self._codes(y), np.diff(params)
        if self.link == "logit":
            over, under = (odds / (1 + odds) for odds in _odds(codes, eta, params))
            in_both = over - under
            in_upper = over + (1 / np.expm1(np.minimum(np.diff(_edges(params)), _FURTHEST)))[codes]
        else:
            (_, at_low), (_, in_upper) = _normal_ends(codes, eta, params)
            in_both = in_upper - at_low
        return [
            in_both,
            *(
                in_both * (gap * (codes > at)) + in_upper * (gap * (codes == at))
                for at, gap in enumerate(gaps, 1)
            ),
        ]

    def tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        """A normal eta only widens a probit's latent error."""
        if self.link != "probit":
            return None
        codes, edges, shrink = self._codes(y), _edges(params), 1 / np.sqrt(1 + variance)
        low, high = (edges[codes] - mean) * shrink, (edges[codes + 1] - mean) * shrink
        log_z = _log_normal_chance(low, high)
        (low, at_low), (high, at_high) = _end(low, log_z), _end(high, log_z)
        first = at_low - at_high
        return log_z, first * shrink, (first * first + high * at_high - low * at_low) * shrink**2

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self._below(_edges(params)[np.searchsorted(self._levels[1], y, side="right")] - eta)

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return _LINKS[self.link][1]((self._codes(y) + 0.5) / len(self._levels[0]))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        errors = rng.logistic(size=eta.shape) if self.link == "logit" else rng.standard_normal(eta.shape)
        return np.array(self._levels[1], float)[np.searchsorted(params, eta + errors)]

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        """The mean score."""
        scores = self._levels[2]
        found = np.full(np.shape(eta), float(scores[0]))
        for threshold, step in zip(params, np.diff(scores), strict=True):
            if step:
                found += step * self._below(eta - threshold)
        return found

    def dispersion(self, params: FloatArray) -> float:
        return 1.0

    def _below(self, x: FloatArray) -> FloatArray:
        return _LINKS[self.link][0](x)

    def _codes(self, y: FloatArray) -> IntArray:
        return np.searchsorted(self._levels[1][:-1], y)


@dataclass(frozen=True)
class _OrdinalWithLevels(Ordinal):
    _names: tuple[str, ...] = ()
    _values: tuple[float, ...] = ()
    _scores: tuple[float, ...] = ()

    @property
    def _levels(self) -> tuple[Sequence[str], Sequence[float], Sequence[float]]:
        return self._names, self._values, self._scores


def _edges(thresholds: FloatArray) -> FloatArray:
    """Category k lies between `edges[k]` and `edges[k + 1]`."""
    return np.concatenate([[-np.inf], thresholds, [np.inf]])


def _odds(codes: IntArray, eta: FloatArray, thresholds: FloatArray) -> _Pair:
    """The odds of a category above each row's and of one below it, from one exponential."""
    lower, upper = np.append(thresholds[:1], thresholds), np.append(thresholds, thresholds[-1:])
    halves, places = np.exp((lower - upper) / 2), np.arange(lower.size)
    growth = np.exp(np.clip(eta - ((lower + upper) / 2)[codes], -_FURTHEST, _FURTHEST))
    return growth * (halves * (places < thresholds.size))[codes], (halves * (places > 0))[codes] / growth


def _log_normal_chance(low: FloatArray, high: FloatArray) -> FloatArray:
    """`log(Phi(high) - Phi(low))`, from the side on which both tails are small."""
    near, far = np.minimum(high, -low), np.minimum(low, -high)
    found = np.log(np.maximum(ndtr(near) - ndtr(far), 1e-300))
    if (is_tiny := near < _UNDERFLOW).any():
        near, far = log_ndtr(near[is_tiny]), log_ndtr(far[is_tiny])
        found[is_tiny] = near + np.log(np.maximum(-np.expm1(far - near), 1e-300))
    return found


def _normal_ends(codes: IntArray, eta: FloatArray, thresholds: FloatArray) -> tuple[_Pair, _Pair]:
    edges = _edges(thresholds)
    low, high = edges[codes] - eta, edges[codes + 1] - eta
    log_chance = _log_normal_chance(low, high)
    return _end(low, log_chance), _end(high, log_chance)


def _end(z: FloatArray, log_chance: FloatArray) -> _Pair:
    """An end of an interval, with zero for an open one, and the normal density there over the interval's chance."""
    return np.where(np.isinf(z), 0.0, z), np.exp(-z * z / 2 - log_chance) / np.sqrt(2 * np.pi)
