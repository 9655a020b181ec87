"""The likelihood of yes-or-no answers along a line, with the latent responses integrated out.

Where the classes are nearly separated, only the few rows near the border inform the fit, while every row's latent
response would pin it down. The moves that use this likelihood are free of that.
"""

import math

from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import Chances, RowArrays


@loop_step
def error_variance(rows: RowArrays, scale: float) -> float:
    return (scale / rows.right) ** 2 + (scale / rows.left) ** 2


@loop_step
def _decay(x: float) -> float:
    """exp(-x) for x >= 0, to within 1e-13, by arithmetic that vectorises: a series, squared eight times."""
    y = -min(x, 40.0) * (1 / 256)
    e = 1 / 120 + y * (1 / 720 + y * (1 / 5040 + y * (1 / 40320)))
    e = 1 + y * (1 + y * (1 / 2 + y * (1 / 6 + y * (1 / 24 + y * e))))
    for _ in range(8):
        e *= e
    return e


@loop_step
def row_chances(rows: RowArrays, line: Chances, t: float, scale: float) -> None:
    """Write each answer's probability at `eta = base + t direction`, as `factor exp(exponent)`."""
    y, base, direction, exponents, factors = rows.y, line.base, line.direction, line.exponents, line.factors
    right, left = rows.right / scale, rows.left / scale
    inverse = 1 / (right + left)
    for row in range(y.size):
        is_yes, x = y[row] > 0, base[row] + t * direction[row]
        x, up, down = x if is_yes else -x, right if is_yes else left, left if is_yes else right
        exponents[row] = up * min(x, 0.0)
        factors[row] = 1 - up * inverse * _decay(down * max(x, 0.0))


@loop_step
def _log_product(factors: FloatArray, exponents: FloatArray) -> float:
    total, product = 0.0, 1.0
    for row in range(factors.size):
        total += exponents[row]
        product *= factors[row]
    return total + math.log(product)


@loop_step
def log_likelihood(rows: RowArrays, line: Chances, t: float, scale: float) -> float:
    """At `eta = base + t direction`."""
    row_chances(rows, line, t, scale)
    total = 0.0
    for first in range(0, rows.y.size, line.safe):
        last = first + line.safe
        total += _log_product(line.factors[first:last], line.exponents[first:last])
    return total
