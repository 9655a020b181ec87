"""An engine. It returns parameters, and mixqr does the rest."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.effects import ExactIntegrator
from mixqr.model import Coordinates, Estimate, Parameters, Problem, Progress
from mixqr.numerics import FloatArray


@dataclass(frozen=True)
class Powell:
    """Powell's search on the exact likelihood: slow, and free of derivatives."""

    max_iter: int = 200
    name: ClassVar = "powell"
    uses_rows: ClassVar = True

    def check(self, problem: Problem) -> list[str]:
        return ExactIntegrator.obstacles(problem) + ["it takes no penalty"] * (problem.penalty is not None)

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        from scipy.optimize import minimize  # here, since every fit loads every engine

        integrator, where = ExactIntegrator(problem), Coordinates(problem, start)

        def loss(theta: FloatArray) -> float:
            progress("searching")
            return float(np.nan_to_num(-integrator.loglik(where.unpack(theta)), nan=1e100, posinf=1e100))

        with np.errstate(all="ignore"):  # a line search tries extreme points
            found = minimize(
                loss, where.pack(start), method="Powell", options={"maxiter": self.max_iter, "ftol": 1e-10}
            )
        return Estimate(where.unpack(found.x), converged=found.success, iterations=found.nit)
