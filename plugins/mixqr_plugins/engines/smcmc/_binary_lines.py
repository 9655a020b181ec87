"""Slice steps for binary responses, given the standardised effects: each coefficient, and the lengths of beta and L.

An interval is wide enough for classes that are nearly separated, and shrinks in a few steps where they are not.
"""

import math

import numpy as np

from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import (
    RATE,
    SCALE,
    Chances,
    Coefficients,
    CovariancePrior,
    RowArrays,
    State,
)
from mixqr_plugins.engines.smcmc._densities import (
    covariance_curve,
    curve_log_density,
    normal_log_density,
    shrinkage_log_density,
    size_log_density,
)
from mixqr_plugins.engines.smcmc._updates import dot

# The likelihood of binary responses along a line, with the latent responses integrated out.
#
# Where the classes are nearly separated, only the few rows near the border inform the fit, while every row's latent
# response would pin it down. The moves that use this likelihood are free of that.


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
    """Write each response's probability at `eta = base + t direction`, as `factor exp(exponent)`."""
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


_WIDTH = (
    25.0  # over the root of the number of rows: in the errors' sds for a coefficient, or of a length's log
)
_UNIT_WIDTH = 5.0  # of the log of the latent response's unit, which only the priors bound
_RATE_WIDTH = 100.0  # of the log of a free rate, whose published prior is flat over some 70 units
_MOST_SHRINKS = 200


@loop_step
def draw_coefficients(
    rows: RowArrays, prior: Coefficients, state: State, line: Chances, rng: np.random.Generator
) -> None:
    (p, n), beta, scale, rate = rows.X.shape, state.beta, state.scalars[SCALE], state.scalars[RATE]
    width, here = _WIDTH * math.sqrt(error_variance(rows, scale) / n), 0.0
    for a in range(p):
        for row in range(n):
            line.base[row], line.direction[row] = state.eta[row] + rows.offset[row], rows.X[a, row]
        if a == 0:
            here = log_likelihood(rows, line, 0.0, scale)
        l1, l2 = rate * prior.net[0, a], rate * prior.net[1, a]
        slope, bend = (
            prior.shift[a] - dot(prior.precision[a], beta) - l2 * beta[a],
            prior.precision[a, a] + l2,
        )
        level, low = here - rng.standard_exponential(), -width * rng.random()
        high = low + width
        for _ in range(_MOST_SHRINKS):
            t = low + (high - low) * rng.random()
            there = log_likelihood(rows, line, t, scale)
            if there + t * (slope - bend * t / 2) - l1 * (abs(beta[a] + t) - abs(beta[a])) > level:
                beta[a], here = beta[a] + t, there
                for row in range(n):
                    state.eta[row] += t * rows.X[a, row]
                break
            low, high = (t, high) if t < 0 else (low, t)


@loop_step
def fixed_part(rows: RowArrays, beta: FloatArray, out: FloatArray) -> None:
    for row in range(out.size):
        out[row] = 0.0
    for a in range(beta.size):
        coefficient = beta[a]
        for row in range(out.size):
            out[row] += coefficient * rows.X[a, row]


@loop_step
def draw_lengths(
    rows: RowArrays,
    covariance_prior: CovariancePrior,
    prior: Coefficients,
    state: State,
    line: Chances,
    room: FloatArray,
    rng: np.random.Generator,
) -> None:
    """Stretch beta and L together; then L alone; and then both with the scale, if there is one, and with 1 / rate."""
    (p, n), scalars, K = rows.X.shape, state.scalars, len(covariance_prior.basis)
    for move in range(3 if rows.has_scale else 2):
        with_beta, with_scale = move != 1, move == 2
        with_rate = with_scale and prior.is_shrunk and prior.lams.size == 0
        rate_power = 1.0 if with_rate else prior.power * with_scale
        if not (with_beta or K):
            continue
        fixed_part(rows, state.beta[: 0 if with_beta else p], line.base)
        for row in range(n):
            line.direction[row] = state.eta[row] - line.base[row]
            line.base[row] += rows.offset[row]
        terms = covariance_prior.column_bounds.size - 1
        curve = room[: covariance_curve(covariance_prior, 0, terms, state.L, state.L, room)]
        width = _UNIT_WIDTH if with_scale else min(_WIDTH / math.sqrt(n), _UNIT_WIDTH)
        t, level, low = 0.0, 0.0, -width * rng.random()
        high = low + width
        for attempt in range(_MOST_SHRINKS):
            g = math.exp(t)
            of_beta, scale = g if with_beta else 1.0, scalars[SCALE] * (g if with_scale else 1.0)
            rate = scalars[RATE] * math.exp(-rate_power * t)
            height = log_likelihood(rows, line, g, scale) + curve_log_density(curve, g - 1)
            height += normal_log_density(prior, state.beta, of_beta)
            height += shrinkage_log_density(prior.net, state.beta, of_beta, rate)
            height += size_log_density(prior.sizes, SCALE, scale) if with_scale else 0.0
            height += size_log_density(prior.sizes, RATE, 1 / rate) if with_rate else 0.0
            height += (K + p * with_beta + with_scale + with_rate) * t
            if attempt == 0:
                level = height - rng.standard_exponential()
            elif height > level:
                scalars[SCALE], scalars[RATE] = scale, rate
                for a in range(len(state.L)):
                    for b in range(len(state.L)):
                        state.L[a, b] *= g
                for a in range(p):
                    state.beta[a] *= of_beta
                for row in range(n):
                    state.eta[row] += (g - 1) * line.direction[row]
                break
            else:
                low, high = (t, high) if t < 0 else (low, t)
            t = low + (high - low) * rng.random()


@loop_step
def draw_shrunk_length(
    rows: RowArrays,
    prior: Coefficients,
    state: State,
    line: Chances,
    room: FloatArray,
    rng: np.random.Generator,
) -> None:
    """Stretch the penalised coefficients with a free 1 / rate. Near zero, each would hold the other in place."""
    beta, scalars, count = state.beta, state.scalars, 0
    shrunk, trial = room[: beta.size], room[beta.size : 2 * beta.size]
    for a in range(beta.size):
        is_penalized = prior.net[0, a] + prior.net[1, a] > 0
        shrunk[a], count = beta[a] if is_penalized else 0.0, count + is_penalized
    fixed_part(rows, shrunk, line.direction)
    for row in range(rows.y.size):
        line.base[row] = state.eta[row] + rows.offset[row] - line.direction[row]
    t, level, low = 0.0, 0.0, -_RATE_WIDTH * rng.random()
    high = low + _RATE_WIDTH
    for attempt in range(_MOST_SHRINKS):
        g = math.exp(t)
        for a in range(beta.size):
            trial[a] = g * shrunk[a] if shrunk[a] != 0 else beta[a]
        height = log_likelihood(rows, line, g, scalars[SCALE]) + normal_log_density(prior, trial, 1.0)
        height += shrinkage_log_density(prior.net, trial, 1.0, scalars[RATE] / g)
        height += size_log_density(prior.sizes, RATE, g / scalars[RATE]) + (count + 1) * t
        if attempt == 0:
            level = height - rng.standard_exponential()
        elif height > level:
            scalars[RATE] /= g
            for a in range(beta.size):
                beta[a] = trial[a]
            for row in range(rows.y.size):
                state.eta[row] = line.base[row] - rows.offset[row] + g * line.direction[row]
            break
        else:
            low, high = (t, high) if t < 0 else (low, t)
        t = low + (high - low) * rng.random()
