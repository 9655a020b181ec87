"""The marginal likelihood of an ordinary family whose outermost groups each have a spread of their own.

Given its standard normal c, a group is an ordinary one: `omega` is the slope of c in the log scale, and the links are
the coefficients of `c z`. So each group is copied once for each node of an adaptive Hermite rule, any integrator takes
the copies, and Louis's formula gives the derivatives of their weighted sum.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate.mixture._own_spread import blended
from mixqr.integrate.mixture._spread_coordinates import SpreadCoordinates
from mixqr.model._extended import plain_family
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._scale import scale_of
from mixqr.model._traits import linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import group_chunks
from mixqr.numerics._groups import group_parents
from mixqr.numerics._newton import Evaluation
from mixqr.numerics._rules import hermite, normalize

Kind = Callable[[Problem, Parameters], MarginalIntegrator]

_NODES, _MORE_NODES, _FEW_ROWS = 9, 15, 5000
_MOST_MOVES, _STEP = 10, 1e-4


def spread_integrator(
    kind: Kind, problem: Problem, reference: Parameters
) -> "MarginalIntegrator | SpreadIntegrator":
    """An integrator of that kind, within a rule over the groups' own spreads if they have any."""
    return (
        SpreadIntegrator(kind, problem, reference)
        if problem.design.has_own_spread
        else kind(problem, reference)
    )


@dataclass(frozen=True, eq=False)
class _Posterior:
    """At one theta. `c` and its `shares` are (nodes, groups), and `scores` (nodes, groups, k) are given c."""

    theta: FloatArray
    c: FloatArray
    values: FloatArray
    shares: FloatArray
    scores: FloatArray

    @property
    def mean_scores(self) -> FloatArray:
        return np.einsum("hg,hgk->gk", self.shares, self.scores)

    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        mean = np.sum(self.shares * self.c, axis=0)
        return mean, np.sum(self.shares * (self.c - mean) ** 2, axis=0)


class SpreadIntegrator:
    """The copies' theta has beta, the links, the family's parameters, omega and then the rest."""

    resolution = 1e-7

    def __init__(self, kind: Kind, problem: Problem, reference: Parameters) -> None:
        design, where = problem.design, SpreadCoordinates(problem, reference, needs_span=False)
        assert design.outermost is not None
        self.problem, self.coordinates, self._codes = problem, where, design.outermost.codes
        groups = design.outermost.n_groups
        self._weights = np.ones(groups) if design.group_weights is None else design.group_weights
        self._nodes, self._log_weights = hermite(_MORE_NODES if len(design.y) <= _FEW_ROWS else _NODES)
        self._centres, self._widths = np.zeros(groups), np.ones(groups)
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
            beta=np.append(given.beta, np.zeros(where.linked_columns.shape[1])),
            family=np.append(given.family, 0.0),
        )
        self._copies = kind(_copied(problem, where.linked_columns, self._nodes.size), lifted)
        self.approximation, self._is_placed = self._copies.approximation, True
        self._slight = (0.3 * scale_of(problem.family, reference.family)) ** 2  # a variance
        self._last: _Posterior | None = None
        self._place_nodes()

    @property
    def is_settled(self) -> bool:
        return self._is_placed and self._copies.is_settled

    def refine(self, theta: FloatArray) -> None:
        self._copies.refine(theta[self._to_copies])
        self._last = None

    def soften_kinks(self) -> None:
        self._copies.soften_kinks()
        self._last = None

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try a wild theta, and is told by the result
            found = self._settle(theta)
            value, score = float(self._weights @ found.values), self._weights @ found.mean_scores
            if not np.isfinite(value + score.sum()):
                return Evaluation(-np.inf, score, np.eye(theta.size))
            given = self._copies.evaluate(theta[self._to_copies], True).curvature[
                np.ix_(self._back, self._back)
            ]
        centred = (found.scores - found.mean_scores).reshape(-1, theta.size)
        curvature, prior = (
            given - (centred.T * (found.shares * self._weights).ravel()) @ centred,
            self._prior(theta),
        )
        return Evaluation(value + prior.value, score + prior.score, curvature + prior.curvature)

    def _prior(self, theta: FloatArray) -> Evaluation:
        """For a check loss, `log(1 - R^2)`, where R is the correlation of c with the effects. Otherwise nothing.

        At R = 1 no effect is left to smooth the rows' kinks, and a rule over c cannot follow those.
        """
        where, (score, curvature) = self.coordinates, (np.zeros(theta.size), np.zeros((theta.size,) * 2))
        if not (linear_form(plain_family(self.problem.family)) and where.linked_columns.size):
            return Evaluation(0.0, score, curvature)

        def at(step: FloatArray) -> float:
            whole = where.unpack(theta + step)
            pairs = zip(where.given_spread(whole).Psi, whole.Psi, strict=True)
            logs = [
                [np.linalg.slogdet(Psi + self._slight * np.eye(len(Psi)))[1] for Psi in pair]
                for pair in pairs
            ]
            return float(sum(left - total for left, total in logs))

        entries, steps = np.r_[where.effects, where.links], _STEP * np.eye(theta.size)
        for a in entries:
            score[a] = (at(steps[a]) - at(-steps[a])) / (2 * _STEP)
            for b in entries[entries <= a]:
                along, across = steps[a] + steps[b], steps[a] - steps[b]
                bend = (at(across) + at(-across) - at(along) - at(-along)) / (4 * _STEP**2)
                curvature[a, b] = curvature[b, a] = bend
        return Evaluation(at(0 * theta), score, curvature)

    def loglik(self, parameters: Parameters) -> float:
        return float(self._weights @ self._at(parameters).values)

    def score(self, parameters: Parameters) -> FloatArray:
        return (self._weights @ self._at(parameters).mean_scores)[self.coordinates.beta]

    def log_spreads(self, parameters: Parameters) -> Effects:
        """Each group's `omega c`, given the data."""
        found = self._at(parameters)
        (mean, variance), omega = found.moments, found.theta[self.coordinates.omega]
        return Effects(omega * mean[:, None], omega**2 * variance[:, None, None])

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        found, terms = self._at(parameters), []
        spread, copies = (
            self.coordinates.unpack(found.theta).spread,
            self._copies.effects(self._lifted(found)),
        )
        assert spread is not None
        for term, link, u in zip(self.problem.design.terms, spread.links, copies, strict=True):
            owners = group_parents(term.codes, term.n_groups, self._codes)
            means, covs = (np.split(each, self._nodes.size) for each in (u.mean, u.cov))
            by_node = [
                Effects(mean + np.outer(c[owners], link), cov)
                for mean, cov, c in zip(means, covs, found.c, strict=True)
            ]
            terms.append(blended(found.shares[:, owners], by_node))
        return tuple(terms)

    def information(self, parameters: Parameters) -> Information:
        found, groups = self._at(parameters), self._weights.size
        curvatures, first = np.zeros((groups, found.theta.size, found.theta.size)), 0
        for clusters in self._copies.information(self._lifted(found)).clusters:
            some = clusters()[1]
            np.add.at(curvatures, (first + np.arange(len(some))) % groups, some)
            first += len(some)
        centred, scores = found.scores - found.mean_scores, self._weights[:, None] * found.mean_scores
        curvatures = curvatures[:, self._back[:, None], self._back]
        curvatures -= np.einsum("hga,hgb->gab", (found.shares * self._weights)[..., None] * centred, centred)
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
        for move in range(_MOST_MOVES + 1):
            found = self._integrate(theta)
            mean, variance = found.moments
            if not np.isfinite(mean + variance).all():
                return found
            ratios = np.maximum(np.sqrt(variance) / self._widths, 0.3)
            misfit = np.maximum(np.abs(mean - self._centres) / self._widths, 2 * np.abs(np.log(ratios)))
            self._is_placed = bool(misfit.max() < 1)
            if misfit.max() < 0.25 or move == _MOST_MOVES:
                break
            self._centres, self._widths = mean, self._widths * ratios
            self._place_nodes()
        self._copies.reweigh((found.shares * self._weights).ravel())
        self._last = found
        return found

    def _integrate(self, theta: FloatArray) -> _Posterior:
        c, self._last = self._centres + self._nodes[:, None] * self._widths, None
        values, scores = self._copies.by_cluster(theta[self._to_copies], True)
        rule = self._log_weights[:, None] + np.log(self._widths) - (c * c + np.log(2 * np.pi)) / 2
        totals, shares = normalize(values.reshape(c.shape) + rule)
        return _Posterior(theta.copy(), c, totals, shares, scores[:, self._back].reshape(*c.shape, -1))

    def _place_nodes(self) -> None:
        c = (self._centres + self._nodes[:, None] * self._widths)[:, self._codes].ravel()
        columns = np.tile(self.coordinates.linked_columns, (self._nodes.size, 1))
        for part in self._copies.parts_to_change():
            part.X[:, self.coordinates.beta.stop :] = columns[part.index] * c[part.index, None]
            assert part.rows.V is not None
            part.rows.V[:, -1] = c[part.index]


def _of_groups(scores: FloatArray, curvatures: FloatArray, chunk: slice) -> tuple[FloatArray, FloatArray]:
    return scores[chunk], curvatures[chunk]


def _copied(problem: Problem, linked_columns: FloatArray, copies: int) -> Problem:
    """The rows over and over, each time in new groups, with room for `c z` in X and for c in V."""
    design, V, n = problem.design, problem.rows.V, len(problem.design.y)
    assert V is not None
    rows, copy = np.tile(np.arange(n), copies), np.repeat(np.arange(copies), n)
    terms = tuple(term.with_rows(rows, term.codes[rows] + copy * term.n_groups) for term in design.terms)
    plain = replace(
        design, terms=(), group_weights=None, clusters=None, clusterings=(), scale=None
    ).with_rows(rows)
    X = np.hstack([plain.X, linked_columns[rows]])
    copied = replace(problem, design=replace(plain, X=X, terms=terms))
    return copied.with_scale_covariates(np.column_stack([V[rows], np.zeros(rows.size)]))
