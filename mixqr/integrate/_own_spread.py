"""The marginal likelihood of an ordinary family whose outermost groups have a random scale.

In a group's copies, `omega` is the slope of c in the log scale, and the links are the coefficients of `c z`. Louis's
formula gives the derivatives of the copies' weighted sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._random_scale import ScalePosterior, ScaleRule, SpreadCoordinates, copied
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import linear_form, scale_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import group_chunks
from mixqr.numerics._newton import Evaluation

Kind = Callable[[Problem, Parameters], MarginalIntegrator]

_NODES, _MORE_NODES, _FEW_ROWS = 9, 15, 5000
_MOST_MOVES = 10


def spread_integrator(
    kind: Kind, problem: Problem, reference: Parameters
) -> "MarginalIntegrator | SpreadIntegrator":
    """An integrator of that kind, within a rule over the groups' random scales if they have any."""
    return (
        SpreadIntegrator(kind, problem, reference)
        if problem.design.has_own_spread
        else kind(problem, reference)
    )


@dataclass(frozen=True, eq=False)
class _Posterior:
    """At one theta. `scores` (nodes, groups, k) are given c."""

    theta: FloatArray
    scales: ScalePosterior
    scores: FloatArray

    @property
    def mean_scores(self) -> FloatArray:
        return self.scales.mean(self.scores)


class SpreadIntegrator:
    """The copies' theta has beta, the links, the family's parameters, omega and then the rest."""

    resolution = 1e-7

    def __init__(self, kind: Kind, problem: Problem, reference: Parameters) -> None:
        design, where = problem.design, SpreadCoordinates(problem, reference)
        assert design.outermost is not None
        self.problem, self.coordinates, self._codes = problem, where, design.outermost.codes
        groups = design.outermost.n_groups
        self._weights = np.ones(groups) if design.group_weights is None else design.group_weights
        nodes = _MORE_NODES if len(design.y) <= _FEW_ROWS else _NODES
        self._rule, self._linked = ScaleRule(groups, nodes, 0.25), where.linked_columns(design)
        places = np.arange(where.size)
        self._to_copies = np.concatenate(
            [
                places[where.beta],
                places[where.links],
                places[where.family],
                [where.omega],
                places[where.effects.start : where.omega],
            ]
        )
        self._back = np.argsort(self._to_copies)
        given = where.given_spread(reference)
        lifted = replace(
            given,
            beta=np.append(given.beta, np.zeros(self._linked.shape[1])),
            family=np.append(given.family, 0.0),
        )
        self._copies = kind(_copied(problem, self._linked, nodes), lifted)
        self.approximation = self._copies.approximation
        self._slight = (0.3 * scale_of(problem.family, reference.family)) ** 2  # a variance
        self._last: _Posterior | None = None
        self._c = np.zeros(0)

    @property
    def is_settled(self) -> bool:
        return self._rule.is_placed and self._copies.is_settled

    def refine(self, theta: FloatArray) -> None:
        self._copies.refine(theta[self._to_copies])
        self._last = None

    def soften_kinks(self) -> None:
        self._copies.soften_kinks()
        self._last = None

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try an extreme theta, and is told by the result
            found = self._settle(theta)
            value, score = float(self._weights @ found.scales.values), self._weights @ found.mean_scores
            if not np.isfinite(value + score.sum()):
                return Evaluation(-np.inf, score, np.eye(theta.size))
            given = self._copies.evaluate(theta[self._to_copies], True).curvature[
                np.ix_(self._back, self._back)
            ]
        centred = (found.scores - found.mean_scores).reshape(-1, theta.size)
        curvature, prior = (
            given - (centred.T * (found.scales.shares * self._weights).ravel()) @ centred,
            self._prior(theta),
        )
        return Evaluation(value + prior.value, score + prior.score, curvature + prior.curvature)

    def _prior(self, theta: FloatArray) -> Evaluation:
        """A check loss needs effects beside c to smooth its rows' kinks."""
        if linear_form(self.problem.family):
            return self.coordinates.link_prior(theta, self._slight)
        return Evaluation(0.0, np.zeros(theta.size), np.zeros((theta.size, theta.size)))

    def loglik(self, parameters: Parameters) -> float:
        return float(self._weights @ self._at(parameters).scales.values)

    def score(self, parameters: Parameters) -> FloatArray:
        return (self._weights @ self._at(parameters).mean_scores)[self.coordinates.beta]

    def log_spreads(self, parameters: Parameters) -> Effects:
        """Each group's `omega c`, given the data."""
        found = self._at(parameters)
        return found.scales.log_scales(found.theta[self.coordinates.omega])

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        found = self._at(parameters)
        spread = self.coordinates.unpack(found.theta).spread
        assert spread is not None
        copies = self._copies.effects(self._lifted(found))
        return tuple(found.scales.effects(self.problem.design, spread.links, copies))

    def information(self, parameters: Parameters) -> Information:
        found, groups = self._at(parameters), self._weights.size
        curvatures, first = np.zeros((groups, found.theta.size, found.theta.size)), 0
        for clusters in self._copies.information(self._lifted(found)).clusters:
            some = clusters()[1]
            np.add.at(curvatures, (first + np.arange(len(some))) % groups, some)
            first += len(some)
        centred, scores = found.scores - found.mean_scores, self._weights[:, None] * found.mean_scores
        curvatures = curvatures[:, self._back[:, None], self._back]
        curvatures -= np.einsum(
            "hga,hgb->gab", (found.scales.shares * self._weights)[..., None] * centred, centred
        )
        chunks = group_chunks(np.arange(groups + 1), found.theta.size**2)
        parts = [partial(_of_groups, scores, curvatures, chunk) for chunk in chunks]
        total = curvatures.sum(axis=0) + self._prior(found.theta).curvature
        return Information(total, found.theta, self.coordinates.unpack, parts)

    def _at(self, parameters: Parameters) -> _Posterior:
        return self._settle(self.coordinates.pack(parameters))

    def _lifted(self, found: _Posterior) -> Parameters:
        return self._copies.coordinates.unpack(found.theta[self._to_copies])

    def _settle(self, theta: FloatArray) -> _Posterior:
        """Move the nodes until they fit each group's posterior, and weigh the copies by it."""
        if self._last is not None and np.abs(theta - self._last.theta).max() < 1e-13:
            return self._last

        def given(c: FloatArray) -> tuple[FloatArray, FloatArray]:
            self._place(c[:, self._codes].ravel())
            return self._copies.by_cluster(theta[self._to_copies], True)

        scales, scores = self._rule.integrate(given, _MOST_MOVES)
        found, self._last = (
            _Posterior(theta.copy(), scales, scores[:, self._back].reshape(*scales.c.shape, -1)),
            None,
        )
        if np.isfinite(scales.values).all():
            self._copies.reweigh((scales.shares * self._weights).ravel())
            self._last = found
        return found

    def _place(self, c: FloatArray) -> None:
        """Write each copied row's c into the copies, unless it is there."""
        if np.array_equal(c, self._c):
            return
        self._c, columns = c, np.tile(self._linked, (c.size // self._codes.size, 1))
        for part in self._copies.parts_to_change():
            part.X[:, self.coordinates.beta.stop :] = columns[part.index] * c[part.index, None]
            assert part.rows.V is not None
            part.rows.V[:, -1] = c[part.index]


def _of_groups(scores: FloatArray, curvatures: FloatArray, chunk: slice) -> tuple[FloatArray, FloatArray]:
    return scores[chunk], curvatures[chunk]


def _copied(problem: Problem, linked_columns: FloatArray, copies: int) -> Problem:
    """The rows over and over, each time in new groups, with room for `c z` in X and for c in V."""
    design, V = copied(problem.design, copies), problem.rows.V
    assert V is not None
    X = np.hstack([design.X, np.tile(linked_columns, (copies, 1))])
    V = np.column_stack([np.tile(V, (copies, 1)), np.zeros(len(X))])
    return replace(problem, design=replace(design, X=X)).with_scale_covariates(V)
