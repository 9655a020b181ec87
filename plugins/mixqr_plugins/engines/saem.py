"""Maximum marginal likelihood by stochastic approximation EM."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.model import BAR_TERMS, Estimate, Parameters, Problem, Progress, check_search_options, unmet
from mixqr.numerics import TOLERANCES
from mixqr_plugins.engines._em import check_draws, em_obstacles, expect_and_maximize

_MOST_ITERATIONS = 1_000_000
_STALLS = 10  # iterations without ascent that end the memoryless phase


@dataclass(frozen=True)
class StochasticEM:
    """Stochastic approximation EM, which averages a few draws of the effects over many iterations.

    The first `memoryless` iterations forget the earlier ones; a number below 1 is a share of `max_iter`, and by
    default the phase lasts until the ascent stalls. It ends when the Monte Carlo error is about `tol` standard errors.
    With `expand=False` it is the plain algorithm, which crawls where the effects could stand in for a coefficient.
    """

    draws: int = 20
    memoryless: float | None = None
    max_iter: int = 1500
    tol: float = TOLERANCES.monte_carlo
    expand: bool = True
    name: ClassVar = "saem"
    uses_rows: ClassVar = True
    default_family: ClassVar = "ald"
    needs: ClassVar = (BAR_TERMS,)
    maximizes_likelihood: ClassVar = True

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, self.tol)
        check_draws(self.draws)
        if not isinstance(self.expand, bool):
            raise MixqrError(f"expand must be True or False, not {self.expand!r}")
        is_too_fine = self.tol**2 * self.draws * _MOST_ITERATIONS < 0.2
        if is_too_fine and self.max_iter > _MOST_ITERATIONS:
            raise MixqrError(
                f"tol={self.tol!r} would take more than the limit of {_MOST_ITERATIONS:,} iterations; "
                "it is a Monte Carlo error in standard errors, so 0.01 is already small"
            )
        if (length := self.memoryless) is not None and (
            isinstance(length, bool)
            or not isinstance(length, Real)
            or not (0 <= length < 1 or (1 <= length < self.max_iter and length % 1 == 0))
        ):
            raise MixqrError(
                f"memoryless must be a number of iterations below max_iter ({self.max_iter}), "
                f"or a share of them below 1, not {length!r}"
            )
        if length and (length * self.max_iter if length < 1 else length) > _MOST_ITERATIONS:
            raise MixqrError(f"memoryless={length!r} is beyond the limit of {_MOST_ITERATIONS:,} iterations")

    @property
    def brief(self) -> "StochasticEM":
        return replace(self, tol=max(self.tol, 0.1))

    def check(self, problem: Problem) -> list[str]:
        return unmet(self.needs, problem) or em_obstacles(problem, self.draws)

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        length = self.memoryless
        if length is not None and length < 1:
            length = round(length * self.max_iter)
        schedule = _Cooling(self.draws, _STALLS if length is None else length, counts_stalls=length is None)
        return expect_and_maximize(
            problem, start, schedule, rng, progress, max_iter=self.max_iter, tol=self.tol, expand=self.expand
        )


@dataclass
class _Cooling:
    """`gamma` is 1 for `remaining` more iterations, or stalls, and then falls slowly enough to be averaged over."""

    draws: int
    remaining: float
    counts_stalls: bool
    gamma: float = 1.0
    settled: int = 0

    def update(self, is_ascending: bool) -> None:
        if self.remaining > 0:
            self.remaining -= not (self.counts_stalls and is_ascending)
        else:
            self.settled += 1
            self.gamma = (1 + self.settled / 50) ** -0.6
