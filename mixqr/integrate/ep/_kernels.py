"""The loops over rows in expectation propagation. Every array has one entry for each row."""

import math

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel, summing_kernel
from mixqr.numerics._rules import DENOMINATOR, NUMERATOR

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
    whole, signed = (_ROOT_2PI, -damp) if x < 0 else (0.0, damp)
    return whole + signed * j0, damp * j1 - x * whole, (1 + x * x) * whole + signed * j2


@inlined
def _exp(x: float) -> float:
    """exp(x) for x from -300 to 0, to 13 digits. Unlike the library's, it lets a loop vectorise."""
    x, total = x * (1 / 1024), 1.0
    for n in range(12, 0, -1):
        total = 1 + total * x * (1 / n)
    for _ in range(10):
        total *= total
    return total


@kernel
def check_loss_tilt(
    y: FloatArray,
    mu: FloatArray,
    v: FloatArray,
    weights: FloatArray,
    unit_rate: float,
    tau: float,
    blur: float,
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """`Z = E exp(-rate rho(r))` as `mass exp(exponent)`, then the score and the site's precision.

    Here `rate = weights unit_rate`, and r is normal about `d = y - mu` with variance `s^2 = v + (blur / rate)^2`.
    `r = s t` above zero and `-s t` below leave the integrals Jk at `rate tau s - d / s` and
    `rate (1 - tau) s + d / s`. At most one of these is negative, and both are scaled by its normal density.
    """
    mass, exponent, score, precision = np.empty(y.size), np.empty(y.size), np.empty(y.size), np.empty(y.size)
    for j in range(y.size):
        rate = weights[j] * unit_rate
        cavity = v[j] * rate * rate  # variances in units of 1 / rate^2
        reach = math.sqrt(cavity + blur * blur)
        a, c, t = tau * reach, (1 - tau) * reach, (y[j] - mu[j]) * rate / reach
        lowest = min(a - t, c + t, 0.0)
        damp = _exp(max(-0.5 * lowest * lowest, -300.0))
        A0, A1, A2 = _side(a - t, damp)
        B0, B1, B2 = _side(c + t, damp)
        share = 1.0 / (A0 + B0)
        # `lost` is the share of the variance that tilting removes, and `kept` the rest. Each is computed
        # directly where it is the small one.
        lost = reach * share * (damp - reach * A0 * B0 * share)
        kept = (A2 + B2) * share - (A1 - B1) * (A1 - B1) * share * share
        lost, kept = (1 - kept, kept) if lost > 0.5 else (lost, 1 - lost)
        score[j] = rate * (A0 * share + tau - 1)
        precision[j] = rate * rate * max(lost, 0.0) / (blur * blur + kept * cavity)
        mass[j], exponent[j] = (A0 + B0) * (1 / _ROOT_2PI), 0.5 * (lowest - t) * (lowest + t)
    return mass, exponent, score, precision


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


@kernel
def moved_sites(
    precision: FloatArray,
    shift: FloatArray,
    mean: FloatArray,
    changes: FloatArray,
    damping: FloatArray,
    clusters: IntArray,
) -> tuple[FloatArray, FloatArray]:
    """The sites' precisions and shifts after their clusters' shares of the changes."""
    new_precision, new_shift = np.empty(mean.size), np.empty(mean.size)
    for j in range(mean.size):
        share = damping[np.uintp(clusters[j])]
        new_precision[j] = precision[j] + share * changes[1, j]
        new_shift[j] = shift[j] + share * (changes[0, j] + changes[1, j] * mean[j])
    return new_precision, new_shift
