"""What a row whose error is a normal mixture does to a normal cavity of its eta. All of it is in closed form."""

import math

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, bell, between, clipped
from mixqr.integrate.mixture._rows import RowValues
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import kernel, summing_kernel


@kernel
def copy_cavities(
    mean: FloatArray, variance: FloatArray, score: FloatArray, precision: FloatArray, weights: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The mean and variance of eta without one copy of the row, where a row is as many copies as its weight.

    A row that weighs less than one copy gives up only as much as the posterior can spare.
    """
    mu, v = np.empty(mean.size), np.empty(mean.size)
    for j in range(mean.size):
        held = precision[j] * max(variance[j], 0.0)
        share = min(1 / weights[j], max(1.0, 0.9 / (held + 1e-300)))
        v[j] = max(variance[j], 0.0) / max(1 - share * held, 1e-14)
        mu[j] = mean[j] - v[j] * score[j] * share
    return mu, v


@kernel
def tilt(
    rows: RowValues, ends: FloatArray | None, gaps: FloatArray, v: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For residuals `gaps` from a cavity's mean: (Z, its score, its curvature), and the components' parts.

    Those are (3, components, rows): each one's responsibility, its score, and its curvature, which for an observed
    row is its precision with v added. `ends` are the rows' bounds, as distances from their responses.
    """
    size, n = rows.means.shape
    totals, parts = np.zeros((3, n)), np.empty((3, size, n))
    for k in range(size):
        top = rows.tame * rows.shares[k] / ROOT_2PI
        for j in range(n):
            inverse = rows.inverse_sds[k, j]
            precision = inverse * inverse / (1 + v[j] * inverse * inverse)
            root = math.sqrt(precision)
            t = clipped((gaps[j] - rows.means[k, j]) * root)
            parts[0, k, j], parts[1, k, j], parts[2, k, j] = top * root * bell(t), t * root, precision
        for j in range(n):
            if ends is not None and ends[0, j] < ends[1, j]:
                precision, gap = parts[2, k, j], gaps[j] - rows.means[k, j]
                root = math.sqrt(precision)
                chance, first, second = between((gap + ends[0, j]) * root, (gap + ends[1, j]) * root)
                if not chance > 1e-25:
                    chance, first, second = 1e-25, 0.0, 0.0
                parts[0, k, j], parts[1, k, j] = top * ROOT_2PI * chance, root * first / chance
                parts[2, k, j] = precision * ((first / chance) ** 2 - second / chance)
            totals[0, j] += parts[0, k, j]
    for j in range(n):
        totals[0, j] += rows.wild[j]
    for k in range(size):
        for j in range(n):
            share, score = parts[0, k, j] / totals[0, j], parts[1, k, j]
            parts[0, k, j] = share
            totals[1, j] += share * score
            totals[2, j] += share * (parts[2, k, j] - score * score)
    for j in range(n):
        totals[2, j] += totals[1, j] * totals[1, j]
    return totals, parts


@kernel
def channel_scores(rows: RowValues, score: FloatArray, parts: FloatArray) -> FloatArray:
    """Each row's weighted score in each channel, as (channels, rows). That of the effects' sd is left at zero."""
    size, n = rows.means.shape
    out, tame = np.zeros((3 + 3 * size, n)), np.zeros(n)
    for k in range(size):
        for j in range(n):
            share, pull = rows.weights[j] * parts[0, k, j], parts[1, k, j]
            by_shift = share * pull * rows.sigma[j]
            by_log_sd = share * (pull * pull - parts[2, k, j]) * rows.free[k, j] / rows.inverse_sds[k, j] ** 2
            out[3 + k, j], out[3 + size + k, j] = by_shift, by_log_sd
            out[2, j] += rows.slope[j] * (rows.shifts[k, j] * by_shift + by_log_sd)
            tame[j] += share
    for k in range(size):
        for j in range(n):
            out[3 + 2 * size + k, j] = rows.weights[j] * parts[0, k, j] - rows.shares[k] * tame[j]
    for j in range(n):
        out[0, j] = rows.weights[j] * score[j]
    return out


@summing_kernel
def cluster_scores(
    starts: IntArray, by_channel: FloatArray, covariates: FloatArray, channels: IntArray, columns: IntArray
) -> FloatArray:
    """Each cluster's score in the entries of theta that move those channels by those covariates."""
    out = np.zeros((starts.size - 1, channels.size))
    for cluster in range(starts.size - 1):
        for row in range(np.uintp(starts[cluster]), np.uintp(starts[cluster + 1])):
            for i in range(channels.size):
                out[cluster, i] += (
                    by_channel[np.uintp(channels[i]), row] * covariates[row, np.uintp(columns[i])]
                )
    return out
