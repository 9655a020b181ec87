"""The quantiles of many normal mixtures."""

import math

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell, clipped
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._jit import summing_kernel

_BLOCK, _MOST_STEPS = 128, 12
_LAST_STEP = 2e-3  # in the narrowest component's sds; the error that it leaves is about its cube


@summing_kernel
def mixture_quantiles(
    shares: FloatArray, means: FloatArray, sds: FloatArray, z: FloatArray, tails: FloatArray
) -> FloatArray:
    """Where `sum_k share_k Phi((x - mean_k) / sd_k) = Phi(z)`, for arrays (components, rows); `tails` is `Phi(-|z|)`.

    Halley's method on the nearer tail, a block of rows at a time. A row that it does not settle gets NaN.
    """
    size, n = means.shape
    out, inverses = np.empty(n), np.empty((size, _BLOCK))
    point, width, sharpest = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    excess, density, bend = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, n, _BLOCK):
        rows, score, tail = min(_BLOCK, n - first), z[first:], tails[first:]
        for j in range(rows):
            point[j], width[j], sharpest[j] = 0.0, 0.0, 0.0
        for k in range(size):
            share, mean, sd, inverse = shares[k, first:], means[k, first:], sds[k, first:], inverses[k]
            for j in range(rows):
                point[j] += share[j] * mean[j]
                inverse[j] = (1.0 if score[j] > 0 else -1.0) / sd[j]
                sharpest[j] = max(sharpest[j], abs(inverse[j]))
        for k in range(size):
            share, mean, sd = shares[k, first:], means[k, first:], sds[k, first:]
            for j in range(rows):
                width[j] += share[j] * (sd[j] ** 2 + (mean[j] - point[j]) ** 2)
        for j in range(rows):
            width[j] = math.sqrt(width[j])
            point[j] += score[j] * width[j]
        for _ in range(_MOST_STEPS):
            for j in range(rows):
                excess[j], density[j], bend[j] = -tail[j], 0.0, 0.0
            for k in range(size):
                share, mean, inverse = shares[k, first:], means[k, first:], inverses[k]
                for j in range(rows):
                    t = clipped((point[j] - mean[j]) * inverse[j])
                    height = bell(t)
                    part = share[j] * height * inverse[j] * (1 / ROOT_2PI)
                    excess[j] += share[j] * above(t, height)
                    density[j] += part
                    bend[j] += part * t * inverse[j]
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
            out[first + j] = point[j] if excess[j] <= _LAST_STEP else np.nan
    return out
