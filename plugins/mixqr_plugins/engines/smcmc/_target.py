"""The posterior's factors on whole arrays, for any family, law and penalty."""

from collections.abc import Sequence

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
