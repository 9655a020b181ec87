"""The trapezoid rule over one scalar effect `b = sd u`, for rows whose errors are a normal mixture.

Each group gets evenly spaced nodes, closer than the narrowest peak that its rows could make. The rule's error then
falls exponentially, however many peaks there are.

`ends` is None, or has each row's bounds as distances (2, rows) from its response. They are zero for an observed row.
"""

import math

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell
from mixqr.integrate.mixture._rows import RowValues
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, summing_kernel

_MOST_NODES = 2048
_PER_UNIT, _MIDDLE = 160, 2000  # a law's table is even in asinh(4 u)
_at = np.uintp


def table_points() -> FloatArray:
    """Where the kernels want a law's log density."""
    return np.sinh(np.arange(-_MIDDLE, _MIDDLE + 1) / _PER_UNIT) / 4


@inlined
def _law(table: FloatArray, u: float) -> float:
    """An empty table is the normal law."""
    if table.size == 0:
        return -0.5 * u * u - math.log(ROOT_2PI)
    place = _MIDDLE + _PER_UNIT * math.asinh(4 * u)
    low = min(max(int(place), 0), 2 * _MIDDLE - 1)
    return table[low] + (table[low + 1] - table[low]) * (place - low)


@inlined
def add_bells(top: float, start: float, step: float, u: FloatArray, N: np.uintp, out: FloatArray) -> None:
    """Add one component's density, `top` times the normal one at `start - step u`."""
    for n in range(N):
        out[n] += top / ROOT_2PI * bell(start - step * u[n])


@inlined
def add_chances(
    top: float, low: float, high: float, step: float, u: FloatArray, N: np.uintp, out: FloatArray
) -> None:
    """Add `top` times the normal chance between `low - step u` and `high - step u`."""
    if low > -np.inf:
        for n in range(N):
            t = low - step * u[n]
            out[n] += top * above(t, bell(t))
    if high < np.inf:
        sign = 1.0 if low > -np.inf else -1.0
        for n in range(N):
            t = sign * (high - step * u[n])
            out[n] -= sign * top * above(t, bell(t))


@inlined
def _outlook(
    rows: RowValues, ends: FloatArray | None, z: FloatArray, first: int, last: int, knots: FloatArray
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
        if ends is not None and ends[1, row] - ends[0, row] == np.inf:  # it pulls only one way, and weakly
            residual = max(residual, 0.0) if ends[0, row] == 0 else min(residual, 0.0)
            precision /= 3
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
    ordered, gap = knots[0], count
    while gap > 1:  # Shell's sort, which compiles in a tenth of the library's time
        gap = max(gap * 3 // 8, 1)
        for end in range(gap, count):
            knot, at = ordered[end], end
            while at >= gap and ordered[at - gap] > knot:
                ordered[at], at = ordered[at - gap], at - gap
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


@inlined
def _heights(
    rows: RowValues,
    ends: FloatArray | None,
    z: FloatArray,
    first: int,
    last: int,
    law: FloatArray,
    room: FloatArray,
    N: np.uintp,
) -> None:
    """The log of the integrand at the nodes `room[0]`, into `room[1]`."""
    u, height, product, density = room[0], room[1], room[2], room[3]
    for n in range(N):
        height[n], product[n] = _law(law, u[n]), 1.0
    for row in range(first, last):
        for n in range(N):
            density[n] = rows.wild[row]
        for k in range(rows.shares.size):
            inverse, share = rows.inverse_sds[k, row], rows.tame * rows.shares[k]
            start, step = (rows.residuals[row] - rows.means[k, row]) * inverse, z[row] * inverse
            if ends is not None and ends[0, row] < ends[1, row]:
                low, high = start + ends[0, row] * inverse, start + ends[1, row] * inverse
                add_chances(share, low, high, step, u, N, density)
            else:
                add_bells(share * inverse, start, step, u, N, density)
        if rows.weights[row] == 1:  # a logarithm costs more than all the rest, so it waits for a product
            for n in range(N):
                product[n] *= density[n]
        else:
            for n in range(N):
                height[n] += rows.weights[row] * math.log(density[n])
        if (row - first) % 16 == 15 or row == last - 1:
            for n in range(N):
                height[n], product[n] = height[n] + math.log(product[n]), 1.0


@summing_kernel
def posteriors(
    rows: RowValues,
    ends: FloatArray | None,
    z: FloatArray,
    starts: IntArray,
    law: FloatArray,
    kink: float,
    span: float,
) -> tuple[FloatArray, IntArray, FloatArray, FloatArray]:
    """Each group's log-likelihood and `bounds`; and the nodes u and their posterior masses, group after group.

    Group i has the rows `starts[i]:starts[i + 1]` and the nodes `bounds[i]:bounds[i + 1]`. `z` includes the effects'
    sd. Nodes are whole multiples of their spacing, so one lies on the law's `kink`, which is corrected for.
    They grow outward from a group's likeliest peak. To find peaks beyond a valley, they also cover `|u| < span`.
    """
    groups, largest = starts.size - 1, 0
    for group in range(groups):
        largest = max(largest, starts[group + 1] - starts[group])
    values, bounds = np.empty(groups), np.zeros(groups + 1, np.intp)
    found, room, knots = (
        np.empty((2, 12 * groups + _MOST_NODES)),
        np.empty((4, _MOST_NODES)),
        np.empty((3, largest)),
    )
    for group in range(groups):
        first, last = starts[group], starts[group + 1]
        centre, sd, bound = _outlook(rows, ends, z, first, last, knots)
        # Where the rows pin the effect down, the curvature is a small difference, and needs a finer, longer rule.
        extra = math.log(max(bound / 30, 1.0))
        wanted = 2 * math.pi / math.sqrt(2 * (11.5 + extra) * (1 + bound))
        wanted = wanted if law.size == 0 else min(wanted, 0.25)
        if not abs(centre) < 1e12 * wanted:
            centre = 0.0
        reach, depth = sd * math.sqrt(2 * (12.5 + extra)), 12 + extra
        under = over = reach
        if span:
            farthest = _MOST_NODES * wanted / 3
            under, over = max(reach, min(span + centre, farthest)), max(reach, min(span - centre, farthest))
        has_jumped = False
        for _ in range(40):
            spacing = min(max(wanted, (under + over) / (_MOST_NODES - 2)), 3 * wanted)
            size = min(int((under + over) / spacing + 9) // 8 * 8, _MOST_NODES) - 1
            lowest = np.rint(centre / spacing - (size - 1) * under / (under + over))
            for n in range(size):
                room[0, n] = (lowest + n) * spacing
            room[0, size] = 0.0  # a rival: the group's rows may all be wild
            _heights(rows, ends, z, first, last, law, room, _at(size + 1))
            top, peak = -np.inf, 0.0
            for n in range(size):
                if room[1, n] > top:
                    top, peak = room[1, n], room[0, n]
            if room[1, size] > top and not has_jumped:
                centre, under, over, has_jumped = 0.0, max(reach, 1.0), max(reach, 1.0), True
                continue
            left, right = room[1, 0] > top - depth, room[1, size - 1] > top - depth
            if not (left or right) or (spacing == 3 * wanted and max(room[1, 0], room[1, size - 1]) < top):
                break
            if spacing == 3 * wanted:
                centre = peak
            under, over = under + left * (under + over) / 3, over + right * (under + over) / 3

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
