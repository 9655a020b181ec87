"""The spread of a working model's errors, as a linear function of the columns that it follows."""

import numpy as np

from mixqr.fitting.quantiles._covariates import covariate_map
from mixqr.model._design import ScaleTerms
from mixqr.model._predictors import Regressed, mixture_form
from mixqr.model._problem import Problem
from mixqr.model._ridge import Ridge
from mixqr.model._scaled import ScaleBasis
from mixqr.numerics._arrays import FloatArray

_STEP = 0.01  # in a standardised covariate
_MOST_COLUMNS = 30  # of the fixed terms, for which it is reported unasked


def scale_covariate_map(scale: ScaleTerms, weights: FloatArray) -> tuple[FloatArray, tuple[Ridge, ...]]:
    """What `covariate_map` gives, from `[1, W]`."""
    basis = ScaleBasis.of(scale, weights)
    if not scale.smooths:
        return np.pad(basis.to_columns[:, 1:], ((1, 0), (0, 0))), ()
    X = np.column_stack([np.ones(len(basis.V)), basis.V])
    found, bends = covariate_map(X, weights, basis.to_columns, scale.columns, scale.smooths)
    return np.vstack([found[0], basis.to_columns @ found[1:]]), bends


class SpreadLine:
    """The tangent to the errors' sd at the covariates' means. Under a pure change of scale, that is sigma itself.

    The mixture can widen through sigma or through its components' own sds, so only their joint effect is identified.
    """

    def __init__(self, problem: Problem, covariate_map: FloatArray) -> None:
        design, self._family, self._unit = problem.design, problem.family, problem.units.spread
        if design.scale is not None:
            self._names, to_columns = design.scale.columns, covariate_map[1:]
            constant = ScaleBasis.of(design.scale, design.total_weights).to_columns[:, 0]
        else:
            means, X_map = design.X.mean(axis=0), problem.units.X_map
            self._names, to_columns, constant = design.columns, X_map @ covariate_map[1:], X_map @ means
            if means @ means < 1 - 1e-9:  # the fixed terms have no intercept, and the spread always has
                self._names, to_columns = ("Intercept", *self._names), np.pad(to_columns, ((1, 0), (0, 0)))
                constant = np.eye(len(self._names))[0]
        self._map = np.column_stack([constant, to_columns + np.outer(constant, covariate_map[0])])
        self._is_reported = design.scale is not None or len(design.columns) <= _MOST_COLUMNS

    def coefficients(self, params: FloatArray) -> dict[str, float]:
        """In the caller's units."""
        if not self._is_reported:
            return {}
        form = mixture_form(self._family)
        assert form is not None and isinstance(self._family, Regressed)
        table = self._family.coefficients(params)
        centre = form.errors(table[:, :1])
        up, down = (form.errors(table[:, :1] + step * table[:, 1:]).width for step in (_STEP, -_STEP))
        line = np.append(1, (up - down) / (2 * _STEP * centre.width)) * np.sqrt(centre.variance)
        return dict(zip(self._names, (self._unit * self._map @ line).tolist(), strict=True))
