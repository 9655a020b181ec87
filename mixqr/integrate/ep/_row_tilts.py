"""What each row's likelihood does to a normal cavity of its eta."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixqr.integrate._sites import Posterior
from mixqr.model._observations import parameter_slopes
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel, summing_kernel
from mixqr.numerics._rules import DENOMINATOR, NUMERATOR, hermite, normalize

_NODES, _BATCH = 31, 5000


@dataclass(frozen=True, eq=False)
class RowTilt:
    """The cavity `N(mu, v)`; `log Z = log E f(y | eta)` under it, and its derivative in mu; the site's precision."""

    mu: FloatArray
    v: FloatArray
    log_z: Callable[[], FloatArray]
    score: FloatArray
    precision: FloatArray


def tilt_rows(posterior: Posterior, params: FloatArray, blur: float) -> RowTilt:
    """In closed form where the family has one, and otherwise by a rule.

    A check loss's kink is blurred over a share `blur` of its scale, so that a row without an effect is smooth too.
    """
    rows, old = posterior.part.rows, posterior.sites.precision
    mu, v = cavities(posterior.mean, posterior.variance, posterior.score, old)
    if form := rows.linear:
        mass, exponent, *site = check_loss_tilt(
            rows.numbers,
            mu,
            v,
            rows.weights / rows.factors(params),
            form.kink / posterior.part.scale(params),
            form.tau,
            blur,
        )
        constant = form.constant - np.log(rows.scales(params))
        return RowTilt(mu, v, lambda: np.log(mass) + exponent + constant * rows.weights, *site)
    if form := rows.normal:
        precision = rows.weights * (form.precision / rows.scales(params) ** 2)
        score = (rows.numbers - mu) * precision / (1 + v * precision)
        log_z = (
            rows.weights * (form.constant - np.log(rows.scales(params)))
            - (np.log1p(v * precision) + score * (rows.numbers - mu)) / 2
        )
    elif (moments := rows.tilted(mu, v, params)) is not None:
        log_z, score, curvature = moments
        precision = np.maximum(curvature, 0) / np.maximum(1 - v * curvature, 1e-12)
    else:
        batches = [
            _by_rule(posterior, slice(at, at + _BATCH), mu, v, params) for at in range(0, v.size, _BATCH)
        ]
        log_z, score, precision = (np.concatenate(values) for values in zip(*batches, strict=True))
    return RowTilt(mu, v, lambda: log_z, score, precision)


def row_scores(posterior: Posterior, params: FloatArray, blur: float) -> list[FloatArray]:
    """The derivatives of each row's `log Z` in the family's parameters."""
    rows = posterior.part.rows
    mu, v = cavities(posterior.mean, posterior.variance, posterior.score, posterior.sites.precision)
    if not rows.has_parameter_scores or rows.tilted(mu, v, params) is not None:
        return parameter_slopes(
            lambda moved: tilt_rows(posterior, moved, blur).log_z(), rows.parameters, params
        )
    found = np.empty((params.size, v.size))
    for some in (slice(at, at + _BATCH) for at in range(0, v.size, _BATCH)):
        rule = _Rule(posterior, some, mu, v, params)
        for scores, at_nodes in zip(found, rows[some].parameter_scores(rule.eta, params), strict=True):
            scores[some] = np.einsum("kn,kn->n", rule.shares, at_nodes)
    return list(found)


class _Rule:
    """Gauss-Hermite nodes `eta` over the cavity times the old site, and the tilted distribution's `shares` of them."""

    def __init__(
        self, posterior: Posterior, some: slice, mu: FloatArray, v: FloatArray, params: FloatArray
    ) -> None:
        old, mu = posterior.sites.precision[some], mu[some]
        typical = float(np.mean(posterior.sites.precision)) or 1.0
        self.wide = np.maximum(v[some], 1e-5 / (old + typical))  # moments say nothing about a point
        self.variance = self.wide / (1 + self.wide * old)
        self.x, log_weights = hermite(_NODES)
        self.eta = mu + self.wide * posterior.score[some] + self.x[:, None] * np.sqrt(self.variance)
        log_masses = posterior.part.rows[some].log_density(self.eta, params) - (self.eta - mu) ** 2 / (
            2 * self.wide
        )
        self.log_total, self.shares = normalize(log_masses + log_weights[:, None])


def _by_rule(
    posterior: Posterior, some: slice, mu: FloatArray, v: FloatArray, params: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """`log Z`, its slope and the site's precision, from no derivative of the family's."""
    rule = _Rule(posterior, some, mu, v, params)
    old, old_score, v = posterior.sites.precision[some], posterior.score[some], v[some]
    x, shares, wide, variance = rule.x, rule.shares, rule.wide, rule.variance
    shift = x @ shares
    ratio = np.maximum(x**2 @ shares - shift**2, 0.1)  # a narrower law is reached in steps
    score, precision = old_score + np.sqrt(variance) * shift / wide, old + (1 / ratio - 1) / variance
    log_z = (
        rule.log_total + np.log(variance / wide / (2 * np.pi)) / 2 - (wide - v) * (score**2 - precision) / 2
    )
    return log_z, score, np.maximum(precision, 0)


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
