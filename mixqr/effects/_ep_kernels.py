"""The loops over rows in expectation propagation. Every array has one entry for each row."""

import math

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel, summing_kernel
from mixqr.numerics._mills import DENOMINATOR, NUMERATOR

_ROOT_2PI = math.sqrt(2 * math.pi)


@inlined
def _tails(a: float) -> tuple[float, float, float]:
    """J0, J1 and J2 of `_mills`, for a >= 0."""
    j2, j1 = 0.0, 1.0
    for index in range(10):
        j2 = j2 * a + NUMERATOR[index]
        j1 = j1 * a + DENOMINATOR[index]
    j0 = j2 + a * j1
    unit = 1.0 / (j1 + a * j0)
    return j0 * unit, j1 * unit, j2 * unit


@inlined
def _side(x: float, damp: float) -> tuple[float, float, float]:
    """`damp` times J0, J1 and J2 at x. If x is negative, `damp` must be exp(-x^2 / 2)."""
    j0, j1, j2 = _tails(abs(x))
    if x < 0:
        return _ROOT_2PI - damp * j0, damp * j1 - x * _ROOT_2PI, (1 + x * x) * _ROOT_2PI - damp * j2
    return damp * j0, damp * j1, damp * j2


@kernel
def check_loss_tilt(
    d: FloatArray, v: FloatArray, rate: FloatArray, tau: float, blur: float
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """For `Z = E exp(-rate rho(r))` with `r ~ N(d, v + (blur / rate)^2)`: log Z, the score, the site's precision.

    `r = s t` above zero and `-s t` below leave the integrals Jk at `rate tau s - d / s` and
    `rate (1 - tau) s + d / s`. At most one of these is negative, and both are scaled by its normal density.
    The transcendental functions have loops of their own, so that the arithmetic vectorises.
    """
    n = d.size
    s, log_z, score, precision = np.empty(n), np.empty(n), np.empty(n), np.empty(n)
    for j in range(n):
        s[j] = math.sqrt(v[j] + (blur / rate[j]) ** 2)
        lowest = min(rate[j] * tau * s[j] - d[j] / s[j], rate[j] * (1 - tau) * s[j] + d[j] / s[j], 0.0)
        score[j] = max(-0.5 * lowest * lowest, -300.0)
    for j in range(n):
        precision[j] = math.exp(score[j])
    for j in range(n):
        a, c, t, damp = rate[j] * tau * s[j], rate[j] * (1 - tau) * s[j], d[j] / s[j], precision[j]
        A0, A1, A2 = _side(a - t, damp)
        B0, B1, B2 = _side(c + t, damp)
        share, variance = 1.0 / (A0 + B0), s[j] * s[j]
        # `lost` is the share of the variance that tilting removes, and `kept` the rest. Each is computed
        # directly where it is the small one.
        lost = (a + c) * share * (damp - (a + c) * A0 * B0 * share)
        kept = (A2 + B2) * share - ((A1 - B1) * share) ** 2
        lost, kept = (1 - kept, kept) if lost > 0.5 else (lost, 1 - lost)
        score[j] = (a * A0 - c * B0) * share / s[j]
        precision[j] = max(lost, 0.0) / (
            variance - lost * v[j] if lost < 0.5 else variance - v[j] + kept * v[j]
        )
        log_z[j] = a * (a / 2 - t) if a < t else c * (c / 2 + t) if c < -t else -0.5 * t * t
        s[j] = (A0 + B0) * (1 / _ROOT_2PI)
    return log_z + np.log(s), score, precision


@kernel
def cavities(
    mean: FloatArray, variance: FloatArray, score: FloatArray, precision: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of eta without the row's own site."""
    mu, v = np.empty(mean.size), np.empty(mean.size)
    for j in range(mean.size):
        v[j] = max(variance[j], 0.0) / max(1 - precision[j] * variance[j], 1e-14)
        mu[j] = mean[j] - v[j] * score[j]
    return mu, v


@summing_kernel
def site_changes(
    mean: FloatArray,
    variance: FloatArray,
    score: FloatArray,
    precision: FloatArray,
    v: FloatArray,
    new_score: FloatArray,
    new_precision: FloatArray,
    last: FloatArray,
) -> FloatArray:
    """The changes (2, n) in each site's score at `mean` and in its precision that match the tilted moments.

    `last` (2, n) holds the mean and the tilted score of the sweep before, and is brought up to date. A row
    that has since jumped by more than its sd gets at least the secant's curvature, or it could jump back.
    """
    changes = np.empty((2, mean.size))
    for j in range(mean.size):
        jump, wanted = mean[j] - last[0, j], new_precision[j]
        if jump * jump > 4 * variance[j]:
            wanted = max(wanted, (last[1, j] - new_score[j]) / jump)
        changes[0, j] = (new_score[j] - score[j]) * (1 + wanted * v[j])
        changes[1, j] = wanted - precision[j]
        last[0, j], last[1, j] = mean[j], new_score[j]
    return changes


@summing_kernel
def relax(
    starts: IntArray,
    changes: FloatArray,
    before: FloatArray,
    variance: FloatArray,
    unit: float,
    damping: FloatArray,
) -> float:
    """Adapt each cluster's damping to how its changes follow those `before` (Aitken); return their squared size.

    `unit` is a typical variance of a row's score.
    """
    total = 0.0
    for cluster in range(starts.size - 1):
        old = mixed = 0.0
        for j in range(np.uintp(starts[cluster]), np.uintp(starts[cluster + 1])):
            square = 0.5 * variance[j] * variance[j] * unit
            old += before[0, j] * before[0, j] + square * before[1, j] * before[1, j]
            mixed += before[0, j] * changes[0, j] + square * before[1, j] * changes[1, j]
            total += changes[0, j] * changes[0, j] + square * changes[1, j] * changes[1, j]
        if old > 0:
            factor = old / (old - mixed) if old > 2 * mixed else 2.0
            damping[cluster] = min(max(damping[cluster] * max(factor, 0.3), 0.05), 1.0)
    return total / unit
