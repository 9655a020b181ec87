"""A family's weighted log density on some rows, and its derivatives whether or not the family offers them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from mixqr.model._capabilities import ByRow, Derivatives, RobustWeights, RowInformation, offered
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._parameter import Parameter, bounded, unbounded
from mixqr.model._response import Response
from mixqr.model._row_scales import RowScales
from mixqr.model._scale import scale_of, unbounded_floors
from mixqr.model._traits import likelihood_of, linear_rows, normal_rows, piecewise_form, row_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import take_rows

_BEND = 2e-3  # the mean second difference of the log density over one numerical step


def parameter_slopes(
    function: Callable[[FloatArray], FloatArray], parameters: Sequence[Parameter], values: FloatArray
) -> list[FloatArray]:
    """The derivative of `function(values)` in each parameter's unbounded coordinate."""
    free, step = unbounded(parameters, values), 1e-3
    return [
        (function(bounded(parameters, free + h)) - function(bounded(parameters, free - h))) / (2 * step)
        for h in step * np.eye(free.size)
    ]


class RowLikelihood:
    """`eta` has one entry for each row along its last axis. `step` is that of numerical derivatives."""

    def __init__(self, family: Family, y: FloatArray, weights: FloatArray, step: float = 0.1) -> None:
        self.family, self.y, self.weights, self.step = family, y, weights, step
        self._form, self._derivatives = piecewise_form(family), offered(family, Derivatives)
        self.is_numerical = self._derivatives is None and self._form is None
        self._by_row = offered(family, ByRow)
        self._is_weighted = bool((weights != 1).any())

        self.parameters = family.parameters
        self.form, self.linear, self.normal = row_form(family), linear_rows(family), normal_rows(family)
        self.is_smooth = self._derivatives is not None or self.normal is not None

    def __getitem__(self, rows: IntArray | slice) -> "RowLikelihood":
        return RowLikelihood(self.family, take_rows(self.y, rows), take_rows(self.weights, rows), self.step)

    @staticmethod
    def of(design: Design, family: Family) -> "RowLikelihood":
        """Without weights."""
        return RowLikelihood(family, design.y, np.broadcast_to(1.0, len(design.y)))

    def at(self, params: FloatArray) -> RowScales:
        """The rows' distributions, to predict and to draw from."""
        family: Any = self.family
        if type(family).__name__ == "Scaled":
            return family.rows(self.y, params)
        return RowScales(family, params[: len(family.parameters)], np.ones(len(self.y)), "units")

    def weighted(self, weights: FloatArray) -> "RowLikelihood":
        return RowLikelihood(self.family, self.y, weights, self.step)

    @property
    def is_plain(self) -> bool:
        return type(likelihood_of(self.family)).__name__ not in ("Scaled", "Censored")

    @property
    def V(self) -> FloatArray | None:
        inner: Any = likelihood_of(self.family)
        return inner.split(self.y)[1] if type(inner).__name__ == "Scaled" else None

    @property
    def floors(self) -> FloatArray:
        return unbounded_floors(self.family)

    def dispersion(self, params: FloatArray) -> float:
        return self.family.dispersion(params)

    def rough_eta(self, params: FloatArray) -> FloatArray:
        return Response(self.family, self.y).rough_eta(params)

    def row_information(self, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray] | None:
        family = offered(self.family, RowInformation)
        return family.row_information(self.y, eta, params) if family else None

    def robust_weights(self, eta: FloatArray, params: FloatArray) -> FloatArray | None:
        family = offered(self.family, RobustWeights)
        return family.robust_weights(self.y, eta, params) if family else None

    @cached_property
    def numbers(self) -> FloatArray:
        """The responses alone, if the family has a `row_form`."""
        return self.y if self._by_row is None else np.ascontiguousarray(self._by_row.split(self.y)[0])

    def factors(self, params: FloatArray) -> FloatArray | float:
        """Each row's scale over the family's."""
        return 1.0 if self._by_row is None else self._by_row.factors(self.y, params)

    def scales(self, params: FloatArray) -> FloatArray | float:
        return scale_of(self.family, params) * self.factors(params)

    def scale_scores(self, scores: FloatArray) -> list[FloatArray]:
        """From each row's score in its log scale, those in the parameters of a family with a `row_form`."""
        return [scores, *(() if self._by_row is None else self._by_row.split(self.y)[1].T * scores)]

    def log_density(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self._weighted(self.family.log_density(self.y, eta, params))

    def derivatives(self, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first derivative in eta, and minus the second."""
        if self._derivatives is not None:
            first, second = self._derivatives.derivatives(self.y, eta, params)
            return self._weighted(first), self._weighted(second)
        if (form := self._form) is not None:
            u = (self.y - eta) / (scale := scale_of(self.family, params))
            first = (form.precision * u + np.where(u > 0, form.right, -form.left)) / scale
            return self._weighted(first), self._weighted(np.full(u.shape, form.precision / scale**2))
        h = self.step
        a, b, c, d, e = (self.log_density(eta + k * h, params) for k in (-2, -1, 0, 1, 2))
        return (a - e + 8 * (d - b)) / (12 * h), (a + e - 16 * (b + d) + 30 * c) / (12 * h * h)

    def calibrate(self, eta: FloatArray, params: FloatArray) -> None:
        """Fit the numerical step to the density's own width. It is long enough to round off a kink."""
        if not self.is_numerical:
            return
        here = self.family.log_density(self.y, eta, params)
        for _ in range(60):
            left, right = (self.family.log_density(self.y, eta + h, params) for h in (-self.step, self.step))
            bends = np.nan_to_num(np.abs(left + right - 2 * here), nan=1e3)
            sizes = np.nan_to_num(np.abs(right - left), nan=1e3)
            if np.minimum(bends, 1).mean() > 3 * _BEND:
                self.step /= 2
            elif bends.mean() < _BEND / 3 and 0 < sizes.mean() < 0.5:
                self.step *= 2
            else:
                break

    def _weighted(self, values: FloatArray) -> FloatArray:
        return values * self.weights if self._is_weighted else values
