"""The result of one fit."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from types import MappingProxyType
from typing import Any, Self

import pandas as pd

from mixqr._stages._again import forecaster
from mixqr._stages._run import refit
from mixqr.errors import MixqrError
from mixqr.inference import _contrasts
from mixqr.inference._wald import coefficient_table, scale_table
from mixqr.model._record import Record
from mixqr.model._traits import has_thresholds, has_two_levels
from mixqr.numerics._arrays import serial_blas
from mixqr.predict import _measures, _predict, _refits
from mixqr.predict._details import RecordDetails
from mixqr.predict._responses import likeliest
from mixqr.report import _frames
from mixqr.report._progress import progress_display
from mixqr.result._fits import Fits
from mixqr.result._inputs import as_table, warn


class Result(Fits):
    """One fitted model."""

    def __init__(self, record: Record) -> None:
        self._record, self._records = record, (record,)

    def _with(self, records: Sequence[Record]) -> Self:
        return type(self)(*records)

    def __repr__(self) -> str:
        return f"<mixqr.Result {self.formula!r}{'' if self.tau is None else f' at tau = {self.tau:g}'}>"

    @property
    def tau(self) -> float | None:
        """The quantile; None for a family without one."""
        return self._record.tau

    @property
    def coef(self) -> pd.Series:
        """The coefficients; NaN for one that is not estimable."""
        return coefficient_table(self._shown[0])["estimate"]

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors; NaN after `se=None`."""
        return coefficient_table(self._shown[0])["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald tests that each coefficient is zero."""
        return coefficient_table(self._shown[0])["p_value"]

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        return _frames.coefficient_cov(self._shown[0])

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's interval, as `lower` and `upper`."""
        return coefficient_table(self._shown[0], level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a coefficient: `term`, `estimate`, `std_error`, `statistic`, `p_value`, `lower`, `upper`, `df`."""
        return coefficient_table(self._shown[0], level).reset_index()

    @property
    def scale(self) -> float | None:
        """The family's sigma, if it has one. With `scale=` it is the rows' mean, and in two stages that of the sds."""
        return self._record.variance_components.get("scale")

    @property
    def scale_coef(self) -> pd.DataFrame | None:
        """The `tidy()` table of the log scale's formula, indexed by term; None without one.

        For a fit in two stages, it has the coefficients of the errors' spread itself, in the response's units.
        """
        return scale_table(self._shown[0])

    @property
    def random_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance of the effects, for each grouping factor."""
        return _frames.random_cov(self._shown[0])

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The effects' means given the data, with one row a group, for each grouping factor."""
        return _frames.random_effects(self._shown[0])

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The effects' standard deviations given the data, laid out as `random_effects`."""
        return _frames.random_effects_sd(self._shown[0])

    @property
    def variance_components(self) -> pd.DataFrame:
        """Standard deviations, correlations and the scale, as `estimate` and `std_error`."""
        return _frames.variance_components(self._shown[0])

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        """Each group's own coefficients, fixed plus random, for each grouping factor."""
        return _frames.group_coef(self._shown[0])

    @property
    def fitted(self) -> pd.Series:
        """Fitted values with each group's effects, on the caller's index; NaN for a dropped row."""
        return _frames.by_row(self._record, self._record.fitted, "fitted")

    @property
    def residuals(self) -> pd.Series:
        """The response minus `fitted`."""
        return _frames.by_row(self._record, self._record.residuals, "residual")

    @property
    def loglik(self) -> float | None:
        """The marginal log-likelihood, with all its constants. For a fit in two stages it is the working model's."""
        return self._record.loglik

    @property
    def aic(self) -> float | None:
        """Akaike's information criterion, from `loglik`."""
        return self._record.aic

    @property
    def bic(self) -> float | None:
        """With the logarithm of the number of rows."""
        return self._record.bic

    @property
    def objective(self) -> float:
        """What was minimised: minus the log-likelihood; without random-effects terms, the summed loss or divergence."""
        return self._record.objective

    @property
    def details(self) -> Mapping[str, Any]:
        """What the components add."""
        return MappingProxyType(RecordDetails(self._record))

    def _detail(self, name: str) -> Any:
        return self.details.get(name)

    @property
    def lam(self) -> float | None:
        """The penalty's weight, if there is one."""
        return self._detail("lam")

    @property
    def path(self) -> pd.DataFrame | None:
        """A penalised fit's coefficients, `df` and `criterion` at each `lam` that was tried."""
        return self._detail("path")

    @property
    def draws(self) -> pd.DataFrame | None:
        """A sampler's draws, indexed by chain and draw."""
        return self._detail("draws")

    @property
    def diagnostics(self) -> pd.DataFrame | None:
        """A sampler's `ess_bulk`, `ess_tail`, `r_hat` and `mcse` for each parameter."""
        return self._detail("diagnostics")

    def to_arviz(self) -> Any:
        """A sampler's draws, for ArviZ."""
        from mixqr.report._frames import to_arviz

        if (draws := self.draws) is None:
            raise MixqrError("only a sampled fit has draws; use engine='smcmc'")
        return to_arviz(draws)

    def refit(self, *, progress: bool | None = None) -> Result:
        """The fit without the penalty, on the columns with nonzero coefficients. Its intervals ignore the selection."""
        with progress_display(progress) as display, serial_blas():
            record = refit(self._record, display)
        warn(record.notes)
        return Result(record)

    def predict(
        self,
        data: Any = None,
        effects: str = "auto",
        new_groups: str = "warn",
        type: str = "response",
        *,
        history: Any = None,
    ) -> Any:
        """A prediction for each row of `data`, or of the fitted table; NaN for a row with a blank.

        It is a Series; for ordered categories, a data frame of their probabilities, whose `"class"` is the likeliest.

        Args:
            effects: `"predictive"`, the default of a quantile fit, is the quantile of a new response, given what is
                known of its groups. `"group"`, the default of other fits, takes each group's effects as known;
                `"population"` sets them to zero, and `"marginal"` integrates them out.
            new_groups: A group that the fit has not seen is predicted with a warning (`"warn"`) or without
                (`"population"`), unless this is `"raise"`.
            type: `"response"` is the quantile, the mean or the probability; `"link"` the linear predictor; and
                `"class"` is 1 where that is positive, for a response with two levels. `"original"` undoes a transform
                of the response, such as `log(y)`.
            history: Earlier rows, with their responses, of groups that the fit has not seen.
        """
        target = _predict.target_of(self._record, effects, type, new_groups)
        if has_thresholds(self._record.model.family) and type in ("response", "class"):
            data, history = as_table(data, self._record), as_table(history, self._record)
            table, notes = _predict.category_probabilities(self._record, data, target, history)
            warn(notes)
            return table if type == "response" else likeliest(table)
        return self._predicted(data, target, history, False).iloc[:, 0].rename("prediction")

    def predict_interval(
        self,
        data: Any = None,
        level: float = 0.95,
        effects: str = "group",
        new_groups: str = "warn",
        type: str = "response",
    ) -> pd.DataFrame:
        """`predict` at these `effects` as `estimate`, with its confidence interval. See also `predict_range`."""
        target = _predict.target_of(self._record, "group" if effects == "auto" else effects, type, new_groups)
        (record,), rows, notes = _predict.with_history(
            self._records, as_table(data, self._record), target, None
        )
        table = _predict.confidence_interval(record, rows, target, level)
        warn([*notes, *_predict.interval_notes(record, target)])
        return table

    def wald(self, *hypotheses: str | Sequence[str]) -> pd.Series:
        """The F test that all the statements hold; without any, that all coefficients but the intercept are zero."""
        return _contrasts.wald(self._shown, hypotheses)

    def measures(self, data: Any = None, effects: str = "auto") -> pd.Series:
        """The mean loss, the pseudo-R2 and the share of rows below a quantile: of `fitted`, or of `predict` on `data`.

        A yes-or-no response adds the number of rows classified rightly, and their share. The fitted rows add the
        intraclass correlation.
        """
        if data is None:
            if effects != "auto":
                raise MixqrError("effects chooses the prediction of the rows in data; pass those too")
            return pd.Series(_measures.measures(self._record), name="measure", dtype=float)
        data = as_table(data, self._record)
        predicted, eta = self.predict(data, effects, "population").to_numpy(), None
        if has_two_levels(self._record.model.family):
            eta = self.predict(data, effects, "population", "link").to_numpy()
        found, notes = _measures.measures_of_rows(self._record, data, predicted, eta)
        warn(notes)
        return pd.Series(found, name="measure", dtype=float)

    def cross_validate(
        self, folds: Any = 5, *, effects: str | None = None, seed: int = 0, progress: bool | None = None
    ) -> pd.Series:
        """The mean `loss` on rows that are left out in turn, and its `std_error`.

        Args:
            folds: Their number, or a scikit-learn splitter of the rows in use.
            effects: The prediction. With a number of folds, `"marginal"` (the default) and `"population"` leave out
                whole groups; `"auto"`, `"predictive"` and `"group"` leave out some rows of each group. A splitter's
                default is `"auto"`.
            seed: Draws the folds.
        """
        default = "auto" if isinstance(folds, _refits.Splitter) else "marginal"
        target = _predict.target_of(
            self._record, default if effects is None else effects, "response", "population"
        )
        _measures.require_source(self._record, "cross-validation")
        basis = forecaster(self._record) if target.effects == "predictive" else self._record
        with progress_display(progress) as display:
            return _refits.cross_validate(self._record, basis, folds, target.effects, seed, display)
