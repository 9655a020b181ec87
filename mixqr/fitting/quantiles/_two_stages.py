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
from mixqr.fitting.quantiles._planes import Equations, PlaneSearch, plane_problem, solve_planes
from mixqr.integrate.mixture._expected_loss import ExpectedLoss
from mixqr.integrate.mixture._own_spread import OwnSpreadIntegrator
from mixqr.model._capabilities import AtTau, offered
from mixqr.model._components import Family
from mixqr.model._design import Clustering, Design
from mixqr.model._engine import Engine, Progress
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import IntArray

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
        plain = solve_planes(self.first, taus, progress)
        if self._problem.penalty is None:
            return plain
        return [
            solve_penalized(PlaneSearch(), self._penalized(each, tau), None, self._seed, progress)
            for each, tau in zip(plain, taus, strict=True)
        ]

    def parameters(self, solution: Solution) -> Parameters:
        """The estimate in the caller's units."""
        return replace(self.shared, beta=solution.problem.units.restore(solution.estimate.parameters).beta)

    @cached_property
    def shared(self) -> Parameters:
        """What all tau share, in the caller's units. The scale is the mean of the errors' standard deviations."""
        standard, units = self.first.estimate.parameters, self.first.problem.units
        fit, restored = self.first.standard_fit(standard), units.restore(standard)
        design, beta, table = self._design, np.zeros(len(self._design.columns)), fit.table
        beta[self.columns] = restored.beta
        if design.scale is None:
            table = np.zeros((len(fit.table), 1 + len(design.columns)))
            table[:, 0], table[:, 1 + self.columns] = fit.table[:, 0], fit.table[:, 1:] @ units.X_map.T
        is_unasked = (
            design.scale is None and self._problem.penalty is not None
        )  # its columns may differ by replicate
        line = {} if is_unasked else self.first.spread_line.coefficients(standard.family)
        working = WorkingFit(fit.form, beta, units.spread, table, line)
        scale = working.scale(design.spread_columns, design.total_weights)
        return replace(restored, beta=beta, family=np.array([scale]), working=working)

    @cached_property
    def spread(self) -> SpreadRecord | None:
        """The groups' own spreads, if they have any."""
        integrator, law, outer = self.first.integrator, self.shared.spread, self._design.outermost
        if not (isinstance(integrator, OwnSpreadIntegrator) and law and outer):
            return None
        logs = integrator.log_spreads(self.first.estimate.parameters)
        return SpreadRecord(outer.group, law.positive, logs.mean[:, 0], logs.cov[:, 0, 0])

    def _penalized(self, plain: Solution, tau: float) -> Problem:
        """The loss on all the columns, tempered by the mean ratio of the plain plane's variances to its slopes."""
        first, asked, loose = self.first, self._problem, plane_problem(self.first, tau)
        (equation,) = Equations(first, [plain])
        temper = np.trace(np.linalg.pinv(equation.slope) @ equation.parts.T @ equation.parts) / max(
            plain.problem.design.effective_columns, 1
        )
        order = np.concatenate([np.arange(len(asked.design.y))[block.rows] for block in first.blocks])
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
