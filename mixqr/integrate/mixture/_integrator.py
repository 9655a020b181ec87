"""The log-likelihood of a working model, with its priors: a sum over partitions."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeVar

import numpy as np

from mixqr.integrate._random_scale import SpreadCoordinates
from mixqr.integrate._samples import thinned
from mixqr.integrate.mixture._curvature import at_least, rows_curvature
from mixqr.integrate.mixture._expected_loss import Block, Equation, Targets
from mixqr.integrate.mixture._groups import (
    MethodKind,
    Partition,
    WorkingPoint,
    sorted_rows,
)
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.integrate.mixture._rows import NEAR, Effort
from mixqr.integrate.mixture._rule import NodeRule
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Problem
from mixqr.model._working import positive_part
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._newton import Evaluation, secant_update
from mixqr.numerics._structures import clipped_power

Item = TypeVar("Item")
Output = TypeVar("Output")

_FEWEST_WORK, _MOST_ROWS = (
    100_000,
    6000,
)  # in a partition: evaluations of a density, and rows with their copies
_STEP = 1e-5
_FRESH, _STALE = 3, 25  # the evaluations, and then the interval, at which the curvature starts afresh
_WIDE_SCALES = 0.6  # an omega past which the rule over c needs more nodes, and is still a little rough
_STALLED = 0.1  # the gain that a search may leave, once the rules' roughness has stalled it
_LAST_STEP = 0.3  # the gain that is left to one more step in a large table, whose curvature is well known
_SLIGHT = 0.05  # a variance of the effects, in squared typical errors
_NEAR = 6.0  # a squared distance, in standard errors
_OMEGA_SD, _LINK_SD = 0.5, 2.0


@dataclass(frozen=True, eq=False)
class WorkingPosterior:
    """What the data say at one theta. The units' `scores` are weighted, and their `values` are not.

    `log_scales` are the groups' `omega c`.
    """

    theta: FloatArray
    value: float
    values: FloatArray
    scores: FloatArray
    blocks: list[Block]
    effects: tuple[Effects, ...]
    log_scales: Effects


class WorkingIntegrator:
    """For a standardised problem whose family is a `WorkingFamily`. `reference` sets the units of theta.

    The curvature has no closed form. A search starts from the squared scores, or from a given `curvature`, and learns
    the rest as it goes (BFGS). `highest` is the best value that it met. Standard errors take differences of the scores.
    """

    def __init__(
        self,
        problem: Problem,
        reference: Parameters,
        kind: MethodKind,
        curvature: FloatArray | None = None,
    ) -> None:
        family = problem.family
        assert isinstance(family, WorkingFamily)
        self.problem, self.family, self.reference, self.kind = problem, family, reference, kind
        self.coordinates = (SpreadCoordinates if family.has_random_scale else Coordinates)(problem, reference)
        self._is_wide = is_wide = reference.spread is not None and abs(reference.spread.sd) > _WIDE_SCALES
        self.partitions = self.partitioned(kind, 1 if not family.has_random_scale else 9 if is_wide else 5)
        self.approximation = self.partitions[0].method.approximation
        self.resolution = _LAST_STEP if self._sample else 1e-2 if is_wide else 1e-4
        self._curvature, self._evaluations = curvature, 0 if curvature is None else _FRESH
        self._recent = deque[tuple[FloatArray, bool, float, FloatArray]](maxlen=2)
        self.highest = -np.inf
        self._placed: FloatArray | None = None
        self._posterior: WorkingPosterior | None = None

    def partitioned(self, kind: MethodKind, copies: int) -> list[Partition]:
        """Their number depends on the data alone, so that no sum depends on the threads."""
        problem, (order, starts) = self.problem, sorted_rows(self.problem.design)
        rows, effects = copies * order.size, sum(len(term.names) for term in problem.design.terms)
        work = (
            rows * self.family.form.size * (16, 16, 64)[min(effects, 2)] * (kind is NodeRule and effects > 0)
        )
        pieces = max(
            1 + (work > 8 * _FEWEST_WORK), -(-rows // (_MOST_ROWS if kind is NodeRule else 3 * _MOST_ROWS))
        )
        pieces += pieces % 2 * (pieces > 1)
        cuts = np.unique(np.searchsorted(starts, np.linspace(0, order.size, pieces + 1)))

        def partition(units: tuple[int, int]) -> Partition:
            own = starts[units[0] : units[1] + 1]
            index = order[own[0] : own[-1]]
            return Partition(problem, self.coordinates, self.reference, kind, index, own - own[0], copies)

        return self.map(partition, list(itertools.pairwise(cuts)))

    def like(self, problem: Problem, curvature: FloatArray | None = None) -> "WorkingIntegrator":
        """For other rows, with the same theta. A rough rule's curvature is no guide to them."""
        return WorkingIntegrator(problem, self.reference, self.kind, None if self._is_wide else curvature)

    @cached_property
    def _sample(self) -> "WorkingIntegrator | None":
        """It gives a large table's second derivatives."""
        sample = thinned(self.problem, True)
        return None if sample is None else self.like(sample)

    @cached_property
    def _column_means(self) -> FloatArray:
        return np.average(self.problem.design.X, axis=0, weights=self.problem.design.total_weights)

    @cached_property
    def unit_weights(self) -> FloatArray:
        return np.concatenate([part.unit_weights for part in self.partitions])

    @property
    def is_settled(self) -> bool:
        return all(part.method.is_settled for part in self.partitions)

    @property
    def precisions(self) -> FloatArray:
        """Those of the normal priors on theta."""
        where, found = self.coordinates, np.zeros(self.coordinates.size)
        found[where.family] = self.family.precisions
        if isinstance(where, SpreadCoordinates):
            found[where.omega], found[where.links] = _OMEGA_SD**-2, _LINK_SD**-2
        return found

    def reweigh(self, problem: Problem) -> None:
        """Go on with a problem that differs only in its smooths' weights."""
        assert isinstance(problem.family, WorkingFamily)
        old, self.problem, self.family = self.precisions, problem, problem.family
        self._recent.clear()
        if self._sample:
            self._sample.reweigh(replace(problem, design=self._sample.problem.design))
        if self._curvature is not None:
            self._curvature, self._evaluations = self._curvature + np.diag(self.precisions - old), 0

    def refine(self, theta: FloatArray) -> None:
        """Every evaluation is as accurate as theta calls for."""

    def soften_kinks(self) -> None:
        """A search that has stalled starts its curvature afresh, and asks for less."""
        self._evaluations, self.resolution = (
            0,
            max(self.resolution, _LAST_STEP if self._is_wide else _STALLED),
        )
        self._recent.clear()

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        fully = fully and self.approximation is not None
        for known in self._recent:
            if self._curvature is not None and known[1] == fully and np.abs(theta - known[0]).max() < 1e-13:
                self._recent.rotate(known is not self._recent[-1])
                return Evaluation(known[2], known[3], self._curvature)
        is_fresh = self._evaluations < _FRESH or self._evaluations % _STALE == 0
        if self._sample and 10 * len(self._sample.problem.design.y) < len(self.problem.design.y):
            if self._evaluations % _STALE == 0 and np.abs(theta).max() < 1e100:
                self._curvature = self._sample.derivatives(theta, ())[0] - self._smooths_curvature()
            is_fresh = False
        if not np.abs(theta).max() < 1e100 or not np.isfinite(
            (found := self._summed(theta, fully, is_fresh)).value
        ):
            return Evaluation(-np.inf, np.zeros(theta.size), np.eye(theta.size))
        self._evaluations, self.highest = self._evaluations + 1, max(self.highest, found.value)
        curvature = found.curvature if is_fresh or self._curvature is None else self._curvature
        if self._recent:
            before, _, value, score = self._recent[-1]
            if is_fresh and self._curvature is not None and found.value < value - 1:
                curvature = self._curvature
            curvature = secant_update(curvature, theta - before, score - found.score)
        self._recent.append((theta.copy(), fully, found.value, found.score))
        self._curvature = curvature
        return Evaluation(found.value, found.score, curvature)

    def one_step_on(self, parameters: Parameters) -> Parameters:
        """Newton's step from the end of a search, which costs no further pass over the rows."""
        theta, _, _, score = self._recent[-1]
        end, is_free = (
            self.coordinates.unpack(theta),
            self._curvature is not None and self.problem.shrinkage is None,
        )
        if not (
            is_free
            and all(map(np.allclose, end.Psi, parameters.Psi))
            and np.array_equal(end.beta, parameters.beta)
        ):
            return parameters
        step = np.linalg.lstsq(np.asarray(self._curvature), score, rcond=1e-9)[0]
        return self.coordinates.unpack(theta + step) if np.abs(step).max() < 0.3 else parameters

    def without_prior(self, theta: FloatArray) -> Evaluation:
        """With a curvature that owes nothing to the steps of a search."""
        found, precisions = self._summed(theta, False, True), self.precisions
        pull = precisions * (theta - self._centre())
        return Evaluation(found.value, found.score + pull, found.curvature - np.diag(precisions))

    def loglik(self, parameters: Parameters) -> float:
        """Without the prior."""
        return self.posterior(parameters).value

    def score(self, parameters: Parameters) -> FloatArray:
        return self.posterior(parameters).scores[:, self.coordinates.beta].sum(axis=0)

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        return self.posterior(parameters).effects

    def information(self, parameters: Parameters) -> Information:
        found, where = self.posterior(parameters), self.coordinates
        curvature = self.derivatives(found.theta, ())[0]
        return Information(curvature, found.theta, where.unpack, score_variance=found.scores.T @ found.scores)

    def posterior(self, parameters: Parameters) -> WorkingPosterior:
        theta = self.coordinates.pack(parameters)
        if self._posterior is not None and np.abs(theta - self._posterior.theta).max() < 1e-13:
            return self._posterior
        point, spread = self.point(theta), self.coordinates.unpack(theta).spread
        effort = self._effort(theta, True)

        def of(part: Partition) -> tuple[FloatArray, FloatArray, Block, list[Effects], Effects]:
            found = part.integrate(point, effort)
            block = Block(
                part.index, part.starts, found.error_mixtures(self.family.bandwidth), part.total_weights
            )
            scores, effects = (
                part.unit_weights[:, None] * found.scores,
                found.effects(spread.links if spread else None),
            )
            return found.scales.values, scores, block, effects, found.scales.log_scales(point.omega)

        values, scores, blocks, by_part, logs = zip(*self.map(of, self.partitions), strict=True)
        effects = []
        for at, term in enumerate(self.problem.design.terms):
            groups = np.concatenate([np.unique(term.codes[part.index]) for part in self.partitions])
            effects.append(_joined([each[at] for each in by_part], np.argsort(groups)))
        by_unit, log_scales = np.concatenate(values), _joined(logs, slice(None))
        value = float(self.unit_weights @ by_unit)
        self._posterior = WorkingPosterior(
            theta, value, by_unit, np.concatenate(scores), list(blocks), tuple(effects), log_scales
        )
        return self._posterior

    def targets(self, theta: FloatArray, tau: float) -> tuple[FloatArray, FloatArray]:
        """Each row's `Targets`, and its error's own quantile, in the order of the blocks."""
        point = self.point(theta)
        found = self.map(lambda part: Targets(point, part.W).at(tau), self.partitions)
        targets, quantiles = map(np.concatenate, zip(*found, strict=True))
        return targets, quantiles

    def derivatives(self, theta: FloatArray, equations: Sequence[Equation]) -> tuple[FloatArray, FloatArray]:
        """The curvature, with all priors; and the equations' slopes in theta, as (equations, p, k).

        A few groups can leave the curvature next to nothing in some direction, where a step of any size would find
        more. There it is kept above a share of what their scores imply.
        """
        if self._sample:
            return self._sample.derivatives(theta, equations)
        where, point, guess = (
            self.coordinates,
            self.point(theta),
            self._summed(theta, True, True).curvature,
        )
        known = [Targets(point, part.W) for part in self.partitions]
        targets = [[each.at(equation.tau) for equation in equations] for each in known]

        def at(job: tuple[int, WorkingPoint]) -> FloatArray:
            (number, moved), part = job, self.partitions[job[0]]
            found = part.integrate(moved, NEAR)
            sums, chances = [part.unit_weights @ found.scores], [each for each, _ in targets[number]]
            if equations and (moved.omega != point.omega or not np.array_equal(moved.params, point.params)):
                near = Targets(moved, part.W)
                chances = [near.at(e.tau, q)[0] for e, (_, q) in zip(equations, targets[number], strict=True)]
            if equations:
                errors, X = found.error_mixtures(self.family.bandwidth), part.design.X
                sums += [
                    (part.total_weights * e.residuals(X, errors, c)) @ X
                    for e, c in zip(equations, chances, strict=True)
                ]
            return np.concatenate(sums)

        points = [self.point(theta + step) for step in _STEP * np.eye(theta.size + 1, theta.size, -1)]
        jobs = [(number, each) for each in points for number in range(len(self.partitions))]
        here, *moved = np.reshape(self.map(at, jobs), (len(points), len(self.partitions), -1)).sum(axis=1)
        columns = np.nan_to_num((np.array(moved) - here).T / _STEP)
        H = self._prior(theta).curvature - (columns[: theta.size] + columns[: theta.size].T) / 2
        smooths = self._smooths_curvature()
        slopes = columns[theta.size :].reshape(len(equations), where.beta.stop, theta.size)
        return at_least(H + smooths, guess + smooths), slopes

    def stretch_gains(self, parameters: Parameters, step: float) -> FloatArray:
        """What each unit's log-likelihood gains, (2, units), as the errors' log scale moves up and down by `step`."""
        found = self.posterior(parameters)
        points = [self.point(found.theta) for _ in range(2)]
        for point, log_stretch in zip(points, (step, -step), strict=True):
            point.components = replace(point.components, shape=point.components.shape * np.exp(log_stretch))

        def of(part: Partition) -> FloatArray:
            return np.array(
                [part.integrate(point, Effort(False, "roughly")).scales.values for point in points]
            )

        return np.hstack(self.map(of, self.partitions)) - found.values

    def point(self, theta: FloatArray) -> WorkingPoint:
        return WorkingPoint(self.family, self.coordinates, theta)

    def _effort(self, theta: FloatArray, fully: bool) -> Effort:
        """Within a few standard errors of where they were placed, nodes stay, so that a search meets no jumps.

        With wide scales, a step that is short for the table is long for its narrowest groups.
        """
        moves = True
        if self._placed is not None and self._curvature is not None and not self._is_wide:
            moves = bool((theta - self._placed) @ self._curvature @ (theta - self._placed) > _NEAR)
        self._placed = theta.copy() if moves else self._placed
        return Effort(moves, "fully" if fully else "roughly")

    def _summed(self, theta: FloatArray, fully: bool, is_fresh: bool) -> Evaluation:
        """With the priors. The curvature is a first guess if it `is_fresh`, and else the priors' alone."""
        point, design, effort = self.point(theta), self.problem.design, self._effort(theta, fully)
        units = float(self.unit_weights.sum())
        share = 1.0 if units > 30 * theta.size else max(units - 1, 0) / (units + 2 * theta.size)

        def of(part: Partition) -> tuple[float, FloatArray, FloatArray]:
            found = part.integrate(point, effort)
            weighted, squares = part.unit_weights[:, None] * found.scores, np.zeros((theta.size, theta.size))
            if is_fresh:
                squares = share * weighted.T @ found.scores
            if is_fresh and share < 1:
                squares = squares + (1 - share) * rows_curvature(found, self.coordinates, theta)
            return found.value, weighted.sum(axis=0), squares

        values, scores, squares = zip(*self.map(of, self.partitions), strict=True)
        prior, score = self._prior(theta, is_fresh), np.sum(scores, axis=0)
        curvature = prior.curvature + np.sum(squares, axis=0)
        if is_fresh:
            least = np.append(np.full(design.X.shape[1], 1e-9), np.full(theta.size - design.X.shape[1], 0.5))
            curvature += np.diag(least) - share * np.outer(score, score) / units
        value = sum(values) + prior.value + 0 * float(score.sum() + curvature.sum())
        return Evaluation(value, score + prior.score, curvature)

    def _smooths_curvature(self) -> FloatArray:
        """That of the location's smooths, which a search adds for itself."""
        where, found = self.coordinates, np.zeros((self.coordinates.size,) * 2)
        if (roughness := self.problem.roughness) is not None:
            found[where.beta, where.beta] = roughness.curvature
        return found

    def _centre(self) -> FloatArray:
        centre = np.zeros(self.coordinates.size)
        centre[self.coordinates.family] = starting_values(self.family.parameters)
        return centre

    def _prior(self, theta: FloatArray, is_curved: bool = True) -> Evaluation:
        """With the pseudo-observations, which keep any cell's variance from collapsing."""
        family, precisions, away = self.family, self.precisions, theta - self._centre()
        value, score, curvature = -float(precisions @ away**2) / 2, -precisions * away, np.diag(precisions)
        if isinstance(self.coordinates, SpreadCoordinates):
            linked = self.coordinates.link_prior(theta, _SLIGHT, is_curved)
            value, score = value + linked.value, score + linked.score
            curvature += clipped_power(linked.curvature, 1) if is_curved else 0
        if self.problem.design.absorbed:  # the effects take up any intercept, so it is held
            level = np.append(self._column_means, np.zeros(theta.size - self._column_means.size))
            pull = len(self.problem.design.y) * level
            value, score = value - float(level @ theta * (pull @ theta)) / 2, score - pull * (level @ theta)
            curvature += np.outer(pull, level)
        entries = self.coordinates.family.start + np.flatnonzero(family.places[0] == 0)
        columns, line = (
            family.places[1][family.places[0] == 0],
            family.coefficients(theta[self.coordinates.family])[0],
        )
        for part in self.partitions if entries.size else ():
            (sigma, log_slope), W = positive_part(part.W @ line), part.W[:, columns]
            weights = family.pseudo_rows * part.total_weights
            value -= float(weights @ (sigma + 1 / sigma))
            score[entries] -= (weights * (sigma - 1 / sigma) * log_slope) @ W
            curvature[np.ix_(entries, entries)] += (W.T * (2 * weights * log_slope**2 / sigma)) @ W
        return Evaluation(value, score, curvature)

    def map(self, function: Callable[[Item], Output], items: Sequence[Item]) -> list[Output]:
        def quietly(item: Item) -> Output:
            with np.errstate(all="ignore"):  # a search may try a wild theta, and is told by the result
                return function(item)

        is_large = len(self.problem.design.y) > 1000 or self.family.has_random_scale
        return map_threads(quietly, items, self.problem.threads if is_large else 1)


def working_integrator(kind: MethodKind, problem: Problem, reference: Parameters) -> WorkingIntegrator:
    """A working model's integrator, which takes the effects by `NodeRule` or by `MixturePropagation`."""
    return WorkingIntegrator(problem, reference, kind)


def best_kind(problem: Problem) -> MethodKind:
    return NodeRule if NodeRule.fits(problem) else MixturePropagation


def _joined(parts: Sequence[Effects], order: np.ndarray | slice) -> Effects:
    return Effects(
        np.concatenate([b.mean for b in parts])[order], np.concatenate([b.cov for b in parts])[order]
    )
