"""The results of one model at several quantiles, or of a robust one at several alpha."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, NoReturn, Self

import pandas as pd

from mixqr.errors import MixqrError, MixqrWarning
from mixqr.inference import _contrasts
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._traits import shares_ranges
from mixqr.predict import _predict
from mixqr.registry._resolve import tidy_tau
from mixqr.report import _frames
from mixqr.result._fits import Fits
from mixqr.result._inputs import warn
from mixqr.result._one import Result


class QuantileResults(Fits, Mapping[float, Result]):
    """One model at several quantiles: a mapping from tau to `Result`, whose own tables hold them all.

    What is a Series on a `Result` gains a column for each tau, what is a DataFrame gains an outer index
    level, and a number becomes a Series.
    """

    def __init__(self, records: Sequence[Record]) -> None:
        if shares_ranges(records[0].model.family):
            records = [replace(record, memo=records[0].memo) for record in records]
        self._records = tuple(records)
        self._results = {record.setting.value: Result(record) for record in records}
        self._axis = records[0].setting.name

    def _with(self, records: Sequence[Record]) -> Self:
        return type(self)(records)

    def __getitem__(self, tau: float) -> Result:
        return self._results[tidy_tau(float(tau)) if isinstance(tau, Real) else tau]

    def __iter__(self) -> Iterator[float]:
        return iter(self._results)

    def __len__(self) -> int:
        return len(self._results)

    def __repr__(self) -> str:
        return f"<mixqr.{type(self).__name__} {self.formula!r} at {self._axis} = {', '.join(f'{x:g}' for x in self)}>"

    def _beside(self, name: str) -> pd.DataFrame:
        return pd.concat(
            {tau: getattr(result, name) for tau, result in self.items()}, axis=1, names=[self._axis]
        )

    def _numbers(self, name: str) -> pd.Series:
        return pd.Series({tau: getattr(result, name) for tau, result in self.items()}, name=name).rename_axis(
            self._axis
        )

    def _by_group(self, name: str) -> dict[str, pd.DataFrame]:
        tables = {tau: getattr(result, name) for tau, result in self.items()}
        return {
            group: pd.concat({tau: tables[tau][group] for tau in self}, names=[self._axis])
            for group in next(iter(tables.values()))
        }

    @property
    def coef(self) -> pd.DataFrame:
        """`Result.coef`, with a column for each tau."""
        return self._beside("coef")

    @property
    def se(self) -> pd.DataFrame:
        """`Result.se`, with a column for each tau."""
        return self._beside("se")

    @property
    def pvalues(self) -> pd.DataFrame:
        """`Result.pvalues`, with a column for each tau."""
        return self._beside("pvalues")

    @property
    def fitted(self) -> pd.DataFrame:
        """`Result.fitted`, with a column for each tau."""
        return self._beside("fitted")

    @property
    def residuals(self) -> pd.DataFrame:
        """`Result.residuals`, with a column for each tau."""
        return self._beside("residuals")

    def conf_int(self, level: float = 0.95) -> pd.DataFrame:
        """`Result.conf_int`, with tau as the outer level of the index."""
        return pd.concat({tau: result.conf_int(level) for tau, result in self.items()}, names=[self._axis])

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """`Result.tidy` for every tau, with `tau` as the first column."""
        return _frames.tidy(self._shown, level)

    def _stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        table = pd.concat(tables, keys=list(self), names=[self._axis])
        return table.reset_index(self._axis, allow_duplicates=True).reset_index(drop=True)

    @property
    def cov(self) -> pd.DataFrame:
        """The joint covariance of the coefficients at all the quantiles, indexed by tau and term."""
        index = pd.MultiIndex.from_product([list(self), self._shown[0].labels.columns], names=["tau", "term"])
        return pd.DataFrame(_contrasts.joint_cov(self._shown).copy(), index, index)

    def predict(
        self,
        data: Any = None,
        effects: str = "auto",
        new_groups: str = "warn",
        type: str = "response",
        noncrossing: bool = True,
        *,
        history: Any = None,
    ) -> pd.DataFrame:
        """`Result.predict` with a column for each tau. With `noncrossing`, each row's quantiles are put in order."""
        target = _predict.target_of(self._records[0], effects, type, new_groups)
        return self._predicted(data, target, history, noncrossing)

    def predict_interval(
        self,
        data: Any = None,
        level: float | None = None,
        effects: str = "auto",
        new_groups: str = "warn",
        type: str = "response",
        *,
        history: Any = None,
    ) -> pd.DataFrame:
        """The predicted quantiles that enclose a new response with probability `level`, around the median.

        The fits must include those three quantiles. By default, the interval runs from the lowest tau to the highest.
        """
        first = self._records[0]
        target = _predict.target_of(first, effects, type, new_groups)
        table = _predict.response_interval(first, self._predicted(data, target, history, True), level)
        if first.terms and target.effects in ("group", "population"):
            text = (
                "These quantiles take the groups' effects as known, so they are too narrow for a new response; use "
                "predict_range, or effects='predictive'."
            )
            warn([Note(text, MixqrWarning)])
        return table

    def wald(self, *hypotheses: str | Sequence[str], equal: bool = False) -> pd.Series:
        """The F test that the statements hold at every tau; or with `equal`, that their values are the same at all."""
        return _contrasts.wald(self._shown, hypotheses, _contrasts.names_tau(hypotheses), equal)

    def measures(self, data: Any = None, effects: str = "auto") -> pd.DataFrame:
        """`Result.measures`, with a column for each tau."""
        return pd.concat(
            {tau: result.measures(data, effects) for tau, result in self.items()}, axis=1, names=[self._axis]
        )

    def cross_validate(self, folds: Any = 5, **options: Any) -> pd.DataFrame:
        """`Result.cross_validate` at each tau, on the same folds."""
        found = {tau: result.cross_validate(folds, **options) for tau, result in self.items()}
        return pd.concat(found, axis=1, names=[self._axis])

    @property
    def lam(self) -> pd.Series:
        """`Result.lam`, at each tau."""
        return self._numbers("lam")

    @property
    def scale(self) -> pd.Series:
        """`Result.scale`, at each tau."""
        return self._numbers("scale")

    @property
    def scale_coef(self) -> pd.DataFrame | None:
        """`Result.scale_coef`, with tau as the outer level of the index."""
        tables = {tau: table for tau, result in self.items() if (table := result.scale_coef) is not None}
        return pd.concat(tables, names=[self._axis]) if tables else None

    @property
    def loglik(self) -> pd.Series:
        """`Result.loglik`, at each tau."""
        return self._numbers("loglik")

    @property
    def aic(self) -> pd.Series:
        """`Result.aic`, at each tau."""
        return self._numbers("aic")

    @property
    def bic(self) -> pd.Series:
        """`Result.bic`, at each tau."""
        return self._numbers("bic")

    @property
    def objective(self) -> pd.Series:
        """`Result.objective`, at each tau."""
        return self._numbers("objective")

    @property
    def random_cov(self) -> dict[str, pd.DataFrame]:
        """`Result.random_cov`, with tau as the outer level of each index."""
        return self._by_group("random_cov")

    @property
    def random_effects(self) -> dict[str, pd.DataFrame]:
        """`Result.random_effects`, with tau as the outer level of each index."""
        return self._by_group("random_effects")

    @property
    def group_coef(self) -> dict[str, pd.DataFrame]:
        """`Result.group_coef`, with tau as the outer level of each index."""
        return self._by_group("group_coef")

    @property
    def random_effects_sd(self) -> dict[str, pd.DataFrame]:
        """`Result.random_effects_sd`, with tau as the outer level of each index."""
        return self._by_group("random_effects_sd")

    @property
    def variance_components(self) -> pd.DataFrame:
        """`Result.variance_components`, with tau as the outer level of the index."""
        return pd.concat(
            {tau: result.variance_components for tau, result in self.items()}, names=[self._axis]
        )


class AlphaResults(QuantileResults):
    """A mapping from alpha to `Result`, with the tables that several quantiles have, but no joint tests."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """`Result.tidy` for every alpha, with `alpha` as the first column and any `efficiency` as the last."""
        table = self._stacked([each.tidy(level) for each in self.values()])
        known = [each.details["efficiency"] for each in self.values() if "efficiency" in each.details]
        return table.assign(efficiency=pd.concat(known).to_numpy()) if known else table

    def _choose_one(self, *args: object, **options: object) -> NoReturn:
        raise MixqrError(
            f"this is about one fit, and there is one for each alpha; choose it, as in fits[{min(self):g}]"
        )

    wald = hausman = predict_interval = _choose_one

    @property
    def cov(self) -> pd.DataFrame:
        """Each fit's own covariance, indexed by alpha and term."""
        return pd.concat({alpha: result.cov for alpha, result in self.items()}, names=["alpha", "term"])

    @property
    def _central(self) -> Record:
        self._choose_one()


def several(records: Sequence[Record]) -> QuantileResults:
    return (AlphaResults if records[0].tau is None else QuantileResults)(records)
