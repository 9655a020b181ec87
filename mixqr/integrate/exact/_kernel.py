"""The exact integral over one scalar effect, for rows with a check loss.

Row j of a group puts a knot at `t_j = y_j - x_j' beta`. The integrand is `exp(-f(b))` with

    f(b) = S(b) + precision b^2 / 2 + right max(b, 0) + left max(-b, 0)
    S(b) = sum_j (pull_j - weight_j [b > t_j]) (t_j - b) / sigma

f is convex and quadratic between knots. From its minimum we walk outward, one falling segment at a
time, until the integrand no longer counts. Moments are taken about each segment's high end, so they
keep their digits however wide the law is beside sigma.

Derivatives are in (beta, log sigma, log sd), with b = sd u: the score is the mean of the complete-data
score, and the curvature is the complete-data one minus that score's variance.
"""

import math

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel, summing_kernel
from mixqr.numerics._rules import DENOMINATOR, NUMERATOR

_NEGLIGIBLE = 1e-16
_BATCH = 250  # columns gathered before they are multiplied out


@inlined
def _tail(rate: float, width: float) -> tuple[float, float, float]:
    """int_0^inf t^k exp(-rate t - t^2 / (2 width^2)) dt for k = 0, 1, 2. A width of 0 stands for infinity."""
    a = rate * width
    if width == 0.0 or a > 1e9:
        mean = 1.0 / rate
        return mean, mean * mean, 2.0 * mean * mean * mean
    j2, j1 = 0.0, 1.0
    for index in range(10):
        j2 = j2 * a + NUMERATOR[index]
        j1 = j1 * a + DENOMINATOR[index]
    j0 = j2 + a * j1
    unit = width / (j1 + a * j0)
    return j0 * unit, j1 * unit * width, j2 * unit * width * width


@inlined
def _segment(
    rate: float, precision: float, width: float, length: float, fall: float
) -> tuple[float, float, float]:
    """The same integrals from 0 to `length`, where the integrand has dropped to `fall`."""
    linear, square = rate * length, precision * length * length
    if linear < 1 / 32 and square < 1 / 1024:
        # The two tails would cancel: sum the integrand's power series instead.
        m0 = m1 = m2 = previous = 0.0
        term = 1.0
        for n in range(9):
            m0 += term * (1.0 / (n + 1))
            m1 += term * (1.0 / (n + 2))
            m2 += term * (1.0 / (n + 3))
            previous, term = term, -(linear * term + square * previous) * (1.0 / (n + 1))
        return m0 * length, m1 * length * length, m2 * length * length * length
    a0, a1, a2 = _tail(rate, width)
    b0, b1, b2 = _tail(rate + precision * length, width)
    return a0 - fall * b0, a1 - fall * (b1 + length * b0), a2 - fall * (b2 + length * (2 * b1 + length * b0))


@inlined
def _sort(knots: FloatArray, rows: IntArray, size: int) -> None:
    """Shell's sort of the first `size` knots and their rows. It is quick on nearly sorted input."""
    gap = 1
    while gap * 12 < size:
        gap = gap * 9 // 4 + 1
    while gap > 0:
        for last in range(gap, size):
            knot, row, at = knots[last], rows[last], last
            while at >= gap and knots[at - gap] > knot:
                knots[at], rows[at] = knots[at - gap], rows[at - gap]
                at -= gap
            knots[at], rows[at] = knot, row
        gap = (gap * 4 - 1) // 9


@summing_kernel
def _add_products(V: FloatArray, factors: FloatArray, used: int, out: FloatArray) -> None:
    """out += sum_c factors[c] V[:, c] V[:, c]' over the first `used` columns.

    Four sums run side by side, since one group's columns are too few to vectorise and one sum waits on itself.
    """
    for a in range(V.shape[0]):
        for b in range(0, a + 1, 4):
            b1, b2, b3 = min(b + 1, a), min(b + 2, a), min(b + 3, a)
            t0 = t1 = t2 = t3 = 0.0
            for c in range(np.uintp(used)):
                scaled = factors[c] * V[a, c]
                t0 += scaled * V[b, c]
                t1 += scaled * V[b1, c]
                t2 += scaled * V[b2, c]
                t3 += scaled * V[b3, c]
            for at, total in enumerate((t0, t1, t2, t3)):
                if b + at <= a:
                    out[a, b + at] += total
                    out[b + at, a] = out[a, b + at]


@kernel
def integrate_groups(
    starts: IntArray,
    X: FloatArray,
    y: FloatArray,
    weight: FloatArray,
    pull: FloatArray,
    order: IntArray,
    group_weights: FloatArray,
    beta: FloatArray,
    sigma: float,
    law: tuple[float, float, float],
    moments: FloatArray,
    scores: FloatArray,
    curvatures: FloatArray,
    curved: bool,
) -> float:
    """Return sum_i group_weights[i] log int exp(-f_i(b)) db, and add up its derivatives.

    starts      (g + 1,) group i has the rows order[starts[i]:starts[i + 1]], which are left sorted by knot
    law         (precision, right, left), in the units of b
    moments     (g, 2) receives the mean and variance of b
    scores      (g, p + 2) for each group's own, or (1, p + 2) for their sum; curvatures likewise
    curved      whether the curvatures are wanted; if not, they are left unfinished
    """
    groups, p = starts.size - 1, beta.size
    precision, right, left = law
    width = 1.0 / math.sqrt(precision) if precision > 0 else 0.0
    by_group = scores.shape[0] == groups
    inverse_sigma = 1.0 / sigma
    largest = 0
    for group in range(groups):
        largest = max(largest, starts[group + 1] - starts[group])
    knots, rows = np.empty(largest + 1), np.empty(largest + 1, np.intp)
    V = np.empty((p + 2, 2 * largest + _BATCH + 7))
    factors = np.empty(V.shape[1])
    score, change, mean = np.empty(p + 2), np.empty(p), np.empty(p + 2)
    total, used = 0.0, 0

    for group in range(groups):
        first, size = starts[group], starts[group + 1] - starts[group]
        slope = 0.0  # of S, left of every knot
        for at in range(size):
            row = order[first + at]
            knot = y[row]
            for a in range(p):
                knot -= X[row, a] * beta[a]
            knots[at], rows[at] = knot, row
            slope -= pull[row] * inverse_sigma
        _sort(knots, rows, size)
        for at in range(size):
            order[first + at] = rows[at]
        if right + left > 0:  # the law's own knot, at zero, is marked by row -1
            at = size
            while at > 0 and knots[at - 1] > 0:
                knots[at], rows[at] = knots[at - 1], rows[at - 1]
                at -= 1
            knots[at], rows[at] = 0.0, -1
            size += 1

        # The mode lies in the piece that has `piece` knots to its left, perhaps at its left end.
        piece, law_slope = 0, -left
        while piece < size and slope + law_slope + precision * knots[piece] < 0:
            if rows[piece] < 0:
                law_slope = right
            else:
                slope += weight[rows[piece]] * inverse_sigma
            piece += 1
        mode = -(slope + law_slope) / precision if precision > 0 else -np.inf
        if piece > 0:
            mode = max(mode, knots[piece - 1])

        loss = 0.0
        for a in range(p + 2):
            score[a] = mean[a] = 0.0
        for at in range(size):
            row = rows[at]
            if row >= 0:
                share = (pull[row] - (weight[row] if at < piece else 0.0)) * inverse_sigma
                loss += share * (knots[at] - mode)
                for a in range(p):
                    score[a] += share * X[row, a]

        # Each segment adds a column of V with its complete-data score (less that at the mode), and each
        # knot one with its row; `factors` gives them the signs that they have in the curvature.
        begin = used
        mass = moment1 = moment2 = within = 0.0
        for side in (1, -1):
            at = piece if side > 0 else piece - 1
            position, height, rise = mode, 1.0, 0.0
            data_rate, law_rate = side * slope, side * law_slope
            for a in range(p):
                change[a] = 0.0
            while True:
                rate = max(data_rate + law_rate + side * precision * position, 0.0)
                length = fall = 0.0
                if 0 <= at < size:
                    length = side * (knots[at] - position)
                    if length > 0:
                        fall = math.exp(-length * (rate + 0.5 * precision * length))
                        m0, m1, m2 = _segment(rate, precision, width, length, fall)
                    else:
                        fall, m0, m1, m2 = 1.0, 0.0, 0.0, 0.0
                else:
                    m0, m1, m2 = _tail(rate, width)
                if m0 > 0:
                    part, reach, away = height * m0, m1 / m0, side * (position - mode)
                    mass += part
                    moment1 += side * part * (away + reach)
                    moment2 += height * (m2 + away * (2 * m1 + away * m0))
                    within += height * (m2 - m1 * reach) * data_rate * data_rate
                    for a in range(p):
                        V[a, used] = change[a]
                        mean[a] += part * change[a]
                    V[p, used] = rise + data_rate * reach
                    V[p + 1, used] = -(side * position + reach) * data_rate
                    mean[p] += part * V[p, used]
                    mean[p + 1] += part * V[p + 1, used]
                    factors[used] = -part
                    used += 1
                height *= fall
                if not height > _NEGLIGIBLE:
                    break
                position, row = knots[at], rows[at]
                rise += data_rate * length
                at += side
                if row < 0:
                    law_rate += right + left
                    continue
                jump = weight[row] * inverse_sigma
                data_rate += jump
                for a in range(p):
                    V[a, used] = X[row, a]
                    change[a] -= side * jump * X[row, a]
                V[p, used], V[p + 1, used], factors[used] = 0.0, position, jump * height
                used += 1

        group_weight, inverse_mass = group_weights[group], 1.0 / mass
        lowest = loss + 0.5 * precision * mode * mode + (right * mode if mode > 0 else -left * mode)
        total += group_weight * (math.log(mass) - lowest)
        moment1 *= inverse_mass
        moments[group, 0], moments[group, 1] = mode + moment1, moment2 * inverse_mass - moment1 * moment1
        for column in range(begin, used):
            factors[column] *= group_weight * inverse_mass
        out = group if by_group else 0
        score[p] = loss
        for a in range(p + 2):
            V[a, used] = mean[a] * inverse_mass
            score[a] = group_weight * (score[a] + V[a, used])
            scores[out, a] += score[a]
        factors[used] = group_weight
        used += 1
        for a in range(p):
            curvatures[out, p, a] += score[a]
        within *= group_weight * inverse_mass
        curvatures[out, p, p] += score[p] - within
        curvatures[out, p + 1, p] += score[p + 1] + within
        curvatures[out, p + 1, p + 1] -= score[p + 1] + within
        if by_group or used > _BATCH or group == groups - 1:
            if curved:
                _add_products(V, factors, used, curvatures[out])
            used = 0
    return total
