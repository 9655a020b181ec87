"""Log prior densities, up to constants, for both kinds of chain."""

import math

from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import Coefficients, Spreads

_SMALLEST = 1e-30  # of a standard deviation: vague priors would let it sink until its square underflows


@loop_step
def size_log_density(sizes: FloatArray, at: int, x: float) -> float:
    """`a log x - b / x - c / x^2 - d x^2 - e log(1 + f x^2)`, with a to f in `sizes[at]`."""
    value = -(sizes[at, 1] + sizes[at, 2] / x) / x - sizes[at, 3] * x * x
    if sizes[at, 0] != 0:
        value += sizes[at, 0] * math.log(x)
    if sizes[at, 4] != 0:
        value -= sizes[at, 4] * math.log(1 + sizes[at, 5] * x * x)
    return value if x > _SMALLEST else -math.inf


@loop_step
def spread_log_density(spreads: Spreads, term: int, L: FloatArray, direction: FloatArray, t: float) -> float:
    """Of one term's part of `L + t direction`."""
    low, high, value = spreads.column_bounds[term], spreads.column_bounds[term + 1], 0.0
    for k in range(spreads.basis_bounds[term], spreads.basis_bounds[term + 1]):
        if spreads.rank[k] > 0:
            coordinate = 0.0
            for a in range(low, high):
                for b in range(low, high):
                    coordinate += spreads.basis[k, a, b] * (L[a, b] + t * direction[a, b])
            if not coordinate > _SMALLEST:
                return -math.inf
            if spreads.powers[k] != 0:
                value += spreads.powers[k] * math.log(coordinate)
    for a in range(low, high):
        variance = 0.0
        for b in range(low, high):
            entry = 0.0
            for c in range(low, high):
                entry += spreads.units[a, c] * (L[c, b] + t * direction[c, b])
            variance += entry * entry
        value += size_log_density(spreads.sizes, a, math.sqrt(variance))
    return value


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
def shrinkage_log_density(prior: Coefficients, beta: FloatArray, stretch: float, rate: float) -> float:
    """The penalty's part of the prior, at `stretch * beta`, with all that depends on the rate."""
    value = 0.0
    for at in range(beta.size):
        l1, l2, size = rate * prior.l1[at], rate * prior.l2[at], abs(stretch * beta[at])
        value -= size * (l1 + l2 * size / 2)
        if l1 * l1 < 1000 * l2:  # beyond, erfc would underflow, and a series serves
            x = l1 / math.sqrt(2 * l2)
            value += math.log(2 * l2 / math.pi) / 2 - x * x - math.log(math.erfc(x))
        elif l1 > 0:
            ratio = l2 / (l1 * l1)
            value += math.log(l1 / (1 - ratio * (1 - 3 * ratio * (1 - 5 * ratio))))
    return value
