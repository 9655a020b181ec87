"""Ratios of gamma functions, without the digits that a difference of two `gammaln` loses at large arguments."""

import math

import numpy as np

from mixqr.numerics import FloatArray, kernel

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
