"""What `fit` returns. Both classes only present a record; each table is made afresh, so changing one is harmless."""

from collections.abc import Iterator, Mapping, Sequence
from numbers import Real
from types import MappingProxyType
from typing import Any

import pandas as pd

from mixqr.inference._wald import coefficient_table
from mixqr.model._record import Record
from mixqr.registry._quantiles import tidy_tau
from mixqr.report import _frames
from mixqr.report._summarize import merged_notes, summarize
from mixqr.report._summary import Summary

__all__ = ["QuantileResults", "Result"]


class _Fits:
    """What one fit and several share."""

    _records: tuple[Record, ...]

    def summary(self, level: float = 0.95) -> Summary:
        """The report. `print` it for plain text, hand it to rich for colour, or let a notebook show it."""
        return summarize(self._records, level)

    @property
    def formula(self) -> str:
        return self._records[0].labels.formula

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._records[0].nobs

    @property
    def ngroups(self) -> dict[str, int]:
        """The number of groups of each grouping factor."""
        return {name: len(labels) for name, labels in self._records[0].labels.groups.items()}

    @property
    def converged(self) -> bool:
        return all(record.converged for record in self._records)

    @property
    def engine(self) -> str:
        """The name of the engine that made the fit."""
        return self._records[0].engine

    @property
    def seed(self) -> int:
        return self._records[0].seed

    @property
    def notes(self) -> list[str]:
        """Whatever needs care, as the summary words it."""
        return [note.text for note in merged_notes(self._records)]

    def __str__(self) -> str:
        return str(self.summary())

    def __rich__(self) -> Summary:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


class Result(_Fits):
    """One fitted model."""

    def __init__(self, record: Record) -> None:
        self._record, self._records = record, (record,)

    def __repr__(self) -> str:
        return f"<mixqr.Result {self.formula!r}{'' if self.tau is None else f' at tau = {self.tau:g}'}>"

    @property
    def tau(self) -> float | None:
        return self._record.tau

    @property
    def coef(self) -> pd.Series:
        """The coefficients; NaN for one that is not estimable."""
        return coefficient_table(self._record)["estimate"]

    @property
    def se(self) -> pd.Series:
        """The coefficients' standard errors; NaN after `se=None`."""
        return coefficient_table(self._record)["std_error"]

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of the Wald tests that each coefficient is zero."""
        return coefficient_table(self._record)["p_value"]

    @property
    def cov(self) -> pd.DataFrame:
        """The coefficients' covariance."""
        return _frames.coefficient_cov(self._record)

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """Each coefficient's interval, as `lower` and `upper`."""
        return coefficient_table(self._record, level)[["lower", "upper"]]

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """One row a coefficient: `term`, `estimate`, `std_error`, `statistic`, `p_value`, `lower`, `upper`."""
        return coefficient_table(self._record, level).reset_index()

    @property
    def scale(self) -> float | None:
        """The family's sigma, if it has one."""
        return self._record.spreads.get("scale")

    @property
    def random_cov(self) -> dict[str, pd.DataFrame]:
        """The covariance of the effects, for each grouping factor."""
        return _frames.random_cov(self._record)

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """The effects' means given the data, with one row a group, for each grouping factor."""
        return _frames.random_effects(self._record)

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """The effects' standard deviations given the data, laid out as `random_effects`."""
        return _frames.random_effects_sd(self._record)

    @property
    def variance_components(self) -> pd.DataFrame:
        """Standard deviations, correlations and the scale, as `estimate` and `std_error`."""
        return _frames.variance_components(self._record)

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        """Each group's own coefficients, fixed plus random, for each grouping factor."""
        return _frames.group_coef(self._record)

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
        """The marginal log-likelihood, with all its constants."""
        return self._record.loglik

    @property
    def aic(self) -> float | None:
        return self._record.aic

    @property
    def bic(self) -> float | None:
        """With the logarithm of the number of rows."""
        return self._record.bic

    @property
    def objective(self) -> float:
        """What was minimised: minus the log-likelihood; without bar terms, the summed loss or divergence."""
        return self._record.objective

    @property
    def details(self) -> Mapping[str, Any]:
        """What the components add."""
        return MappingProxyType(dict(self._record.details))


class QuantileResults(_Fits, Mapping[float, Result]):
    """One model at several quantiles: a mapping from tau to `Result`, whose own tables hold them all.

    What is a Series on a `Result` gains a column for each tau, what is a DataFrame gains an outer index
    level, and a number becomes a Series.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        self._records = tuple(records)
        self._results = {record.tau: Result(record) for record in records if record.tau is not None}

    def __getitem__(self, tau: float) -> Result:
        return self._results[tidy_tau(float(tau)) if isinstance(tau, Real) else tau]

    def __iter__(self) -> Iterator[float]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<mixqr.QuantileResults {self.formula!r} at tau = {', '.join(f'{tau:g}' for tau in self)}>"

    def _beside(self, name: str) -> pd.DataFrame:
        return pd.concat({tau: getattr(result, name) for tau, result in self.items()}, axis=1, names=["tau"])

    def _numbers(self, name: str) -> pd.Series:
        return pd.Series({tau: getattr(result, name) for tau, result in self.items()}, name=name).rename_axis(
            "tau"
        )

    def _by_group(self, name: str) -> dict[str, pd.DataFrame]:
        tables = {tau: getattr(result, name) for tau, result in self.items()}
        return {
            group: pd.concat({tau: tables[tau][group] for tau in self}, names=["tau"])
            for group in self.ngroups
        }

    @property
    def coef(self) -> pd.DataFrame:
        return self._beside("coef")

    @property
    def se(self) -> pd.DataFrame:
        return self._beside("se")

    @property
    def pvalues(self) -> pd.DataFrame:
        return self._beside("pvalues")

    @property
    def fitted(self) -> pd.DataFrame:
        return self._beside("fitted")

    @property
    def residuals(self) -> pd.DataFrame:
        return self._beside("residuals")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        return pd.concat({tau: result.conf_int(level) for tau, result in self.items()}, names=["tau"])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """`Result.tidy` for every tau, with `tau` as the first column."""
        tables = {tau: result.tidy(level) for tau, result in self.items()}
        return pd.concat(tables, names=["tau"]).reset_index("tau").reset_index(drop=True)

    @property
    def scale(self) -> pd.Series:
        return self._numbers("scale")

    @property
    def loglik(self) -> pd.Series:
        return self._numbers("loglik")

    @property
    def aic(self) -> pd.Series:
        return self._numbers("aic")

    @property
    def bic(self) -> pd.Series:
        return self._numbers("bic")

    @property
    def objective(self) -> pd.Series:
        return self._numbers("objective")

    @property
    def random_cov(self) -> dict[str, pd.DataFrame]:
        return self._by_group("random_cov")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        return self._by_group("random_effects")

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        return self._by_group("group_coef")

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        return self._by_group("random_effects_sd")

    @property
    def variance_components(self) -> pd.DataFrame:
        return pd.concat({tau: result.variance_components for tau, result in self.items()}, names=["tau"])
