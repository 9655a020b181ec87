"""The joint mode. Without random-effects terms it is ordinary quantile regression, or an ordinary GLM."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
import pandas as pd

from mixqr import MixqrError
from mixqr.effects import (
    NodeRule,
    PropagationIntegrator,
    fit_jointly,
    fit_without_effects,
    working_integrator,
)
from mixqr.fitting import maximize_likelihood
from mixqr.model import (
    Estimate,
    Note,
    Parameters,
    Problem,
    Progress,
    check_search_options,
    linear_form,
    mixture_form,
)
from mixqr.numerics import TOLERANCES
from mixqr_plugins.engines._effects_lam import held_out_deviances, weighed, weights_around
from mixqr_plugins.engines.ep import ExpectationPropagation
from mixqr_plugins.engines.quadrature import Quadrature

_MOST_VALUES = 1000


@dataclass(frozen=True)
class Mode:
    """The mode of beta and the effects together; without random-effects terms, ordinary quantile regression or a GLM.

    The effects are weighed by `effects_lam sum |b|` under a Laplace law, which is Koenker's linear program, and by
    `effects_lam sum b^2 / 2` under a normal one. If it is left out, the marginal fit's variances decide.
    A list, or `'cv'`, has it chosen by cross-validation within the groups.
    """

    effects_lam: float | str | Sequence[float] | None = None
    max_iter: int = 300
    tol: float = TOLERANCES.without_effects
    name: ClassVar = "mode"
    uses_rows: ClassVar = True
    default_family: ClassVar = "ald"

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)
        if (given := self.effects_lam) is None or (isinstance(given, str) and given == "cv"):
            return
        is_list = isinstance(given, list | tuple | range) or np.ndim(given) == 1
        values = list(given) if is_list else [given]  # type: ignore[arg-type]
        if not values or not all(isinstance(each, Real) and 0 < float(each) < np.inf for each in values):
            raise MixqrError(f"effects_lam must be a positive number, a list of them or 'cv', not {given!r}")
        if len(values) > _MOST_VALUES:
            raise MixqrError(f"effects_lam has {len(values):,} values, and the limit is {_MOST_VALUES:,}")
        if is_list:
            object.__setattr__(self, "effects_lam", tuple(sorted(set(map(float, values)), reverse=True)))  # type: ignore[arg-type]

    @property
    def pilot(self) -> "Mode | None":
        return replace(self, effects_lam=None) if isinstance(self.effects_lam, str | tuple) else None

    def tuned(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> "Mode":
        given = self.effects_lam
        values = given if isinstance(given, tuple) else tuple(weights_around(problem, start))
        deviances = held_out_deviances(problem, start, values, rng, progress)
        best = float(values[int(np.argmin(np.nan_to_num(deviances, nan=np.inf)))])
        return _ChosenLam(best, self.max_iter, self.tol, tuple(zip(values, deviances, strict=True)))

    def check(self, problem: Problem) -> list[str]:
        if not (terms := problem.design.terms):
            return ["effects_lam needs a random-effects term such as (1|id)"] * (self.effects_lam is not None)
        if problem.is_restricted and self.effects_lam is not None:
            return ["effects_lam sets the variances, which leaves REML nothing to estimate"]
        if linear_form(problem.law) and any(term.structure(problem.covariance).correlated for term in terms):
            return ["this law's density is infinite at zero for correlated effects, so they have no mode"]
        return PropagationIntegrator.obstacles(problem)

    def priority(self, problem: Problem) -> float | None:
        return None if problem.design.terms else 30

    def fits_mixture(self, problem: Problem) -> bool:
        return not problem.design.terms

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        progress("finding the mode")
        if mixture_form(problem.family):
            rows = working_integrator(NodeRule, problem, start)
            return maximize_likelihood(
                rows, start, max_iter=self.max_iter, tol=max(self.tol, 1e-8), progress=progress
            )
        if not problem.design.terms:
            return fit_without_effects(problem, start, max_iter=self.max_iter, tol=self.tol)
        if (pilot := self.pilot) is not None:
            start = pilot.fit(problem, start, rng, progress).parameters
            return self.tuned(problem, start, rng, progress).fit(problem, start, rng, progress)
        if not isinstance(self.effects_lam, Real):
            is_scalar = sum(len(term.names) for term in problem.design.terms) == 1
            marginal = (Quadrature() if is_scalar else ExpectationPropagation()).fit(
                problem, start, rng, progress
            )
        else:
            marginal = Estimate(weighed(problem, start, float(self.effects_lam)))
        options = {"max_iter": self.max_iter, "tol": self.tol, "refit_family": self.effects_lam is not None}
        joint = fit_jointly(problem, marginal.parameters, **options)  # type: ignore[arg-type]
        note = Note(
            "The effects are joint modes. The log-likelihood and any sandwich are the marginal model's."
        )
        return replace(joint, converged=joint.converged and marginal.converged, notes=(note,))


@dataclass(frozen=True)
class _ChosenLam(Mode):
    """The mode at the best of the `tried` weights, which come with their held-out deviances."""

    tried: tuple[tuple[float, float], ...] = ()

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        found, path = super().fit(problem, start, rng, progress), pd.Series(dict(self.tried), name="deviance")
        text = f"effects_lam was chosen by cross-validation within groups, among {path.size} values."
        if path.size > 1 and self.effects_lam in path.index[[0, -1]]:
            text += " It is at an end of their range, so one beyond may do better."
        details = {"effects_lam": self.effects_lam, "effects_path": path.rename_axis("effects_lam")}
        return replace(found, details={**found.details, **details}, notes=(*found.notes, Note(text)))
