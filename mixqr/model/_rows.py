"""The row likelihood: a family on some rows, with their bounds, their weights and the formula for their scales."""

import copy
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from mixqr.model._bounds import Bounds
from mixqr.model._capabilities import Observed, ParameterScores, RobustWeights, RowInformation, offered
from mixqr.model._components import Family
from mixqr.model._design import FURTHEST_SCALE, Design
from mixqr.model._divergence import Divergence
from mixqr.model._observations import Intervals, Moments, Pair, Points, five_point, parameter_slopes
from mixqr.model._parameter import Parameter, starting_values
from mixqr.model._response import Response
from mixqr.model._traits import (
    has_likelihood,
    has_location_scale,
    likelihood_of,
    linear_form,
    normal_form,
    piecewise_form,
    reweighting,
    scale_index,
    scale_of,
    unbounded_floors,
    with_scale,
)
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._groups import take_rows

Way = Literal["units", "arrays", "loop"]
"""How rows get their own scales: by a change of units, an array of scales, or a call for each distinct scale."""

_BEND = 2e-3  # the mean second difference of the log density over one numerical step
_ETAS = np.array([0.6, 1.3, 2.1])  # of trial rows
_FACTORS = np.array([0.7, 1.0, 1.9])


def has_scale(family: Family) -> bool:
    return has_location_scale(family) or any(each.name == "scale" for each in family.parameters)


def can_be_scaled(family: Family) -> bool:
    """Of the losses that are no likelihood, only a divergence says how it changes with a row's scale."""
    if isinstance(family, Divergence):
        return has_location_scale(family) and not offered(family, Observed)
    return has_likelihood(family) and likelihood_of(family) is family


def way_of(family: Family) -> Way:
    """The quickest way that gives what separate calls give, on a few trial rows."""
    if has_location_scale(family):
        return "units"
    params = starting_values(family.parameters)

    def values(way: Way, y: FloatArray) -> FloatArray:
        rows = RowDistribution(family, params, _FACTORS, way)
        return np.append(rows.log_density(Points(family, y), _ETAS), rows.predict(_ETAS))

    ways: tuple[Way, ...] = ("units", "arrays")
    for way in ways:
        try:
            with np.errstate(all="ignore"):
                y = np.asarray(family.sample(_ETAS, params, np.random.default_rng(0)), float)
                if np.allclose(values(way, y), values("loop", y), rtol=1e-9, atol=1e-12):
                    return way
        except (TypeError, ValueError, IndexError):  # it takes its scale for one number
            continue
    return "loop"


def prediction_follows_scale(family: Family, params: FloatArray) -> bool:
    """Whether a prediction moves with the scale, as the mean of a log-normal response does."""
    wider = with_scale(family, params, 1.01 * scale_of(family, params))
    with np.errstate(all="ignore"):
        return not np.array_equal(family.predict(_ETAS, params), family.predict(_ETAS, wider), equal_nan=True)


@dataclass(frozen=True, eq=False)
class RowDistribution:
    """The family at `params`, with row j's scale multiplied by `factors[j]`. Rows run along eta's last axis."""

    family: Family
    params: FloatArray
    factors: FloatArray
    way: Way

    def with_rows(self, rows: IntArray) -> "RowDistribution":
        return replace(self, factors=self.factors[rows])

    def log_density(self, seen: Points | Intervals, eta: FloatArray) -> FloatArray:
        """A row without a density has a chance, which is the same in any units."""
        if self.way != "units":
            return self._each(eta, lambda rows, eta, params: seen[rows].log_density(eta, params))
        values = seen.over(self.factors).log_density(eta / self.factors, self.params)
        logs = np.log(self.factors)
        if isinstance(self.family, Divergence):
            return self.family.in_units(values, logs)
        return values - seen.has_density * logs

    def predict(self, eta: FloatArray) -> FloatArray:
        if self.way != "units":
            return self._each(eta, lambda _, eta, params: self.family.predict(eta, params))
        return self.factors * self.family.predict(eta / self.factors, self.params)

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        if self.way != "units":
            return self._each(eta, lambda _, eta, params: self.family.sample(eta, params, rng))
        return self.factors * self.family.sample(eta / self.factors, self.params, rng)

    def _each(
        self, eta: FloatArray, method: Callable[[IntArray | slice, FloatArray, FloatArray], FloatArray]
    ) -> FloatArray:
        eta = np.broadcast_to(eta, np.broadcast_shapes(np.shape(eta), self.factors.shape))
        if self.way == "arrays":
            params = np.repeat(self.params[:, None], self.factors.size, axis=1)
            params[scale_index(self.family)] *= self.factors
            return np.broadcast_to(method(slice(None), eta, params), eta.shape).copy()
        found = np.empty(eta.shape)
        scale = scale_of(self.family, self.params)
        order = np.argsort(self.factors)
        for rows in np.split(order, np.flatnonzero(np.diff(self.factors[order])) + 1) if order.size else ():
            params = with_scale(self.family, self.params, scale * self.factors[rows[0]])
            found[..., rows] = method(rows, eta[..., rows], params)
        return found


class RowLikelihood:
    """Each row's weighted log density and its derivatives, whatever the family offers.

    A row with `bounds` has the chance of lying between them. With covariates `V` (rows, k), row j's scale is the
    family's times `exp(V_j' slopes)`. The `parameters` are the family's and then those slopes, and `params` holds
    their values. `eta` has one entry for each row along its last axis. `step` is that of numerical derivatives.

    `form` is the piecewise form of an error over its own row's scale, if the family has one and no row has bounds.
    `linear` is the same if it is a check loss, and `normal` if it is a normal density. Rows that have neither bounds
    nor V are plain.
    """

    def __init__(
        self,
        family: Family,
        y: FloatArray,
        weights: FloatArray,
        step: float = 0.1,
        bounds: Bounds | None = None,
        V: FloatArray | None = None,
    ) -> None:
        self.family = family
        self.step = step
        self.V = V
        self.is_plain = bounds is None and V is None
        self._seen = Points(family, y) if bounds is None else Intervals.of(family, y, bounds)
        self._set_weights(weights)

        slopes = range(0 if V is None else V.shape[1])
        self.parameters = (
            *family.parameters,
            *(Parameter(f"scale[{at + 1}]", 0.0, -np.inf) for at in slopes),
        )
        self.form = piecewise_form(family) if bounds is None else None
        self.linear = self.form and linear_form(family)
        self.normal = self.form and normal_form(family)

        self._way: Way = "units"
        if V is not None and not has_location_scale(family):
            self._way = way_of(family) if bounds is None else "loop"
        self.is_smooth = self._way == "units" and self._seen.is_smooth
        self.has_parameter_scores = self.is_plain and offered(family, ParameterScores) is not None
        self.is_numerical = not (self.is_smooth or (self.is_plain and self.form is not None))

    @staticmethod
    def of(design: Design, family: Family) -> "RowLikelihood":
        """On a design's rows, without their weights. A family that reads several columns minds any bounds itself."""
        bounds = design.bounds if design.y.ndim == 1 else None
        V = design.scale.V if design.scale else None
        return RowLikelihood(family, design.y, np.broadcast_to(1.0, len(design.y)), bounds=bounds, V=V)

    def __getitem__(self, rows: IntArray | slice) -> "RowLikelihood":
        some = self.weighted(take_rows(self.weights, rows))
        some._seen = self._seen[rows]
        some.V = None if self.V is None else take_rows(self.V, rows)
        return some

    def weighted(self, weights: FloatArray) -> "RowLikelihood":
        """A copy with these weights, whose `step` is its own to calibrate."""
        other = copy.copy(self)
        other._set_weights(weights)
        return other

    @property
    def y(self) -> FloatArray:
        """The response; for a row with bounds, a value between them."""
        return self._seen.y

    @property
    def numbers(self) -> FloatArray:
        """One number for each row, on the scale of the family's predictions."""
        return Response(self.family, self.y).numbers

    @property
    def has_density(self) -> BoolArray:
        """Which rows' likelihoods change with the units. That of a censored row is a probability, and does not."""
        return self._seen.has_density

    @property
    def floors(self) -> FloatArray:
        """How low each standardised parameter's unbounded coordinate may go."""
        floors = unbounded_floors(self.family)
        return np.append(floors, np.full(len(self.parameters) - floors.size, -np.inf))

    def own(self, params: FloatArray) -> FloatArray:
        """The family's parameters, which hold where V is zero."""
        return params if self.V is None else params[: params.size - self.V.shape[1]]

    def dispersion(self, params: FloatArray) -> float:
        """What the loss is divided by in the log density, where V is zero."""
        return self.family.dispersion(self.own(params))

    def factors(self, params: FloatArray) -> FloatArray | float:
        """Each row's scale over the family's."""
        if self.V is None:
            return 1.0
        return np.exp(
            np.clip(self.V @ params[params.size - self.V.shape[1] :], -FURTHEST_SCALE, FURTHEST_SCALE)
        )

    def scales(self, params: FloatArray) -> FloatArray | float:
        return scale_of(self.family, params) * self.factors(params)

    def at(self, params: FloatArray) -> RowDistribution:
        """The rows' distributions, to predict and to draw from."""
        factors = np.broadcast_to(self.factors(params), len(self.y))
        return RowDistribution(self.family, self.own(params), factors, self._way)

    def rough_eta(self, params: FloatArray) -> FloatArray:
        """Each row's guess at eta, from its response alone."""
        return Response(self.family, self.y).rough_eta(self.own(params))

    def log_density(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self._weighted(self._log_density(eta, params))

    def derivatives(self, eta: FloatArray, params: FloatArray) -> Pair:
        """The first derivative in eta, and minus the second."""
        if self.is_numerical:
            return five_point(lambda moved: self.log_density(moved, params), eta, self.step)
        if self.V is None:
            first, second = self._seen.derivatives(eta, params)
            return self._weighted(first), self._weighted(second)
        r = self.at(params).factors
        first, second = self._seen.over(r).derivatives(eta / r, self.own(params))
        weights = self.weights / r ** (1 + self._alpha)
        return first * weights, second * (weights / r)

    def parameter_scores(self, eta: FloatArray, params: FloatArray) -> list[FloatArray]:
        """The log density's derivative in each parameter's unbounded coordinate."""
        if self.has_parameter_scores and (family := offered(self.family, ParameterScores)):
            return list(map(self._weighted, family.parameter_scores(self.y, eta, params)))
        moved = self.parameters[: self.free_parameters]
        rest = params[len(moved) :]
        found = parameter_slopes(
            lambda values: self.log_density(eta, np.append(values, rest)), moved, params[: len(moved)]
        )
        return [*found, *self.scale_scores(found[scale_index(self.family)])[1:]] if rest.size else found

    @property
    def free_parameters(self) -> int:
        """How many parameters have derivatives of their own. The slopes' follow from that in the log scale."""
        if self.V is None:
            return len(self.parameters)
        scale = self.parameters[scale_index(self.family)]
        is_logged = scale.lower == 0 and np.isinf(scale.upper)
        return len(self.family.parameters if is_logged else self.parameters)

    def scale_scores(self, scores: FloatArray) -> list[FloatArray]:
        """From each row's score in its log scale, those in the log scale and in each slope."""
        return [scores, *(() if self.V is None else (v * scores for v in self.V.T))]

    def with_slopes(self, matrices: FloatArray) -> FloatArray:
        """Rows' matrices (m, m, rows) in eta and the free parameters, carried on to all the parameters."""
        if self.V is None or len(matrices) > len(self.parameters):
            return matrices
        places = np.append(np.arange(len(matrices)), np.full(self.V.shape[1], 1 + scale_index(self.family)))
        loadings = np.vstack([np.ones(matrices.shape[1:]), self.V.T])
        return matrices[np.ix_(places, places)] * loadings * loadings[:, None]

    def tilted(self, mean: FloatArray, variance: FloatArray, params: FloatArray) -> Moments | None:
        """`log E f` for a normal eta, its slope in the mean and minus its curvature; None without a closed form."""
        if self._is_weighted or self._way != "units":
            return None
        if self.V is None:
            return self._seen.tilted(mean, variance, params)
        r = self.at(params).factors
        if (found := self._seen.over(r).tilted(mean / r, variance / r**2, self.own(params))) is None:
            return None
        return found[0] - self.has_density * np.log(r), found[1] / r, found[2] / r**2

    def row_information(self, eta: FloatArray, params: FloatArray) -> Pair | None:
        """The expected curvature and the score's variance, (m, m, rows), in eta and the parameters; unweighted."""
        family = offered(self.family, RowInformation)
        if family is None or not (self.is_plain or isinstance(self.family, Divergence)):
            return None
        if self.V is None:
            return family.row_information(self.y, eta, params)
        r = self.at(params).factors
        J, K = family.row_information(self.y / r, eta / r, self.own(params))
        units = np.vstack([1 / r, np.ones((len(J) - 1, r.size))])
        units = units * units[:, None]
        return self.with_slopes(J * units / r**self._alpha), self.with_slopes(
            K * units / r ** (2 * self._alpha)
        )

    def working_weights(self, eta: FloatArray, params: FloatArray) -> FloatArray | None:
        """Factors for the rows' weights, which make a robust loss say as much about an effect as it really knows."""
        if (family := reweighting(self.family)) is None:
            return None
        if self.V is None:
            return family.working_weights(self.y, eta, params)
        r = self.at(params).factors
        return family.working_weights(self.y / r, eta / r, self.own(params)) * r**self._alpha

    def robust_weights(self, eta: FloatArray, params: FloatArray) -> FloatArray | None:
        """How much each row counts in a robust fit, from 0 to 1."""
        if (family := offered(self.family, RobustWeights)) is None:
            return None
        r = self.factors(params)
        return family.robust_weights(self.y / r, eta / r, self.own(params))

    def calibrate(self, eta: FloatArray, params: FloatArray) -> None:
        """Fit the numerical step to the density's own width. It is long enough to round off a kink."""
        if not self.is_numerical:
            return
        here = self._log_density(eta, params)
        for _ in range(60):
            left, right = (self._log_density(eta + h, params) for h in (-self.step, self.step))
            bends = np.nan_to_num(np.abs(left + right - 2 * here), nan=1e3)
            sizes = np.nan_to_num(np.abs(right - left), nan=1e3)
            if np.minimum(bends, 1).mean() > 3 * _BEND:
                self.step /= 2
            elif bends.mean() < _BEND / 3 and 0 < sizes.mean() < 0.5:
                self.step *= 2
            else:
                break

    @property
    def _alpha(self) -> float:
        """A divergence shrinks by this power of a row's scale."""
        return float(self.family.alpha) if isinstance(self.family, Divergence) else 0.0

    def _log_density(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        if self.V is None:
            return self._seen.log_density(eta, params)
        return self.at(params).log_density(self._seen, eta)

    def _set_weights(self, weights: FloatArray) -> None:
        self.weights = weights
        self._is_weighted = bool((weights != 1).any())

    def _weighted(self, values: FloatArray) -> FloatArray:
        return values * self.weights if self._is_weighted else values
