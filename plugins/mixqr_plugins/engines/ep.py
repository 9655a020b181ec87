"""Maximum marginal likelihood by expectation propagation."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixqr.effects import (
    MixturePropagation,
    PropagationIntegrator,
    spread_integrator,
    working_integrator,
)
from mixqr.fitting import maximize_likelihood
from mixqr.model import (
    BAR_TERMS,
    Estimate,
    Note,
    Parameters,
    Problem,
    Progress,
    check_search_options,
    mixture_form,
    unmet,
)
from mixqr.numerics import TOLERANCES

# Mean row weights. Past the second, the variance of a row that sits on its kink is lost in rounding.
_HEAVY, _HEAVIEST = 500, 3000


@dataclass(frozen=True)
class ExpectationPropagation:
    """Expectation propagation, for slopes and for nested and crossed groups; exact for a Gaussian model.

    The search ends when a Newton step would gain less than `tol` in log-likelihood.
    """

    max_iter: int = 300
    tol: float = TOLERANCES.propagation
    name: ClassVar = "ep"
    uses_rows: ClassVar = True
    needs: ClassVar = (BAR_TERMS,)
    maximizes_likelihood: ClassVar = True
    finds_kinks: ClassVar = True
    fits_own_spread: ClassVar = True
    fits_flat: ClassVar = True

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
        if mixture_form(problem.family):
            integrator = working_integrator(MixturePropagation, problem, start)
            return maximize_likelihood(
                integrator, start, max_iter=self.max_iter, tol=self.tol, progress=progress
            )
        *lighter, last = _stages(problem)
        for stage in lighter:
            start = maximize_likelihood(
                spread_integrator(PropagationIntegrator, stage, start),
                start,
                max_iter=25,
                tol=TOLERANCES.first_search,
                progress=progress,
            ).parameters
        found = maximize_likelihood(
            spread_integrator(PropagationIntegrator, last, start),
            start,
            max_iter=self.max_iter,
            tol=self.tol,
            progress=progress,
        )
        if last is problem:
            return found
        text = f"The estimates are those for weights scaled to a mean of {_HEAVIEST:,}, past which they hardly move."
        return replace(found, integrator=None, notes=(*found.notes, Note(text)))


def _stages(problem: Problem) -> list[Problem]:
    """Problems with ever heavier rows, where weights make a check loss's kinks too sharp to climb at once."""
    design, mean = problem.design, float(problem.design.weights.mean())
    if not problem.rows.linear or problem.shrinkage is not None or mean < _HEAVY:
        return [problem]
    means = min(mean, _HEAVIEST) / np.array([64, 8, 1])
    return [
        problem
        if each == mean
        else replace(problem, design=replace(design, weights=design.weights * (each / mean)))
        for each in means
    ]
