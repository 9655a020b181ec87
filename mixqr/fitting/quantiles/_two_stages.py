"""A problem solved in two stages, the first of which serves every tau."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.fitting.assemble._resistant import grain
from mixqr.fitting.assemble._standardize import standardize
from mixqr.fitting.penalized._solve import solve_penalized
from mixqr.fitting.penalized._tuning import independent_units
from mixqr.fitting.quantiles._first_stage import fit_first_stage
from mixqr.fitting.quantiles._second_stage import Expansion, QuantileSearch, solve_quantiles
from mixqr.integrate.mixture._expected_loss import ExpectedLoss
from mixqr.model._capabilities import AtTau, offered
from mixqr.model._components import Family
from mixqr.model._contributions import score_variance
from mixqr.model._design import Clustering, Design
from mixqr.model._engine import Engine, Progress
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import FloatArray, IntArray

_MOST_COLUMNS, _ROWS_PER_COLUMN = 30, 10  # beyond which a penalised fit screens them for the working model


class TwoStages:
    """`problem` is standardised, and `design` is in the caller's units. Making one fits the first stage.

    That stage knows no penalty, and takes the design's `columns`.
    """

    def __init__(
        self, engine: Engine, problem: Problem, design: Design, seed: int, progress: Progress
    ) -> None:
        self._problem, self._design, self._seed = problem, design, seed
        self.columns, plain = np.arange(len(design.columns)), problem
        if problem.penalty is not None:
            self.columns = _screened(engine, problem, seed, progress)
            plain = replace(problem, design=design.with_columns(self.columns), penalty=None)
            plain = replace(plain, design=standardize(plain)[0])
        exact = np.ones(len(design.y), bool) if design.bounds is None else design.bounds.is_exact
        step = grain(design.y[exact], design.total_weights[exact]) if exact.mean() > 0.2 else 0.0
        self.first = fit_first_stage(engine, plain, step, seed, progress)

    def solve(self, taus: Sequence[float], progress: Progress) -> list[Solution]:
        """The second stage. A solution's problem has the units that lead back to the caller's columns."""
        plain = solve_quantiles(self.first, taus, progress)
        if self._problem.penalty is None:
            return plain
        return [
            solve_penalized(QuantileSearch(), self._penalized(each), None, self._seed, progress)
            for each in plain
        ]

    def parameters(self, solution: Solution) -> Parameters:
        """The estimate in the caller's units."""
        return replace(self.shared, beta=solution.problem.units.restore(solution.estimate.parameters).beta)

    @cached_property
    def shared(self) -> Parameters:
        """What all tau share, in the caller's units. The scale is the mean of the errors' standard deviations."""
        standard, units = self.first.estimate.parameters, self.first.problem.units
        fit, restored = self.first.standard_fit(standard), units.restore(standard)
        design, beta = self._design, np.zeros(len(self._design.columns))
        beta[self.columns] = restored.beta

        def by_column(standard: FloatArray) -> FloatArray:
            if design.scale is not None:
                return standard
            found = np.zeros((*standard.shape[:-1], 1 + len(design.columns)))
            found[..., 0], found[..., 1 + self.columns] = standard[..., 0], standard[..., 1:] @ units.X_map.T
            return found

        is_unasked = (
            design.scale is None and self._problem.penalty is not None
        )  # its columns may differ by replicate
        line = {} if is_unasked else self.first.spread_line.coefficients(standard.family)
        slopes = None if fit.effect_slopes is None else by_column(fit.effect_slopes)
        working = WorkingFit(fit.form, beta, units.spread, by_column(fit.table), line, slopes)
        scale = working.scale(design.spread_columns, design.total_weights)
        return replace(restored, beta=beta, family=np.array([scale]), working=working)

    @cached_property
    def spread(self) -> SpreadRecord | None:
        """The groups' random scales, if they have any."""
        logs, law, outer = self.first.posterior.log_scales, self.shared.spread, self._design.outermost
        if not (law and outer):
            return None
        return SpreadRecord(outer.group, law.positive, logs.mean[:, 0], logs.cov[:, 0, 0])

    def _penalized(self, plain: Solution) -> Problem:
        """The loss on all the columns, tempered by the mean ratio of the plain quantile's variances to its slopes."""
        first, asked, loose = self.first, self._problem, plain.problem
        (equation,) = Expansion(first, [plain])
        variance = score_variance(equation, first.problem.design, slice(len(equation.curvature))).observed
        temper = np.sum(np.linalg.pinv(equation.curvature) * variance) / max(
            loose.design.effective_columns, 1
        )
        order = first.order
        units, origin = (
            replace(asked.units, spread=first.problem.units.spread, Z_maps=()),
            asked.units.origin.copy(),
        )
        origin[self.columns] -= first.problem.units.origin
        codes = independent_units(asked.design)[order]
        design = replace(
            loose.design,
            X=asked.design.X[order],
            offset=(self._design.X @ origin / units.spread)[order],
            columns=asked.design.columns,
            column_terms=asked.design.column_terms,
            units=units,
            smooths=plain.problem.design.smooths,
            clusters=Clustering("", codes, int(codes.max()) + 1),
        )
        assert isinstance(loose.family, ExpectedLoss)
        loss = replace(loose.family, temper=float(temper) or loose.family.temper)
        return replace(loose, design=design, family=loss, penalty=asked.penalty, shrinkage=None)


def _screened(engine: Engine, problem: Problem, seed: int, progress: Progress) -> IntArray:
    """Independent columns: all, or of too many, those that the penalty keeps at the median in one stage."""
    design, family = problem.design, offered(problem.family, AtTau)
    most, columns = (
        max(min(_MOST_COLUMNS, len(design.y) // _ROWS_PER_COLUMN), 2),
        np.arange(len(design.columns)),
    )
    if np.sum(~design.in_smooth) > most and family is not None:
        median = solve_penalized(
            engine, replace(problem, family=cast(Family, family.at_tau(0.5))), None, seed, progress
        )
        sizes = np.where(
            design.is_constant, np.inf, np.abs(median.estimate.parameters.beta) * ~design.in_smooth
        )
        kept = np.clip(np.count_nonzero(sizes), 1, max(most, len(design.y) // _ROWS_PER_COLUMN))
        columns = np.union1d(np.argsort(-sizes, kind="stable")[:kept], np.flatnonzero(design.in_smooth))
    return columns[design.with_columns(columns).determined_columns()]
