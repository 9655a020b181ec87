"""Draws of L, the family's scale and the penalty's rate.

Each is a move along one line. A few sums give the likelihood all along it, so slice sampling is cheap and
any prior will do.
"""

import math
from dataclasses import dataclass

import numpy as np

from mixqr.linalg import PatternArrays
from mixqr.numerics import FloatArray, Patterned, loop_step
from mixqr_plugins.engines.smcmc._arrays import (
    LAM,
    RATE,
    SCALE,
    Coefficients,
    Columns,
    CovariancePrior,
    Mixture,
    Regression,
    RowArrays,
    Scratch,
    State,
)
from mixqr_plugins.engines.smcmc._densities import (
    covariance_curve,
    curve_log_density,
    shrinkage_log_density,
    size_curve,
)
from mixqr_plugins.engines.smcmc._updates import dot, transform

_WIDTH = 4.0  # of a slice's first interval, in standard deviations of the likelihood
_MOST_WIDTHS = 30
_MOST_SHRINKS = 200

Line = tuple[bool, float, float, float]
"""Whether what moves is multiplied by e^t; and a, b, c of the log-likelihood `a t + b g + c g^2`.

g is e^-t if it is multiplied, and t if not.
"""

Shrunk = tuple[FloatArray, FloatArray, float, float]
"""The penalty's `net`, beta, the rate, and the power of g that multiplies the rate."""


@loop_step
def _height(line: Line, curve: FloatArray, shrunk: Shrunk | None, t: float) -> float:
    is_stretch, a, b, c = line
    stretch = math.exp(t) if is_stretch else 1.0
    g = 1 / stretch if is_stretch else t
    value = a * t + g * (b + c * g) + curve_log_density(curve, stretch - 1 if is_stretch else t)
    if shrunk is not None and shrunk[3] != 0:
        value += shrinkage_log_density(shrunk[0], shrunk[1], 1.0, shrunk[2] * g ** shrunk[3])
    return value


@loop_step
def _slide(
    line: Line, curve: FloatArray, shrunk: Shrunk | None, information: float, rng: np.random.Generator
) -> float:
    """Neal's slice sampler, with stepping out, from t = 0. `information` must be the same all along the line."""
    width, t = _WIDTH / math.sqrt(information), 0.0
    level = _height(line, curve, shrunk, t) - rng.standard_exponential()
    low, steps = -width * rng.random(), int(_MOST_WIDTHS * rng.random())
    high, others = low + width, _MOST_WIDTHS - 1 - steps
    while steps > 0 and _height(line, curve, shrunk, low) > level:
        low, steps = low - width, steps - 1
    while others > 0 and _height(line, curve, shrunk, high) > level:
        high, others = high + width, others - 1
    for _ in range(_MOST_SHRINKS):
        t = low + (high - low) * rng.random()
        if _height(line, curve, shrunk, t) > level:
            return t
        low, high = (t, high) if t < 0 else (low, t)
    return 0.0


@loop_step
def _add(L: FloatArray, t: float, direction: FloatArray) -> None:
    for a in range(len(L)):
        for b in range(len(L)):
            L[a, b] += t * direction[a, b]


@loop_step
def restore_structure(covariance_prior: CovariancePrior, L: FloatArray, old: FloatArray) -> None:
    """Project L on its basis. Repeated stretches would magnify the rounding errors that lie outside it."""
    for a in range(len(L)):
        for b in range(len(L)):
            old[a, b], L[a, b] = L[a, b], 0.0
    for k in range(len(covariance_prior.basis)):
        coordinate = 0.0
        for a in range(len(L)):
            coordinate += dot(covariance_prior.basis[k, a], old[a])
        _add(L, coordinate / max(covariance_prior.rank[k], 1.0), covariance_prior.basis[k])


@loop_step
def draw_scale(
    rows: RowArrays, prior: Coefficients, state: State, room: FloatArray, rng: np.random.Generator
) -> None:
    """With the mixing variables of the rows and of beta integrated out."""
    total, loss, squares = 0.0, 0.0, 0.0
    for row in range(rows.y.size):
        r, weight = rows.y[row] - rows.offset[row] - state.eta[row], rows.weights[row]
        total += weight
        loss += weight * r * (rows.right if r > 0 else -rows.left)
        squares += weight * r * r
    scale = state.scalars[SCALE]
    line = True, 1 - total, -loss / scale, -rows.precision * squares / (2 * scale * scale)
    shrunk = prior.net, state.beta, state.scalars[RATE], prior.power if prior.lams.size else 0.0
    t = _slide(line, room[: size_curve(prior.sizes, SCALE, scale, room)], shrunk, 1 + total, rng)
    state.scalars[SCALE] *= math.exp(t)


@loop_step
def draw_rate(prior: Coefficients, state: State, room: FloatArray, rng: np.random.Generator) -> None:
    """With beta's mixing variables integrated out. From a list, lam is drawn by the Gumbel trick."""
    scalars, best = state.scalars, -math.inf
    dispersion = prior.unit * scalars[SCALE] ** prior.power
    if prior.lams.size == 0:
        curve = room[: size_curve(prior.sizes, RATE, 1 / scalars[RATE], room)]
        shrunk = prior.net, state.beta, scalars[RATE], 1.0
        t = _slide((True, 1.0, 0.0, 0.0), curve, shrunk, 1.0 + state.beta.size, rng)
        scalars[LAM] = scalars[RATE] * math.exp(-t) * dispersion
    for at in range(prior.lams.size):
        value = shrinkage_log_density(prior.net, state.beta, 1.0, prior.lams[at] / dispersion)
        value -= math.log(rng.standard_exponential())
        if value > best:
            best, scalars[LAM] = value, prior.lams[at]
    scalars[RATE] = scalars[LAM] / dispersion


@loop_step
def draw_centred(
    columns: Columns,
    law: Mixture,
    covariance_prior: CovariancePrior,
    state: State,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """L given b: for each B of the basis, L becomes `L (I + f B)` and u changes to match.

    A single effect's w is integrated out if its law is piecewise.
    """
    u, v, L, D = state.u, scratch.b, state.L, scratch.direction
    for term in range(covariance_prior.column_bounds.size - 1):
        low, high = covariance_prior.column_bounds[term], covariance_prior.column_bounds[term + 1]
        groups, is_piecewise = columns.groups[low], columns.high[low] == low + 1 and law.shape == math.inf
        for k in range(covariance_prior.basis_bounds[term], covariance_prior.basis_bounds[term + 1]):
            transform(columns, covariance_prior.basis[k], u, v)
            squares, products, linear = 0.0, 0.0, 0.0
            for a in range(low, high):
                for group in range(groups):
                    at = columns.first[a] + group * columns.stride[a]
                    squares += (law.precision if is_piecewise else state.mixing[at]) * v[at] ** 2
                    products += state.mixing[at] * v[at] * u[at]
                    linear += law.skew * v[at] - (law.reach * abs(v[at]) if is_piecewise else 0.0)
            for a in range(len(L)):
                for b in range(len(L)):
                    D[a, b] = 0.0
                    for c in range(low, high):
                        D[a, b] += L[a, c] * covariance_prior.basis[k, c, b]
            count = groups * covariance_prior.rank[k]
            line = (
                count > 0,
                covariance_prior.scaled[k] - count,
                linear if count > 0 else products,
                -squares / 2,
            )
            curve = scratch.curve[: covariance_curve(covariance_prior, term, term + 1, L, D, scratch.curve)]
            t = _slide(line, curve, None, 2 * count if count > 0 else squares, rng)
            _add(L, math.exp(t) - 1 if count > 0 else t, D)
            change = math.exp(-t) - 1 if count > 0 else -t
            for at in range(u.size):
                u[at] += change * v[at]


@loop_step
def draw_noncentred(
    Z: FloatArray,
    pattern: PatternArrays,
    covariance_prior: CovariancePrior,
    state: State,
    normal: Regression,
    gain: float,
    scratch: Scratch,
    rng: np.random.Generator,
) -> None:
    """L given u, in which eta is linear. This is the step that mixes when the effects are weakly informed."""
    v, room = scratch.by_row, scratch.curve
    for term in range(covariance_prior.column_bounds.size - 1):
        low, high = covariance_prior.column_bounds[term], covariance_prior.column_bounds[term + 1]
        for k in range(covariance_prior.basis_bounds[term], covariance_prior.basis_bounds[term + 1]):
            for row in range(v.size):
                v[row] = 0.0
            for a in range(low, high):
                for b in range(low, high):
                    entry = covariance_prior.basis[k, a, b]
                    for row in range(v.size if entry != 0 else 0):
                        v[row] += entry * Z[a, row] * state.u[np.uintp(pattern.effects[b, row])]
            slope, bend = 0.0, 0.0
            for row in range(v.size):
                slope += v[row] * (normal.target[row] - normal.W[row] * state.eta[row])
                bend += v[row] * v[row] * normal.W[row]
            curve = room[
                : covariance_curve(covariance_prior, term, term + 1, state.L, covariance_prior.basis[k], room)
            ]
            t = _slide((False, 0.0, gain * slope, -gain * bend / 2), curve, None, gain * bend + 0.01, rng)
            _add(state.L, t, covariance_prior.basis[k])
            for row in range(v.size):
                state.eta[row] += t * v[row]


@dataclass(frozen=True, eq=False)
class PatternedTerm:
    """The term has the columns `span` of L. Its correlations' prior is `det(R)^(excess / 2)` on their own scale.

    The coordinates are the logs of the standard deviations, and the structure's angle.
    """

    span: slice
    structure: Patterned
    excess: float

    @property
    def sizes(self) -> int:
        """The number of standard deviations."""
        return len(self.structure.basis) - 1

    def moved(self, L: FloatArray, k: int, t: float) -> tuple[FloatArray, float]:
        """L after a step of t in coordinate k, and the rise in all of the log prior but that of the sds themselves."""
        root, new = L[self.span, self.span], L.copy()
        coefficients = self.structure.coefficients(root @ root.T)
        if k < self.sizes:
            coefficients[k], rise = coefficients[k] * np.exp(t), t
        else:
            rise = self._angle_density(coefficients[k] + t) - self._angle_density(coefficients[k])
            if rise == -np.inf:
                return L, rise
            coefficients[k] += t
        new[self.span, self.span] = self.structure.factor(coefficients)
        return new, rise

    def _angle_density(self, angle: float) -> float:
        """Beyond either end of the correlation's range, a diagonal entry of the root is negative."""
        diagonal = np.diag(self.structure.root(angle))
        slope = self.structure.correlation(angle + 1e-6) - self.structure.correlation(angle - 1e-6)
        if abs(angle) > np.pi / 2 or min(diagonal.min(), 1e6 * slope) < 1e-6:
            return -np.inf
        return float(np.log(slope) + self.excess * np.log(diagonal).sum())
