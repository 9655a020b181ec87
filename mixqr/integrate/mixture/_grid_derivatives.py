"""The derivatives of the trapezoid rule's log-likelihood.

They follow Louis (1982): the score is the mean of the complete-data score, and the curvature is the complete-data one
less that score's variance. With t a component's standardised residual, they are made of Hermite's polynomials in t
times the component's likelihood. For a censored row those products are integrated between its bounds.
"""

import math

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell, clipped
from mixqr.integrate.mixture._rows import RowValues
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, summing_kernel

# The channels of `_rows`; the log sds and the logits follow the shifts.
_ETA, _SD, _SPREAD, _SHIFT = range(4)
_BATCH = 128  # rows gathered before their curvatures are multiplied out
_at = np.uintp


@inlined
def _room(bounds: IntArray) -> int:
    """Whole vectors for any group's nodes. Their number is odd, lest the rows of an array collide in the cache."""
    most = 0
    for group in range(bounds.size - 1):
        most = max(most, bounds[group + 1] - bounds[group])
    return ((most + 7) // 8 | 1) * 8


@inlined
def _load(
    nodes: FloatArray, masses: FloatArray, first: int, count: int, u: FloatArray, mass: FloatArray
) -> np.uintp:
    """Copy a group's nodes, and fill up a vector with empty ones."""
    N = 1 if count == 1 else (count + 7) // 8 * 8
    for n in range(N):
        at = _at(first + min(n, count - 1))
        u[_at(n)], mass[_at(n)] = nodes[at], masses[at] if n < count else 0.0
    return _at(N)


@inlined
def _hermites(
    rows: RowValues,
    ends: FloatArray | None,
    row: int,
    z: float,
    u: FloatArray,
    N: np.uintp,
    h: FloatArray,
    inverse_total: FloatArray,
    curved: bool,
) -> None:
    """Into h (5, components, nodes): each likelihood times 1, He1, He2, and if `curved`, He3 and He4 + 2 He2."""
    for n in range(N):
        inverse_total[n] = rows.wild[row]
    for k in range(rows.shares.size):
        inverse, share = rows.inverse_sds[k, row], rows.tame * rows.shares[k]
        start, step = (rows.residuals[row] - rows.means[k, row]) * inverse, z * inverse
        if ends is not None and ends[0, row] < ends[1, row]:
            for order in range(5 if curved else 3):
                for n in range(N):
                    h[order, k, n] = 0.0
            for side in range(2):
                if abs(ends[side, row]) == np.inf:
                    continue
                edge, top = start + ends[side, row] * inverse, share * (1 - 2 * side)
                flip = -1.0 if ends[0, row] == -np.inf else 1.0
                for n in range(N):
                    t = clipped(edge - step * u[n])
                    height = bell(t)
                    f = top / ROOT_2PI * height
                    h[0, k, n] += flip * top * above(flip * t, height)
                    h[1, k, n] += f
                    h[2, k, n] += f * t
                    if curved:
                        h[3, k, n] += f * (t * t - 1)
                        h[4, k, n] += f * t * (t * t - 1)
        else:
            top = share * inverse / ROOT_2PI
            for n in range(N):
                t = clipped(start - step * u[n])
                f = top * bell(t)
                h[0, k, n], h[1, k, n], h[2, k, n] = f, f * t, f * (t * t - 1)
                if curved:
                    h[3, k, n], h[4, k, n] = f * t * (t * t - 3), f * (t * t * (t * t - 4) + 1)
        for n in range(N):
            inverse_total[n] += h[0, k, n]
    for n in range(N):
        inverse_total[n] = 1 / inverse_total[n]


@summing_kernel
def group_scores(
    rows: RowValues,
    ends: FloatArray | None,
    z: FloatArray,
    sd: float,
    covariates: FloatArray,
    channels: IntArray,
    columns: IntArray,
    starts: IntArray,
    bounds: IntArray,
    nodes: FloatArray,
    masses: FloatArray,
) -> FloatArray:
    """Each group's score, as (groups, k). Here `z` is without the `sd`."""
    K, scores = rows.shares.size, np.zeros((starts.size - 1, channels.size))
    room = _room(bounds)
    u, mass, share, s = np.empty(room), np.empty(room), np.empty(room), np.empty(_SHIFT + 3 * K)
    h = np.empty((3, K, room))
    for group in range(starts.size - 1):
        N = _load(nodes, masses, bounds[group], bounds[group + 1] - bounds[group], u, mass)
        for row in range(starts[group], starts[group + 1]):
            _hermites(rows, ends, row, sd * z[row], u, N, h, share, False)
            by_eta = by_sd = by_spread = tame = 0.0
            for k in range(K):
                m0 = m1 = m2 = u1 = 0.0
                for n in range(N):
                    w = mass[n] * share[n]
                    m0, m1, m2 = m0 + w * h[0, k, n], m1 + w * h[1, k, n], m2 + w * h[2, k, n]
                    u1 += w * h[1, k, n] * u[n]
                inverse = rows.inverse_sds[k, row]
                shift, log_sd = rows.sigma[row] * inverse * m1, rows.free[k, row] * m2
                s[_SHIFT + k], s[_SHIFT + K + k], s[_SHIFT + 2 * K + k] = shift, log_sd, m0
                by_eta, by_sd, tame = by_eta + inverse * m1, by_sd + inverse * u1, tame + m0
                by_spread += rows.shifts[k, row] * shift + log_sd
            for k in range(K):
                s[_SHIFT + 2 * K + k] -= rows.shares[k] * tame
            s[_ETA], s[_SD], s[_SPREAD] = by_eta, z[row] * by_sd, rows.slope[row] * by_spread
            for i in range(_at(channels.size)):
                scores[group, i] += rows.weights[row] * covariates[row, _at(columns[i])] * s[_at(channels[i])]
    return scores


@summing_kernel
def _add_curvatures(K: FloatArray, J: FloatArray, channels: IntArray, used: int, out: FloatArray) -> None:
    """out[i, j] += sum_r K[channels[i], channels[j], r] J[i, r] J[j, r], for j up to i."""
    for i in range(channels.size):
        for j in range(i + 1):
            a, b, total = max(channels[i], channels[j]), min(channels[i], channels[j]), 0.0
            for r in range(_at(used)):
                total += K[a, b, r] * J[i, r] * J[j, r]
            out[i, j] += total


@summing_kernel
def derivatives(
    rows: RowValues,
    ends: FloatArray | None,
    z: FloatArray,
    sd: float,
    covariates: FloatArray,
    channels: IntArray,
    columns: IntArray,
    starts: IntArray,
    group_weights: FloatArray,
    bounds: IntArray,
    nodes: FloatArray,
    masses: FloatArray,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each group's score (groups, k), its deviations (k, nodes), and the lower half of the complete-data curvature.

    A deviation is the complete-data score at a node less its mean, times the root of the node's mass and the group's
    weight. Here `z` is without the `sd`.
    """
    groups, size, K = starts.size - 1, channels.size, rows.shares.size
    C, LOG_SD, LOGIT = _SHIFT + 3 * K, _SHIFT + K, _SHIFT + 2 * K
    scores, deviations, curvature = (
        np.zeros((groups, size)),
        np.empty((size, nodes.size)),
        np.zeros((size, size)),
    )
    room = _room(bounds)
    u, mass, total, tame = np.empty(room), np.empty(room), np.empty(room), np.empty(room)
    h, s, S = np.empty((5, K, room)), np.empty((C, room)), np.empty((size, room))
    H, batch, J, used = np.empty((C, C)), np.empty((C, C, _BATCH + 4)), np.empty((size, _BATCH + 4)), 0
    for group in range(groups):
        count = bounds[group + 1] - bounds[group]
        N = _load(nodes, masses, bounds[group], count, u, mass)
        for i in range(size):
            for n in range(N):
                S[i, n] = 0.0
        for row in range(starts[group], starts[group + 1]):
            sigma, slope, zeta = rows.sigma[row], rows.slope[row], z[row]
            _hermites(rows, ends, row, sd * zeta, u, N, h, total, True)
            for n in range(N):
                tame[n] = 1 - rows.wild[row] * total[n]
                s[_ETA, n] = s[_SPREAD, n] = 0.0
            for k in range(K):
                by_mean, free, share = sigma * rows.inverse_sds[k, row], rows.free[k, row], rows.shares[k]
                for n in range(N):
                    s[LOGIT + k, n] = h[0, k, n] * total[n] - share * tame[n]
                for n in range(N):
                    s[_SHIFT + k, n] = by_mean * h[1, k, n] * total[n]
                    s[LOG_SD + k, n] = free * h[2, k, n] * total[n]
                shift, unit = rows.shifts[k, row], 1 / sigma
                for n in range(N):
                    s[_ETA, n] += unit * s[_SHIFT + k, n]
                    s[_SPREAD, n] += slope * (shift * s[_SHIFT + k, n] + s[LOG_SD + k, n])
            for n in range(N):
                s[_SD, n] = zeta * u[n] * s[_ETA, n]
            for i in range(_at(size)):
                factor, channel = rows.weights[row] * covariates[row, _at(columns[i])], _at(channels[i])
                for n in range(N):
                    S[i, n] += factor * s[channel, n]

            summed = _at(count) if N < 32 else N  # a sum of fewer terms is not vectorised
            _row_curvature(rows, row, zeta, u, mass, h, total, s, summed, H)
            weight = rows.weights[row] * group_weights[group]
            for a in range(C):
                for b in range(a + 1):
                    batch[a, b, used] = weight * H[a, b]
            for i in range(size):
                J[i, used] = covariates[row, columns[i]]
            used += 1
            if used == _BATCH or row == starts[groups] - 1:
                _add_curvatures(batch, J, channels, used, curvature)
                used = 0

        for n in range(count):
            total[n] = math.sqrt(mass[n] * group_weights[group])
        for i in range(size):
            mean, first = 0.0, _at(bounds[group])
            for n in range(N):
                mean += mass[n] * S[i, n]
            scores[group, i] = group_weights[group] * mean
            for n in range(_at(count)):
                deviations[i, first + n] = total[n] * (S[i, n] - mean)
    return scores, deviations, curvature


@inlined
def _row_curvature(
    rows: RowValues,
    row: int,
    z: float,
    u: FloatArray,
    mass: FloatArray,
    h: FloatArray,
    inverse_total: FloatArray,
    s: FloatArray,
    N: np.uintp,
    H: FloatArray,
) -> None:
    """The lower half of a row's mean curvature in the channels, `E[s s' - sum_k f_k'' / f]`, into H.

    s holds each channel's score, by node.
    """
    K = rows.shares.size
    C, LOG_SD, LOGIT, sigma = _SHIFT + 3 * K, _SHIFT + K, _SHIFT + 2 * K, rows.sigma[row]
    for a in range(_SHIFT, C):
        for b in range(_SHIFT, a + 1, 3):
            b1, b2 = min(b + 1, a), min(b + 2, a)
            h0 = h1 = h2 = 0.0
            for n in range(N):
                weighted = mass[n] * s[a, n]
                h0, h1, h2 = h0 + weighted * s[b, n], h1 + weighted * s[b1, n], h2 + weighted * s[b2, n]
            H[a, b2], H[a, b1], H[a, b] = h2, h1, h0
    for a in range(_SD, C):
        h0 = 0.0
        for n in range(N):
            h0 += mass[n] * s[a, n] * s[_SD, n]
        H[a, _SD] = h0
    by_spread = by_log_sd = 0.0
    for k in range(K):
        m0 = m1 = m2 = m3 = m4 = u1 = u2 = u3 = uu2 = 0.0  # moments of Hermite's polynomials in t, and with u
        for n in range(N):
            w = mass[n] * inverse_total[n]
            h1, h2, h3 = w * h[1, k, n], w * h[2, k, n], w * h[3, k, n]
            m0, m1, m2, m3, m4 = m0 + w * h[0, k, n], m1 + h1, m2 + h2, m3 + h3, m4 + w * h[4, k, n]
            u1, u2, u3, uu2 = u1 + u[n] * h1, u2 + u[n] * h2, u3 + u[n] * h3, uu2 + u[n] * u[n] * h2
        inverse, free = rows.inverse_sds[k, row], rows.free[k, row]
        by_mean, by_sd = sigma * inverse, z * inverse
        H[_SHIFT + k, _SHIFT + k] -= by_mean * by_mean * m2
        H[LOG_SD + k, _SHIFT + k] -= by_mean * free * m3
        H[LOG_SD + k, LOG_SD + k] -= free * (free * m4 + 2 * (1 - free) * m2)
        H[_SD, _SD] -= by_sd * by_sd * uu2
        H[_SHIFT + k, _SD] -= by_sd * by_mean * u2
        H[LOG_SD + k, _SD] -= by_sd * free * u3
        for i in range(K):
            share = rows.shares[i]
            lead = (i == k) - share
            H[LOGIT + i, _SD] -= lead * by_sd * u1
            H[LOGIT + i, _SHIFT + k] -= lead * by_mean * m1
            H[LOGIT + i, LOG_SD + k] -= lead * free * m2
            for j in range(i + 1):
                H[LOGIT + i, LOGIT + j] -= m0 * (
                    lead * ((j == k) - rows.shares[j]) - share * ((i == j) - rows.shares[j])
                )
        H[_ETA, _SHIFT + k] = by_mean * m1  # room for the mean score of the shift
        by_spread, by_log_sd = by_spread + rows.shifts[k, row] * by_mean * m1, by_log_sd + free * m2

    # eta moves every component's mean, and the spread moves the means and the sds.
    slope, unit = rows.slope[row], 1 / sigma
    for a in range(_SD, C):
        eta = spread = 0.0
        for k in range(K if a != _SPREAD else 0):
            shift, log_sd = (
                H[max(a, _SHIFT + k), min(a, _SHIFT + k)],
                H[max(a, LOG_SD + k), min(a, LOG_SD + k)],
            )
            eta, spread = eta + shift, spread + rows.shifts[k, row] * shift + log_sd
        H[a, _ETA], H[max(a, _SPREAD), min(a, _SPREAD)] = eta * unit, spread * slope
    H[_ETA, _ETA] = 0.0
    for k in range(K):
        shift = rows.shifts[k, row]
        H[_ETA, _ETA] += H[_SHIFT + k, _ETA] * unit
        H[_SPREAD, _ETA] += slope * (shift * H[_SHIFT + k, _ETA] + H[LOG_SD + k, _ETA])
        H[_SPREAD, _SPREAD] += slope * (shift * H[_SHIFT + k, _SPREAD] + H[LOG_SD + k, _SPREAD])
        H[_SHIFT + k, _SPREAD] -= slope * H[_ETA, _SHIFT + k]
    H[_SPREAD, _SPREAD] -= rows.bend[row] * (by_spread + by_log_sd) - slope * slope * by_log_sd
