"""The posterior on whole arrays, its normal approximation, and the proposals that are tuned to it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from mixqr.model import BlockLaws, Parameter, normal_form
from mixqr.numerics import FloatArray
from mixqr_plugins.engines.smcmc._arrays import RATE
from mixqr_plugins.engines.smcmc._chains import ChainModel
from mixqr_plugins.engines.smcmc._densities import (
    covariance_curve,
    curve_log_density,
    curve_shape,
    shrinkage_log_density,
    size_log_density,
)
from mixqr_plugins.engines.smcmc._prior_laws import Normal

_LAW_STEP = 0.3  # of differences that only steer proposals, and are long enough to round off a cusp


class LogPosterior:
    """`factors` has each grouping factor's effects, its columns of Z, and the sets of those that the law ties."""

    def __init__(self, model: ChainModel) -> None:
        problem, columns = model.problem, model.layout.columns
        self.model, self.design, self.priors, self.law = model, problem.design, model.priors, problem.law
        self.rows = problem.rows.weighted(self.design.weights)
        self.parameters: Sequence[Parameter] = [
            *problem.rows.parameters,
            *(self.law.parameters if self.design.terms else ()),
        ]
        self._normal = None if self.law.parameters or not self.design.terms else normal_form(self.law)
        self.factors: list[tuple[slice, slice, list[slice]]] = []
        for low in np.flatnonzero(columns.place == 0):
            first, q = columns.first[low], columns.stride[low]
            tied = dict.fromkeys(
                zip(columns.low[low : low + q] - low, columns.high[low : low + q] - low, strict=True)
            )
            effects = slice(first, first + q * columns.groups[low])
            self.factors.append((effects, slice(low, low + q), [slice(*pair) for pair in tied]))
        self.laws = BlockLaws(
            self.law,
            [slice(*map(int, pair)) for pair in dict.fromkeys(zip(columns.low, columns.high, strict=True))],
        )

    def eta(self, beta: FloatArray, L: FloatArray, u: FloatArray) -> FloatArray:
        layout, fixed = self.model.layout, self.design.offset + self.design.X @ beta
        return fixed if layout.pattern is None else fixed + layout.pattern.to_rows(L.T @ layout.Z, u)

    def to_effects(self, L: FloatArray, by_row: FloatArray) -> FloatArray:
        """L' Z' v."""
        layout = self.model.layout
        return np.zeros(0) if layout.pattern is None else layout.pattern.to_effects(L.T @ layout.Z, by_row)

    def by_group(self, u: FloatArray, factor: int) -> FloatArray:
        """A view of one factor's effects, as (groups, q)."""
        effects, columns, _ = self.factors[factor]
        return u[effects].reshape(-1, columns.stop - columns.start)

    def curvatures(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        """Positive weights for a normal approximation of the rows. A kink counts by its expected curvature."""
        if form := self.rows.linear:
            return self.design.weights * form.right * form.left / self.rows.scales(params) ** 2
        second = np.maximum(np.nan_to_num(self.rows.derivatives(eta, params)[1], posinf=0), 0)
        return second + 1e-3 * np.median(second) + 1e-6 / self.priors.unit**2

    def law_density(self, U: FloatArray, factor: int, params: FloatArray) -> FloatArray:
        """Each group's log density, at the `params` of `laws`."""
        _, columns, blocks = self.factors[factor]
        first, *others = (
            self.laws.log_density(
                U[:, tied], slice(columns.start + tied.start, columns.start + tied.stop), params
            )
            for tied in blocks
        )
        return sum(others, first)

    def law_total(self, u: FloatArray, params: FloatArray) -> float:
        return sum(
            self.law_density(self.by_group(u, at), at, params).sum() for at in range(len(self.factors))
        )

    def law_gradient(self, U: FloatArray, factor: int, params: FloatArray) -> FloatArray:
        if self._normal is not None:
            return -self._normal.precision * U
        rises = [
            self.law_density(U + step, factor, params) - self.law_density(U - step, factor, params)
            for step in _LAW_STEP * np.eye(U.shape[1])
        ]
        return np.array(rises).T / (2 * _LAW_STEP)

    def spread_density(self, L: FloatArray) -> float:
        covariance_prior = self.priors.covariance_prior
        room = np.empty(curve_shape(covariance_prior))
        return curve_log_density(
            room[: covariance_curve(covariance_prior, 0, len(self.design.terms), L, L, room)], 0.0
        )

    def normal_density(self, beta: FloatArray) -> float:
        prior = self.priors.coefficients
        return float(beta @ (prior.shift - prior.precision @ beta / 2))

    def penalty_density(self, beta: FloatArray, rate: float) -> float:
        """With all that depends on the rate."""
        if (penalty := self.priors.penalty) is None:
            return 0.0
        if penalty.weights is not None:
            return shrinkage_log_density(self.priors.coefficients.net, beta, 1.0, rate)
        return penalty.power * np.log(rate) - rate * penalty.value(beta)

    def penalty_gradient(self, beta: FloatArray, rate: float, widths: FloatArray) -> FloatArray:
        """By differences over about the posterior's `widths`."""
        rises = [
            self.penalty_density(beta + step, rate) - self.penalty_density(beta - step, rate)
            for step in np.diag(widths)
        ]
        return np.array(rises) / (2 * widths)

    def rough_ridge(self, rate: float) -> FloatArray:
        """About the precision of each coefficient under the penalty."""
        if (penalty := self.priors.penalty) is None:
            return np.zeros(self.design.X.shape[1])
        return rate ** (2 / penalty.degree) * penalty.steepness**2 / 2

    def rate_density(self, rate: float) -> float:
        """The prior of log rate."""
        return size_log_density(self.priors.coefficients.sizes, RATE, 1 / rate) - np.log(rate)

    def is_ordered(self, values: FloatArray) -> bool:
        """Whether each parameter that `follows` another lies above it."""
        return all(values[at] > values[at - 1] for at, each in enumerate(self.parameters) if each.follows)

    def moved(self, at: int, x: float, t: float) -> tuple[float, float]:
        """A parameter after a step of t in its unbounded coordinate, and the rise in that coordinate's log prior."""
        lower, upper, prior = self.parameters[at].lower, self.parameters[at].upper, self.priors.free[at]
        if not isinstance(prior, Normal):
            bound = upper if np.isinf(lower) else lower
            new = bound + (x - bound) * np.exp(t)
            after, before = (size_log_density(prior[None], 0, abs(each - bound)) for each in (new, x))
            return new, after - before + t
        new, jacobian = x + t, 0.0
        if np.isfinite(lower):
            new = lower + (upper - lower) / (1 + (upper - x) / (x - lower) * np.exp(-t))
            jacobian = np.log((new - lower) * (upper - new) / ((x - lower) * (upper - x)))
        return new, jacobian + ((x - prior.mean) ** 2 - (new - prior.mean) ** 2) / (2 * prior.sd**2)


_MOST_CLIMBS = 25


class Approximation:
    """The posterior of beta and u if the rows had the precisions W and u were standard normal.

    `grams` has each factor's Z' W Z, as (groups, q, q).
    """

    def __init__(self, target: LogPosterior, W: FloatArray) -> None:
        self._target, self._layout, self.W = target, target.model.layout, W
        self._WX = target.design.X.T * W
        self._XWX = self._WX @ target.design.X + target.priors.coefficients.precision
        self.grams = []
        factors = self._layout.pattern.factors if self._layout.pattern else ()
        for (_, columns, _), factor in zip(target.factors, factors, strict=True):
            Z = self._layout.Z[columns]
            sums = [[np.bincount(factor.codes, W * a * b, factor.groups) for a in Z] for b in Z]
            self.grams.append(np.array(sums).T)

    def margin(self, L: FloatArray, is_joint: bool = True) -> tuple[FloatArray, FloatArray]:
        """B, by which u's conditional mean falls as beta rises, and beta's precision when u follows it."""
        if not (is_joint and self._layout.size and len(self._WX)):
            return np.zeros((self._layout.size, len(self._WX))), self._XWX
        cross = np.array([self._target.to_effects(L, column) for column in self._WX]).T
        B = self.solve(L, cross)
        return B, self._XWX * (1 + 1e-12 * np.eye(len(self._XWX))) - cross.T @ B

    def solve(self, L: FloatArray, right: FloatArray) -> FloatArray:
        """u's conditional covariance times some columns."""
        if self._layout.pattern is None:
            return right
        factor = self._layout.pattern.cholesky(L.T @ self._layout.Z, self.W)
        return np.array([factor.solve(column) for column in right.T]).T


def dispersed_start(
    target: LogPosterior,
    beta: FloatArray,
    L: FloatArray,
    family: FloatArray,
    ridge: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """beta and u: Newton's steps to their mode, as if all priors were normal, and then a throw of two sds."""
    prior, X, u = target.priors.coefficients, target.design.X, np.zeros(target.model.layout.size)

    def height(beta: FloatArray, u: FloatArray) -> float:
        log_f = target.rows.log_density(target.eta(beta, L, u), family)
        return log_f.sum() + target.normal_density(beta) - (u @ u + ridge @ beta**2) / 2

    target.rows.calibrate(target.eta(beta, L, u), family)
    for _ in range(_MOST_CLIMBS):
        eta = target.eta(beta, L, u)
        approximation = Approximation(target, target.curvatures(eta, family))
        (B, H), first = approximation.margin(L), target.rows.derivatives(eta, family)[0]
        H, pull = H + np.diag(ridge), target.to_effects(L, first) - u
        slope = X.T @ first - B.T @ pull + prior.shift - prior.precision @ beta - ridge * beta
        step, here = np.linalg.solve(H, slope), height(beta, u)
        shift = approximation.solve(L, pull[:, None])[:, 0] - B @ step
        size = next((s for s in 0.5 ** np.arange(20) if height(beta + s * step, u + s * shift) > here), 0)
        beta, u = beta + size * step, u + size * shift
        if size * (slope @ step + pull @ (shift + B @ step)) < 0.1:
            break
    step = 2 * np.linalg.solve(np.linalg.cholesky(H).T, rng.standard_normal(beta.size))
    step /= max(np.abs(X @ step).mean() / target.priors.unit, 1)
    return beta + step, u - B @ step + 1e-6 * rng.standard_normal(u.size)


_WALK_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.33, 0.6
_HUMP = 0.95  # where a walk's two humps lie, in standard deviations: a step near zero would be wasted
_LONGEST_DRIFT = 3.0  # in standard deviations for each dimension; a steep wall would throw a chain far off


@dataclass
class Proposals:
    """`gain` is how fast sizes adapt; at zero every step leaves its target as it is."""

    rng: np.random.Generator
    gain: float = 0.0
    sizes: dict[object, FloatArray] = field(default_factory=dict)

    def walk(self, key: object, first_size: float, change: Callable[[float], float]) -> float | None:
        """A step along a line, if it is accepted. `change(t)` is the rise in the log target."""
        rng, size = self.rng, self.sizes.get(key, np.array(first_size))
        t = float(size) * (
            np.sqrt(1 - _HUMP**2) * rng.standard_normal() + (_HUMP if rng.random() < 0.5 else -_HUMP)
        )
        is_accepted = bool(-rng.standard_exponential() < change(t) < np.inf)
        self.sizes[key] = size * np.exp(self.gain * (is_accepted - _WALK_ACCEPTANCE))
        return t if is_accepted else None

    def langevin(
        self,
        key: object,
        precision: FloatArray,
        gradient: FloatArray,
        trial: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    ) -> tuple[FloatArray, np.ndarray]:
        """Steps (m, q) for m independent blocks, and which of them are accepted.

        `trial(steps)` gives each block's rise in the log target, and its gradient there. At size 1 the proposal
        is the normal law that Newton's method sees, which is exact for a normal target.
        """
        root = precision**-0.5 if gradient.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(precision))
        size = self.sizes.get(key, np.ones(len(gradient)))
        h, noise = size[:, None], self.rng.standard_normal(gradient.shape)
        sd = np.sqrt(h * (2 - h))
        white = h * _drift(root, gradient) + sd * noise
        steps = np.einsum("gab,ga->gb", root, white)
        rise, there = trial(steps)
        back = (white + h * _drift(root, there)) / sd
        rise = rise + (noise * noise - back * back).sum(axis=1) / 2
        accepted = (-self.rng.standard_exponential(len(steps)) < rise) & (rise < np.inf)
        if self.gain:
            self.sizes[key] = np.minimum(size * np.exp(self.gain * (accepted - _LANGEVIN_ACCEPTANCE)), 1)
        return steps, accepted


def _drift(root: FloatArray, gradient: FloatArray) -> FloatArray:
    drift = np.einsum("gab,gb->ga", root, gradient)
    drift[~np.isfinite(drift)] = 0
    return drift / np.maximum(np.sqrt((drift * drift).mean(axis=1, keepdims=True)) / _LONGEST_DRIFT, 1)
