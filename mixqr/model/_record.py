"""A finished fit as plain values, in the caller's units: all that results and reports are made from."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model._coding import Coding
from mixqr.model._components import Family, Law
from mixqr.model._design import SCALE_PREFIX
from mixqr.model._engine import Engine
from mixqr.model._forecast import Calibration, Corrections, Links
from mixqr.model._freedom import Freedom
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._rows import RowDistribution, way_of
from mixqr.model._setting import Setting, setting_of
from mixqr.model._traits import scale_of
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import BoolArray, FloatArray, padded

if TYPE_CHECKING:
    import pandas as pd

CLUSTER_OPTIONS = ("cluster", "second_cluster")
"""The names under which a loaded fit's `given` has the columns of `cluster=`."""


@dataclass(frozen=True, eq=False)
class Labels:
    """What leads from a Design back to the caller's table. `columns` includes those that are not estimable.

    `variables` are the table's columns that the formula reads, and `weights` those of the rows in use. A fit that
    was saved without its rows has neither, and its `index` and `used` are empty.

    `form` is the word for a response with bounds, such as "counts", and `row_kinds` counts each kind of its rows.
    `scale` is the scale's formula, and `scale_columns` are those of its columns that are estimable.
    """

    formula: str
    response: str
    index: pd.Index
    used: BoolArray
    columns: tuple[str, ...]
    groups: Mapping[str, pd.Index]
    notes: tuple[Note, ...]
    nobs: int
    coding: Coding
    variables: Mapping[str, pd.Series] | None = None
    weights: FloatArray | None = None
    row_weights: FloatArray | None = None
    form: str | None = None
    row_kinds: Mapping[str, int] = field(default_factory=dict)
    scale: str | None = None
    scale_columns: tuple[str, ...] = ()

    @property
    def own_weights(self) -> FloatArray:
        """The rows' weights without their groups'. An older file has only the product."""
        assert self.weights is not None
        return self.weights if self.row_weights is None else self.row_weights

    def require_rows(self, purpose: str) -> None:
        if self.variables is None:
            raise MixqrError(
                f"{purpose} needs the fitted rows, and this fit was saved without them; save it with rows=True. "
                "A fit of a Dask frame that was too large to collect has none"
            )


@dataclass(frozen=True, eq=False)
class TermRecord:
    """One random-effects term: its covariance (q, q), and its effects' conditional means and covariances."""

    group: str
    names: tuple[str, ...]
    Psi: FloatArray
    means: FloatArray
    covs: FloatArray
    correlated: bool
    pattern: str = ""
    """The name of a structure whose correlations all follow from the first."""


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """A covariance, the degrees of freedom that go with it (infinite for normal quantiles), and its method.

    `component_errors` holds the standard errors of the variance components. If there are `samples` of beta, one to a
    row, intervals are their quantiles. `cov` is `influence' influence`, where a row of that is a group or a
    replicate; so the same product of two fits' influences is the covariance between them. If `bridged`, it is
    that only after multiplying by the correlation of a Brownian bridge at their quantiles. `component_cov` (p + k, k)
    holds the covariances of beta, and then of the k components of `component_errors`, with those components.
    Two clusterings count some products twice, and those of `overlap` are then to be taken off. Where `cov` has
    been raised above these products, they still give the correlations between fits.

    With a `freedom`, each combination of the coefficients has degrees of freedom of its own, and `df` is their limit.
    """

    cov: FloatArray
    df: float
    method: str
    component_errors: Mapping[str, float] = field(default_factory=dict)
    samples: FloatArray | None = None
    influence: FloatArray | None = None
    bridged: bool = False
    testable: bool = True
    component_cov: FloatArray | None = None
    overlap: FloatArray | None = None
    freedom: Freedom | None = None

    @property
    def is_empirical(self) -> bool:
        """Whether `cov` is a sum over groups or replicates, so that a joint test follows Hotelling's distribution."""
        return self.influence is not None and not self.bridged

    @property
    def coefficient_df(self) -> FloatArray:
        if self.freedom is None:
            return np.full(len(self.cov), self.df, float)
        return self._within_limits(self.freedom.of_coefficients)

    def df_of(self, weights: FloatArray) -> FloatArray:
        """The degrees of freedom of `weights @ beta`, row by row."""
        if self.freedom is None:
            return np.full(len(weights), self.df, float)
        return self._within_limits(self.freedom.of_combinations(np.nan_to_num(weights), self.cov))

    def joint_df(self, weights: FloatArray) -> float:
        """For a test of all q rows: Hotelling's parameter if `is_empirical`, and else the denominator's of F."""
        if self.freedom is None:
            return self.df
        if self.is_empirical:
            return min(max(self.freedom.of_wishart(weights, self.cov), len(weights)), self.df)
        # F has the mean of q independent squared t statistics (Fai and Cornelius, 1996).
        cov = np.nan_to_num(self.cov)
        each = self.df_of(np.linalg.eigh(weights @ cov @ weights.T)[1].T @ weights)
        if each.min() <= 2 or np.isinf(each).all():
            return float(each.min())
        excess = np.mean(2 / (each - 2))
        return float(2 + 2 / excess)

    def _within_limits(self, df: FloatArray) -> FloatArray:
        return np.minimum(np.maximum(df, 1), self.df)

    def with_columns(self, kept: BoolArray) -> Uncertainty:
        """Of some of the coefficients."""
        samples, influence, overlap = (
            None if rows is None else rows[:, kept] for rows in (self.samples, self.influence, self.overlap)
        )
        if (joint := self.component_cov) is not None:
            joint = joint[np.append(kept, np.ones(joint.shape[1], bool))]
        found = replace(
            self, cov=self.cov[np.ix_(kept, kept)], samples=samples, influence=influence, overlap=overlap
        )
        return replace(found, component_cov=joint, freedom=self.freedom and self.freedom.with_columns(kept))

    def padded(self, estimable: BoolArray) -> Uncertainty:
        """With NaN put in for the coefficients that are not estimable."""
        if estimable.all():
            return self
        samples, influence, overlap = (
            None if rows is None else padded(rows, estimable)
            for rows in (self.samples, self.influence, self.overlap)
        )
        if (joint := self.component_cov) is not None:
            joint = padded(joint.T, np.append(estimable, np.ones(joint.shape[1], bool))).T
        cov = padded(padded(self.cov, estimable).T, estimable)
        found = replace(self, cov=cov, samples=samples, influence=influence, overlap=overlap)
        return replace(found, component_cov=joint, freedom=self.freedom and self.freedom.padded(estimable))


@dataclass(frozen=True, eq=False)
class FittedModel:
    """The family and the law at their estimates. `given` holds both as the caller gave them: strings or objects.

    A family that is fitted in two stages has its `working` model here. If the scale has a formula, `family_params`
    holds the rows' mean scale, and a row's own is `exp(w' scale_coef)`, unless there is a working model.
    `extended_params` are then those of the source's family.
    """

    family: Family
    law: Law
    family_params: FloatArray
    law_params: FloatArray
    given: Mapping[str, object]
    working: WorkingFit | None = None
    scale_coef: FloatArray | None = None
    extended_params: FloatArray | None = None

    @property
    def scale(self) -> float:
        return scale_of(self.family, self.family_params)

    def row_scales(self, W: FloatArray | None) -> RowDistribution | None:
        """The family on rows with these columns of the scale's formula; None if all rows have one scale."""
        if self.scale_coef is None or W is None:
            return None
        factors = np.exp(np.clip(W @ self.scale_coef - np.log(self.scale), -60, 60))
        return RowDistribution(self.family, self.family_params, factors, way_of(self.family))


def model_at(model: FittedModel, problem: Problem, estimate: Parameters) -> FittedModel:
    """The model, whose family is a plain one, at an estimate of the extended problem."""
    model = replace(model, family_params=estimate.family, law_params=estimate.law, working=estimate.working)
    if problem.rows.V is None:
        return model
    values = np.array(list(problem.named(estimate.family).values()))
    own, coef = np.split(values, [len(model.family.parameters)])
    return replace(model, family_params=own, scale_coef=coef, extended_params=estimate.family)


@dataclass(frozen=True, eq=False)
class Source:
    """What it takes to fit again. The problem is in the caller's units, and `asked` is the `engine` argument."""

    problem: Problem
    engine: Engine
    asked: object
    se: str | None


@dataclass(eq=False)
class Memo:
    """What is computed from the rows when a range is first asked for, and is saved from then on."""

    links: Links | None = None
    stand_in: Record | None = None
    corrections: Corrections = field(default_factory=Corrections)


@dataclass(frozen=True, eq=False)
class Record:
    """`beta` and its covariance follow `labels.columns`, with NaN where a column is not estimable.

    `components` says how the family, the law and the engine were written. `variance_components` includes
    the parameters of the law and the family. `approximation` names the method if `loglik` is not exact.
    A loaded fit has no `source`, and holds instead what is computed from one: `measures`, `effect_slopes` and
    `row_digests`. `spread` is there if each group has its own.
    """

    labels: Labels
    components: Mapping[str, str]
    engine: str
    tau: float | None
    beta: FloatArray
    uncertainty: Uncertainty | None
    variance_components: Mapping[str, float]
    terms: tuple[TermRecord, ...]
    loglik: float | None
    approximation: str | None
    objective: float
    n_parameters: float
    converged: bool
    seed: int
    fitted: FloatArray
    residuals: FloatArray
    notes: tuple[Note, ...]
    details: Mapping[str, object]
    model: FittedModel
    source: Source | None = None
    measures: Mapping[str, float] | None = None
    effect_slopes: FloatArray | None = None
    row_digests: tuple[str, ...] | None = None
    calibration: Calibration | None = None
    memo: Memo = field(default_factory=Memo)
    spread: SpreadRecord | None = None
    imputations: tuple[Record, ...] = ()
    """The fits that a pooled record combines."""

    @property
    def nobs(self) -> int:
        return self.labels.nobs

    @property
    def setting(self) -> Setting:
        return setting_of(self.tau, self.details)

    @property
    def parameters(self) -> Parameters:
        """The estimate, without the coefficients that are not estimable."""
        Psi, model = tuple(term.Psi for term in self.terms), self.model
        params = model.family_params if model.extended_params is None else model.extended_params
        spread = self.spread.law if self.spread else None
        return Parameters(
            self.beta[~np.isnan(self.beta)], params, Psi, model.law_params, model.working, spread
        )

    @property
    def scale_names(self) -> list[str]:
        """The entries of `variance_components` that are coefficients of the scale's formula."""
        return [name for name in self.variance_components if name.startswith(SCALE_PREFIX)]

    @property
    def plain_components(self) -> dict[str, float]:
        """The other entries."""
        apart = set(self.scale_names)
        return {name: value for name, value in self.variance_components.items() if name not in apart}

    @property
    def edf(self) -> Mapping[str, float]:
        """Each smooth's effective degrees of freedom."""
        found = self.details.get("edf")
        return found if isinstance(found, Mapping) else {}

    @property
    def smooths(self) -> dict[str, list[str]]:
        """Each smooth's columns, the smoothest first."""
        found = {
            name: [each for each in self.labels.columns if each.rpartition("[")[0] == name]
            for name in self.edf
        }
        return {name: columns for name, columns in found.items() if columns}

    @property
    def scale_smooths(self) -> dict[str, list[str]]:
        """The same for the scale's formula, whose coefficients are among the variance components."""
        found = {
            name: [each for each in self.scale_names if each.rpartition("[")[0] == name] for name in self.edf
        }
        return {name: columns for name, columns in found.items() if columns}

    @property
    def aic(self) -> float | None:
        return None if self.loglik is None else 2 * (self.n_parameters - self.loglik)

    @property
    def bic(self) -> float | None:
        return None if self.loglik is None else float(np.log(self.nobs)) * self.n_parameters - 2 * self.loglik
