"""What a family, a law or a penalty may offer beyond its required interface, and the one way to ask for it.

A capability is a small protocol. A component has it if it has every member, and none of them is None.
"""

from collections.abc import Mapping, Sequence
from functools import cache
from typing import Any, Protocol, Self, TypeVar, cast

import numpy as np

from mixqr.model._components import BoundPenalty, Family, Penalty
from mixqr.model._forms import MixtureForm, PiecewiseForm
from mixqr.model._parameter import Predictor
from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._variance_mixture import VarianceMixture

Capability = TypeVar("Capability")
_Pair = tuple[FloatArray, FloatArray]


@cache
def members(protocol: type) -> tuple[str, ...]:
    """The names that a protocol asks for."""
    return tuple(name for name in vars(protocol) if not name.startswith("_"))


def offered(component: object, capability: type[Capability]) -> Capability | None:
    """The component, typed as the capability, if it has it."""
    for name in members(cast(type, capability)):
        if getattr(component, name, None) is None:
            return None
    return cast(Capability, component)


def stated(component: object, capability: type, default: Any) -> Any:
    """The value of a capability that is one attribute, or `default` if the component does not say."""
    (name,) = members(capability)
    return default if (value := getattr(component, name, None)) is None else value


def lacking(component: object, interface: type) -> list[str]:
    """The members of a required interface that the component does not have."""
    return [name for name in members(interface) if not hasattr(component, name)]


class Name(Protocol):
    """What a summary calls a component that was passed as an object."""

    @property
    def name(self) -> str: ...


class Piecewise(Protocol):
    """The log density of a family's error, or of one effect, is a parabola or a check loss."""

    @property
    def piecewise(self) -> PiecewiseForm: ...


class AtTau(Protocol):
    """The component takes a quantile. Its `tau` is None until it is given one."""

    def at_tau(self, tau: float) -> Self: ...


class Tau(Protocol):
    """The quantile that the component is set to."""

    @property
    def tau(self) -> float: ...


class Derivatives(Protocol):
    """The log density's first derivative in eta, and minus its second."""

    def derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair: ...


class LocationScale(Protocol):
    """If so, `y = eta + scale * error`, and the response's units may be changed."""

    @property
    def location_scale(self) -> bool: ...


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


class EtaRange(Protocol):
    """Where eta may be clipped before `support` is asked."""

    @property
    def eta_range(self) -> tuple[float, float]: ...


class LatentError(Protocol):
    """The law of e in `y = [eta + e > 0]`, or of `e / scale` if that is the family's one parameter."""

    @property
    def latent_error(self) -> PiecewiseForm: ...


class Unidentified(Protocol):
    """The names of the parameters that no data can tell, so that only an engine with priors can fit the family."""

    @property
    def unidentified(self) -> tuple[str, ...]: ...


class TwoLevels(Protocol):
    """If so, any two labels are coded as 0 and 1."""

    @property
    def two_levels(self) -> bool: ...


class WithColumns(Protocol):
    """The family for a `cbind` response."""

    def with_columns(self) -> Family | None: ...


class Observed(Protocol):
    """A response with several columns as one number a row, on the scale of `predict`."""

    def observed(self, y: FloatArray) -> FloatArray: ...


class SampleLike(Protocol):
    """A new response with several columns, which keeps what is fixed in `y`, such as the trials."""

    def sample_like(
        self, y: FloatArray, eta: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray: ...


class MeasuredColumns(Protocol):
    """The columns of a location-scale family's response that move with its location and its scale."""

    @property
    def measured_columns(self) -> Sequence[int]: ...


class ParameterScores(Protocol):
    """The log density's derivative in each parameter's unbounded coordinate. They are otherwise numerical."""

    def parameter_scores(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> Sequence[FloatArray]: ...


class Predictors(Protocol):
    """The parameters that follow the covariates, when the family is a working model."""

    @property
    def predictors(self) -> Sequence[Predictor]: ...


class NormalMixture(Protocol):
    """The errors are a mixture of normal laws, which opens the compiled integrators for those."""

    @property
    def normal_mixture(self) -> MixtureForm: ...


class WorkingModel(Protocol):
    """The family is fitted in two stages: this one, which offers `normal_mixture`, once; then each quantile."""

    @property
    def working_model(self) -> Family: ...


class StandIn(Protocol):
    """The density is only a working likelihood, so ranges and centiles come from a fit by the family of this name."""

    @property
    def stand_in(self) -> str: ...


class Details(Protocol):
    """What the family adds to `Result.details`."""

    @property
    def details(self) -> Mapping[str, object]: ...


class Restricted(Protocol):
    """If so, the variances of a normal family maximise the restricted likelihood."""

    @property
    def reml(self) -> bool: ...


class AbsorbsByTotals(Protocol):
    """If so, the likelihood given each group's total is that at its best intercept, so fixed effects bias nothing."""

    @property
    def absorbs_by_totals(self) -> bool: ...


class Candidates(Protocol):
    """Families to choose among by their estimated error, from the most efficient to the most robust."""

    def candidates(self) -> Sequence[Family]: ...


class EachAlpha(Protocol):
    """The family was given a list of alpha. These are fitted side by side, each with its `alpha` in its details."""

    @property
    def each_alpha(self) -> Sequence[Family] | None: ...


class Likelihood(Protocol):
    """The family whose likelihood this one's `log_density` stands in for."""

    @property
    def likelihood(self) -> Family: ...


class Robust(Protocol):
    """If so, `log_density` is no likelihood: the fit has no AIC, and its intervals come from a sandwich."""

    @property
    def is_robust(self) -> bool: ...


class BoundedLoss(Protocol):
    """If so, `log_density` is flat far from a row, so searches take several starts that outliers cannot pull."""

    @property
    def bounded_loss(self) -> bool: ...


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


class Correlated(Protocol):
    """If not, the law has no form for correlated effects."""

    @property
    def correlated(self) -> bool: ...


class Drift(Protocol):
    """The mean of one asymmetric Laplace effect. Correlated ones then share its exponential mixing variable."""

    @property
    def drift(self) -> float | None: ...


class IsFlat(Protocol):
    """If so, every term's effects are absorbed as fixed ones. The law itself is then the standard normal."""

    @property
    def is_flat(self) -> bool: ...


class HasVariance(Protocol):
    """If not, the law's variance is infinite, and L is only a scale."""

    @property
    def has_variance(self) -> bool: ...


class ScaleMixture(Protocol):
    """The law as a normal one whose variance is random, for a compiled sampler."""

    @property
    def variance_mixture(self) -> VarianceMixture: ...


class FiniteMixture(Protocol):
    """The log weights and variances w for which the law is, closely, a mixture of `N(0, w I)`."""

    def mixture(self, params: FloatArray) -> _Pair: ...


class Lam(Protocol):
    """The penalty's weight, a list of them, "bic" or "cv"."""

    @property
    def lam(self) -> float | str | Sequence[float]: ...


class Standardize(Protocol):
    """If not, the penalty sees the coefficients in the caller's units, and not per sd of their columns."""

    @property
    def standardize(self) -> bool: ...


class Exclude(Protocol):
    """The terms and coefficients that the penalty leaves alone."""

    @property
    def exclude(self) -> Sequence[str]: ...


class IsPrior(Protocol):
    """If not, `exp(-penalty)` is no proper prior."""

    @property
    def is_prior(self) -> bool: ...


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
    EachAlpha,
    Piecewise, AtTau, Tau, Derivatives, LocationScale, Tilted, RowInformation, RoughEta, Support, EtaRange,
    LatentError, TwoLevels, WithColumns, Observed, SampleLike, MeasuredColumns, Details, Candidates, Likelihood,
    Robust, BoundedLoss, WorkingWeights, RobustWeights, PowerDivergence, Predictors, NormalMixture, WorkingModel,
    Cumulative, StandIn, Unidentified, LogTail,
    Restricted, ParameterScores, AbsorbsByTotals,
)  # fmt: skip
LAW_CAPABILITIES = (
    Piecewise,
    AtTau,
    Tau,
    Correlated,
    Drift,
    IsFlat,
    HasVariance,
    ScaleMixture,
    FiniteMixture,
)
PENALTY_CAPABILITIES = (Lam, Standardize, Exclude, IsPrior, Pilot)
BOUND_PENALTY_CAPABILITIES = (Tangent, WithPilot)
