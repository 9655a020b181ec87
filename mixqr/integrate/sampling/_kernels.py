"""Compiled steps of the effect sampler, and sums over its draws.

A law is `(form, table)`. `form` is (precision, right, left), or NaN if it has none. Row `q - 1` of `table` is its
log density for q effects on the grid of `table_points`: by the signed value for one, and by the length for more.
`blocks` has a row (first, q) for each set of neighbouring effects that the law ties together.
"""

import math

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel

Form = tuple[float, float, float]
LawData = tuple[Form, FloatArray]

_FINEST, _PER_UNIT, _MIDDLE = 1e-6, 128, 3600  # the grid is even in log(1 + |u| / finest), out to 1e6
_TILE = 256  # rows whose sums stay in the processor's first cache
_at = np.uintp


def table_points() -> FloatArray:
    places = np.arange(-_MIDDLE, _MIDDLE + 1)
    return np.sign(places) * _FINEST * np.expm1(np.abs(places) / _PER_UNIT)


@inlined
def _loss(form: Form, x: float) -> float:
    return 0.5 * form[0] * x * x + max(form[1] * x, -form[2] * x)


@inlined
def _law(form: Form, table: FloatArray, q: int, x: float) -> tuple[float, float]:
    """The log density, up to a constant, and minus its slope, at a value or a length x."""
    if form[0] >= 0 and (q == 1 or form[1] + form[2] == 0):
        return -_loss(form, x), form[0] * x + (form[1] if x > 0 else -form[2])
    if not abs(x) < np.inf:
        return -np.inf, 0.0
    place = _MIDDLE + math.copysign(_PER_UNIT * math.log(1 + abs(x) / _FINEST), x)
    low = min(max(int(place), 0), 2 * _MIDDLE - 1)
    rise = table[q - 1, low + 1] - table[q - 1, low]
    return table[q - 1, low] + rise * (place - low), -rise * _PER_UNIT / (_FINEST + abs(x))


@kernel
def law_terms(law: LawData, blocks: IntArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """For draws (m, size): each block's log density (m, blocks), and minus its gradient (m, size)."""
    form, table = law
    values, pulls = np.empty((len(u), len(blocks))), np.empty(u.shape)
    for draw in range(len(u)):
        for block in range(len(blocks)):
            first, q = blocks[block, 0], blocks[block, 1]
            if q == 1:
                values[draw, block], pulls[draw, first] = _law(form, table, 1, u[draw, first])
                continue
            square = 1e-300
            for effect in range(first, first + q):
                square += u[draw, effect] ** 2
            length = math.sqrt(square)
            values[draw, block], pull = _law(form, table, q, length)
            for effect in range(first, first + q):
                pulls[draw, effect] = pull * u[draw, effect] / length
    return values, pulls


@kernel
def piecewise_gains(
    form: Form,
    y: FloatArray,
    weights: FloatArray,
    eta: FloatArray,
    cells: IntArray,
    slopes: FloatArray,
    steps: FloatArray,
) -> FloatArray:
    """What each cell's rows gain in log density when row j's eta moves by `slopes[j] * steps[cells[j]]`."""
    gains, by_row = np.zeros(steps.size), np.empty(y.size)
    for row in range(y.size):
        by_row[row] = steps[_at(cells[row])]
    for row in range(y.size):  # apart from the gathering and the adding up, this loop vectorises
        residual = y[row] - eta[row]
        by_row[row] = weights[row] * (
            _loss(form, residual) - _loss(form, residual - slopes[row] * by_row[row])
        )
    quarter = y.size // 4  # neighbouring rows share a cell, and would each wait for the last one's sum
    for row in range(quarter):
        for part in range(4):
            gains[_at(cells[_at(row + part * quarter)])] += by_row[_at(row + part * quarter)]
    for row in range(4 * quarter, y.size):
        gains[_at(cells[row])] += by_row[row]
    return gains


@kernel
def shape_steps(uniforms: FloatArray, lengths: FloatArray) -> None:
    """Turn uniform numbers (sweeps, cells) into steps that are never tiny, and now and then long."""
    for sweep in range(len(uniforms)):
        for cell in range(lengths.size):
            x = 2 * uniforms[sweep, cell] - 1
            uniforms[sweep, cell] = (
                math.copysign(0.5 + abs(x) + 60 * max(abs(x) - 0.93, 0.0), x) * lengths[cell]
            )


@kernel
def accept_steps(
    law: LawData,
    blocks: IntArray,
    owners: IntArray,
    direction: FloatArray,
    cells: IntArray,
    slopes: FloatArray,
    steps: FloatArray,
    gains: FloatArray,
    slack: FloatArray,
    u: FloatArray,
    eta: FloatArray,
    accepted: FloatArray,
) -> None:
    """Add the law's part to `gains`, and move u and eta in each cell that loses less than its `slack`.

    `owners` has each block's cell. A refused step is set to zero, and the others are counted in `accepted`.
    """
    form, table = law
    is_normal = form[0] >= 0 and form[1] + form[2] == 0
    for block in range(len(blocks) if is_normal else 0):
        owner, total = _at(owners[block]), 0.0
        for effect in range(_at(blocks[block, 0]), _at(blocks[block, 0] + blocks[block, 1])):
            step = steps[owner] * direction[effect]
            total += step * (u[effect] + 0.5 * step)
        gains[owner] -= form[0] * total
    for block in range(0 if is_normal else len(blocks)):
        first, q, cell = blocks[block, 0], blocks[block, 1], owners[block]
        old, new = u[first], u[first] + steps[cell] * direction[first]
        if q > 1:
            old, new = old * old, new * new
            for effect in range(first + 1, first + q):
                old += u[effect] ** 2
                new += (u[effect] + steps[cell] * direction[effect]) ** 2
            old, new = math.sqrt(old), math.sqrt(new)
        gains[cell] += _law(form, table, q, new)[0] - _law(form, table, q, old)[0]
    for cell in range(steps.size):
        is_taken = gains[cell] > -slack[cell]
        accepted[cell] += is_taken
        steps[cell] = steps[cell] if is_taken else 0.0
    for block in range(len(blocks)):
        for effect in range(blocks[block, 0], blocks[block, 0] + blocks[block, 1]):
            u[_at(effect)] += steps[_at(owners[block])] * direction[_at(effect)]
    for row in range(eta.size):
        eta[row] += slopes[row] * steps[_at(cells[row])]


@kernel
def run_sweeps(
    rows: tuple[Form, FloatArray, FloatArray],
    law: LawData,
    cells: tuple[IntArray, IntArray, IntArray],
    moves: tuple[FloatArray, FloatArray],
    proposals: tuple[FloatArray, FloatArray],
    state: tuple[FloatArray, FloatArray],
    kept: tuple[FloatArray, FloatArray],
) -> FloatArray:
    """All the steps of moves that share their cells. Returns how many each move had accepted in each cell.

    rows (form, y, weights), cells (blocks, owners, codes); moves (directions, slopes) have a row for each move;
    proposals (steps, slack) are (moves, sweeps, cells); `state` (u, eta) is copied to `kept` at even intervals.
    """
    (form, y, weights), (blocks, owners, codes), (directions, slopes) = rows, cells, moves
    (steps, slack), (u, eta) = proposals, state
    accepted, between = np.zeros((len(steps), steps.shape[2])), steps.shape[1] // len(kept[0])
    for draw in range(len(kept[0])):
        for sweep in range(draw * between, (draw + 1) * between):
            for at in range(len(steps)):
                step, z = steps[at, sweep], slopes[at]
                gains = piecewise_gains(form, y, weights, eta, codes, z, step)
                accept_steps(
                    law,
                    blocks,
                    owners,
                    directions[at],
                    codes,
                    z,
                    step,
                    gains,
                    slack[at, sweep],
                    u,
                    eta,
                    accepted[at],
                )
        for effect in range(u.size):
            kept[0][draw, effect] = u[effect]
        for row in range(eta.size):
            kept[1][draw, row] = eta[row]
    return accepted


@kernel
def piecewise_derivatives(
    form: Form, y: FloatArray, weights: FloatArray, eta: FloatArray
) -> tuple[FloatArray, FloatArray, float, float]:
    """For draws (m, n): the slope and the curvature in eta, then their weighted sums in the log of the scale.

    The kink's curvature is spread over a window. A small share goes to every row, lest a rare column get none.
    """
    precision, right, left = form
    kink = right + left
    window, least = 0.5 / kink, precision + 0.05 * right * left
    first, second, score, curvature = np.empty(eta.shape), np.empty(eta.shape), 0.0, 0.0
    for draw in range(len(eta)):
        for row in range(y.size):
            residual = y[row] - eta[draw, row]
            slope = precision * residual + (kink * (residual > 0) - left)
            first[draw, row], second[draw, row] = slope, least + kink * kink * (abs(residual) < window)
            score += weights[row] * (slope * residual - 1)
            curvature += weights[row] * (slope + precision * residual) * residual
    return first, second, score, curvature


@kernel
def add_row_moments(
    index: IntArray,
    u: FloatArray,
    first: FloatArray,
    second: FloatArray,
    slopes: FloatArray,
    bends: FloatArray,
) -> None:
    """With v = (1, a row's effects), add `first v` to `slopes` (Q + 1, n) and `second v v'` to the lower
    triangle of `bends` (Q + 1, Q + 1, n), for each draw."""
    Q, n = index.shape
    v = np.ones((Q + 1, _TILE))
    for low in range(0, n, _TILE):
        start, size = _at(low), _at(min(_TILE, n - low))
        for draw in range(len(u)):
            for a in range(Q):
                for row in range(size):
                    v[a + 1, row] = u[draw, _at(index[a, start + row])]
            for a in range(Q + 1):
                for row in range(size):
                    slopes[a, start + row] += first[draw, start + row] * v[a, row]
                for b in range(a + 1):
                    for row in range(size):
                        bends[a, b, start + row] += second[draw, start + row] * v[a, row] * v[b, row]
