"""Log prior densities, up to constants, for both kinds of chain.

Along a line in L, or in one positive number, the log prior is a sum over the rows of a small table, its `curve`.
A row holds the six coefficients of `size_log_density` and then (x0, slope, rest), which give its argument at t:
`sqrt((x0 + slope t)^2 + rest)`, or with its sign `x0 + slope t` if rest is negative.
"""

import math

from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import Coefficients, CovariancePrior

SMALLEST_SIZE = 1e-30  # of a standard deviation: vague priors would let it sink until its square underflows


def curve_shape(covariance_prior: CovariancePrior) -> tuple[int, int]:
    """Room for the curve of every term at once, or of one number."""
    return len(covariance_prior.basis) + len(covariance_prior.units) + 1, 9


@loop_step
def size_log_density(sizes: FloatArray, at: int, x: float) -> float:
    """`a log x - b / x - c / x^2 - d x^2 - e log(1 + f x^2)`, with a to f in `sizes[at]`."""
    if not x > SMALLEST_SIZE:
        return -math.inf
    value = -(sizes[at, 1] * x + sizes[at, 2]) / (x * x) - sizes[at, 3] * x * x
    if sizes[at, 0] != 0:
        value += sizes[at, 0] * math.log(x)
    if sizes[at, 4] != 0:
        value -= sizes[at, 4] * math.log(1 + sizes[at, 5] * x * x)
    return value


@loop_step
def curve_log_density(curve: FloatArray, t: float) -> float:
    value = 0.0
    for at in range(len(curve)):
        x, rest = curve[at, 6] + curve[at, 7] * t, curve[at, 8]
        value += size_log_density(curve, at, math.sqrt(x * x + rest) if rest > 0 else x if rest else abs(x))
    return value


@loop_step
def size_curve(sizes: FloatArray, at: int, x: float, room: FloatArray) -> int:
    """Write the curve of `(1 + t) x`, whose prior is `sizes[at]`, and count its rows."""
    for k in range(6):
        room[0, k] = sizes[at, k]
    room[0, 6], room[0, 7], room[0, 8] = x, x, -1.0
    return 1


@loop_step
def covariance_curve(
    covariance_prior: CovariancePrior,
    first: int,
    last: int,
    L: FloatArray,
    direction: FloatArray,
    room: FloatArray,
) -> int:
    """Write the curve of `L + t direction` for the terms `first:last`, and count its rows."""
    low, high, used = covariance_prior.column_bounds[first], covariance_prior.column_bounds[last], 0
    for k in range(covariance_prior.basis_bounds[first], covariance_prior.basis_bounds[last]):
        if covariance_prior.rank[k] > 0:
            for entry in range(9):
                room[used, entry] = 0.0
            room[used, 0], room[used, 8] = covariance_prior.powers[k], -1.0
            for a in range(low, high):
                for b in range(low, high):
                    room[used, 6] += covariance_prior.basis[k, a, b] * L[a, b]
                    room[used, 7] += covariance_prior.basis[k, a, b] * direction[a, b]
            used += 1
    for a in range(low, high):
        # Rotations gather the direction's part of this row in one entry, so that nothing cancels.
        x0, slope, rest = 0.0, 0.0, 0.0
        for b in range(low, high):
            here, step = 0.0, 0.0
            for c in range(low, high):
                here += covariance_prior.units[a, c] * L[c, b]
                step += covariance_prior.units[a, c] * direction[c, b]
            length = math.sqrt(slope * slope + step * step)
            cos, sin = (slope / length, step / length) if length > 0 else (1.0, 0.0)
            rest += (here * cos - x0 * sin) ** 2
            x0, slope = x0 * cos + here * sin, length
        for entry in range(6):
            room[used, entry] = covariance_prior.sizes[a, entry]
        room[used, 6], room[used, 7], room[used, 8] = x0, slope, rest
        used += 1
    return used


@loop_step
def normal_log_density(prior: Coefficients, beta: FloatArray, stretch: float) -> float:
    """The normal part of the prior, at `stretch * beta`."""
    value = 0.0
    for a in range(beta.size):
        pull = 0.0
        for b in range(beta.size):
            pull += prior.precision[a, b] * beta[b]
        value += stretch * beta[a] * (prior.shift[a] - stretch * pull / 2)
    return value


@loop_step
def shrinkage_log_density(net: FloatArray, beta: FloatArray, stretch: float, rate: float) -> float:
    """The penalty's part of the prior, at `stretch * beta`, with all that depends on the rate."""
    value = 0.0
    for at in range(beta.size):
        l1, l2, size = rate * net[0, at], rate * net[1, at], abs(stretch * beta[at])
        value -= size * (l1 + l2 * size / 2)
        if l1 * l1 < 1000 * l2:  # beyond, erfc would underflow, and a series serves
            x = l1 / math.sqrt(2 * l2)
            value += math.log(2 * l2 / math.pi) / 2 - x * x - math.log(math.erfc(x))
        elif l1 > 0:
            ratio = l2 / (l1 * l1)
            value += math.log(l1 / (1 - ratio * (1 - 3 * ratio * (1 - 5 * ratio))))
    return value
