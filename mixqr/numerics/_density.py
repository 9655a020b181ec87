"""The density of residuals at their quantile, which the curvature of a check loss depends on."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.special import expit

from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._columns import symmetric_product

_NORMAL = NormalDist()
_FEW, _ENOUGH = 4, 8  # rows in the kernel's window that inform a row's own fitted value
_MANY_COLUMNS = 10
_RIDGE = (
    9.0  # the variance of a row's relative size, 0.75^2, over the prior's for a column's effect on it, 0.25^2
)
_MOST_STEPS = 8


def hall_sheather(n: float, tau: float) -> float:
    """Half the width, in probability, of the window around `tau` that suits 95 % intervals."""
    z = _NORMAL.inv_cdf(tau)
    return (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)


def on_the_plane(residuals: FloatArray) -> BoolArray:
    """The residuals that are zero but for the solver's rounding."""
    size = np.abs(residuals)
    return size <= 1e-7 * max(np.quantile(size, 0.75), 1e-3 * size.mean())


def window_share(weights: FloatArray, tau: float) -> float:
    """The share of the rows in Hall and Sheather's window. Weights that add up to more than their number count rows."""
    return min(2 * hall_sheather(max(weights.sum(), weights.size), tau), 0.8)


def bandwidth(residuals: FloatArray, weights: FloatArray, tau: float) -> float:
    """The sd of a kernel as wide as Hall and Sheather's window.

    The window is filled with residuals that are not zero, so that neither the rows that a fit
    passes through nor ties can close it. Zero if every residual is zero.
    """
    off = ~on_the_plane(residuals)
    if not off.any():
        return 0.0
    share = window_share(weights, tau)
    size, weights = np.abs(residuals[off]), weights[off]
    if np.ptp(weights) == 0:
        return float(np.quantile(size, share, method="inverted_cdf") / np.sqrt(3))
    return float(np.quantile(size, share, weights=weights, method="inverted_cdf") / np.sqrt(3))


def kernel_density(residuals: FloatArray, weights: FloatArray, tau: float, fitted: int) -> FloatArray:
    """Each row's part in a normal kernel estimate of the density at zero (Powell's estimator).

    A fit of `fitted` coefficients passes through as many rows; the excess that they add is taken out.
    """
    width = bandwidth(residuals, weights, tau)
    if width == 0:
        return np.full(residuals.size, 1 / np.finfo(float).eps)
    heights = np.exp(-0.5 * (residuals / width) ** 2)
    total = heights @ weights / min(weights.mean(), 1)
    return heights * (max(total - fitted, total / 2) / total / (width * np.sqrt(2 * np.pi)))


class Densities(NamedTuple):
    """Each row's density at its quantile, and the variance of a row's score as a multiple of `tau (1 - tau)`."""

    by_row: FloatArray
    variance: float = 1.0


def steady_densities(
    X: FloatArray,
    residuals: FloatArray,
    slopes: FloatArray,
    weights: FloatArray,
    tau: float,
    X_map: FloatArray,
) -> Densities:
    """Powell's estimate, giving way to a pooled one in rows whose fitted value rests on few others.

    The kernel's window holds a row or none of a rare level, so there its estimate is far too large or zero. The pooled
    density is shared out by a regression of the residuals' sizes. X is about orthonormal, `X_map` leads from its
    coefficients to the caller's, and `slopes` are the rows' scores.
    """
    n, p = max(weights.sum(), len(X)), X.shape[1]
    own = kernel_density(residuals, weights, tau, min(p, int(on_the_plane(residuals).sum())))
    sizes = np.einsum("ip,ip->i", X, X)
    leverages = sizes * (p / max(sizes @ weights, 1e-300)) * min(weights.mean(), 1)

    def pooling_at(leverages: FloatArray) -> FloatArray:
        in_window = window_share(weights, tau) / np.maximum(leverages, 1e-300)
        return np.clip((_ENOUGH - in_window) / (_ENOUGH - _FEW), 0, 1)

    pooling = pooling_at(leverages)
    if not pooling.any() or n <= p or (width := bandwidth(residuals, weights, tau)) == 0:
        return Densities(own)
    columns = X @ np.linalg.inv(X_map)
    density, variance = np.average(own, weights=weights), 1.0
    if p >= _MANY_COLUMNS and pooling @ leverages >= _MANY_COLUMNS / 2 / weights.mean():
        share = np.average(pooling, weights=weights)
        density += share * (_profiled_density(X, residuals, weights, tau, width) / (n - p) - density)
        variance += share * (weights @ slopes**2 / (n - p) / (tau * (1 - tau)) - 1)
        pooling = np.maximum(pooling, share)
    else:  # far along a covariate, the kernel knows more of the density than a regression does
        pooling = np.minimum(pooling, pooling_at(_leverages_of_levels(columns, weights)))
    if not pooling.any():
        return Densities(own)
    relative = 1 / _relative_scales(X, residuals, weights, _column_units(columns, weights)[:, None] * X_map)
    pooled = density * relative / np.average(relative, weights=weights)
    return Densities(own + pooling * (pooled - own), variance)


def _profiled_density(
    X: FloatArray, residuals: FloatArray, weights: FloatArray, tau: float, width: float
) -> float:
    """The curvature that a further, random column would have once X is profiled out.

    That is `sum w_i k_i (1 - h_i)`, where k is a logistic kernel and h its leverages, at the minimum of the loss that
    the kernel smooths. The rows that the fit passes through then count for nothing.
    """
    scale = width * np.sqrt(3) / np.pi
    r = residuals / scale

    def loss(r: FloatArray) -> float:
        return float(weights @ (tau * r + np.logaddexp(0, -r)))

    for left in range(_MOST_STEPS, -1, -1):
        below = expit(-r)
        heights = weights * (below * (1 - below) + 1e-6)
        factor = cho_factor(symmetric_product(X, X * heights[:, None]), check_finite=False)
        score = (weights * (tau - below)) @ X
        step = cho_solve(factor, score, check_finite=False)
        if not left or step @ score < 0.01 * len(step):
            break
        move = X @ step
        r = min((r - move * length for length in 0.5 ** np.arange(12)), key=loss)
    roots = solve_triangular(factor[0], X.T, trans="T", check_finite=False)
    return float(
        heights @ (1 - heights / np.maximum(weights, 1) * np.einsum("pi,pi->i", roots, roots)) / scale
    )


def _leverages_of_levels(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """Of one copy of each row, in the columns that have two values at most."""
    low, high = columns.min(axis=0), columns.max(axis=0)
    inside = np.minimum(columns - low, high - columns).max(axis=0)
    dummies = columns[:, inside <= 1e-8 * np.maximum(-low, high)]
    basis = np.linalg.qr(dummies * np.sqrt(weights)[:, None]).Q
    return np.einsum("ip,ip->i", basis, basis) / np.maximum(weights, 1)


def _column_units(columns: FloatArray, weights: FloatArray) -> FloatArray:
    """About 1 for a dummy, however rare it is, and about twice the standard deviation of a normal column."""
    squares = (columns - np.average(columns, axis=0, weights=weights)) ** 2
    return np.sqrt(np.einsum("i,ip,ip->p", weights, squares, squares) / np.maximum(weights @ squares, 1e-300))


def _relative_scales(
    X: FloatArray, residuals: FloatArray, weights: FloatArray, prior: FloatArray
) -> FloatArray:
    """By a ridge on the caller's coefficients, `prior @ effects`. It shrinks a rare level's and not a common one's."""
    gram = symmetric_product(X, X * weights[:, None])
    centred = np.abs(residuals - X @ np.linalg.solve(gram, (weights * residuals) @ X))
    sizes = np.minimum(centred / max(np.average(centred, weights=weights), 1e-300), 3)
    sizes /= max(np.average(sizes, weights=weights), 1e-300)
    effects = np.linalg.solve(gram + _RIDGE * prior.T @ prior, (weights * (sizes - 1)) @ X)
    return np.clip(1 + X @ effects, 0.3, 3)
