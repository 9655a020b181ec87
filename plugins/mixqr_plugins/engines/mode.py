"""The joint mode. Without bar terms it is ordinary quantile regression, or an ordinary GLM."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.effects import MixtureGridIntegrator, PropagationIntegrator, fit_jointly, fit_without_effects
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
from mixqr_plugins.engines.ep import ExpectationPropagation
from mixqr_plugins.engines.quadrature import Quadrature


@dataclass(frozen=True)
class Mode:
    """The mode of beta and the effects together; without bar terms, ordinary quantile regression or a GLM.

    The effects are weighed by `effects_lam sum |b|` under a Laplace law, which is Koenker's linear program, and by
    `effects_lam sum b^2 / 2` under a normal one. If it is left out, the marginal fit's variances decide.
    """

    effects_lam: float | None = None
    max_iter: int = 300
    tol: float = 1e-12
    name: ClassVar = "mode"

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)
        if self.effects_lam is not None and not (
            isinstance(self.effects_lam, Real) and 0 < self.effects_lam < np.inf
        ):
            raise MixqrError(f"effects_lam must be a positive number, not {self.effects_lam!r}")

    def check(self, problem: Problem) -> list[str]:
        if not (terms := problem.design.terms):
            return ["effects_lam needs a bar term such as (1|id)"] * (self.effects_lam is not None)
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
            rows = MixtureGridIntegrator(problem, start)
            return maximize_likelihood(
                rows, start, max_iter=self.max_iter, tol=max(self.tol, 1e-8), progress=progress
            )
        if not problem.design.terms:
            return fit_without_effects(problem, start, max_iter=self.max_iter, tol=self.tol)
        if self.effects_lam is None:
            is_scalar = sum(len(term.names) for term in problem.design.terms) == 1
            marginal = (Quadrature() if is_scalar else ExpectationPropagation()).fit(
                problem, start, rng, progress
            )
        else:
            marginal = Estimate(_weighed(problem, start, self.effects_lam))
        options = {"max_iter": self.max_iter, "tol": self.tol, "refit_family": self.effects_lam is not None}
        joint = fit_jointly(problem, marginal.parameters, **options)  # type: ignore[arg-type]
        note = Note(
            "The effects are joint modes. The log-likelihood and any sandwich are the marginal model's."
        )
        return replace(joint, converged=joint.converged and marginal.converged, notes=(note,))


def _weighed(problem: Problem, start: Parameters, effects_lam: float) -> Parameters:
    """`start` with the covariances under which the law gives each effect that weight, in the caller's units."""
    restored = problem.units.restore(start)
    ratio, form = problem.family.dispersion(restored.family) / effects_lam, linear_form(problem.law)
    variance = ratio if form is None else (ratio * form.kink / 2) ** 2
    return problem.units.standardize(
        replace(restored, Psi=tuple(variance * np.eye(len(Psi)) for Psi in restored.Psi))
    )
