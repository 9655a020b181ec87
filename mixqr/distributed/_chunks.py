"""What a worker finds in a chunk of whole groups, in the units of the sample. Every function here is pure."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixqr.distributed._frame import refusal
from mixqr.fitting._run import Solution
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.quantiles._second_stage import Expansion
from mixqr.formula._new_rows import code_rows
from mixqr.inference._one_step import inverse_root, jackknife
from mixqr.integrate._choose import steady_information
from mixqr.integrate.mixture._expected_loss import Equation, ExpectedLoss, ExpectedLossIntegrator
from mixqr.integrate.mixture._integrator import WorkingIntegrator
from mixqr.model._contributions import scores_of
from mixqr.model._integrator import Information, Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import mixture_form
from mixqr.model._problem import Estimate, Problem
from mixqr.model._record import Labels
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray

Sums = tuple[Any, ...]
"""Values that add up over chunks."""


@dataclass(frozen=True, eq=False)
class Model:
    """What workers are sent. `problem` keeps only the sample's rows of least and greatest response.

    `integrator` sets one up for a chunk, with the same theta for all.
    """

    problem: Problem
    labels: Labels
    groupings: Sequence[list[str]]
    integrator: Callable[[Problem], Integrator]

    def apply(self, function: Callable[[Problem, Any], Any], rows: pd.DataFrame) -> Any:
        """`function(problem, integrator)`, or None if no row is of use."""
        problem = self._problem_of(rows)
        return problem and function(problem, self.integrator(problem))

    def counts(self, rows: pd.DataFrame) -> Sums | None:
        """The rows in use, the log Jacobian, and each term's groups."""
        if (problem := self._problem_of(rows)) is None:
            return None
        design = problem.design
        if not _is_centred(problem):
            problem.family.check_response(np.concatenate([self.problem.design.y, design.y]))
        return len(design.y), problem.log_jacobian, np.array([term.n_groups for term in design.terms])

    def _problem_of(self, table: pd.DataFrame) -> Problem | None:
        design, units = self.problem.design, self.problem.units
        widths = [len(term.names) for term in design.terms]
        rows = code_rows(self.labels, table, slopes=True, groups=False, widths=widths, response="observed")
        if rows.y is None:
            return None
        table = table.loc[rows.used]
        is_kept = rows.y.any(axis=1) if rows.y.ndim > 1 else np.ones(len(table), bool)
        for name in {name for names in self.groupings for name in names if table[name].dtype.kind == "O"}:
            is_kept &= (table[name].astype(str).str.strip() != "").to_numpy()
        if not is_kept.any():
            return None
        table, y, offset = table.iloc[np.flatnonzero(is_kept)], rows.y[is_kept], rows.offset[is_kept]
        if np.isnan(offset).any():
            raise refusal("a column that differs from the others only in a few rows, which its sample lacks")
        X = rows.X[is_kept][:, np.isin(self.labels.columns, design.columns)]
        if _is_centred(self.problem):
            y, offset = (y - offset - X @ units.origin) / units.spread, np.zeros(len(y))
        terms = []
        for term, Z, A, names in zip(design.terms, rows.Z, units.Z_maps, self.groupings, strict=True):
            codes = np.asarray(table.groupby(names, observed=True, sort=False).ngroup(), np.intp)
            terms.append(replace(term, Z=Z[is_kept] @ A, codes=codes, n_groups=int(codes.max()) + 1))
        arrays: dict[str, Any] = {"y": y, "X": X @ units.X_map, "offset": offset, "weights": np.ones(len(y))}
        return replace(self.problem, design=replace(design, **arrays, terms=tuple(terms)))


def _is_centred(problem: Problem) -> bool:
    return bool(mixture_form(problem.family) or has_location_scale(problem.family))


class Influences(NamedTuple):
    """`rows` have the same products as the groups' influences.

    `heavy` has a row for each group of high leverage: its share in the variance of each of the caller's coefficients.
    """

    rows: FloatArray
    heavy: FloatArray


def _influences(equations: Sequence[Information], beta_map: FloatArray, *further: FloatArray) -> Influences:
    """The equations have the chunk's groups and the whole table's curvature."""
    steps, heavy, p = [], [], len(beta_map)
    for each in equations:
        T = inverse_root(each.curvature, p)
        # A factor for the number of groups has no place here, since it would count only the chunk's.
        idle = np.zeros((1, len(T))), np.zeros((1, *each.curvature.shape))
        found = jackknife([*each.clusters, lambda idle=idle: idle], T, p, 1)  # type: ignore[misc]
        steps.append(found.steps[:-1] / np.sqrt(1 - 1 / found.groups))
        loadings = beta_map @ T[:p, :p]
        for _, shares, directions in (found.lone, found.heavy):
            heavy.append(shares[:, None] * (directions @ loadings.T) ** 2 / np.sum(loadings**2, axis=1))
    rows = np.linalg.qr(np.hstack([*steps, *further]), mode="r")
    return Influences(np.asarray(rows), np.vstack(heavy) / np.sqrt(len(equations)))


def likelihood(parameters: Parameters, problem: Problem, integrator: Integrator) -> Sums:
    """The value, the score and the curvature."""
    found = integrator.information(parameters)
    return integrator.loglik(parameters), scores_of(found.clusters).sum(axis=0), found.curvature


def likelihood_influences(
    parameters: Parameters, curvature: FloatArray, problem: Problem, integrator: Integrator
) -> Influences:
    found = replace(steady_information(problem, integrator, parameters), curvature=curvature)
    return _influences([found], problem.units.spread * problem.units.X_map)


def working_likelihood(parameters: Parameters, _: Problem, integrator: WorkingIntegrator) -> Sums:
    """The value and the score, without the priors."""
    found = integrator.posterior(parameters)
    return found.value, found.scores.sum(axis=0)


def working_derivatives(
    theta: FloatArray, equations: Sequence[Equation], _: Problem, integrator: WorkingIntegrator
) -> Sums:
    """The curvature without the priors, and the equations' slopes in theta."""
    curvature, slopes = integrator.derivatives(theta, equations)
    return curvature - integrator._prior(theta).curvature, slopes


def stages_at(
    parameters: Parameters, equations: Sequence[Equation], integrator: WorkingIntegrator
) -> tuple[FirstStage, list[Solution]]:
    """Both stages on the integrator's rows, at estimates that were found elsewhere."""
    first, solutions = FirstStage(integrator, Estimate(parameters), integrator.problem), []
    for each in equations:
        targets = integrator.targets(first.posterior.theta, each.tau)[0]
        loss = ExpectedLoss(first.blocks, each.tau, targets, 1.0, first.problem.units.spread)
        problem = replace(first.problem, design=first.design, family=loss)
        estimate = Estimate(Parameters(each.beta, np.zeros(0)))
        solutions.append(Solution(problem, estimate, ExpectedLossIntegrator(problem)))
    return first, solutions


def expected_losses(
    parameters: Parameters, equations: Sequence[Equation], _: Problem, integrator: WorkingIntegrator
) -> Sums:
    """Minus each quantile's loss; and the score and the curvature in all their coefficients."""
    solutions = stages_at(parameters, equations, integrator)[1]
    found = [ExpectedLossIntegrator(s.problem).evaluate(s.estimate.parameters.beta) for s in solutions]
    values, scores = np.array([each.value for each in found]), np.concatenate([each.score for each in found])
    return values, scores, block_diag(*(each.curvature for each in found))


class WholeExpansion(Expansion):
    """Of some groups, with the derivatives of the whole table."""

    def __init__(
        self, first: FirstStage, solutions: Sequence[Solution], curvature: FloatArray, slopes: FloatArray
    ) -> None:
        self.first, self.solutions, self.scores = first, solutions, first.posterior.scores
        self.curvature, self.inverse = curvature, np.linalg.inv(curvature)
        self.responses = slopes @ self.inverse


def quantile_influences(
    parameters: Parameters,
    equations: Sequence[Equation],
    derivatives: Sums,
    own_slopes: Sequence[FloatArray],
    problem: Problem,
    integrator: WorkingIntegrator,
) -> Influences:
    """On each quantile's coefficients; then come the first stage's scores."""
    expansion = WholeExpansion(*stages_at(parameters, equations, integrator), *derivatives)
    found = [replace(each, curvature=slope) for each, slope in zip(expansion, own_slopes, strict=True)]
    return _influences(found, problem.units.spread * problem.units.X_map, expansion.scores)
