"""A model solved with all its tuning, on its own rows or on others made from them."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mixqr.errors import MixqrError
from mixqr.fitting._jobs import silent
from mixqr.fitting._run import Solution, solve
from mixqr.fitting.assemble._standardize import standardize
from mixqr.fitting.diagnose._separation import check_separation
from mixqr.fitting.penalized._solve import solve_penalized
from mixqr.fitting.quantiles._two_stages import TwoStages
from mixqr.fitting.smoothing._solve import solve_smoothed
from mixqr.inference._robust import least_squared_error
from mixqr.model._capabilities import Candidates, offered
from mixqr.model._design import Design
from mixqr.model._engine import Engine, Progress, Tuning
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import quantile_of, working_model
from mixqr.numerics._arrays import IntArray
from mixqr.numerics._columns import independent_columns, informative_columns
from mixqr.numerics._groups import group_parents, group_starts

_UNFINISHED = "the fit did not converge"


def solve_tuned(
    engine: Engine,
    problem: Problem,
    start: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
) -> Solution:
    """The solution of a standardised problem, for the best of the family's `candidates` if it has several."""
    if tuning := offered(engine, Tuning):
        pilot = solve_tuned(tuning.pilot, problem, start, seed, progress)
        engine = tuning.tuned(pilot.problem, pilot.estimate.parameters, np.random.default_rng(seed), progress)
    choice, solutions = offered(problem.family, Candidates), []
    for candidate in choice.candidates() if choice else [problem.family]:
        if (each := replace(problem, family=candidate)).penalty is None:
            solutions.append(
                (solve_smoothed if each.design.smooths or each.design.scale_smooths else solve)(
                    engine, each, start, seed, progress
                )
            )
        else:
            solutions.append(solve_penalized(engine, each, start, seed, progress))
    return solutions[0] if len(solutions) == 1 else least_squared_error(solutions)


def estimate_again(
    engine: Engine, problems: Sequence[Problem], starts: Sequence[Parameters], seed: int
) -> list[Parameters | str]:
    """Each estimate in the caller's units, as the problems and the starts are; or else the reason why there is none.

    Several problems are the quantiles of one working model.
    """
    problem, design = problems[0], problems[0].design
    kept = design.determined_columns(independent_columns if problem.penalty is None else informative_columns)
    if len(kept) < len(design.columns) or not all(term.Z.any(axis=0).all() for term in design.terms):
        return ["a coefficient was not estimable"] * len(problems)
    try:
        problem.family.check_response(design.y)
        standard = replace(problem, design=standardize(problem)[0])
        if not working_model(problem.family):
            return [_directly(engine, standard, design, starts[0], seed)]
        stages = TwoStages(engine, standard, design, seed, silent)
        solutions = stages.solve([quantile_of(each.family) or 0.5 for each in problems], silent)
    except (MixqrError, np.linalg.LinAlgError, FloatingPointError) as error:
        return [str(error)] * len(problems)
    return [
        stages.parameters(solution)
        if stages.first.estimate.converged and solution.estimate.converged
        else _UNFINISHED
        for solution in solutions
    ]


def _directly(
    engine: Engine, standard: Problem, design: Design, start: Parameters, seed: int
) -> Parameters | str:
    def given(default: Parameters) -> Parameters:
        if start.family.size < default.family.size:  # a loaded fit does not have its extended family's
            return default
        return standard.units.standardize(start)

    solution = solve_tuned(engine, standard, given, seed, silent)
    parameters = standard.units.restore(solution.estimate.parameters)
    if not solution.estimate.converged or not np.isfinite(parameters.beta).all():
        return _UNFINISHED
    eta = design.X @ parameters.beta + design.offset
    if standard.penalty is None and check_separation(design, solution.problem.family, parameters, eta):
        return "a covariate separated the responses"
    return parameters


class Clusters:
    """A design's independent units: the caller's clusters, its outermost groups, or else its rows."""

    def __init__(self, design: Design) -> None:
        self._design, outer = design, design.clusterings[0] if design.clusterings else design.outermost
        codes = np.arange(len(design.y)) if outer is None else outer.codes
        self.size = len(design.y) if outer is None else outer.n_groups
        self._shared = [
            term for term in design.absorbed if group_parents(term.codes, term.n_groups, codes) is None
        ]
        self._order, self._starts = np.argsort(codes, kind="stable"), group_starts(codes, self.size)

    def design(self, chosen: IntArray) -> Design:
        """The design of the chosen clusters. One that is chosen twice is two, and so are the groups within it."""
        sizes = np.diff(self._starts)[chosen]
        copy = np.repeat(np.arange(chosen.size), sizes)
        rows = self._order[np.arange(copy.size) + (self._starts[chosen] - (np.cumsum(sizes) - sizes))[copy]]
        terms, weights = [], None
        for term in self._design.terms:
            # Absorbed effects that cut across the clusters, such as the years', stay shared by all of them.
            copies = 0 if any(term is each for each in self._shared) else copy * term.n_groups
            codes = np.unique(term.codes[rows] + copies, return_inverse=True)[1]
            terms.append(term.with_rows(rows, codes))
            if term is self._design.outermost and self._design.group_weights is not None:
                weights = np.empty(terms[-1].n_groups)
                weights[codes] = self._design.group_weights[term.codes[rows]]
        plain = replace(self._design, terms=(), group_weights=None, clusterings=()).with_rows(rows)
        return replace(plain, terms=tuple(terms), group_weights=weights)
