"""Maximum marginal likelihood, with the effects integrated out group by group."""

from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.effects import (
    AdaptiveIntegrator,
    ExactIntegrator,
    NodeRule,
    grid_obstacles,
    spread_integrator,
    working_integrator,
)
from mixqr.fitting import maximize_likelihood
from mixqr.model import (
    BAR_TERMS,
    Estimate,
    Parameters,
    Problem,
    Progress,
    check_search_options,
    has_likelihood,
    has_location_scale,
    mixture_form,
    normal_form,
    piecewise_form,
    unmet,
    working_model,
)
from mixqr.numerics import TOLERANCES
from mixqr_plugins.engines._exact_search import ExactSearch
from mixqr_plugins.engines._fixed_rule import fit_fixed_rule

_RULES = ("auto", "exact", "adaptive", "fixed")
_FIXED_NODES, _MOST_NODES = 7, 300
_MANY_COLUMNS = 30
_FEW_ROWS = 3000
_FEW_CHEAP_ROWS = 20_000  # of a family without parameters


@dataclass(frozen=True)
class Quadrature:
    """Maximum likelihood for one grouping factor or two nested ones, by the exact integral or by a rule with nodes.

    `auto` is the exact integral where there is one, and else the adaptive rule, which chooses its own number of
    `nodes` unless given one. The search ends when a step would gain less than `tol` in log-likelihood; by
    default, that is as little as the rule can resolve.
    """

    rule: str = "auto"
    nodes: int | None = None
    max_iter: int = 300
    tol: float | None = None
    name: ClassVar = "quadrature"
    uses_rows: ClassVar = True
    needs: ClassVar = (BAR_TERMS,)

    def __post_init__(self) -> None:
        check_search_options(self.max_iter, 1 if self.tol is None else self.tol)
        if self.rule not in _RULES:
            raise MixqrError(f"rule must be one of {', '.join(map(repr, _RULES))}, not {self.rule!r}")
        if self.nodes is not None and not (
            isinstance(self.nodes, Integral) and 3 <= self.nodes <= _MOST_NODES
        ):
            raise MixqrError(f"nodes must be a whole number from 3 to {_MOST_NODES}, not {self.nodes!r}")
        if self.nodes is not None and self.rule == "exact":
            raise MixqrError("the exact integral has no nodes; leave them out, or choose another rule")

    @property
    def maximizes_likelihood(self) -> bool:
        return self.rule != "fixed"

    @property
    def default_family(self) -> str | None:
        return "ald" if self.rule == "fixed" else None

    @property
    def finds_kinks(self) -> bool:
        return self.rule != "fixed"

    @property
    def fits_own_spread(self) -> bool:
        return self.rule != "fixed"

    @property
    def fits_flat(self) -> bool:
        return self.rule != "fixed"

    def check(self, problem: Problem) -> list[str]:
        if obstacles := unmet(self.needs, problem):
            return obstacles
        if problem.design.absorbed and (problem.is_profiled or problem.rows.normal):
            return ["these absorbed effects have a closed form, and need no nodes"]
        if self.rule == "fixed":
            return grid_obstacles(problem, self.nodes or _FIXED_NODES, _effects(problem))
        if self.rule == "exact":
            is_exact = problem.rows.linear and piecewise_form(problem.law) and _effects(problem) == 1
            return [] if is_exact else ExactIntegrator.obstacles(problem)
        return AdaptiveIntegrator.obstacles(problem, self.nodes)

    def priority(self, problem: Problem) -> float | None:
        if working_model(problem.family):
            return 20 if NodeRule.fits(problem) else 5
        if (
            problem.rows.normal and normal_form(problem.law) and problem.design.X.shape[1] > _MANY_COLUMNS
        ) or problem.is_restricted:
            return 5  # ep is exact too, and keeps no matrix for each group
        is_slow = problem.design.scale is not None or len(problem.design.y) > _FEW_CHEAP_ROWS
        if is_slow and problem.rows.normal and normal_form(problem.law):
            return 5  # ep is exact too, and takes the scale's scores in closed form
        if _is_small(problem):
            return 20  # ep is least exact in groups that are censored throughout, or all zeros
        return 20 if _effects(problem) == 1 else 5

    def fits_mixture(self, problem: Problem) -> bool:
        return self.rule == "auto" and self.nodes is None and NodeRule.fits(problem)

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        if mixture_form(problem.family):
            grid = working_integrator(NodeRule, problem, start)
            return maximize_likelihood(
                grid, start, max_iter=self.max_iter, tol=self.tol or 1e-6, progress=progress
            )
        if self.rule == "fixed":
            return fit_fixed_rule(
                problem,
                start,
                self.nodes or _FIXED_NODES,
                self.max_iter,
                self.tol or TOLERANCES.fixed_rule,
                progress,
            )
        if problem.design.has_own_spread:
            own = spread_integrator(partial(AdaptiveIntegrator, nodes=self.nodes), problem, start)
            return maximize_likelihood(
                own, start, max_iter=self.max_iter, tol=self.tol or TOLERANCES.quadrature, progress=progress
            )
        if not ExactIntegrator.obstacles(problem):
            return ExactSearch(
                problem,
                self.max_iter,
                self.tol or TOLERANCES.exact_per_row * max(len(problem.design.y), 100),
                progress,
            ).run(start)
        integrator = AdaptiveIntegrator(problem, start, self.nodes)
        estimate = maximize_likelihood(
            integrator,
            start,
            max_iter=self.max_iter,
            tol=self.tol or TOLERANCES.quadrature,
            progress=progress,
        )
        return replace(estimate, details={"nodes": integrator.nodes}) if _effects(problem) > 1 else estimate


def _is_small(problem: Problem) -> bool:
    """Whether a grid over two effects is quick, and worth its time."""
    design, rows = problem.design, problem.rows
    if _effects(problem) != 2 or not (rows.is_smooth and normal_form(problem.law)) or design.has_own_spread:
        return False
    if design.bounds is not None:
        return len(design.y) <= _FEW_ROWS
    is_one_fit = has_likelihood(problem.family) and problem.penalty is None and not design.smooths
    is_narrow = design.X.shape[1] <= _MANY_COLUMNS
    is_few = len(design.y) <= (_FEW_ROWS if rows.parameters else _FEW_CHEAP_ROWS)
    return is_one_fit and is_narrow and is_few and not has_location_scale(problem.family)


def _effects(problem: Problem) -> int:
    return sum(len(term.names) for term in problem.design.terms)
