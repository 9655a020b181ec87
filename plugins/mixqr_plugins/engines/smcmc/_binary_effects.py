"""The effects behind binary responses, drawn from an ensemble, and a jump of their sd with the effects summed out.

A group's ensemble is its u and the other values that lie at equal steps from it in the distribution function of
Student's t(2), taken round a circle. Every member has the same ensemble, so choosing among them by their weights
is an exact Gibbs step. The weights' sum is nearly the integral over u, so a move that is judged by it is hardly
held back by the present effects.

The published priors are flat in log sd all the way down to zero. Unless the groups clearly differ, the posterior
then has a mode and a long shelf where the sd is nil and beta is shorter. The jump goes between the two.
"""

import math

import numpy as np

from mixqr.linalg import PatternArrays
from mixqr.numerics import FloatArray, loop_step
from mixqr_plugins.engines.smcmc._arrays import (
    RATE,
    SCALE,
    Chances,
    Coefficients,
    Columns,
    CovariancePrior,
    Ensemble,
    Mixture,
    RowArrays,
    State,
)
from mixqr_plugins.engines.smcmc._binary_lines import error_variance, fixed_part, row_chances
from mixqr_plugins.engines.smcmc._densities import (
    SMALLEST_SIZE,
    covariance_curve,
    curve_log_density,
    normal_log_density,
    shrinkage_log_density,
)
from mixqr_plugins.engines.smcmc._mixing import draw_precision, draw_reach

MEMBERS = 8

_at = np.uintp
_SHELF = math.log(SMALLEST_SIZE)
_MODE, _MODE_WIDTH = (
    0.7,
    0.25,
)  # the jump aims at this many of the errors' sds, with a logistic spread in the log
_EDGE = 0.3  # of the mode's sd: where the jump takes the shelf to begin
_MOST_DROP = 10.0  # of the log prior, halfway along a shelf that is worth a jump


@loop_step
def _typical_variance(law: Mixture) -> float:
    """Roughly that of the normal u that would blur the responses as much as the law does."""
    return (1 + 1.5 / law.shape) / (law.precision + (law.reach**2 - law.skew**2 * (law.reach > 0)) / 2)


@loop_step
def _gather(
    columns: Columns, column: int, law: Mixture, state: State, ensemble: Ensemble, rng: np.random.Generator
) -> None:
    """Each member's u, its own rate nu, and its prior weight. The first is the present one.

    A single effect's w is integrated out. A group's own nu falls as its |u| grows, as it does under the law.
    """
    is_tied = columns.high[column] - columns.low[column] > 1
    is_adaptive, typical = law.shape < math.inf and not is_tied, math.sqrt(_typical_variance(law))
    for group in range(columns.groups[column]):
        at = columns.first[column] + group * columns.stride[column]
        precision, nu = (state.mixing[at], 0.0) if is_tied else (law.precision, law.reach)
        if is_adaptive:
            nu = draw_reach(law, state.mixing[at], rng)
        width = 0.7 * (1 / math.sqrt(precision) if is_tied else typical)
        x, pivot = state.u[at] / width, nu * (2 * typical + abs(state.u[at]))
        place = x / math.sqrt(2 + x * x)
        for member in range(MEMBERS):
            u = width * x
            value = u * (law.skew - precision * u / 2)
            if is_adaptive:
                nu = pivot / (2 * typical + abs(u))
                value += (2 * law.shape + 1) * math.log(nu) - law.shape * (nu / law.reach) ** 2
            ensemble.u[member, group], ensemble.nu[member, group] = u, nu
            ensemble.log_prior[member, group] = value - nu * abs(u)
            ensemble.jacobian[member, group] = (2 + x * x) * math.sqrt(2 + x * x)
            place += 2 / MEMBERS - (2 if place + 2 / MEMBERS >= 1 else 0)
            x = place * math.sqrt(2 / max(1 - place * place, 1e-16))


@loop_step
def _weigh(
    rows: RowArrays,
    line: Chances,
    ensemble: Ensemble,
    groups: int,
    size: float,
    scale: float,
    weights: FloatArray,
) -> float:
    """Write the members' weights at `eta = base + size z u`, and give the log of the product of the groups' sums."""
    codes, logs = ensemble.codes, ensemble.logs
    for member in range(MEMBERS):
        u, exponent, factor = ensemble.u[member], logs[member], weights[member]
        for row in range(codes.size):
            line.direction[row] = ensemble.z[row] * u[_at(codes[row])]
        row_chances(rows, line, size, scale)
        for group in range(groups):
            exponent[group], factor[group] = (
                ensemble.log_prior[member, group],
                ensemble.jacobian[member, group],
            )
        for row in range(codes.size):
            at = _at(codes[row])
            exponent[at] += line.exponents[row]
            factor[at] *= line.factors[row]
            if factor[at] < 1e-100:
                exponent[at], factor[at] = exponent[at] + math.log(factor[at]), 1.0
    total = 0.0
    for group in range(groups):
        top, whole = -math.inf, 0.0
        for member in range(MEMBERS):
            top = max(top, logs[member, group])
        for member in range(MEMBERS):
            weights[member, group] *= math.exp(logs[member, group] - top)
            whole += weights[member, group]
        total += top + math.log(whole)
    return total


@loop_step
def _size_prior(
    covariance_prior: CovariancePrior, L: FloatArray, column: int, size: float, room: FloatArray
) -> float:
    """The log prior of log L[column, column], at that size."""
    old, L[column, column] = L[column, column], size
    used = covariance_curve(covariance_prior, 0, covariance_prior.column_bounds.size - 1, L, L, room)
    L[column, column] = old
    return curve_log_density(room[:used], 0.0) + math.log(size)


@loop_step
def _has_own_size(covariance_prior: CovariancePrior, columns: Columns, column: int) -> bool:
    if columns.high[column] - columns.low[column] == 1:
        for k in range(len(covariance_prior.basis)):
            if covariance_prior.rank[k] == 1 and covariance_prior.basis[k, column, column] == 1:
                return True
    return False


@loop_step
def _aim_density(size: float, mode: float, share: float) -> float:
    """The log density of the jump's log size: uniform on the shelf with that share, and else logistic."""
    odds, edge = math.exp(-abs(math.log(size / mode)) / _MODE_WIDTH), _EDGE * mode
    on_shelf = share / (math.log(edge) - _SHELF) if size < edge else 0.0
    return math.log(on_shelf + (1 - share) * odds / (_MODE_WIDTH * (1 + odds) ** 2))


@loop_step
def _shelf_share(size: float, mode: float) -> float:
    return 0.25 if size < _EDGE * mode else 0.9


@loop_step
def _aim(size: float, mode: float, rng: np.random.Generator) -> tuple[float, float]:
    """A new size, most often of the other kind; and the log of the proposal's ratio of back to forth."""
    share, chance = _shelf_share(size, mode), 1 - rng.random()
    if rng.random() < share:
        new = math.exp(_SHELF + chance * (math.log(_EDGE * mode) - _SHELF))
    else:
        new = mode * math.exp(_MODE_WIDTH * math.log(1 / chance - 1 + 1e-16))
    return new, _aim_density(size, mode, _shelf_share(new, mode)) - _aim_density(new, mode, share)


@loop_step
def draw_effects(
    rows: RowArrays,
    pattern: PatternArrays,
    columns: Columns,
    law: Mixture,
    covariance_prior: CovariancePrior,
    prior: Coefficients,
    state: State,
    line: Chances,
    ensemble: Ensemble,
    room: FloatArray,
    rng: np.random.Generator,
) -> None:
    """Each column's effects in turn, after a jump if its prior has a shelf."""
    (p, n), L, scale, rate = rows.X.shape, state.L, state.scalars[SCALE], state.scalars[RATE]
    noise = error_variance(rows, scale) / _typical_variance(law)  # in the units of L squared
    for column in range(len(L)):
        first, stride, groups = columns.first[column], columns.stride[column], columns.groups[column]
        is_tied = columns.high[column] - columns.low[column] > 1
        size = 1.0 if is_tied else L[column, column]
        for row in range(n):
            ensemble.codes[row] = _at(pattern.effects[column, row] - first) // _at(stride)
            ensemble.z[row] = 0.0
        for a in range(columns.low[column], columns.high[column]):
            entry = L[a, column] if is_tied else 1.0
            for row in range(n):
                ensemble.z[row] += entry * rows.Z[a, row]
        for row in range(n):
            own = size * ensemble.z[row] * state.u[_at(pattern.effects[column, row])]
            line.base[row] = state.eta[row] + rows.offset[row] - own
        _gather(columns, column, law, state, ensemble, rng)
        weights = ensemble.weights
        here = _weigh(rows, line, ensemble, groups, size, scale, weights)

        mode, has_shelf = _MODE * math.sqrt(noise), _has_own_size(covariance_prior, columns, column)
        if has_shelf:
            halfway = _size_prior(covariance_prior, L, column, math.exp(_SHELF / 2), room)
            has_shelf = halfway > _size_prior(covariance_prior, L, column, mode, room) - _MOST_DROP
        if has_shelf:
            new, rise = _aim(size, mode, rng)
            blur = noise
            for a in range(len(L)):
                blur += L[a, a] ** 2 if a != column else 0.0
            stretch = math.sqrt((blur + new * new) / (blur + size * size))  # keeps the marginal chances
            rise += _size_prior(covariance_prior, L, column, new, room) + p * math.log(stretch)
            rise -= _size_prior(covariance_prior, L, column, size, room)
            rise += normal_log_density(prior, state.beta, stretch) - normal_log_density(
                prior, state.beta, 1.0
            )
            rise += shrinkage_log_density(prior.net, state.beta, stretch, rate)
            rise -= shrinkage_log_density(prior.net, state.beta, 1.0, rate)
            fixed_part(rows, state.beta, state.eta)  # eta is written anew below
            for row in range(n):
                line.base[row] += (stretch - 1) * state.eta[row]
            rise += _weigh(rows, line, ensemble, groups, new, scale, ensemble.proposed) - here
            if rise > -rng.standard_exponential():
                L[column, column], size, weights = new, new, ensemble.proposed
                for a in range(p):
                    state.beta[a] *= stretch
            else:
                for row in range(n):
                    line.base[row] -= (stretch - 1) * state.eta[row]

        for group in range(groups):
            at, member = first + group * stride, _choose(weights, group, rng)
            state.u[at] = ensemble.u[member, group]
            if law.shape < math.inf and not is_tied:  # the next nu is drawn given w
                state.mixing[at] = draw_precision(abs(state.u[at]), ensemble.nu[member, group], rng)
        for row in range(n):
            own = size * ensemble.z[row] * state.u[_at(pattern.effects[column, row])]
            state.eta[row] = line.base[row] - rows.offset[row] + own


@loop_step
def _choose(weights: FloatArray, group: int, rng: np.random.Generator) -> int:
    left = 0.0
    for member in range(MEMBERS):
        left += weights[member, group]
    left *= rng.random()
    for member in range(1, MEMBERS):
        left -= weights[member, group]
        if left < 0:
            return member
    return 0
