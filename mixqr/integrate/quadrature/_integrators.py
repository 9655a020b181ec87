"""Quadrature over all the parts of a problem, for one grouping factor or two nested ones."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from mixqr._wording import count
from mixqr.integrate._marginal import MarginalIntegrator, Method
from mixqr.integrate._parts import Layout, Part, Point, split
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.exact._integrator import ExactIntegrator
from mixqr.integrate.quadrature._adaptive import AdaptiveQuadrature, FixedQuadrature, Rule
from mixqr.integrate.quadrature._line import LineQuadrature
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_bounded_loss, linear_form, normal_form, scale_of
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_starts
from mixqr.numerics._rules import lower_roots, node_moments, normalize, placed_nodes
from mixqr.numerics._tolerances import TOLERANCES

# Quadrature for two nested factors. Given an outer group's effects, its inner groups are independent:
#
#     L_outer = sum_k w_k law(u_k) prod_inner L_inner(u_k)
#
# So a rule for one factor runs once for each of the outer rule's nodes.


class InnerPart(Part):
    """A part's inner groups as its clusters, with the outer effects held at `outer` (Q, n). theta is the whole's."""

    def __init__(self, problem: Problem, reference: Parameters, part: Part) -> None:
        design, factor = problem.design, part.pattern.factors[0]
        self.order = np.argsort(factor.codes, kind="stable")
        rows, starts = (
            np.arange(len(design.y))[part.index][self.order],
            group_starts(factor.codes, factor.groups),
        )
        self._whole = Part(problem, part.layout, part.coordinates, rows, starts, np.ones(factor.groups))
        kept = [at for at, place in enumerate(part.layout.terms) if place.factor == 0]
        inner = replace(design, terms=tuple(design.terms[at] for at in kept), group_weights=None)
        problem = replace(problem, design=inner)
        where = Coordinates(problem, replace(reference, Psi=tuple(reference.Psi[at] for at in kept)))
        super().__init__(
            problem, Layout(inner, problem.covariance), where, rows, starts, np.ones(factor.groups)
        )
        self.laws = self._whole.laws
        self.outer = np.zeros((part.layout.size - factor.size, rows.size))

    def at(self, theta: FloatArray) -> Point:
        point, Q = self._whole.at(theta), self.layout.size
        return replace(point, fixed=point.fixed + np.sum(point.Z[Q:] * self.outer, axis=0), Z=point.Z[:Q])

    def scores(
        self, point: Point, g: FloatArray, G: FloatArray, family: list[FloatArray], law: list[FloatArray]
    ) -> FloatArray:
        return self._whole.scores(point, g, np.vstack([G, g * self.outer]), family, law)


class NestedQuadrature:
    """The outer nodes follow the posterior of `propagation`, which also gives the curvature, unless they are `fixed`.

    `rule_for` makes the inner rule. With fixed nodes there is only a value and a score.
    """

    def __init__(
        self,
        propagation: Propagation,
        inner: InnerPart,
        rule_for: Callable[[Part, int], Method],
        nodes: int,
        fixed: Rule | None = None,
    ) -> None:
        self.part, self._propagation, self._inner, self._fixed = propagation.part, propagation, inner, fixed
        self.scores_near, self.beta_curvature = propagation.scores_near, propagation.beta_curvature
        self._rule_for, self.is_settled, self._effects = rule_for, True, list[Effects]()
        self._codes: IntArray = self.part.pattern.factors[1].codes[inner.order]
        self._parents = self._codes[inner.starts[:-1]]
        self.use(nodes)

    def use(self, nodes: int) -> None:
        self._nodes, self._method = nodes, self._rule_for(self._inner, nodes)

    def effects(self) -> list[Effects]:
        return self._effects

    def values(self, theta: FloatArray) -> FloatArray:
        return self.settle(theta, True)[0]

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        point = self.part.at(theta)
        if self._fixed is None:
            values, scores = self._propagation.settle(theta, fully)
            self.is_settled = not self._propagation.is_lost
            if not np.isfinite(scores).all():
                return values, scores
        u, log_weights = self._outer_rule(point)
        logs, scores, means, squares = map(
            np.array, zip(*(self._given(theta, each, fully) for each in u), strict=True)
        )
        values, shares = normalize(logs + log_weights + self._log_law(u, point.law))
        total = _averaged(shares, scores)
        if slopes := parameter_slopes(
            lambda params: self._log_law(u, params), self.part.laws.parameters, point.law
        ):
            in_L, own = self.part.law_scores(point, [_averaged(shares, each) for each in slopes])
            total[:, self.part.coordinates.effects] += in_L
            total[:, self.part.coordinates.law] += np.reshape(own, (len(own), len(total))).T
        mean, square = (_averaged(shares[:, self._parents], each) for each in (means, squares))
        self._effects = [
            Effects(mean, square - mean[:, :, None] * mean[:, None]),
            Effects(*node_moments(shares, u)),
        ]
        clusters = self._codes[self._inner.order.argsort()[self.part.starts[:-1]]]
        return values[clusters], total[clusters]

    def _outer_rule(self, point: Point) -> Rule:
        """Nodes (K, groups, q) and their log weights. Fixed ones integrate the law itself to 1."""
        if self._fixed is None:
            outer = self._propagation.effects()[1]
            return placed_nodes(
                outer.mean, lower_roots(outer.cov), self._nodes, normal_form(self.part.law) is None
            )
        u, log_weights = self._fixed
        log_weights = log_weights - normalize(log_weights + self._log_law(u, point.law))[0]
        return np.repeat(u[:, None], self.part.pattern.factors[1].groups, axis=1), log_weights[:, None]

    def _given(self, theta: FloatArray, u: FloatArray, fully: bool) -> tuple[FloatArray, ...]:
        """At one node: the outer groups' log-likelihoods and scores, and the inner effects' first two moments."""
        self._inner.outer = u[self._codes].T
        values, scores = self._method.settle(theta, fully)
        sums = np.array([np.bincount(self._parents, column) for column in (values, *scores.T)], float).T
        (inner,) = self._method.effects()
        return (
            sums[:, 0],
            sums[:, 1:],
            inner.mean.copy(),
            inner.cov + inner.mean[:, :, None] * inner.mean[:, None],
        )

    def _log_law(self, u: FloatArray, params: FloatArray) -> FloatArray:
        blocks = [block for block in self.part.layout.blocks if block.factor == 1]
        return np.sum(
            [self.part.laws.log_density(u[..., block.within], block.columns, params) for block in blocks],
            axis=0,
        )


def _averaged(shares: FloatArray, values: FloatArray) -> FloatArray:
    """Over the nodes, of which a distant one may have overflowed."""
    shares = shares.reshape(*shares.shape, *[1] * (values.ndim - 2))
    return np.where(shares > 1e-18, shares * values, 0).sum(axis=0)


MOST_NODES = 100_000
MOST_NODES_TIMES_ROWS = 50_000_000  # in one group, which is held in memory a few times over

_COMFORTABLE_NODES = 4000


def grid_obstacles(problem: Problem, nodes: int, axes: int) -> list[str]:
    """Why a product rule with that many nodes along each axis cannot be used."""
    design = problem.design
    if (factors := len(design.factors)) > 2 or not design.is_nested:
        found = f"has {factors}" if design.is_nested else "has crossed ones"
        return [f"it takes one grouping factor or two nested ones, and the formula {found}"]
    size, largest = nodes**axes, int(np.bincount(design.factors[-1][0].codes).max())
    if size <= MOST_NODES and size * largest <= MOST_NODES_TIMES_ROWS:
        return []
    return [
        f"{nodes} nodes along {count(axes, 'effect')} make a grid of {size:,} for up to {count(largest, 'row')} a "
        f"group; the limits are {MOST_NODES:,} nodes, and {MOST_NODES_TIMES_ROWS:,} nodes times rows"
    ]


def _axes(problem: Problem) -> int:
    """The axes that need nodes: with a check loss, one is integrated exactly."""
    return sum(len(term.names) for term in problem.design.terms) - (problem.rows.linear is not None)


def _ladder(problem: Problem) -> list[int]:
    """The numbers of nodes to try in turn."""
    axes = _axes(problem)
    is_smooth = problem.rows.is_smooth
    rungs = [7, 15, 31, 63, 127, 255] if normal_form(problem.law) else [24, 48, 96, 192]
    rungs = rungs if is_smooth else [nodes for nodes in rungs if nodes > (14 if problem.rows.linear else 30)]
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


def _propagation(part: Part) -> Propagation:
    return (BoundedPropagation if has_bounded_loss(part.rows.family) else Propagation)(part)


def _inner_rule(part: Part, nodes: int) -> AdaptiveQuadrature | LineQuadrature:
    """A lone inner effect has no nodes under a check loss, so there a curved law gets more pieces with the nodes."""
    if not part.rows.linear:
        return AdaptiveQuadrature(part, nodes)
    is_fine = part.layout.size == 1 and nodes > 15 and not linear_form(part.law)
    return LineQuadrature(Propagation(part), nodes, 140 if is_fine else 28)


def _nested_fixed_rule(problem: Problem, reference: Parameters, part: Part, rule: Rule) -> NestedQuadrature:
    """A product rule is cut into the inner factor's and the outer's. Each is scaled to its law later."""
    (u, log_weights), q = rule, part.pattern.factors[0].size
    is_inner, is_outer = ((u[:, others] == u[0, others]).all(axis=1) for others in (slice(q, None), slice(q)))
    inner, outer = (u[is_inner, :q], log_weights[is_inner]), (u[is_outer, q:], log_weights[is_outer])
    within = InnerPart(problem, reference, part)
    return NestedQuadrature(
        _propagation(part), within, lambda each, _: FixedQuadrature(each, inner), 0, outer
    )


class AdaptiveIntegrator(MarginalIntegrator):
    """Adaptive quadrature for one grouping factor, or two nested ones. Without a number of `nodes`, it starts with few.

    `refine` then adds to them. `reference` sets the units of `theta`.
    """

    @staticmethod
    def obstacles(problem: Problem, nodes: int | None = None) -> list[str]:
        """Why the problem is out of reach; empty if it is not."""
        return grid_obstacles(problem, nodes or 3, _axes(problem))

    def __init__(self, problem: Problem, reference: Parameters, nodes: int | None = None) -> None:
        self.nodes, *self._finer = [nodes] if nodes else _ladder(problem)
        parts = split(problem, reference)
        self._rules: Sequence[AdaptiveQuadrature | LineQuadrature | NestedQuadrature]
        if len(problem.design.factors) > 1:
            propagations = [_propagation(part) for part in parts]
            self._rules = [
                NestedQuadrature(each, InnerPart(problem, reference, each.part), _inner_rule, self.nodes)
                for each in propagations
            ]
        else:
            propagations = [Propagation(part) for part in parts] if problem.rows.linear else []
            self._rules = [LineQuadrature(each, self.nodes) for each in propagations] or [
                AdaptiveQuadrature(part, self.nodes) for part in parts
            ]
        super().__init__(problem, self._rules, propagations)

    def loglik(self, parameters: Parameters) -> float:
        """A check loss with a scale for each row keeps its exact integral, at weights that hold those scales."""
        problem, held = self.problem, self.problem.at_held_scales(parameters.family)
        if held is problem or ExactIntegrator.obstacles(held) or not parameters.Psi[0].any():
            return super().loglik(parameters)
        form, ratios = held.rows.linear, held.design.weights / problem.design.weights
        assert form is not None
        constants = np.log(ratios) + (1 - ratios) * (
            form.constant - np.log(scale_of(problem.family, parameters.family))
        )
        return ExactIntegrator(held).loglik(parameters) + float(problem.design.total_weights @ constants)

    def refine(self, theta: FloatArray) -> None:
        """Add nodes until the log-likelihood at theta stands still."""
        enough = max(TOLERANCES.nodes, TOLERANCES.nodes_per_group * self.problem.design.terms[0].n_groups)
        while self._finer:
            before = self.value_and_score(theta)[0]
            self.nodes, self._settled = self._finer.pop(0), None
            for rule in self._rules:
                rule.use(self.nodes)
            if abs(self.value_and_score(theta)[0] - before) < enough:
                self._finer = []


class FixedRuleIntegrator(MarginalIntegrator):
    """The same nodes u (K, Q) and log weights (K,) for every group: a product rule for `int f(u) du`."""

    def __init__(self, problem: Problem, reference: Parameters, rule: Rule) -> None:
        self._rules = [
            _nested_fixed_rule(problem, reference, part, rule)
            if len(part.groups) > 1
            else FixedQuadrature(part, rule)
            for part in split(problem, reference)
        ]
        super().__init__(problem, self._rules)
        self.approximation = "a fixed rule"

    def value(self, theta: FloatArray) -> float:
        return float(self._total([rule.values(theta) for rule in self._rules]))
