"""The integrators that work part by part: expectation propagation, and adaptive and fixed quadrature."""

import numpy as np

from mixqr._wording import count
from mixqr.effects._adaptive import AdaptiveQuadrature, FixedQuadrature, Rule
from mixqr.effects._ep import Propagation
from mixqr.effects._line import LineQuadrature
from mixqr.effects._marginal import MarginalIntegrator
from mixqr.effects._parts import Layout, Part, split
from mixqr.model._capabilities import linear_form, normal_form
from mixqr.model._coordinates import Coordinates
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._blocks import MOST_DENSE_EFFECTS

MOST_NODES = 100_000
MOST_NODES_TIMES_ROWS = 50_000_000  # in one group, which is held in memory a few times over

_COMFORTABLE_NODES = 4000


def _parts(problem: Problem, reference: Parameters) -> list[Part]:
    return split(problem, Coordinates(problem, reference))


class PropagationIntegrator(MarginalIntegrator):
    """Expectation propagation, for any bar terms, family and law. `reference` sets the units of `theta`."""

    @staticmethod
    def obstacles(problem: Problem) -> list[str]:
        """Why the problem is out of reach; empty if it is not."""
        dense = int(Layout(problem.design, problem.covariance).dense_effects(problem.design).max())
        reason = f"beyond the largest of the crossed factors there are {dense:,} effects"
        return [f"{reason}, and the limit is {MOST_DENSE_EFFECTS:,}"] * (dense > MOST_DENSE_EFFECTS)

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        methods = [Propagation(part) for part in _parts(problem, reference)]
        super().__init__(problem, methods, methods)
        self.approximation = None if methods[0].is_exact else "expectation propagation"


def grid_obstacles(problem: Problem, nodes: int, axes: int) -> list[str]:
    """Why a product rule with that many nodes along each axis cannot be used."""
    terms = problem.design.terms
    if len(factors := {term.group for term in terms}) > 1:
        return [f"it takes one grouping factor, and the formula has {len(factors)}"]
    size, largest = nodes**axes, int(np.bincount(terms[0].codes).max())
    if size <= MOST_NODES and size * largest <= MOST_NODES_TIMES_ROWS:
        return []
    return [
        f"{nodes} nodes along {count(axes, 'effect')} make a grid of {size:,} for up to {count(largest, 'row')} a "
        f"group; the limits are {MOST_NODES:,} nodes, and {MOST_NODES_TIMES_ROWS:,} nodes times rows"
    ]


def _axes(problem: Problem) -> int:
    """The axes that need nodes: with a check loss, one is integrated exactly."""
    return sum(len(term.names) for term in problem.design.terms) - (linear_form(problem.family) is not None)


def _ladder(problem: Problem) -> list[int]:
    """The numbers of nodes to try in turn."""
    axes = _axes(problem)
    is_smooth = hasattr(problem.family, "derivatives") or normal_form(problem.family) is not None
    rungs = [7, 15, 31, 63, 127, 255] if normal_form(problem.law) else [24, 48, 96, 192]
    rungs = (
        rungs
        if is_smooth
        else [nodes for nodes in rungs if nodes > (14 if linear_form(problem.family) else 30)]
    )
    usable = [
        nodes
        for nodes in rungs
        if nodes**axes <= _COMFORTABLE_NODES and not grid_obstacles(problem, nodes, axes)
    ]
    if axes == 0 or (usable and axes < 3):
        return usable[: 1 if axes == 0 else None]
    most = next(
        (
            n
            for n in (15, 11, 9, 7, 5)
            if n**axes <= _COMFORTABLE_NODES and not grid_obstacles(problem, n, axes)
        ),
        3,
    )
    return sorted({min(7, most), most})


class AdaptiveIntegrator(MarginalIntegrator):
    """Adaptive quadrature for one grouping factor. Without a number of `nodes`, it starts with few.

    `refine` then adds to them. `reference` sets the units of `theta`.
    """

    @staticmethod
    def obstacles(problem: Problem, nodes: int | None = None) -> list[str]:
        """Why the problem is out of reach; empty if it is not."""
        return grid_obstacles(problem, nodes or 3, _axes(problem))

    def __init__(self, problem: Problem, reference: Parameters, nodes: int | None = None) -> None:
        self.nodes, *self._finer = [nodes] if nodes else _ladder(problem)
        parts = _parts(problem, reference)
        propagations = [Propagation(part) for part in parts] if linear_form(problem.family) else []
        self._rules: list[AdaptiveQuadrature] | list[LineQuadrature] = [
            LineQuadrature(propagation, self.nodes) for propagation in propagations
        ] or [AdaptiveQuadrature(part, self.nodes) for part in parts]
        super().__init__(problem, self._rules, propagations)

    def refine(self, theta: FloatArray) -> None:
        """Add nodes until the log-likelihood at theta stands still."""
        enough = max(5e-4, 2e-6 * self.problem.design.terms[0].n_groups)
        while self._finer:
            before = self.value_and_score(theta)[0]
            self.nodes, self._settled = self._finer.pop(0), None
            for rule in self._rules:
                rule.use(self.nodes)
            if abs(self.value_and_score(theta)[0] - before) < enough:
                self._finer = []


class FixedRuleIntegrator(MarginalIntegrator):
    """The same nodes u (K, Q) and log weights (K,) for every group: a rule for `int f(u) du`."""

    def __init__(self, problem: Problem, reference: Parameters, rule: Rule) -> None:
        self._rules = [FixedQuadrature(part, rule) for part in _parts(problem, reference)]
        super().__init__(problem, self._rules)
        self.approximation = "a fixed rule"

    def value(self, theta: FloatArray) -> float:
        return float(self._total([rule.values(theta) for rule in self._rules]))
