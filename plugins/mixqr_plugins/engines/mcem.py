"""Maximum marginal likelihood by Monte Carlo EM."""

import math
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.model import BAR_TERMS, Estimate, Parameters, Problem, Progress, check_search_options, unmet
from mixqr.numerics import TOLERANCES
from mixqr_plugins.engines._em import MOST_DRAWS, check_draws, em_obstacles, expect_and_maximize

_GROWTH = 1.2
_FINEST = math.sqrt(0.2 / MOST_DRAWS)  # the tol that calls for the most draws


@dataclass(frozen=True)
class MonteCarloEM:
    """Monte Carlo EM, with more draws whenever noise hides the ascent.

    It starts with `draws` draws of the effects in an iteration, and ends when the Monte Carlo error is about
    `tol` standard errors.
    """

    draws: int = 20
    max_iter: int = 500
    tol: float = TOLERANCES.monte_carlo
    name: ClassVar = "mcem"
    uses_rows: ClassVar = True
    default_family: ClassVar = "ald"
    needs: ClassVar = (BAR_TERMS,)
    maximizes_likelihood: ClassVar = True

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)
        check_draws(self.draws)
        # Near the maximum, about every second iteration adds draws.
        if self.tol < _FINEST and self.max_iter / 2 > math.log(MOST_DRAWS / self.draws, _GROWTH):
            raise MixqrError(
                f"tol={self.tol!r} would take more than the limit of {MOST_DRAWS:,} draws in an iteration; "
                "it is a Monte Carlo error in standard errors, so 0.01 is already small"
            )

    @property
    def brief(self) -> "MonteCarloEM":
        return replace(self, tol=max(self.tol, 0.1))

    def check(self, problem: Problem) -> list[str]:
        return unmet(self.needs, problem) or em_obstacles(problem, self.draws)

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        schedule = _AscentRule(self.draws, max(self.draws, math.ceil(0.2 / max(self.tol, _FINEST) ** 2)))
        return expect_and_maximize(
            problem, start, schedule, rng, progress, max_iter=self.max_iter, tol=self.tol
        )


@dataclass
class _AscentRule:
    """Each iteration stands on its own draws. Past `most`, more iterations do as much good as more draws."""

    draws: int
    most: int
    gamma: float = 1.0
    settled: int = 0

    def update(self, is_ascending: bool) -> None:
        self.settled += 1
        if not is_ascending:
            self.draws = min(math.ceil(_GROWTH * self.draws), self.most)
