"""The latent variables given which the model is normal."""

import math

import numpy as np

from mixqr.numerics import loop_step
from mixqr_plugins.engines.smcmc._arrays import (
    RATE,
    SCALE,
    Coefficients,
    Columns,
    Mixture,
    Regression,
    RowArrays,
    State,
)


@loop_step
def draw_precision(size: float, reach: float, rng: np.random.Generator) -> float:
    """1 / w, where `exp(-reach |x|)` mixes N(0, w) and |x| = size: inverse Gaussian with mean `reach / size`.

    This is Michael, Schucany and Haas's method, rearranged so that it holds at size 0.
    """
    s, half = size * reach, rng.standard_normal() ** 2 / 2
    w = s + half + math.sqrt(half * (half + 2 * s))
    if rng.random() * (w + s) > w:
        w = s * s / w
    return reach * reach / max(w, 1e-12)


@loop_step
def _gamma(shape: float, rng: np.random.Generator) -> float:
    """Marsaglia and Tsang's method, which compiles in a fraction of the time of NumPy's."""
    d = shape + (2 / 3 if shape < 1 else -1 / 3)
    while True:
        z = rng.standard_normal()
        v = (1 + z / math.sqrt(9 * d)) ** 3
        if v > 0 and -rng.standard_exponential() < z * z / 2 + d * (1 - v + math.log(v)):
            return d * v * (math.exp(-rng.standard_exponential() / shape) if shape < 1 else 1.0)


@loop_step
def _error_above(bound: float, up: float, down: float, rng: np.random.Generator) -> float:
    """An error above `bound`, from the density that falls at the rates `up` and `down` away from zero."""
    if bound < 0:
        below = 1 - math.exp(down * bound)
        share = rng.random() * (below + down / up)
        if share < below:
            return math.log(1 - share) / down
    return max(bound, 0.0) + rng.standard_exponential() / up


@loop_step
def draw_row_mixing(rows: RowArrays, state: State, normal: Regression, rng: np.random.Generator) -> None:
    """Each row's latent response, if it has one, with w integrated out; and then its w."""
    inverse = 1 / state.scalars[SCALE]
    reach, skew = (rows.left + rows.right) / 2 * inverse, (rows.left - rows.right) / 2 * inverse
    for row in range(rows.y.size):
        eta, weight = state.eta[row] + rows.offset[row], rows.weights[row]
        if not rows.is_latent:
            error = rows.y[row] - eta
        elif rows.y[row] > 0:
            error = _error_above(-eta, rows.right * inverse, rows.left * inverse, rng)
        else:
            error = -_error_above(eta, rows.left * inverse, rows.right * inverse, rng)
        W = weight * rows.precision * inverse * inverse + draw_precision(abs(error), weight * reach, rng)
        normal.W[row], normal.target[row] = W, W * (state.eta[row] + error) - weight * skew


@loop_step
def draw_reach(law: Mixture, precision: float, rng: np.random.Generator) -> float:
    """A group's own nu, given its 1 / w, under a law of finite `shape`."""
    return math.sqrt(2 * _gamma(law.shape + 1, rng) / (2 * law.shape / law.reach**2 + 1 / precision))


@loop_step
def draw_effect_mixing(columns: Columns, law: Mixture, state: State, rng: np.random.Generator) -> None:
    """Each group's w. A gamma variable stands for its own rate, and another for `w^((1 - q) / 2)`."""
    for column in range(columns.low.size):
        if columns.low[column] < column:
            continue
        q = columns.high[column] - column
        for group in range(columns.groups[column]):
            at = columns.first[column] + group * columns.stride[column]
            rate, squares = law.reach**2 / 2, 0.0
            for a in range(q):
                squares += state.u[at + a] ** 2
            if law.shape < math.inf:
                rate = draw_reach(law, state.mixing[at], rng) ** 2 / 2
            if q > 1:
                rate += _gamma((q - 1) / 2, rng) * state.mixing[at]
            precision = law.precision + draw_precision(math.sqrt(squares), math.sqrt(2 * rate), rng)
            for a in range(q):
                state.mixing[at + a] = precision


@loop_step
def draw_coefficient_mixing(
    prior: Coefficients, state: State, normal: Regression, rng: np.random.Generator
) -> None:
    rate = state.scalars[RATE]
    for at in range(state.beta.size):
        l1, l2 = rate * prior.net[0, at], rate * prior.net[1, at]
        normal.ridge[at] = l2 + draw_precision(abs(state.beta[at]), l1, rng)
