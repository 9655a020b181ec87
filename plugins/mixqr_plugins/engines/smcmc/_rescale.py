"""Metropolis steps for a yes-or-no response, with the latent responses integrated out.

Such data say little of the sizes of beta and L, while the latent responses would pin them down.
"""

import math

import numpy as np

from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import RATE, Coefficients, CovariancePrior, Rows, Scratch, State
from mixqr_plugins.engines.smcmc._densities import (
    covariance_curve,
    curve_log_density,
    normal_log_density,
    shrinkage_log_density,
)


@loop_step
def _height(
    rows: Rows,
    curve: FloatArray,
    prior: Coefficients,
    state: State,
    fixed: FloatArray,
    of_beta: float,
    of_L: float,
) -> float:
    """The log posterior given u, once beta and L are multiplied by those factors. `fixed` is X beta."""
    value, product = normal_log_density(prior, state.beta, of_beta), 1.0
    value += shrinkage_log_density(prior.net, state.beta, of_beta, state.scalars[RATE])
    value += curve_log_density(curve, of_L - 1)
    inverse = 1 / (rows.right + rows.left)
    for row in range(rows.y.size):
        x = of_L * state.eta[row] + (of_beta - of_L) * fixed[row] + rows.offset[row]
        x, up, down = (x, rows.right, rows.left) if rows.y[row] > 0 else (-x, rows.left, rows.right)
        if x > 0:
            product *= 1 - up * inverse * math.exp(-down * x)
        else:
            value, product = value + up * x, product * down * inverse
        if product < 1e-200:
            value, product = value + math.log(product), 1.0
    return value + math.log(product)


@loop_step
def rescale(
    rows: Rows,
    covariance_prior: CovariancePrior,
    prior: Coefficients,
    state: State,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """Stretch beta and L together, and then L alone."""
    (p, n), fixed, room = rows.X.shape, scratch.by_row, scratch.curve
    curve = room[
        : covariance_curve(
            covariance_prior, 0, covariance_prior.column_bounds.size - 1, state.L, state.L, room
        )
    ]
    for row in range(n):
        fixed[row] = 0.0
    for a in range(p):
        for row in range(n):
            fixed[row] += state.beta[a] * rows.X[a, row]
    of_beta, of_L = 1.0, 1.0
    here = _height(rows, curve, prior, state, fixed, of_beta, of_L)
    for step in range(2 if len(covariance_prior.basis) else 1):
        t = min((4 + 2 * step) / math.sqrt(n), 1.0) * (0.5 + rng.random()) * (1 if rng.random() < 0.5 else -1)
        new_beta, new_L = of_beta * (1.0 if step else math.exp(t)), of_L * math.exp(t)
        there = _height(rows, curve, prior, state, fixed, new_beta, new_L)
        if (
            there - here + (len(covariance_prior.basis) + (0 if step else p)) * t
            > -rng.standard_exponential()
        ):
            here, of_beta, of_L = there, new_beta, new_L
    for a in range(len(state.L)):
        for b in range(len(state.L)):
            state.L[a, b] *= of_L
    for a in range(p):
        state.beta[a] *= of_beta
    for row in range(n):
        state.eta[row] = of_L * state.eta[row] + (of_beta - of_L) * fixed[row]
