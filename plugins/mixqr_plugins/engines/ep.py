"""Maximum marginal likelihood by expectation propagation."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.effects import MixturePropagationIntegrator, PropagationIntegrator
from mixqr.fitting import maximize_likelihood
from mixqr.model import (
    BAR_TERMS,
    Estimate,
    Parameters,
    Problem,
    Progress,
    check_search_options,
    mixture_form,
    unmet,
)


@dataclass(frozen=True)
class ExpectationPropagation:
    """Expectation propagation, for slopes and for nested and crossed groups; exact for a Gaussian model.

    The search ends when a Newton step would gain less than `tol` in log-likelihood.
    """

    max_iter: int = 300
    tol: float = 1e-7
    name: ClassVar = "ep"
    needs: ClassVar = (BAR_TERMS,)
    maximizes_likelihood: ClassVar = True
    finds_kinks: ClassVar = True

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)

    def check(self, problem: Problem) -> list[str]:
        return unmet(self.needs, problem) or PropagationIntegrator.obstacles(problem)

    def priority(self, problem: Problem) -> float | None:
        return 10

    def fits_mixture(self, problem: Problem) -> bool:
        return True

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        kind = MixturePropagationIntegrator if mixture_form(problem.family) else PropagationIntegrator
        integrator = kind(problem, start)
        return maximize_likelihood(integrator, start, max_iter=self.max_iter, tol=self.tol, progress=progress)
