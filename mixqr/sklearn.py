"""A quantile mixed model as a scikit-learn estimator, for pipelines and searches. It needs the extra `sklearn`."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import narwhals as nw
import numpy as np
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.metrics import mean_pinball_loss
from sklearn.utils.validation import (
    check_array,
    check_consistent_length,
    check_is_fitted,
    column_or_1d,
    validate_data,
)

from mixqr.api import fit
from mixqr.errors import FormulaError
from mixqr.model._components import Family, Law, Penalty
from mixqr.model._engine import Engine
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._ranges import natural_type

__all__ = ["MixedQuantileRegressor"]

_COLUMN = re.compile(r"`([^`]+)`|(?<![\w.])([^\W\d][\w.]*+)(?!\s*[(:])")


class MixedQuantileRegressor(RegressorMixin, BaseEstimator):  # type: ignore[misc]  # scikit-learn has no types
    """`mixqr.fit` and `predict` behind scikit-learn's interface. The fit itself is `result_`.

    `X` is a pandas or Polars frame that holds the covariates and the grouping columns. An array's columns are called
    `x0`, `x1` and so on. The arguments that are not listed here are those of `mixqr.fit`.

    Args:
        formula: It may start at `~`. Otherwise `y` is the first column that its left side names, and a transform such
            as `log(y)` is undone in the predictions.
        tau: A list gives predictions with a column for each.
        effects: As in `predict`. By default a row's group counts if the fit has seen it, and a new group's effects
            are integrated out.
    """

    def __init__(
        self,
        formula: str = "~ .",
        tau: float | Sequence[float] | None = 0.5,
        *,
        family: str | Family = "auto",
        law: str | Law = "normal",
        penalty: str | Penalty | None = None,
        engine: str | Engine = "auto",
        covariance: str = "unstructured",
        scale: str | None = None,
        weight_type: str = "auto",
        cluster: str | Sequence[str] | None = None,
        se: str | None = "auto",
        missing: str = "raise",
        functions: Mapping[str, Callable[..., Any]] | None = None,
        effects: str = "auto",
        seed: int | None = 0,
        n_jobs: int | None = None,
    ) -> None:
        self.formula = formula
        self.tau = tau
        self.family = family
        self.law = law
        self.penalty = penalty
        self.engine = engine
        self.covariance = covariance
        self.scale = scale
        self.weight_type = weight_type
        self.cluster = cluster
        self.se = se
        self.missing = missing
        self.functions = functions
        self.effects = effects
        self.seed = seed
        self.n_jobs = n_jobs

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """`sample_weight` is `weights`, and is read as `weight_type` says."""
        if y is None:
            raise ValueError(f"{type(self).__name__} requires y to be passed, but the target y is None")
        table = self._table(X, reset=True)
        y = column_or_1d(check_array(y, ensure_2d=False, dtype=float, input_name="y"), warn=True)
        check_consistent_length(X, y)
        formula, name = _with_response(self.formula, list(getattr(self, "feature_names_in_", ())))
        options = self.get_params(deep=False)
        del options["formula"], options["effects"]
        weights = None if sample_weight is None else np.asarray(sample_weight)
        self.result_ = fit(formula, _with_column(table, name, y), weights=weights, progress=False, **options)
        return self

    def predict(self, X: Any) -> FloatArray:
        """The tau-quantile of each row's response."""
        check_is_fitted(self)
        table, type = self._table(X, reset=False), natural_type(self.result_._records[0])
        return self.result_.predict(table, self.effects, "population", type).to_numpy(float, copy=True)

    def score(self, X: Any, y: Any, sample_weight: Any = None) -> float:
        """Minus the mean pinball loss, so that more is better. For a list of tau, the mean over them."""
        columns = np.atleast_2d(self.predict(X).T)
        losses = [
            mean_pinball_loss(y, column, sample_weight=sample_weight, alpha=record.tau or 0.5)
            for record, column in zip(self.result_._records, columns, strict=True)
        ]
        return -float(np.mean(losses))

    def _table(self, X: Any, reset: bool) -> Any:
        """A frame as it is, since its columns may be text; anything else as numbers under the fit's names."""
        frame = nw.from_native(X, eager_only=True, pass_through=True)
        if isinstance(frame, nw.DataFrame) and all(isinstance(name, str) for name in frame.columns):
            validate_data(self, X, reset=reset, skip_check_array=True)
            if hasattr(self, "feature_names_in_"):
                return X
        values = validate_data(self, X, reset=reset, dtype=float, ensure_min_samples=2 if reset else 1)
        names = getattr(self, "feature_names_in_", [f"x{at}" for at in range(values.shape[1])])
        return dict(zip(names, values.T, strict=True))

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.regressor_tags.poor_score = True  # the score is a loss, and never reaches an R2 of 0.5
        return tags


def _with_response(formula: object, columns: Sequence[str]) -> tuple[str, str]:
    """The whole formula, and the name under which it reads `y`."""
    if not isinstance(formula, str) or "~" not in formula:
        raise FormulaError(f"the formula must be text such as '~ x + (1|id)', not {formula!r}")
    if found := _COLUMN.search(formula.partition("~")[0]):
        return formula, found[1] or found[2]
    name = "y"
    while name in columns:
        name += "_"
    return f"{name} {formula.strip()}", name


def _with_column(table: Any, name: str, values: FloatArray) -> Any:
    if isinstance(table, dict):
        return table | {name: values}
    frame = nw.from_native(table, eager_only=True)
    return frame.with_columns(nw.new_series(name, values, backend=frame.implementation)).to_native()
