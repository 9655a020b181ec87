"""Negative binomial families."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc

from mixqr.model import Note, Parameter
from mixqr.numerics import FloatArray, kernel
from mixqr_plugins.families.poisson import Poisson

_FEW = 16  # up to this count, a product is quicker than Stirling's series
_LARGE = 12.0  # from here on, the series below are good to 1e-13


def log_coefficient(y: FloatArray, size: FloatArray) -> FloatArray:
    """`log(Gamma(y + size) / (Gamma(size) y!))`. y need not be whole."""
    shape, flat = _flattened(y, size)
    return _log_coefficients(*flat).reshape(shape)


def log_coefficient_slopes(y: FloatArray, size: FloatArray) -> FloatArray:
    """`size` times its first derivative in size, and `size^2` times minus its second, along a new first axis."""
    shape, flat = _flattened(y, size)
    return _slopes(*flat).reshape(2, *shape)


def _flattened(y: FloatArray, size: FloatArray) -> tuple[tuple[int, ...], FloatArray]:
    both = np.empty((2, *np.broadcast(y, size).shape))
    both[0], both[1] = y, size
    return both.shape[1:], both.reshape(2, -1)


@kernel
def _stirling_error(x: float) -> float:
    """`log Gamma(x)` less `(x - 1/2) log x - x + log(2 pi) / 2`, for a large x."""
    s = 1 / (x * x)
    return (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / x


@kernel
def _log_coefficients(y: FloatArray, size: FloatArray) -> FloatArray:
    found = np.empty(y.size)
    for at in range(y.size):
        count, r = y[at], size[at]
        if 0 <= count <= _FEW and count == int(count) and r < 1e17:
            rising = factorial = 1.0
            for k in range(int(count)):
                rising, factorial = rising * (r + k), factorial * (k + 1)
            found[at] = math.log(rising / factorial)
            continue
        a, b = min(count + 1, r), max(count + 1, r)  # it is 1 / ((y + size) Beta(a, b))
        if b < _LARGE:
            found[at] = math.lgamma(count + r) - math.lgamma(a) - math.lgamma(b)
            continue
        shared = (b - 0.5) * math.log1p(a / b) + _stirling_error(a + b) - _stirling_error(b)
        if a < _LARGE:
            found[at] = shared + a * math.log(a + b) - a - math.lgamma(a) - math.log(count + r)
        else:
            rest = math.log(a / (2 * math.pi)) / 2 - _stirling_error(a) - math.log(count + r)
            found[at] = shared + a * math.log1p(b / a) + rest
    return found


@kernel
def _series(x: float) -> tuple[float, float]:
    """`digamma(x) - log x` and `trigamma(x) - 1 / x`, for a large x."""
    s = 1 / (x * x)
    return (
        -0.5 / x - s * (1 / 12 - s * (1 / 120 - s * (1 / 252 - s * (1 / 240 - s / 132)))),
        s * (0.5 + (1 / 6 - s * (1 / 30 - s * (1 / 42 - s * (1 / 30 - s * 5 / 66)))) / x),
    )


@kernel
def _slopes(y: FloatArray, size: FloatArray) -> FloatArray:
    found = np.empty((2, y.size))
    for at in range(y.size):
        count, r, first, second = y[at], size[at], 0.0, 0.0
        if 0 <= count <= _FEW and count == int(count):
            for k in range(int(count)):
                share = r / (r + k)
                first, second = first + share, second + share * share
        else:
            a = r
            while 0 < a < _LARGE:
                near, far = r / a, r / (a + count)
                first, second, a = first + near - far, second + near * near - far * far, a + 1
            low, high = _series(a), _series(a + count)
            first += r * (math.log1p(count / a) + high[0] - low[0])
            second += r * (r / a * count / (a + count) + r * (low[1] - high[1]))
        found[0, at], found[1, at] = first, second
    return found


_Pair = tuple[FloatArray, FloatArray]

_TAIL = 25.0  # the support leaves out a share of about exp(-_TAIL)
_MOST_VALUES = 400


@dataclass(frozen=True)
class _NegativeBinomial:
    """What does not depend on how the variance follows the mean."""

    eta_range: ClassVar = (-30.0, 30.0)  # beyond, floats cannot resolve the counts around the mean

    def _excess(self, mean: FloatArray, params: FloatArray) -> FloatArray:
        """The variance over the mean, less 1; or the mean over the size."""
        raise NotImplementedError

    def check_response(self, y: FloatArray) -> list[Note]:
        return Poisson().check_response(y)

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return np.log(y + 0.5)

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        excess = self._excess(mean := np.exp(eta), params)
        return betainc(mean / excess, y + 1, 1 / (1 + excess))

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        mean = np.exp(np.clip(eta, -31, 31))
        return _skewed_support(mean, 1 + self._excess(mean, params))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        excess = self._excess(mean := np.exp(np.maximum(eta, -200)), params)
        return np.asarray(rng.poisson(rng.gamma(mean / excess, excess)), float)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return np.exp(eta)

    def dispersion(self, params: FloatArray) -> float:
        return 1.0


@dataclass(frozen=True)
class NegativeBinomial2(_NegativeBinomial):
    """Overdispersed counts, with mean mu = exp(eta) and variance mu + mu^2 / size."""

    parameters: ClassVar = (Parameter("size"),)
    name: ClassVar = "nbinom2"

    def _excess(self, mean: FloatArray, params: FloatArray) -> FloatArray:
        return mean / params[0]

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        size = params[0]
        log_odds = eta - np.log(size)
        above = np.maximum(log_odds, 0)
        below = log_odds - above
        return (
            log_coefficient(y, size) + y * below - size * above - (y + size) * np.log1p(np.exp(below - above))
        )

    def derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        mean = np.exp(np.minimum(eta, 600))
        share = params[0] / (params[0] + mean)
        return (y - mean) * share, (1 + y / params[0]) * (mean * share * share)


@dataclass(frozen=True)
class NegativeBinomial1(_NegativeBinomial):
    """Overdispersed counts, with mean mu = exp(eta) and variance mu (1 + dispersion)."""

    parameters: ClassVar = (Parameter("dispersion"),)
    name: ClassVar = "nbinom1"

    def _excess(self, mean: FloatArray, params: FloatArray) -> FloatArray:
        return params[0]

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        size = self._size(eta, params)
        return log_coefficient(y, size) - y * np.log1p(1 / params[0]) - size * np.log1p(params[0])

    def derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        slope, bend = log_coefficient_slopes(y, size := self._size(eta, params))
        first = slope - size * np.log1p(params[0])
        return first, bend - first

    def _size(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return np.exp(np.clip(eta - np.log(params[0]), -600, 600))


def _skewed_support(mean: FloatArray, ratio: FloatArray) -> _Pair:
    """Values and weights that sum a power of the probabilities, where `ratio` is the variance over the mean.

    The tail can be thousands of counts long, so the sum is taken as an integral on a geometric grid. Where small
    counts matter, the grid starts as 0, 1, 2, ... and widens so smoothly that the trapezoid rule still holds.
    """
    relative_sd = np.sqrt(ratio / mean)
    low = mean * np.exp(-relative_sd * (np.sqrt(2 * _TAIL) + _TAIL * relative_sd))
    high = mean * (1 + np.sqrt(2 * _TAIL) * relative_sd) + _TAIL * ratio
    growth, is_far = np.minimum(0.35 * relative_sd, 0.3), low > 30
    steps = np.where(
        is_far, np.log(high / np.maximum(low, 1)) / growth, np.minimum(high, 14 + np.log(high) / growth)
    )
    size = int(np.nan_to_num(np.minimum(steps, _MOST_VALUES)).max()) + 2
    t = np.arange(float(size)).reshape(-1, *[1] * np.ndim(mean))
    onset = np.exp((12 - t) / 3)
    rising = np.exp(growth * t)
    extra = rising * np.exp(-12 * growth) * np.where(t > 3, np.exp(-onset), 0)
    return (
        np.where(is_far, low * rising, t + extra),
        np.where(is_far, growth * low * rising, 1 + extra * (growth + onset / 3)),
    )
