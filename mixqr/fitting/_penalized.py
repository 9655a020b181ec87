"""A penalised fit."""

from collections.abc import Callable

from mixqr.fitting._run import Solution, solve
from mixqr.fitting._standardize import Units
from mixqr.model._components import Engine, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem


def solve_penalized(
    engine: Engine,
    problem: Problem,
    units: Units,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
) -> Solution:
    return solve(engine, problem, given, seed, progress)
