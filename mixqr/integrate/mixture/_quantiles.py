"""The distribution function and the quantiles of many sums of two normal mixtures, an error's and a predictor's.

Row j's response is `stretch_hj error + eta`, and its component (k, h) has the share `share_kj share_hj`, the mean
`stretch_hj mean_kj + mean_hj` and the variance `stretch_hj^2 variance_kj + variance_hj`. `errors` holds the shares,
the means and the variances, (3, K, rows); `etas` holds those and the stretches, (4, H, rows).
"""

import math

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell, clipped
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._jit import inlined, summing_kernel

_BLOCK, _MOST_STEPS = 64, 12
_LAST_STEP = 5e-3  # in the narrowest component's sds; the error that it leaves is about its cube


@inlined
def _fill(errors: FloatArray, etas: FloatArray, first: int, rows: int, block: FloatArray) -> None:
    """The components' shares, means and inverse sds, for the rows from `first` on."""
    for k in range(errors.shape[1]):
        share, mean, variance = errors[0, k, first:], errors[1, k, first:], errors[2, k, first:]
        for h in range(etas.shape[1]):
            weight, centre, added = etas[0, h, first:], etas[1, h, first:], etas[2, h, first:]
            stretch, at = etas[3, h, first:], k * etas.shape[1] + h
            shares, means, inverses = block[0, at], block[1, at], block[2, at]
            for j in range(rows):
                shares[j] = share[j] * weight[j]
            for j in range(rows):
                means[j] = mean[j] * stretch[j] + centre[j]
            for j in range(rows):
                inverses[j] = 1 / math.sqrt(variance[j] * stretch[j] ** 2 + added[j])


@summing_kernel
def mixture_tails(errors: FloatArray, etas: FloatArray, values: FloatArray) -> FloatArray:
    """Each row's chances of lying below its value and above it, (2, rows), to nine digits unless they are tiny."""
    size, n = errors.shape[1] * etas.shape[1], values.size
    out, block = np.zeros((2, n)), np.empty((3, size, _BLOCK))
    for first in range(0, n, _BLOCK):
        rows, point = min(_BLOCK, n - first), values[first:]
        lower, upper = out[0, first:], out[1, first:]
        _fill(errors, etas, first, rows, block)
        for k in range(size):
            share, mean, inverse = block[0, k], block[1, k], block[2, k]
            for j in range(rows):
                t = clipped((point[j] - mean[j]) * inverse[j])
                tail = above(abs(t) + 1e-30, bell(t))
                lower[j] += share[j] * (1 - tail if t > 0 else tail)
                upper[j] += share[j] * (tail if t > 0 else 1 - tail)
    return out


@summing_kernel
def mixture_quantiles(errors: FloatArray, etas: FloatArray, z: FloatArray, tails: FloatArray) -> FloatArray:
    """Where each row's distribution function is `Phi(z)`, for z (levels, rows); `tails` is `Phi(-|z|)`.

    Halley's method on the nearer tail, a block of rows at a time. A row where it does not converge gets NaN.
    """
    size, n = errors.shape[1] * etas.shape[1], z.shape[1]
    out, block = np.empty(z.shape), np.empty((3, size, _BLOCK))
    centre, width, sharpest = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    point, sign = np.empty(_BLOCK), np.empty(_BLOCK)
    excess, density, bend = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, n, _BLOCK):
        rows = min(_BLOCK, n - first)
        _fill(errors, etas, first, rows, block)
        _moments(block, rows, centre, width, sharpest)
        for level in range(len(z)):
            score, tail = z[level, first:], tails[level, first:]
            for j in range(rows):
                point[j] = centre[j] + score[j] * width[j]
                sign[j] = 1.0 if score[j] > 0 else -1.0
            for _ in range(_MOST_STEPS):
                for j in range(rows):
                    excess[j], density[j], bend[j] = -tail[j], 0.0, 0.0
                for k in range(size):
                    share, mean, inverse = block[0, k], block[1, k], block[2, k]
                    for j in range(rows):
                        slope = sign[j] * inverse[j]
                        t = clipped((point[j] - mean[j]) * slope)
                        height = bell(t)
                        part = share[j] * height * slope * (1 / ROOT_2PI)
                        excess[j] += share[j] * above(t, height)
                        density[j] += part
                        bend[j] += part * t * slope
                moving = 0
                for j in range(rows):
                    inverse_density = 1 / density[j]
                    step = excess[j] * inverse_density
                    excess[j] = abs(step) * sharpest[j]
                    step /= min(max(1 - step * bend[j] * inverse_density / 2, 0.5), 4.0)
                    point[j] += min(max(step, -width[j]), width[j])
                    moving += excess[j] > _LAST_STEP
                if not moving:
                    break
            for j in range(rows):
                out[level, first + j] = point[j] if excess[j] <= _LAST_STEP else np.nan
    return out


@inlined
def _moments(
    block: FloatArray, rows: int, centre: FloatArray, width: FloatArray, sharpest: FloatArray
) -> None:
    """Each row's mean and sd, and the inverse sd of its narrowest component."""
    for j in range(rows):
        centre[j], width[j], sharpest[j] = 0.0, 0.0, 0.0
    for k in range(block.shape[1]):
        share, mean, inverse = block[0, k], block[1, k], block[2, k]
        for j in range(rows):
            centre[j] += share[j] * mean[j]
            sharpest[j] = max(sharpest[j], inverse[j])
    for k in range(block.shape[1]):
        share, mean, inverse = block[0, k], block[1, k], block[2, k]
        for j in range(rows):
            width[j] += share[j] * (1 / inverse[j] ** 2 + (mean[j] - centre[j]) ** 2)
    for j in range(rows):
        width[j] = math.sqrt(width[j])
