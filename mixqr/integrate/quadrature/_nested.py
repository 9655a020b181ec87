"""Quadrature for two nested factors. Given an outer group's effects, its inner groups are independent:

    L_outer = sum_k w_k law(u_k) prod_inner L_inner(u_k)

So a rule for one factor runs once for each of the outer rule's nodes.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixqr.integrate._marginal import Method
from mixqr.integrate._parts import Layout, Part, Point
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.quadrature._adaptive import Rule
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_starts
from mixqr.numerics._rules import lower_roots, node_moments, normalize, placed_nodes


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
