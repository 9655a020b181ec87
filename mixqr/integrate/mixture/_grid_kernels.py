"""The trapezoid rule over one scalar effect `b = sd u`, for rows whose errors are a normal mixture.

Each group gets evenly spaced nodes, closer than the narrowest peak that its rows could make. The rule's error then
falls exponentially, however many peaks there are. Derivatives follow Louis (1982): the score is the mean of the
complete-data score, and the curvature is the complete-data one minus that score's variance.
"""

import math

import numpy as np

from mixqr.integrate.mixture._rows import RowValues
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, summing_kernel

MOST_NODES = 256
_ROOT_2PI = math.sqrt(2 * math.pi)
# The channels of `_rows`; the log sds and the logits follow the shifts.
_ETA, _SD, _SPREAD, _SHIFT = range(4)
_BATCH = 128  # rows gathered before their curvatures are multiplied out
_PER_UNIT, _MIDDLE = 160, 2000  # a law's table is even in asinh(4 u)
_at = np.uintp


def table_points() -> FloatArray:
    """Where the kernels want a law's log density."""
    return np.sinh(np.arange(-_MIDDLE, _MIDDLE + 1) / _PER_UNIT) / 4


@inlined
def _law(table: FloatArray, u: float) -> float:
    """An empty table is the normal law."""
    if table.size == 0:
        return -0.5 * u * u - math.log(_ROOT_2PI)
    place = _MIDDLE + _PER_UNIT * math.asinh(4 * u)
    low = min(max(int(place), 0), 2 * _MIDDLE - 1)
    return table[low] + (table[low + 1] - table[low]) * (place - low)


@inlined
def _bell(t: float) -> float:
    """exp(-t^2 / 2), or 4e-31 if that is more. Unlike the library's exp, it lets a loop vectorise."""
    x, total = max(t * t * (-0.5 / 64), -70 / 64), 1 / 362880
    for factorial in (40320, 5040, 720, 120, 24, 6, 2, 1, 1):
        total = total * x + 1 / factorial
    for _ in range(6):
        total *= total
    return total


@summing_kernel
def _outlook(
    rows: RowValues, z: FloatArray, first: int, last: int, knots: FloatArray
) -> tuple[float, float, float]:
    """Roughly, the mean and sd of a group's u under a normal law; and a bound on its rows' curvature in u.

    `z` includes the effects' sd. Rows count by their distance from the median one, so that a wild one cannot lead.
    """
    count, typical, narrowest, squares = 0, 0.0, 0.0, 0.0
    for row in range(first, last):
        residual, precision, most = rows.residuals[row], 0.0, 0.0
        for k in range(rows.shares.size):
            residual -= rows.shares[k] * rows.means[k, row]
            precision += rows.shares[k] * rows.inverse_sds[k, row] ** 2
            most = max(most, rows.inverse_sds[k, row] ** 2)
        reach = rows.weights[row] * z[row] * z[row]
        typical, narrowest, squares = (
            typical + reach * precision,
            narrowest + reach * most,
            squares + (reach * most) ** 2,
        )
        knots[1, row - first], knots[2, row - first] = residual, precision
        if abs(z[row]) > 1e-100:
            knots[0, count], count = residual / z[row], count + 1
    if count == 0:
        return 0.0, 1.0, 0.0
    ordered = knots[0, :count]
    if count > 24:
        ordered.sort()
    for end in range(1, count if count <= 24 else 0):
        knot, at = ordered[end], end
        while at > 0 and ordered[at - 1] > knot:
            ordered[at], at = ordered[at - 1], at - 1
        ordered[at] = knot
    low, high = ordered[(count - 1) // 2], ordered[count // 2]
    median, pull = low if abs(low) < abs(high) else high, 0.0
    for row in range(first, last):
        precision = knots[2, row - first]
        limit = 3 / math.sqrt(precision)
        residual = min(max(knots[1, row - first] - z[row] * median, -limit), limit) + z[row] * median
        pull += rows.weights[row] * z[row] * precision * residual
    bound = min(narrowest, typical + 4 * math.sqrt(squares))
    return pull / (1 + typical), 1 / math.sqrt(1 + 0.6 * typical), bound


@summing_kernel
def _heights(
    rows: RowValues, z: FloatArray, first: int, last: int, law: FloatArray, room: FloatArray, size: int
) -> None:
    """The log of the integrand at the nodes `room[0]`, into `room[1]`."""
    for n in range(_at(size)):
        room[1, n], room[2, n] = _law(law, room[0, n]), 1.0
    for row in range(first, last):
        for n in range(_at(size)):
            room[3, n] = rows.wild[row]
        for k in range(rows.shares.size):
            inverse = rows.inverse_sds[k, row]
            start, step = (rows.residuals[row] - rows.means[k, row]) * inverse, z[row] * inverse
            top = rows.tame * rows.shares[k] * inverse / _ROOT_2PI
            for n in range(_at(size)):
                room[3, n] += top * _bell(start - step * room[0, n])
        if rows.weights[row] == 1:  # a logarithm costs more than all the rest, so it waits for a product
            for n in range(_at(size)):
                room[2, n] *= room[3, n]
        else:
            for n in range(_at(size)):
                room[1, n] += rows.weights[row] * math.log(room[3, n])
        if (row - first) % 16 == 15 or row == last - 1:
            for n in range(_at(size)):
                room[1, n], room[2, n] = room[1, n] + math.log(room[2, n]), 1.0


@summing_kernel
def posteriors(
    rows: RowValues, z: FloatArray, starts: IntArray, law: FloatArray, kink: float
) -> tuple[FloatArray, IntArray, FloatArray, FloatArray]:
    """Each group's log-likelihood and `bounds`; and the nodes u and their posterior masses, group after group.

    Group i has the rows `starts[i]:starts[i + 1]` and the nodes `bounds[i]:bounds[i + 1]`. `z` includes the effects'
    sd. Nodes are whole multiples of their spacing, so one lies on the law's `kink`, which is corrected for.
    """
    groups, largest = starts.size - 1, 0
    for group in range(groups):
        largest = max(largest, starts[group + 1] - starts[group])
    values, bounds = np.empty(groups), np.zeros(groups + 1, np.intp)
    found, room, knots = (
        np.empty((2, 24 * groups + MOST_NODES)),
        np.empty((4, MOST_NODES)),
        np.empty((3, largest)),
    )
    for group in range(groups):
        first, last = starts[group], starts[group + 1]
        centre, sd, bound = _outlook(rows, z, first, last, knots)
        # Where the rows pin the effect down, the curvature is a small difference, and needs a finer, longer rule.
        extra = math.log(max(bound / 30, 1.0))
        wanted = 2 * math.pi / math.sqrt(2 * (11.5 + extra) * (1 + bound))
        wanted = wanted if law.size == 0 else min(wanted, 0.25)
        if not abs(centre) < 1e12 * wanted:
            centre = 0.0
        reach, depth = sd * math.sqrt(2 * (12.5 + extra)), 12 + extra
        below = above = reach
        has_jumped = False
        for _ in range(40):
            spacing = min(max(wanted, (below + above) / (MOST_NODES - 2)), 3 * wanted)
            size = min(int((below + above) / spacing + 9) // 8 * 8, MOST_NODES) - 1
            lowest = np.rint(centre / spacing - (size - 1) * below / (below + above))
            for n in range(size):
                room[0, n] = (lowest + n) * spacing
            room[0, size] = 0.0  # a rival: the group's rows may all be wild
            _heights(rows, z, first, last, law, room, size + 1)
            top = room[1, :size].max()
            if room[1, size] > top and not has_jumped:
                centre, below, above, has_jumped = 0.0, max(reach, 1.0), max(reach, 1.0), True
                continue
            left, right = room[1, 0] > top - depth, room[1, size - 1] > top - depth
            if not (left or right) or (spacing == 3 * wanted and max(room[1, 0], room[1, size - 1]) < top):
                break
            if spacing == 3 * wanted:
                centre = room[0, room[1, :size].argmax()]
            below, above = below + left * (below + above) / 3, above + right * (below + above) / 3

        low, high = 0, size
        while low < high - 3 and room[1, low + 1] < top - depth:
            low += 1
        while high > low + 3 and room[1, high - 2] < top - depth:
            high -= 1
        used = bounds[group]
        if used + size > found.shape[1]:
            found, old = np.empty((2, 2 * found.shape[1])), found
            for n in range(used):
                found[0, n], found[1, n] = old[0, n], old[1, n]
        total = 0.0
        for n in range(low, high):
            mass = math.exp(room[1, n] - top) * (
                max(1 - spacing * kink / 12, 0.5) if room[0, n] == 0 else 1.0
            )
            found[0, used + n - low], found[1, used + n - low], total = room[0, n], mass, total + mass
        bounds[group + 1], values[group] = used + high - low, top + math.log(total * spacing)
        for n in range(used, bounds[group + 1]):
            found[1, n] /= total
    return values, bounds, found[0, : bounds[groups]], found[1, : bounds[groups]]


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
    curved: bool,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each group's score (groups, k), its deviations (k, nodes), and the lower half of the complete-data curvature.

    A deviation is the complete-data score at a node less its mean, times the root of the node's mass and the group's
    weight. Here `z` is without the `sd`. The curvature is left at zero unless `curved`.
    """
    groups, size, K = starts.size - 1, channels.size, rows.shares.size
    C, LOG_SD, LOGIT = _SHIFT + 3 * K, _SHIFT + K, _SHIFT + 2 * K
    scores, deviations, curvature = (
        np.zeros((groups, size)),
        np.empty((size, nodes.size)),
        np.zeros((size, size)),
    )
    u, mass, total, tame = (
        np.zeros(MOST_NODES),
        np.zeros(MOST_NODES),
        np.empty(MOST_NODES),
        np.empty(MOST_NODES),
    )
    t, r = np.empty((K, MOST_NODES + 8)), np.empty((K, MOST_NODES + 8))
    s, S = np.empty((C, MOST_NODES + 8)), np.empty((size, MOST_NODES + 8))
    H, batch, J, used = np.empty((C, C)), np.empty((C, C, _BATCH + 4)), np.empty((size, _BATCH + 4)), 0
    for group in range(groups):
        count = bounds[group + 1] - bounds[group]
        N = _at(1 if count == 1 else (count + 7) // 8 * 8)
        for n in range(N):
            at = bounds[group] + min(np.intp(n), count - 1)
            u[n], mass[n] = nodes[at], masses[at] if n < count else 0.0
        for i in range(size):
            for n in range(N):
                S[i, n] = 0.0
        for row in range(starts[group], starts[group + 1]):
            sigma, slope, zeta = rows.sigma[row], rows.slope[row], z[row]
            for n in range(N):
                tame[n] = 0.0
            for k in range(K):
                inverse = rows.inverse_sds[k, row]
                start, step = (rows.residuals[row] - rows.means[k, row]) * inverse, sd * zeta * inverse
                top = rows.tame * rows.shares[k] * inverse / _ROOT_2PI
                for n in range(N):
                    away = min(max(start - step * u[n], -12.0), 12.0)
                    t[k, n], r[k, n] = away, top * _bell(away)
                for n in range(N):
                    tame[n] += r[k, n]
            for n in range(N):
                total[n] = 1 / (tame[n] + rows.wild[row])
                tame[n] *= total[n]
                s[_ETA, n] = s[_SPREAD, n] = 0.0
            for k in range(K):
                by_mean, free, share = sigma * rows.inverse_sds[k, row], rows.free[k, row], rows.shares[k]
                for n in range(N):
                    r[k, n] *= total[n]
                    s[LOGIT + k, n] = r[k, n] - share * tame[n]
                for n in range(N):
                    s[_SHIFT + k, n] = by_mean * r[k, n] * t[k, n]
                    s[LOG_SD + k, n] = free * r[k, n] * (t[k, n] * t[k, n] - 1)
                shift, unit = rows.shifts[k, row], 1 / sigma
                for n in range(N):
                    s[_ETA, n] += unit * s[_SHIFT + k, n]
                    s[_SPREAD, n] += slope * (shift * s[_SHIFT + k, n] + s[LOG_SD + k, n])
            for n in range(N):
                s[_SD, n] = zeta * u[n] * s[_ETA, n]
            for i in range(size):
                factor, channel = rows.weights[row] * covariates[row, columns[i]], channels[i]
                for n in range(N):
                    S[i, n] += factor * s[channel, n]
            if not curved:
                continue

            _row_curvature(rows, row, zeta, u, mass, t, r, s, N, H)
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


@summing_kernel
def _row_curvature(
    rows: RowValues,
    row: int,
    z: float,
    u: FloatArray,
    mass: FloatArray,
    t: FloatArray,
    r: FloatArray,
    s: FloatArray,
    N: np.uintp,
    H: FloatArray,
) -> None:
    """The lower half of a row's mean curvature in the channels, `E[s s' - sum_k f_k'' / f]`, into H.

    t, r and s hold each component's standardised residual and responsibility, and each channel's score, by node.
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
            w, x = mass[n] * r[k, n], t[k, n]
            h1, h2, h3 = w * x, w * (x * x - 1), w * x * (x * x - 3)
            m0, m1, m2, m3, m4 = m0 + w, m1 + h1, m2 + h2, m3 + h3, m4 + x * h3 - h2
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
