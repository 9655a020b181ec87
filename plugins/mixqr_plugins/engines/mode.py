"""The joint mode. Without bar terms it is ordinary quantile regression, or an ordinary GLM."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.effects import fit_without_effects
from mixqr.model import Estimate, Parameters, Problem, Progress, check_search_options


@dataclass(frozen=True)
class Mode:
    """Ordinary quantile regression or an ordinary GLM, for formulas without bar terms.

    `tol` is the relative duality gap of the linear program, or what Newton's last step may still gain.
    """

    max_iter: int = 200
    tol: float = 1e-12
    name: ClassVar = "mode"

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)

    def check(self, problem: Problem) -> list[str]:
        checks = {
            "it takes no bar terms": bool(problem.design.terms),
            "it takes no penalty": problem.penalty is not None,
        }
        return [reason for reason, applies in checks.items() if applies]

    def priority(self, problem: Problem) -> float | None:
        return None if problem.design.terms else 30

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        progress("finding the mode")
        return fit_without_effects(problem, start, max_iter=self.max_iter, tol=self.tol)
