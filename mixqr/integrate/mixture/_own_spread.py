"""A working model in which each outermost group has a spread of its own.

Group i's errors are multiplied by `exp(omega c_i)`, and its effects are `kappa c_i + u_i`, with c_i standard normal.
c is integrated by an adaptive Hermite rule. Each node has a copy of the integrator for u, whose rows are lifted to it.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import approx_fprime
from scipy.special import softmax

from mixqr.errors import IncompatibleError
from mixqr.integrate.mixture._error_laws import BlendedLaws
from mixqr.integrate.mixture._grid import MixtureGridIntegrator
from mixqr.integrate.mixture._integrator import Block, Linearization, MixtureIntegrator, Plane
from mixqr.integrate.mixture._propagated import MixturePropagationIntegrator
from mixqr.integrate.mixture._spread_coordinates import SpreadCoordinates
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed, mixture_form
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import group_parents, group_sums
from mixqr.numerics._newton import Evaluation, secant_update

_NODES, _WEIGHTS = hermegauss(5)
_WEIGHTS /= _WEIGHTS.sum()
_MOST_MOVES, _STEP = 30, 1e-3
_NARROWEST = 0.3  # of a component, in typical errors: narrower ones give a calm group's effects many peaks
_FRESH, _STALE = (2, 3, 5), 15  # the evaluations, and then the interval, at which the curvature starts afresh


class Liftable(Protocol):
    """An integrator that works group by group, in the order of the outermost codes, and knows no prior or weight."""

    @property
    def approximation(self) -> str | None: ...

    @property
    def is_settled(self) -> bool: ...

    def lift(self, shifts: FloatArray, multipliers: FloatArray) -> None:
        """From now on, move and stretch each row's error by these."""

    def group_values(self, theta: FloatArray, fully: bool) -> FloatArray: ...

    def group_scores(self, theta: FloatArray) -> FloatArray:
        """Where the values were last taken."""

    def expansion(
        self, theta: FloatArray, planes: Sequence[Plane], weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """The curvature and the planes' slopes, with these weights for the groups."""

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]: ...

    def blocks(self, parameters: Parameters) -> list[Block]: ...


@dataclass(frozen=True, eq=False)
class _Nodes:
    """At one theta. `c` and the log of the integrand, `heights`, are (nodes, groups)."""

    theta: FloatArray
    c: FloatArray
    heights: FloatArray
    widths: FloatArray

    @cached_property
    def _terms(self) -> FloatArray:
        return self.heights + (np.log(_WEIGHTS) + _NODES**2 / 2)[:, None] + np.log(self.widths)

    @cached_property
    def values(self) -> FloatArray:
        return np.logaddexp.reduce(self._terms)

    @cached_property
    def shares(self) -> FloatArray:
        return np.exp(self._terms - self.values)

    def misfit(self) -> tuple[FloatArray, FloatArray]:
        """How far the centres should move, in widths, and the widths' factors: from a parabola through the heights."""
        heights = np.maximum(self.heights - self.heights.max(axis=0), -15)  # what lies far down must not lead
        slopes, bends = _WEIGHTS * _NODES @ heights, _WEIGHTS * (1 - _NODES**2) @ heights
        precisions = np.maximum(bends, np.maximum(0.7 * self.widths**2, 0.25))
        return np.clip(slopes / precisions, -2 / self.widths, 2 / self.widths), precisions**-0.5


class OwnSpreadIntegrator(MixtureIntegrator):
    """The nodes stay where they are while they fit, so that the score is the value's own."""

    coordinates: SpreadCoordinates

    def __init__(
        self,
        problem: Problem,
        reference: Parameters,
        coarsely: bool | None,
        kind: Callable[[Problem, Parameters, bool], Liftable],
    ) -> None:
        where, design = SpreadCoordinates(problem, reference), problem.design
        super().__init__(problem, reference, coarsely, where)
        assert design.outermost is not None
        self._codes, groups = design.outermost.codes, design.outermost.n_groups
        self._weights = np.ones(groups) if design.group_weights is None else design.group_weights
        self._precisions[where.spread] = 1.0
        unweighted = replace(problem, design=replace(design, group_weights=None))
        self._copies = [
            kind(unweighted, where.given_spread(reference), bool(self.resolution)) for _ in _NODES
        ]
        self.approximation, self._stretched = self._copies[0].approximation, _stretched_entries(problem)
        where.floors[where.family][self._stretched[1] > 0] = np.log(_NARROWEST)
        self._centres, self._widths = np.zeros(groups), np.ones(groups)
        self._last: _Nodes | None = None
        self._moves, self._evaluations, self._recent = 0, 0, deque[float](maxlen=3)

    @property
    def is_settled(self) -> bool:
        return all(copy.is_settled for copy in self._copies)

    def without_prior(self, theta: FloatArray) -> tuple[Evaluation, FloatArray | None]:
        self._before = None
        self._recent.clear()
        return super().without_prior(theta)

    def _integrate(self, theta: FloatArray, fully: bool) -> _Nodes:
        where, c = self.coordinates, self._centres + _NODES[:, None] * self._widths
        links, omega, heights = where.linked_columns @ theta[where.links], theta[where.omega], -c * c / 2
        for copy, node, height in zip(self._copies, c, heights, strict=True):
            copy.lift(links * node[self._codes], np.exp(np.clip(omega * node, -12, 12))[self._codes])
            height += copy.group_values(theta[: where.omega], fully)
        self._last = _Nodes(theta.copy(), c, heights, self._widths)
        return self._last

    def _settle(self, theta: FloatArray, fully: bool = True) -> _Nodes:
        """At a theta that is better than the last few, nodes that fit badly are moved."""
        if (last := self._last) is not None and np.abs(theta - last.theta).max() < 1e-13 and self.is_settled:
            return last
        nodes = self._integrate(theta, fully)
        is_best = self._weights @ nodes.values > max(self._recent, default=-np.inf)
        for _ in range(is_best * min(4, _MOST_MOVES - self._moves)):
            steps, factors = nodes.misfit()
            squares = steps**2 + 4 * np.log(factors) ** 2
            if not (squares.mean() > 0.1 or np.mean(squares > 2) > 0.002):
                break
            self._centres, self._widths = self._centres + steps * self._widths, self._widths * factors
            nodes, self._moves = self._integrate(theta, fully), self._moves + 1
        self._recent.append(float(self._weights @ nodes.values))
        return nodes

    def _node_scores(self, nodes: _Nodes) -> FloatArray:
        """As (nodes, groups, k). Stretching the errors is stretching the shifts and raising the log sds."""
        where, theta = self.coordinates, nodes.theta
        by_node, (shifts, levels) = np.empty((*nodes.c.shape, theta.size)), self._stretched
        moves = np.zeros((where.omega, theta.size - where.omega))
        moves[where.family, 0] = shifts * theta[where.family] + levels
        moves[where.beta, 1:] = where.link_betas
        for copy, c, scores in zip(self._copies, nodes.c, by_node, strict=True):
            scores[:, : where.omega] = own = copy.group_scores(theta[: where.omega])
            scores[:, where.spread] = c[:, None] * (own @ moves)
        return by_node

    def _squared_scores(self, theta: FloatArray, fully: bool) -> tuple[float, FloatArray, FloatArray, int]:
        nodes = self._settle(theta, fully)
        scores = np.einsum("hg,hgk->gk", nodes.shares, self._node_scores(nodes))
        weighted = self._weights[:, None] * scores
        pull = self._centring(theta)
        return (
            float(self._weights @ nodes.values) + pull.value,
            weighted.sum(axis=0) + pull.score,
            weighted.T @ scores + pull.curvature,
            round(self._weights.sum()),
        )

    def _centring(self, theta: FloatArray) -> Evaluation:
        """A penalty that holds the errors' mean at zero. Stretched, a mean would pass for a part of the effects."""
        family, entries = self.problem.family, self.coordinates.family
        form = mixture_form(family)
        assert isinstance(family, Regressed) and form is not None

        def means(params: FloatArray) -> FloatArray:
            _, shifts, _, logits = form.split(family.coefficients(params))
            return softmax(logits[:, 0]) @ shifts * np.sqrt(4 * self._weights.sum())

        J = np.zeros(((here := means(theta[entries])).size, theta.size))
        J[:, entries] = approx_fprime(theta[entries], means, 1e-7)
        return Evaluation(-float(here @ here) / 2, -here @ J, J.T @ J)

    def _evaluate(self, theta: FloatArray, fully: bool) -> Evaluation:
        value, score, squares, groups = self._squared_scores(theta, fully)
        if not np.isfinite(value + score.sum()):
            return Evaluation(-np.inf, score, np.eye(theta.size))
        self._evaluations += 1
        squares += np.eye(theta.size) - np.outer(score, score) / groups
        found = self._with_prior(theta, value, score, squares)
        if self._before is not None and self._evaluations not in _FRESH and self._evaluations % _STALE:
            old, before = self._before
            found = replace(
                found, curvature=secant_update(before.curvature, theta - old, before.score - found.score)
            )
        self._before = theta.copy(), found
        return found

    def _value(self, theta: FloatArray) -> float:
        return float(self._weights @ self._settle(theta).values)

    def log_spreads(self, parameters: Parameters) -> Effects:
        """Each group's `omega c`, given the data."""
        nodes = self._settle(theta := self.coordinates.pack(parameters))
        logs = theta[self.coordinates.omega] * nodes.c[..., None]
        return blended(nodes.shares, [Effects(each, np.zeros((len(each), 1, 1))) for each in logs])

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        assert parameters.spread is not None
        nodes, given = (
            self._settle(self.coordinates.pack(parameters)),
            self.coordinates.given_spread(parameters),
        )
        by_term, found = zip(*(copy.effects(given) for copy in self._copies), strict=True), []
        for term, link, by_node in zip(
            self.problem.design.terms, parameters.spread.links, by_term, strict=True
        ):
            owners = group_parents(term.codes, term.n_groups, self._codes)
            moved = [
                Effects(u.mean + np.outer(c, link), u.cov)
                for u, c in zip(by_node, nodes.c[:, owners], strict=True)
            ]
            found.append(blended(nodes.shares[:, owners], moved))
        return tuple(found)

    def blocks(self, parameters: Parameters) -> list[Block]:
        shares, found = self._settle(self.coordinates.pack(parameters)).shares, []
        for by_node in self._node_blocks(parameters):
            first, codes = by_node[0], self._codes[by_node[0].rows]
            laws = BlendedLaws(shares[:, codes], [block.laws for block in by_node])
            widths = np.einsum("hn,hn->n", laws.shares, [block.widths for block in by_node])
            found.append(
                replace(first, laws=laws, weights=first.weights * self._weights[codes], widths=widths)
            )
        return found

    def _node_blocks(self, parameters: Parameters) -> list[tuple[Block, ...]]:
        given = self.coordinates.given_spread(parameters)
        return list(zip(*(copy.blocks(given) for copy in self._copies), strict=True))

    def linearize(self, parameters: Parameters, planes: Sequence[Plane]) -> Linearization:
        """Louis's formula over c, in all of theta but the spread's own entries, which are differenced."""
        where, X = self.coordinates, self.problem.design.X
        self._settle(theta := where.pack(parameters))
        k, sums = where.omega, []
        for step in [*_STEP * np.eye(theta.size)[k:], 0.0]:
            nodes, by_block = self._integrate(theta + step, True), []
            for by_node in self._node_blocks(parameters) if planes else ():
                by_block.append([_group_parts(block, X[block.rows], planes) for block in by_node])
            scores = self._node_scores(nodes)
            parts = np.concatenate(by_block, axis=1) if planes else scores[..., :0]
            both, weights = np.concatenate([scores, parts], axis=2), self._weights * nodes.shares
            sums.append(np.tensordot(weights, both, 2))
        mean = np.einsum("hg,hgk->gk", nodes.shares, scores)
        columns = np.empty((both.shape[2], theta.size))
        columns[:, k:] = (sums[-1] - np.array(sums[:-1])).T / _STEP
        columns[:, :k] = -np.tensordot(both, (scores - mean)[..., :k] * weights[..., None], ((0, 1), (0, 1)))
        for copy, own in zip(self._copies, weights, strict=True):
            curvature, slopes = copy.expansion(theta[:k], planes, own)
            columns[:k, :k] += curvature
            columns[theta.size :, :k] += slopes.reshape(-1, k)
        columns[k : theta.size, :k] = columns[:k, k:].T
        slopes = columns[theta.size :].reshape(len(planes), X.shape[1], theta.size)
        return self._linearization(
            columns[: theta.size] + self._centring(theta).curvature, self._weights[:, None] * mean, slopes
        )


def working_integrator(
    kind: type[MixtureGridIntegrator] | type[MixturePropagationIntegrator],
    problem: Problem,
    reference: Parameters,
    coarsely: bool | None = None,
) -> MixtureIntegrator:
    """A working model's integrator, which takes the effects by one of this kind, and also any group's own spread."""
    if problem.design.scale and problem.design.scale.group:
        return OwnSpreadIntegrator(problem, reference, coarsely, kind)
    return kind(problem, reference, coarsely)


def _group_parts(block: Block, X: FloatArray, planes: Sequence[Plane]) -> FloatArray:
    """Each group's `sum_j w_j x_j P(e_j < x_j' beta)`, plane after plane."""
    belows = (block.laws.at(X @ plane.beta, plane.blur * block.widths).below for plane in planes)
    return np.hstack([group_sums(block.starts, X, block.weights * below) for below in belows])


def blended(shares: FloatArray, by_node: Sequence[Effects]) -> Effects:
    means = np.array([each.mean for each in by_node])
    mean = np.einsum("hg,hga->ga", shares, means)
    covs = np.array([each.cov for each in by_node]) + (means - mean)[..., None] * (means - mean)[..., None, :]
    return Effects(mean, np.einsum("hg,hgab->gab", shares, covs))


def _stretched_entries(problem: Problem) -> tuple[FloatArray, FloatArray]:
    """Which of the family's coefficients are of the components' shifts, and which are their log sds' intercepts."""
    family, form = problem.family, mixture_form(problem.family)
    assert isinstance(family, Regressed) and form is not None
    (rows, columns), (_, shifts, log_sds, _) = family.places, form.split(np.arange(3.0 * form.size + 1))
    if not np.isin([shifts, log_sds], rows[columns == 0]).all():
        raise IncompatibleError(
            "a group's own spread needs a working model whose shifts and log sds are all estimated"
        )
    return np.isin(rows, shifts).astype(float), (np.isin(rows, log_sds) & (columns == 0)).astype(float)
