"""The density of residuals at their quantile, which the curvature of a check loss depends on."""

from statistics import NormalDist

import numpy as np

from mixqr.numerics._arrays import BoolArray, FloatArray

_NORMAL = NormalDist()


def hall_sheather(n: int, tau: float) -> float:
    """Half the width, in probability, of the window around `tau` that suits 95 % intervals."""
    z = _NORMAL.inv_cdf(tau)
    return (_NORMAL.inv_cdf(0.975) ** 2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / n) ** (1 / 3)


def on_the_plane(residuals: FloatArray) -> BoolArray:
    """The residuals that are zero but for the solver's rounding."""
    size = np.abs(residuals)
    return size <= 1e-7 * max(np.quantile(size, 0.75), 1e-3 * size.mean())


def bandwidth(residuals: FloatArray, weights: FloatArray, tau: float) -> float:
    """The sd of a kernel as wide as Hall and Sheather's window.

    The window is filled with residuals that are not zero, so that neither the rows that a fit
    passes through nor ties can close it. Zero if every residual is zero.
    """
    off = ~on_the_plane(residuals)
    if not off.any():
        return 0.0
    share = min(2 * hall_sheather(residuals.size, tau), 0.8)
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
    total = heights.sum()
    return heights * (max(total - fitted, total / 2) / total / (width * np.sqrt(2 * np.pi)))
