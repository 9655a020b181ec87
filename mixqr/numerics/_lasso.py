"""The minimum of a convex quadratic plus a penalty."""

from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._jit import summing_kernel


def weighted_lasso(H: FloatArray, score: FloatArray, start: FloatArray, l1: FloatArray) -> FloatArray:
    """Minimise `s' H s / 2 - score' s + sum(l1 |x|)` over `x = start + s`. H is positive definite.

    Coordinate descent says which entries are zero, and a linear solve with the others' signs held finishes,
    so an ill-conditioned H does no harm.
    """
    x, H, slope = start.copy(), np.ascontiguousarray(H), score.copy()
    for _ in range(50 + 2 * x.size):
        before = np.sign(x)
        _descend(H, slope, l1, x)
        settled = np.array_equal(np.sign(x)[l1 > 0], before[l1 > 0])
        while (active := np.flatnonzero((x != 0) | (l1 == 0))).size:
            signs = np.sign(x[active]) * (l1[active] > 0)
            _, step, failed = lapack.dposv(H[np.ix_(active, active)], slope[active] - l1[active] * signs)
            if failed:
                break
            crosses = signs * (x[active] + step) < 0
            shares = np.where(crosses, -x[active] / np.where(crosses, step, 1), 1.0)
            x[active] += shares.min() * step
            if crosses.any():
                x[active[shares.argmin()]] = 0
            slope = score - H @ (x - start)
            if not crosses.any():
                break
        if np.all(np.abs(slope[x == 0]) <= l1[x == 0] * (1 + 1e-9)) and (
            settled or not active.size or not failed
        ):
            break
    return x


@summing_kernel
def _descend(H: FloatArray, slope: FloatArray, l1: FloatArray, x: FloatArray) -> None:
    """A few sweeps of coordinate descent, which keep `slope` equal to minus the quadratic's gradient."""
    for _ in range(3):
        for a in range(x.size):
            pull = slope[a] + H[a, a] * x[a]
            change = np.sign(pull) * max(abs(pull) - l1[a], 0.0) / H[a, a] - x[a]
            if change != 0:
                x[a] += change
                for b in range(x.size):
                    slope[b] -= H[a, b] * change


def by_splitting(
    H: FloatArray, score: FloatArray, start: FloatArray, proximal: Callable[[FloatArray, float], FloatArray]
) -> FloatArray:
    """The same for any penalty with a `proximal(x, step)`, by the alternating direction method of multipliers."""
    values, vectors = np.linalg.eigh(H)
    values = np.maximum(values, 1e-14 * values[-1])
    rho, x, dual = float(np.exp(np.log(values).mean())), start.copy(), score.copy()
    for done in range(1, 3000):
        free = start + vectors @ (vectors.T @ (score - dual + rho * (x - start)) / (values + rho))
        before, x = x, proximal(free + dual / rho, 1 / rho)
        dual = dual + rho * (free - x)
        gap, moved = np.abs(free - x).max(), np.abs(x - before).max()
        if max(gap, moved) <= 1e-7 * np.abs(x - start).max() + 1e-14 * np.abs(x).max():
            break
        if done % 20 == 0 and not 0.2 * moved < gap < 5 * moved:
            rho *= 3 if gap > moved else 1 / 3
    return x
