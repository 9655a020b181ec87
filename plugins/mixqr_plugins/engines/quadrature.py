"""Maximum marginal likelihood, with the effects integrated out group by group."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.effects import ExactIntegrator
from mixqr.model import Estimate, Parameters, Problem, Progress, check_search_options
from mixqr_plugins.engines._exact_search import ExactSearch

_RULES = ("auto", "exact")


@dataclass(frozen=True)
class Quadrature:
    """Maximum likelihood with the exact integral over one scalar random effect.

    The search ends when a Newton step would gain less than `tol` in log-likelihood.
    """

    rule: str = "auto"
    max_iter: int = 300
    tol: float = 1e-12
    name: ClassVar = "quadrature"

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)
        if self.rule not in _RULES:
            raise MixqrError(f"rule must be one of {', '.join(map(repr, _RULES))}, not {self.rule!r}")

    def check(self, problem: Problem) -> list[str]:
        if not problem.design.terms:
            return ["the formula has no bar term such as (1|id), so there is nothing to integrate"]
        return ExactIntegrator.obstacles(problem) + ["it takes no penalty"] * (problem.penalty is not None)

    def priority(self, problem: Problem) -> float | None:
        return 20

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        return ExactSearch(problem, self.max_iter, self.tol, progress).run(start)
