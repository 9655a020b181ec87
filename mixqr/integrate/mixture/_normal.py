"""The normal law by polynomials. Unlike the library's exp and erfc, they let a loop vectorise."""

import math

import numpy as np
from scipy.special import erfcx

from mixqr.numerics._jit import inlined

ROOT_2PI = math.sqrt(2 * math.pi)
FAR = 12.0  # standard deviations, beyond which nothing counts

_RATIO = tuple(
    np.polynomial.Chebyshev.interpolate(lambda x: erfcx((4 / x - 4) / math.sqrt(2)) / 2, 11, [0.25, 1])
    .convert(kind=np.polynomial.Polynomial)
    .coef[::-1]
)


@inlined
def clipped(t: float) -> float:
    return min(max(t, -FAR), FAR)


@inlined
def bell(t: float) -> float:
    """exp(-t^2 / 2), or 4e-31 if that is more."""
    x, total = max(t * t * (-0.5 / 64), -70 / 64), 1 / 362880
    for factorial in (40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        total = total * x + 1 / factorial
    for _ in range(6):
        total *= total
    return total


@inlined
def above(t: float, height: float) -> float:
    """The chance of exceeding t, to nine digits, from `height = bell(t)`."""
    x, ratio = 4 / (4 + min(abs(t), FAR)), 0.0
    for coefficient in _RATIO:
        ratio = ratio * x + coefficient
    return ratio * height if t > 0 else 1 - ratio * height


@inlined
def between(low: float, high: float) -> tuple[float, float, float]:
    """The integrals of 1, t and t^2 - 1 under the normal density between two bounds."""
    sign = 1.0 if low + high > 0 else -1.0  # chances in the upper tail keep their digits
    a, b = clipped(sign * low), clipped(sign * high)
    at_a, at_b = bell(a), bell(b)
    return (
        sign * (above(a, at_a) - above(b, at_b)),
        (at_a - at_b) / ROOT_2PI,
        sign * (a * at_a - b * at_b) / ROOT_2PI,
    )
