"""A finished fit as plain values, in the caller's units: all that results and reports are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import numpy as np

from mixqr.model._note import Note
from mixqr.numerics._arrays import BoolArray, FloatArray

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Labels:
    """What leads from a Design back to the caller's table. `columns` includes those that are not estimable."""

    formula: str
    response: str
    index: pd.Index
    used: BoolArray
    columns: tuple[str, ...]
    groups: Mapping[str, pd.Index]
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class TermRecord:
    """One bar term: its covariance (q, q), and its effects' conditional means and covariances."""

    group: str
    names: tuple[str, ...]
    Psi: FloatArray
    means: FloatArray
    covs: FloatArray


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A covariance, the degrees of freedom that go with it (infinite for normal quantiles), and its method.

    `spreads` holds the standard errors of the variance components. If there are `samples` of beta, one to a
    row, intervals are their quantiles.
    """

    cov: FloatArray
    df: float
    method: str
    spreads: Mapping[str, float] = field(default_factory=dict)
    samples: FloatArray | None = None


@dataclass(frozen=True, eq=False)
class Record:
    """`beta` and its covariance follow `labels.columns`, with NaN where a column is not estimable.

    `components` says how the family, the law and the engine were written. `spreads` holds the variance components
    and the parameters of the law and the family. `approximation` names the method if `loglik` is not exact.
    """

    labels: Labels
    components: Mapping[str, str]
    engine: str
    tau: float | None
    beta: FloatArray
    uncertainty: Uncertainty | None
    spreads: Mapping[str, float]
    terms: tuple[TermRecord, ...]
    loglik: float | None
    approximation: str | None
    objective: float
    n_parameters: int
    converged: bool
    seed: int
    fitted: FloatArray
    residuals: FloatArray
    notes: tuple[Note, ...]
    details: Mapping[str, object]

    @property
    def nobs(self) -> int:
        return self.fitted.size

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * (self.n_parameters - self.loglik)

    @property
    def bic(self) -> float | None:
        return None if self.loglik is None else float(np.log(self.nobs)) * self.n_parameters - 2 * self.loglik
