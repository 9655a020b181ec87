"""What a family, a law or a penalty may offer beyond its required interface, and the one way to ask for it.

A capability is a trait, which states a fact, or a small protocol. A component has it if it has every member, and none
of them is None.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, Generic, Protocol, Self, TypeVar, overload

import numpy as np

from mixqr.model._components import BoundPenalty, Family, Penalty
from mixqr.model._forms import PiecewiseForm
from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._rules import VarianceMixture

Capability = TypeVar("Capability")
Value = TypeVar("Value")
_Pair = tuple[FloatArray, FloatArray]


@dataclass(frozen=True, eq=False)
class Trait(Generic[Value]):
    """An attribute that only states a fact about a component of these `kinds`."""

    name: str
    default: Value
    kinds: str


@cache
def members(capability: type | Trait[Any]) -> tuple[str, ...]:
    """The names that a protocol or a trait asks for."""
    if isinstance(capability, Trait):
        return (capability.name,)
    return tuple(name for name in vars(capability) if not name.startswith("_"))


@overload
def offered(component: object, capability: type[Capability]) -> Capability | None: ...
@overload
def offered(component: object, capability: Trait[Any]) -> Any: ...
def offered(component: object, capability: Any) -> Any:
    """The component, typed as the capability, if it has it."""
    for name in members(capability):
        if getattr(component, name, None) is None:
            return None
    return component


@overload
def stated(component: object, trait: Trait[Value]) -> Value: ...
@overload
def stated(component: object, trait: type | Trait[Any], default: Any) -> Any: ...
def stated(component: object, trait: Any, default: Any = ...) -> Any:
    """What the component says of the trait; if nothing, the `default`, or else the trait's own."""
    (name,) = members(trait)
    if (value := getattr(component, name, None)) is not None:
        return value
    return trait.default if default is ... else default


def lacking(component: object, interface: type) -> list[str]:
    """The members of a required interface that the component does not have."""
    return [name for name in members(interface) if not hasattr(component, name)]


# The traits. Each is one attribute, which a component leaves out or sets to None if the default holds.

Name = Trait[str | None]("name", None, "any")
"""What a summary calls a component that was passed as an object."""
Piecewise = Trait[PiecewiseForm | None]("piecewise", None, "family law")
"""The log density of a family's error, or of one effect, is a parabola or a check loss."""
Tau = Trait[float | None]("tau", None, "family law")
"""The quantile that the component is set to."""

LocationScale = Trait("location_scale", False, "family")
"""`y = eta + scale * error`, so the response's units may be changed."""
HeavyTails = Trait("heavy_tails", False, "family")
"""A gross outlier hardly moves a location-scale family's fit, so it must set neither the units nor the start."""
EtaRange = Trait("eta_range", (-np.inf, np.inf), "family")
"""Where eta may be clipped before `support` is asked."""
LatentError = Trait[PiecewiseForm | None]("latent_error", None, "family")
"""The distribution of e in `y = [eta + e > 0]`, or of `e / scale` if that is the family's one parameter."""
Unidentified = Trait[Sequence[str]]("unidentified", (), "family")
"""The names of the parameters that no data can tell, so that only an engine with priors can fit the family."""
TwoLevels = Trait("two_levels", False, "family")
"""Any two labels are coded as 0 and 1."""
MeasuredColumns = Trait[Sequence[int] | None]("measured_columns", None, "family")
"""The columns of a location-scale family's response that move with its location and its scale."""
Components = Trait[int | None]("components", None, "family")
"""The size of the working model's mixture, if that is not left to the data."""
WorkingModel = Trait[Any]("working_model", None, "family")
"""The family is fitted in two stages: this family of errors or `ErrorShape` once, and then each quantile."""
StandIn = Trait[str | None]("stand_in", None, "family")
"""The density is only a working likelihood, so prediction intervals come from a fit by the family of this name."""
Details = Trait[Mapping[str, object]]("details", {}, "family")
"""What the family adds to `Result.details`."""
Restricted = Trait("reml", False, "family")
"""The variances of a normal family maximise the restricted likelihood."""
AbsorbsByTotals = Trait("absorbs_by_totals", False, "family")
"""The likelihood given each group's total is that at its best intercept, so fixed effects bias nothing."""
EachAlpha = Trait[Sequence[Family] | None]("each_alpha", None, "family")
"""The families of a list of alpha. They are fitted side by side, each with its `alpha` in its details."""
Likelihood = Trait[Family | None]("likelihood", None, "family")
"""The family whose likelihood this one's `log_density` stands in for."""
Robust = Trait("is_robust", False, "family")
"""`log_density` is no likelihood: the fit has no AIC, and its intervals come from a sandwich."""
BoundedLoss = Trait[bool | None]("bounded_loss", None, "family")
"""`log_density` is flat far from a row, so searches take several resistant starts. By default, `is_robust`."""

Correlated = Trait("correlated", True, "law")
"""The law has a form for correlated effects."""
Drift = Trait[float | None]("drift", None, "law")
"""The mean of one asymmetric Laplace effect. Correlated ones then share its exponential mixing variable."""
IsFlat = Trait("is_flat", False, "law")
"""Every term's effects are absorbed as fixed ones. The law itself is then the standard normal."""
HasVariance = Trait("has_variance", True, "law")
"""The law's variance is finite. If not, L is only a scale."""
ScaleMixture = Trait[VarianceMixture | None]("variance_mixture", None, "law")
"""The law as a normal one whose variance is random, for a compiled sampler."""

Lam = Trait[object]("lam", "bic", "penalty")
"""The penalty's weight, a list of them, "bic" or "cv"."""
Standardize = Trait("standardize", True, "penalty")
"""The penalty sees the coefficients per sd of their columns, and not in the caller's units."""
Exclude = Trait[Sequence[str]]("exclude", (), "penalty")
"""The terms and coefficients that the penalty leaves alone."""
IsPrior = Trait("is_prior", True, "penalty")
"""`exp(-penalty)` is a proper prior."""

UsesRows = Trait("uses_rows", False, "engine")
"""The engine takes the likelihood from `problem.rows`, and so minds bounds and the scale's formula."""
FitsFlat = Trait("fits_flat", False, "engine")
"""It takes each term's L from `Coordinates`, and so holds that of absorbed effects."""
FitsOwnSpread = Trait("fits_own_spread", False, "engine")
"""It integrates over random scales, and so takes a `(1|g)` in the scale's formula."""
MaximizesLikelihood = Trait("maximizes_likelihood", False, "engine")
"""A path may hand it only the columns that are near entering."""
SamplesLam = Trait("samples_lam", False, "engine")
"""It deals with the penalty's `lam` itself, and needs no path."""
HasPriors = Trait("has_priors", False, "engine")
"""It can fit a family with parameters that the data cannot tell."""
FindsKinks = Trait("finds_kinks", False, "engine")
"""It gains so much from a family's `piecewise` form that one should be looked for."""
DefaultFamily = Trait[str | None]("default_family", None, "engine")
"""It is a published method for the family of this name, which `family="auto"` then stands for."""

_TRAITS = [each for each in list(globals().values()) if isinstance(each, Trait)]


def traits_of(kind: str) -> list[Trait[Any]]:
    """The traits of a family, a law, a penalty or an engine."""
    return [trait for trait in _TRAITS if kind in trait.kinds.split()]


class AtTau(Protocol):
    """The component takes a quantile. Its `tau` is None until it is given one."""

    def at_tau(self, tau: float) -> Self: ...


class Derivatives(Protocol):
    """The log density's first derivative in eta, and minus its second."""

    def derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair: ...


class Tilted(Protocol):
    """`log E f` for a normal eta, its slope in the mean and minus its curvature; or None."""

    def tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray] | None: ...


class Cumulative(Protocol):
    """The distribution function: the chance of a response of y or less. With it, a response may be censored."""

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray: ...


class LogTail(Protocol):
    """The log of the chance of y or less, and of more than y where `above`. It keeps its precision in the tails."""

    def log_tail(
        self, y: FloatArray, eta: FloatArray, params: FloatArray, above: BoolArray
    ) -> FloatArray: ...


class RowInformation(Protocol):
    """The expected curvature and the score's variance, (m, m, rows), in eta and the parameters."""

    def row_information(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair: ...


class RoughEta(Protocol):
    """Each row's guess at eta, from its response alone."""

    def rough_eta(self, y: FloatArray) -> FloatArray: ...


class Support(Protocol):
    """Values of y and their weights, along a new first axis, that sum a power of the density."""

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair: ...


class WithColumns(Protocol):
    """The family for a `cbind` response."""

    def with_columns(self) -> Family | None: ...


class OrderedLevels(Protocol):
    """The response has ordered categories, and the parameters are thresholds that take the intercept's place."""

    def with_levels(self, names: Sequence[str], values: Sequence[float]) -> Family:
        """The family for these categories, which have those rising `values` in y."""

    def with_scores(self, scores: Sequence[float]) -> Family:
        """The family whose `predict` is the mean of these scores of the categories."""


class Observed(Protocol):
    """A response with several columns as one number a row, on the scale of `predict`."""

    def observed(self, y: FloatArray) -> FloatArray: ...


class SampleLike(Protocol):
    """A new response with several columns, which keeps what is fixed in `y`, such as the trials."""

    def sample_like(
        self, y: FloatArray, eta: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray: ...


class ParameterScores(Protocol):
    """The log density's derivative in each parameter's unbounded coordinate. They are otherwise numerical."""

    def parameter_scores(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> Sequence[FloatArray]: ...


class Candidates(Protocol):
    """Families to choose among by their estimated error, from the most efficient to the most robust."""

    def candidates(self) -> Sequence[Family]: ...


class WorkingWeights(Protocol):
    """Factors for the rows' weights, which make `log_density` say as much about an effect as it really knows."""

    def working_weights(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray: ...


class RobustWeights(Protocol):
    """How much each row counts, from 0 to 1."""

    def robust_weights(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray: ...


class PowerDivergence(Protocol):
    """The objective that is reported is `-(1 + alpha) sum(log_density + constant)`."""

    @property
    def alpha(self) -> float: ...

    @property
    def constant(self) -> float: ...


class FiniteMixture(Protocol):
    """The log weights and variances w for which the law is, closely, a mixture of `N(0, w I)`."""

    def mixture(self, params: FloatArray) -> _Pair: ...


class Pilot(Protocol):
    """The penalty that picks the columns of the pilot fit, when there are too many for a plain one."""

    @property
    def pilot(self) -> Penalty: ...


class Tangent(Protocol):
    """The weights of `l1 |x| + l2 x^2 / 2` that touch a bound penalty from above at beta."""

    def tangent(self, beta: FloatArray, lam: float) -> _Pair: ...


class WithPilot(Protocol):
    """A bound penalty tuned by a plain fit: its coefficients, and the loss's curvature in each."""

    def with_pilot(self, beta: FloatArray, curvature: FloatArray) -> BoundPenalty: ...


FAMILY_CAPABILITIES = (
    *traits_of("family"), AtTau, Derivatives, ParameterScores, Tilted, Cumulative, LogTail, RowInformation, RoughEta,
    Support, OrderedLevels, WithColumns, Observed, SampleLike, Candidates, WorkingWeights, RobustWeights,
    PowerDivergence,
)  # fmt: skip
LAW_CAPABILITIES = (*traits_of("law"), AtTau, FiniteMixture)
PENALTY_CAPABILITIES = (*traits_of("penalty"), Pilot)
BOUND_PENALTY_CAPABILITIES = (Tangent, WithPilot)
