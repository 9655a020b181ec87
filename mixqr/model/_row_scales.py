"""A family's methods on rows that each have their own scale, whether or not it was written for that."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from mixqr.model._capabilities import Observed, offered
from mixqr.model._components import Family
from mixqr.model._parameter import starting_values
from mixqr.model._response import Response
from mixqr.model._scale import scale_index, scale_of, with_scale
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray

Way = Literal["units", "arrays", "loop"]
"""By a change of units; by giving the family an array of scales; or by a call for each distinct scale."""

_ETAS, _FACTORS = np.array([0.6, 1.3, 2.1]), np.array([0.7, 1.0, 1.9])


def has_scale(family: Family) -> bool:
    return has_location_scale(family) or any(each.name == "scale" for each in family.parameters)


def way_of(family: Family) -> Way:
    """The quickest way that gives what separate calls give, on a few trial rows."""
    if has_location_scale(family):
        return "units"
    params = starting_values(family.parameters)

    def answers(way: Way, y: FloatArray) -> FloatArray:
        rows = RowScales(family, params, _FACTORS, way)
        return np.append(rows.log_density(y, _ETAS), rows.predict(_ETAS))

    ways: tuple[Way, ...] = ("units", "arrays")
    for way in ways:
        try:
            with np.errstate(all="ignore"):
                y = np.asarray(family.sample(_ETAS, params, np.random.default_rng(0)), float)
                if np.allclose(answers(way, y), answers("loop", y), rtol=1e-9, atol=1e-12):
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
class RowScales:
    """The family at `params`, with row j's scale multiplied by `factors[j]`. Rows run along eta's last axis."""

    family: Family
    params: FloatArray
    factors: FloatArray
    way: Way

    def with_rows(self, rows: np.ndarray) -> "RowScales":
        return replace(self, factors=self.factors[rows])

    def in_units(self, y: FloatArray) -> FloatArray:
        """The response over the factors."""
        return Response(self.family, y).moved(0.0, self.factors).y if self._has_columns else y / self.factors

    def log_density(self, y: FloatArray, eta: FloatArray, has_density: Any = True) -> FloatArray:
        """A row without a density has a chance, which is the same in any units."""
        if self.way != "units":
            return self._each(eta, lambda rows, eta, params: self.family.log_density(y[rows], eta, params))
        values = self.family.log_density(self.in_units(y), eta / self.factors, self.params)
        return values - has_density * np.log(self.factors)

    def predict(self, eta: FloatArray) -> FloatArray:
        if self.way != "units":
            return self._each(eta, lambda _, eta, params: self.family.predict(eta, params))
        return self.factors * self.family.predict(eta / self.factors, self.params)

    def sample(self, eta: FloatArray, rng: np.random.Generator) -> FloatArray:
        if self.way != "units":
            return self._each(eta, lambda _, eta, params: self.family.sample(eta, params, rng))
        return self.factors * self.family.sample(eta / self.factors, self.params, rng)

    @property
    def _has_columns(self) -> bool:
        return offered(self.family, Observed) is not None

    def _each(
        self, eta: FloatArray, method: Callable[[Any, FloatArray, FloatArray], FloatArray]
    ) -> FloatArray:
        eta = np.broadcast_to(eta, np.broadcast_shapes(np.shape(eta), self.factors.shape))
        if self.way == "arrays":
            params = np.repeat(self.params[:, None], self.factors.size, axis=1)
            params[scale_index(self.family)] *= self.factors
            return np.broadcast_to(method(slice(None), eta, params), eta.shape).copy()
        found, scale, order = (
            np.empty(eta.shape),
            scale_of(self.family, self.params),
            np.argsort(self.factors),
        )
        for rows in np.split(order, np.flatnonzero(np.diff(self.factors[order])) + 1) if order.size else ():
            params = with_scale(self.family, self.params, scale * self.factors[rows[0]])
            found[..., rows] = method(rows, eta[..., rows], params)
        return found
