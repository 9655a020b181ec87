"""What an engine must offer, what it may offer, and how it says what it needs."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from numbers import Integral, Real
from typing import Any, Literal, Protocol

import numpy as np

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.model._capabilities import (
    FitsFlat,
    FitsOwnSpread,
    HasPriors,
    Trait,
    Unidentified,
    UsesRows,
    members,
    offered,
    stated,
    traits_of,
)
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import working_family
from mixqr.model._problem import Estimate, Problem
from mixqr.model._shrinkage import NoPenalty
from mixqr.model._traits import working_model


class Progress(Protocol):
    """Where an engine says how far it has come. Calls are cheap, and may show nothing."""

    def __call__(self, activity: str, done: int | None = None, total: int | None = None) -> None:
        """Report `done` steps of `total`, where those are known."""


class Engine(Protocol):
    """A way to estimate: one problem, from one start."""

    def check(self, problem: Problem) -> Sequence[str]:
        """Every reason why the engine cannot solve this problem, as clauses; empty if it can."""

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        """Solve a problem that `check` accepts."""


def check_search_options(max_iter: object, tol: object) -> None:
    """Raise `MixqrError` unless an engine's `max_iter` is a positive integer and its `tol` is positive."""
    if isinstance(max_iter, bool) or not isinstance(max_iter, Integral) or int(max_iter) < 1:
        raise MixqrError(f"max_iter must be a whole number of at least 1, not {max_iter!r}")
    if not isinstance(tol, Real) or not 0 < float(tol) < np.inf:
        raise MixqrError(f"tol must be a positive number, not {tol!r}")


@dataclass(frozen=True)
class Need:
    """Something that must hold of a problem, and the clause that refuses one of which it does not."""

    holds: Callable[[Problem], object]
    refusal: str

    @staticmethod
    def of(kind: Literal["family", "law", "penalty"], capability: type | Trait[Any]) -> "Need":
        """The need for a capability of one component. A model without a penalty meets any need of a penalty."""
        refusal = f"the {kind} does not offer {listing(members(capability))}"
        return Need(_Offers(kind, capability), refusal)


@dataclass(frozen=True)
class _Offers:
    kind: str
    capability: type | Trait[Any]

    def __call__(self, problem: Problem) -> bool:
        component = getattr(problem, self.kind)
        return component is None or offered(component, self.capability) is not None


def _has_random_effects(problem: Problem) -> bool:
    return bool(problem.design.terms)


BAR_TERMS = Need(
    _has_random_effects,
    "the formula has no random-effects term such as (1|id), so there is nothing to integrate",
)


def unmet(needs: Sequence[Need], problem: Problem) -> list[str]:
    """The refusal of each need that the problem does not meet."""
    return [need.refusal for need in needs if not need.holds(problem)]


class Needs(Protocol):
    """The engine's `check` is asked only about problems that meet these."""

    @property
    def needs(self) -> Sequence[Need]: ...


class Priority(Protocol):
    """A rank for `engine="auto"`. Without one, the engine runs only when named."""

    def priority(self, problem: Problem) -> float | None: ...


class Brief(Protocol):
    """A quicker copy of an engine with Monte Carlo error, to set working weights before the real run."""

    @property
    def brief(self) -> Engine: ...


class FitsMixtures(Protocol):
    """Whether the engine estimates the shape of a working model. If not, it is given one with its shape held."""

    def fits_mixture(self, problem: Problem) -> bool: ...


class Tuning(Protocol):
    """The engine has an option left to choose. It does so once, from its `pilot`'s fit, and not at each `lam`."""

    @property
    def pilot(self) -> Engine: ...

    def tuned(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Engine: ...


ENGINE_CAPABILITIES = (*traits_of("engine"), Needs, Priority, Brief, FitsMixtures, Tuning)


def obstacles(engine: Engine, problem: Problem) -> list[str]:
    """Every reason why the engine cannot solve the problem. Of two stages, it is given the first."""
    if working_model(problem.family):
        problem = replace(problem, family=working_family(problem.family), penalty=None)
    elif not (problem.rows.is_plain or stated(engine, UsesRows)):
        return [
            "it does not say `uses_rows = True`, so it might overlook the response's bounds or the scale's formula"
        ]
    if (names := stated(problem.family, Unidentified)) and not stated(engine, HasPriors):
        return [f"the data cannot tell the family's {listing(names)}, and this engine has no prior to go by"]
    if problem.design.has_own_spread and not stated(engine, FitsOwnSpread):
        return ["it does not integrate over a random scale"]
    if problem.design.absorbed and not stated(engine, FitsFlat):
        return ["it estimates a variance for every term, and absorbed effects have none"]
    declared = offered(engine, Needs)
    reasons = unmet(declared.needs if declared else (), problem) or list(engine.check(problem))
    if reasons or problem.penalty is not None or not (problem.design.smooths or problem.design.scale_smooths):
        return reasons
    return [f"{reason}, and s() has one" for reason in engine.check(replace(problem, penalty=NoPenalty()))]
