"""Quantile regression as a linear program, by the Frisch-Newton interior point method.

The method and its preprocessing for many rows are those of Portnoy and Koenker (1997). Where the
minimum is not unique it ends in the middle of the optimal face, which no row order or start changes.
"""

from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._tolerances import TOLERANCES

_PREPROCESS_FROM = 20_000
_TO_BOUNDARY = 0.9995


@dataclass(frozen=True)
class QuantileSolution:
    """The coefficients, and the weighted check loss at them."""

    beta: FloatArray
    loss: float
    converged: bool
    iterations: int


def check_loss(residuals: FloatArray, tau: float) -> FloatArray:
    """rho(r) = r (tau - [r < 0])."""
    return residuals * (tau - (residuals < 0))


def solve_quantile_lp(
    X: FloatArray,
    y: FloatArray,
    weights: FloatArray,
    tau: float,
    *,
    max_iter: int = 200,
    tol: float = TOLERANCES.without_effects,
) -> QuantileSolution:
    """Minimise `sum(weights * rho(y - X beta))` to a relative duality gap of `tol`. X has full rank."""
    X, y = X * weights[:, None], y * weights
    beta, converged, iterations = _solve(X, y, tau, max_iter, tol) if X.shape[1] else (np.zeros(0), True, 0)
    return QuantileSolution(beta, float(check_loss(y - X @ beta, tau).sum()), converged, iterations)


def loss_bound(X: FloatArray, y: FloatArray, weights: FloatArray, tau: float) -> float:
    """A quick lower bound on the least loss, which is close if X explains little of y but its level.

    Any slopes from `tau - 1` to `tau` that are orthogonal to X give one. These are y's own, projected and shrunk.
    With many columns the projection throws some far out, so ADMM first brings them near the program's own.
    """
    slopes, weighted = tau - (y < np.partition(y, rank := int(tau * y.size))[rank]), X.T * weights
    if X.size:
        inverse = _solver(weighted @ X)

        def projected(values: FloatArray) -> FloatArray:
            return values - X @ (inverse @ (weighted @ values))

        if X.shape[1] > 30:
            pull, excess = projected(y), np.zeros(y.size)
            pull /= np.abs(pull).mean() or 1.0
            for _ in range(40):
                excess += projected(slopes - excess) + pull
                excess -= (slopes := np.clip(excess, tau - 1, tau))
        slopes = projected(slopes)
    return float((weights * slopes) @ y / max(slopes.max() / tau, slopes.min() / (tau - 1), 1))


def _solve(
    X: FloatArray, y: FloatArray, tau: float, max_iter: int, tol: float
) -> tuple[FloatArray, bool, int]:
    """With many rows, merge those that a pilot fit puts clearly above or below the plane into one each."""
    n, p = X.shape
    size = int(np.sqrt(p) * n ** (2 / 3))
    if n < max(_PREPROCESS_FROM, 6 * size):
        return _interior_point(X, y, tau, max_iter, tol)

    sample = np.random.default_rng(0).choice(n, size, replace=False)
    pilot, _, _ = _interior_point(X[sample], y[sample], tau, 100, 1e-4)
    gram = X[sample].T @ X[sample] + X.T @ X / n  # the second term covers levels that the sample missed
    reach = np.sqrt(np.einsum("ij,ij->i", X @ np.linalg.inv(gram), X))
    distance = (y - X @ pilot) / np.maximum(reach, 1e-12 * reach.max())
    low, high = np.quantile(distance, np.clip([tau - size / n, tau + size / n], 0, 1))
    side = np.where(distance < low, -1, np.where(distance > high, 1, 0))
    for _ in range(5):
        merged = np.stack([side < 0, side > 0]).astype(float)
        near = side == 0
        beta, converged, iterations = _interior_point(
            np.vstack([X[near], merged @ X]), np.r_[y[near], merged @ y], tau, max_iter, tol
        )
        wrong = side * (y - X @ beta) < 0
        if not wrong.any():
            return beta, converged, iterations
        side[wrong] = 0
    return _interior_point(X, y, tau, max_iter, tol)


def _interior_point(
    X: FloatArray, y: FloatArray, tau: float, max_iter: int, tol: float
) -> tuple[FloatArray, bool, int]:
    """Mehrotra's predictor-corrector steps on the dual, max y'a with X'a = (1 - tau) X'1 and 0 <= a <= 1.

    `s` is 1 - a, and the residual is `above - below`; at the optimum `a below = s above = 0`.
    """
    n = y.size
    beta = _solver(X.T @ X) @ (X.T @ y)
    residuals = y - X @ beta
    spread = np.abs(residuals).mean()
    rounding = 1e-16 * np.abs(y).sum()
    if n * spread <= 10 * rounding:
        return beta, True, 0
    a, s = np.full(n, 1 - tau), np.full(n, tau)
    target = X.T @ a
    above, below = np.maximum(residuals, 0) + spread / 4, np.maximum(-residuals, 0) + spread / 4
    for iteration in range(max_iter + 1):
        gap = a @ below + s @ above
        # The median, so that one outlier cannot make a rough answer look close.
        if gap <= tol * n * spread and gap <= max(
            tol * n * min(tau, 1 - tau) * np.median(above + below), 1e-3 * rounding
        ):
            return beta, True, iteration
        if iteration == max_iter:
            break
        q = 1 / (below / a + above / s)
        inverse = _solver((X * q[:, None]).T @ X)
        infeasible = X.T @ a - target
        pull_a, pull_s = -below, -above
        for correcting in (False, True):
            right = residuals - (above - below) + pull_a - pull_s
            d_beta = inverse @ (X.T @ (q * right) + infeasible)
            d_a = q * (right - X @ d_beta)
            d_below, d_above = pull_a - below / a * d_a, pull_s + above / s * d_a
            primal = _step_length(-(d_a / a).min(), (d_a / s).max())
            dual = _step_length(-(d_below / below).min(), -(d_above / above).min())
            if not correcting:
                reached = (a + primal * d_a) @ (below + dual * d_below)
                reached += (s - primal * d_a) @ (above + dual * d_above)
                mu = gap * (reached / gap) ** 3 / (2 * n)
                pull_a, pull_s = (mu - d_a * d_below) / a - below, (mu + d_a * d_above) / s - above
        a, s = a + primal * d_a, s - primal * d_a
        beta, below, above = beta + dual * d_beta, below + dual * d_below, above + dual * d_above
        residuals = y - X @ beta
    return beta, False, max_iter


def _step_length(*shrinkages: float) -> float:
    return _TO_BOUNDARY / max(*shrinkages, _TO_BOUNDARY)


def _solver(gram: FloatArray) -> FloatArray:
    """An inverse that stands still in directions lost to rounding, as happens along a flat optimum."""
    size = np.sqrt(np.maximum(np.diag(gram), 1e-300))
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    kept = values > 1e-14 * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
    return root @ root.T
