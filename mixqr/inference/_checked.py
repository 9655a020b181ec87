"""The sandwich of a fit in two stages, checked by refits and replaced by a bootstrap where they belie it.

A sandwich is the variance of a linear prediction of the estimate. Ties, groups of very different scales and a few
groups that rule can all bend the estimate away from that line, so both stages are fitted to a few resamples and
compared with it. The resamples depend on the data alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from mixqr._wording import count
from mixqr.fitting._jobs import silent
from mixqr.fitting.assemble._resistant import resistant_units
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.quantiles._second_stage import Expansion, solve_again
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.integrate._samples import reweighted
from mixqr.model._contributions import counted_ways
from mixqr.model._design import Design
from mixqr.model._engine import Progress
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._groups import group_parents
from mixqr.numerics._structures import clipped_power

# After so many refits, the sandwich stands if no coefficient's spread seems more than so many standard errors.
_ROUNDS = ((4, 1.06), (8, 1.11), (16, 1.17), (32, 1.25))
_LEAST_SPREAD, _NEGLIGIBLE = 0.72, 1.12
_REPLICATES = 120
_FEWEST_UNITS, _MOST_ROWS = 12, 20_000
_CHEAP_ROWS = 1500
_MANY_UNITS = 1000  # past which only a random scale is reason to check
_FEW, _MANY_BESIDE, _RULING, _MOST_COLUMNS = 3, 10, 0.5, 30  # so few units rule if they hold that share
_MOST_LOST = 0.1  # the share of resamples that may lack a column
_GAIN, _MOST_STEPS = 0.03, 30  # of a refit's search
_THREADED = 30_000  # the evaluations of rows in one pass from which threads pay


@dataclass(frozen=True, eq=False)
class Replicates:
    """Rows whose products add up to a covariance: of each quantile's standardised beta, and of the first stage.

    Without those of the first stage, they are what the sandwich lacks.
    """

    betas: list[FloatArray]
    theta: FloatArray | None = None

    def replacing(self, known: Uncertainty, at: int, beta_map: FloatArray, units: int) -> Uncertainty:
        """The sandwich of quantile number `at`, whose influences after those of the `units` are its smoothing bias."""
        assert known.influence is not None
        moves, kept = self.betas[at] @ beta_map.T, known.influence
        if self.theta is None:
            method = f"{known.method}, widened by {count(len(moves), 'refit')}"
            return replace(
                known, cov=known.cov + moves.T @ moves, influence=np.vstack([kept, moves]), method=method
            )
        influence = np.vstack([moves, kept[units:]])
        method = f"bootstrap of {count(len(moves), 'replicate')}, since refits belied the sandwich"
        return replace(known, cov=influence.T @ influence, influence=influence, method=method)


def bootstrap_if_needed(
    expansion: Expansion, design: Design, steps: Sequence[FloatArray], stated: FloatArray, progress: Progress
) -> Replicates | None:
    """None if the sandwich stands as it is, or cannot be checked.

    `steps` are its influences, by quantile. `stated` are its errors with their correction for leverage, over the unit.
    """
    if (units := _Units.of(design, expansion)) is None:
        return None
    first, steps_by_unit = expansion.first, np.hstack([each[: units.counts.size] for each in steps])
    to_caller = np.kron(np.eye(len(steps)), first.problem.units.X_map.T)
    errors = np.linalg.norm(steps_by_unit @ to_caller, axis=0) + 1e-300
    work = len(design.y) * sum(len(term.names) for term in design.terms) ** 2 * 16
    threads = (
        first.problem.threads if work * (1 + 4 * first.integrator.family.has_random_scale) > _THREADED else 1
    )
    rank = 0 if design.smooths else design.X.shape[1]  # a penalty determines the curves
    found: list[tuple[FloatArray, FloatArray, FloatArray]] = []

    def replicate(number: int) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        factors = units.factors(number)
        linear = (factors - 1) * np.sqrt(units.counts) @ steps_by_unit
        moves = _refitted(expansion, factors[units.owners], rank)
        return None if moves is None else (linear, *moves)

    done, limits = 0, _limits(first, units)
    for total in (*dict(_ROUNDS), *range(40, _REPLICATES + 1, 8)):
        if total <= _ROUNDS[-1][0]:
            progress("checking the standard errors", done, None)
        else:
            progress("bootstrap", done, _REPLICATES)
        found += [each for each in map_threads(replicate, range(done, total), threads) if each is not None]
        if (done := total) - len(found) > max(_MOST_LOST * total, 2):
            return None
        linear, betas, thetas = map(np.array, zip(*found, strict=True))
        spreads = _spreads(betas @ to_caller / errors, linear @ to_caller / errors)
        if spreads.min() > _LEAST_SPREAD and spreads.max() < limits.get(total, 0.0):
            strays = np.hsplit(
                (betas - linear - (betas - linear).mean(axis=0)) / np.sqrt(len(found) - 1), len(steps)
            )
            return Replicates(strays) if spreads.max() > _NEGLIGIBLE else None
    size = np.sqrt(len(found) - 1) * np.sqrt(1 - 1 / units.counts.sum())
    moves = _controlled(betas @ to_caller, linear @ to_caller, np.fmax(errors, stated)) @ np.linalg.inv(
        to_caller
    )
    return Replicates(np.hsplit(moves / size, len(steps)), (thetas - thetas.mean(axis=0)) / size)


def _limits(first: FirstStage, units: "_Units") -> dict[int, float]:
    """The rounds after which the sandwich may stand: their numbers of refits, each with its largest spread."""
    design = first.problem.design
    if units.is_ruled_by_few(design):  # it is the rare resample without them that strays
        return {_REPLICATES: _ROUNDS[-1][1]}
    if first.integrator.family.has_random_scale and len(design.y) <= _CHEAP_ROWS:
        return dict(_ROUNDS[2:])  # a few refits can miss a bend
    return dict(_ROUNDS)


def _spreads(moves: FloatArray, linear: FloatArray) -> FloatArray:
    """Each coefficient's, in standard errors. Its moves follow the line one for one, unless they clearly do not."""
    squares, strays = np.sum(linear**2, axis=0) + 1e-300, moves - linear
    slopes, noise = np.sum(strays * linear, axis=0) / squares, np.sqrt(np.mean(strays**2, axis=0) / squares)
    slopes -= np.clip(slopes, -1.5 * noise, 1.5 * noise)
    return np.sqrt((1 + slopes) ** 2 + np.mean((strays - slopes * linear) ** 2, axis=0))


def _controlled(moves: FloatArray, linear: FloatArray, errors: FloatArray) -> FloatArray:
    """Centred. The part that follows the linear prediction, whose sd is known, loses its sampling error."""
    moves, linear = moves - moves.mean(axis=0), linear - linear.mean(axis=0)
    slopes = np.sum(moves * linear, axis=0) / (np.sum(linear**2, axis=0) + 1e-300)
    return moves + slopes * linear * (errors / (linear.std(axis=0, ddof=1) + 1e-300) - 1)


def _refitted(expansion: Expansion, factors: FloatArray, rank: int) -> tuple[FloatArray, FloatArray] | None:
    """How far the quantiles' coefficients and the first stage's theta move; None if the resample lacks a column."""
    first, theta = expansion.first, expansion.first.posterior.theta
    problem: Problem = replace(reweighted(first.problem, factors), threads=1)
    if np.linalg.matrix_rank(problem.design.X, rtol=1e-6) < rank:
        return None
    problem = _with_own_floor(problem, first.integrator.family)
    integrator, where = first.integrator.like(problem, expansion.curvature), first.integrator.coordinates
    integrator.resolution = _GAIN
    step = expansion.inverse @ ((factors - 1) @ expansion.scores)
    start = where.unpack(theta + step / max(np.abs(step[where.family.start :]).max(initial=0) / 0.5, 1))
    estimate = maximize_likelihood(integrator, start, max_iter=_MOST_STEPS, tol=_GAIN, progress=silent)
    again = FirstStage(
        integrator, replace(estimate, parameters=integrator.one_step_on(estimate.parameters)), problem
    )
    moves = [solve_again(again, each) - each.estimate.parameters.beta for each in expansion.solutions]
    found = np.concatenate(moves), again.posterior.theta - theta
    return found if np.isfinite(np.concatenate(found)).all() else None


def _with_own_floor(problem: Problem, family: WorkingFamily) -> Problem:
    """A fresh fit's floor would follow the resample's typical error, which moves where groups differ in scale."""
    if not family.has_random_scale:
        return problem
    design = problem.design
    unit = resistant_units(design, design.X, design.y)[1] or 1.0
    return replace(problem, family=replace(family, floor=unit * family.floor))


@dataclass(frozen=True, eq=False)
class _Units:
    """The sandwich's units, which stand for `counts` copies each. The model's unit i lies in the unit `owners[i]`."""

    owners: IntArray
    counts: FloatArray
    order: IntArray

    @staticmethod
    def of(design: Design, expansion: Expansion) -> "_Units | None":
        ways, outer, n = counted_ways(design), design.outermost, len(design.y)
        if len(ways) > 1 or (design.terms and outer is None) or n > _MOST_ROWS:
            return None
        codes = ways[0].codes if ways else np.arange(n)
        owners = group_parents(outer.codes, outer.n_groups, codes) if outer else codes
        counts = np.ones(codes.max() + 1)
        weights = design.group_weights if outer else design.weights
        if not (weights is None or design.is_sampled or design.clusterings):
            counts = np.maximum(weights, 1)
        is_benign = counts.sum() >= _MANY_UNITS and not expansion.first.integrator.family.has_random_scale
        if owners is None or counts.sum() < _FEWEST_UNITS or is_benign:
            return None
        sizes = (np.abs(design.y), np.einsum("np,np->n", design.X, design.X))
        order = np.lexsort(
            [np.bincount(codes, design.weights * each).astype(np.float32) for each in sizes[::-1]]
        )
        return _Units(owners, counts, order)

    def is_ruled_by_few(self, design: Design) -> bool:
        """Whether a few of many units hold most of what is known of some combination of the columns."""
        if design.smooths or self.counts.sum() < _MANY_BESIDE * _FEW or design.X.shape[1] > _MOST_COLUMNS:
            return False
        codes = self.owners[design.outermost.codes] if design.outermost else self.owners
        X, weights = design.X, design.total_weights
        X = X @ clipped_power((X.T * weights) @ X, -0.5) * np.sqrt(weights / self.counts[codes])[:, None]
        few = X[np.isin(codes, np.argsort(np.bincount(codes, np.sum(X * X, axis=1)))[-_FEW:])]
        return bool(np.linalg.eigvalsh(few.T @ few).max(initial=0) > _RULING)

    def factors(self, number: int) -> FloatArray:
        """How often each unit is drawn, over its count."""
        counts, drawn = self.counts[self.order], np.empty(self.counts.size)
        drawn[self.order] = np.random.default_rng(number).multinomial(
            round(counts.sum()), counts / counts.sum()
        )
        return drawn / self.counts
