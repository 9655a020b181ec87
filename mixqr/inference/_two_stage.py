"""Standard errors of quantiles that were fitted in two stages: each unit's influence runs through both."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from mixqr._wording import count
from mixqr.fitting._jobs import silent
from mixqr.fitting._run import Solution
from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.quantiles._planes import Equation, Equations, plane_of, solve_planes
from mixqr.inference._clustered import clustered, counted_ways
from mixqr.inference._clustered_planes import PlanePieces
from mixqr.inference._covariance import component_errors, variance_component_slopes, with_smoothing_bias
from mixqr.inference._jackknife import inverse_root, jackknife
from mixqr.inference._leverage import leverage_notes
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import group_products

_TYPICAL_ROWS = 200  # over which the scale's derivatives are taken


def plane_uncertainties(
    first: FirstStage, asked: Problem, solutions: Sequence[Solution], groups: Mapping[str, Any]
) -> Iterator[tuple[Uncertainty, list[Note]]]:
    """For each solution, in the caller's units. Their influences share their rows, so they give a joint covariance.

    The expansion is about the working likelihood's maximum, wherever the engine ended.
    """
    if first.maximum is not None:
        first, taus = first.maximum, [plane_of(solution).tau for solution in solutions]
        solutions = solve_planes(first, taus, silent)
    equations = Equations(first, solutions)
    if asked.design.clusterings:
        yield from _clustered(first, asked, equations, groups)
        return
    correction = np.sqrt(len(equations.scores) / max(len(equations.scores) - 1, 1))
    errors, components = _components(first, asked, equations, correction * equations.scores)
    design, beta_map = asked.design, asked.units.spread * asked.units.X_map
    (n, p), notes = design.X.shape, list[Note]()
    left = max(n - first.design.effective_columns, 1)
    df = min((term.n_groups - 1 for term in design.terms), default=left)
    for equation in equations:
        if design.outermost is None:
            root = inverse_root(equation.slope, p)
            influence = equation.parts @ (root @ root.T @ beta_map.T * np.sqrt(n / left))
            method = "sandwich for crossed groups" if design.terms else "sandwich"
        else:
            found = jackknife(_by_group(first, equations, equation), p, asked.threads)
            influence, method = (
                found.influence @ beta_map.T,
                f"jackknife sandwich over {count(found.groups, 'group')}",
            )
            notes = leverage_notes(found, equation.slope, beta_map, design, groups)
        joint = np.vstack([influence.T @ components[: len(influence)], components.T @ components])
        method += ", through both stages"
        known = Uncertainty(
            influence.T @ influence, df, method, errors, influence=influence, component_cov=joint
        )
        yield with_smoothing_bias(known, equation.smoothing, equation.slope, beta_map), notes


def _clustered(
    first: FirstStage, asked: Problem, equations: Equations, groups: Mapping[str, Any]
) -> Iterator[tuple[Uncertainty, list[Note]]]:
    design, beta_map = asked.design, asked.units.spread * asked.units.X_map
    pieces = PlanePieces(first, equations)
    scores, is_summed = pieces.summed_scores(counted_ways(design))
    errors, components = _components(first, asked, equations, scores)
    for at, equation in enumerate(equations):
        information = replace(
            _by_group(first, equations, equation), pieces=partial(pieces.of_plane, at, equation)
        )
        summed = clustered(information, design, asked.threads)
        known = summed.uncertainty("jackknife sandwich", design).in_units(beta_map)
        cross = (
            beta_map @ summed.added.T @ components[: len(scores)]
            if is_summed
            else np.zeros((len(beta_map), len(errors)))
        )
        known = replace(
            known,
            cov=beta_map @ known.cov @ beta_map.T,
            method=f"{known.method}, through both stages",
            component_errors=errors,
            component_cov=np.vstack([cross, components.T @ components]),
        )
        known = with_smoothing_bias(known, equation.smoothing, equation.slope, beta_map)
        yield known, summed.notes(equation.slope, beta_map, design, groups)


def _by_group(first: FirstStage, equations: Equations, equation: Equation) -> Information:
    """The jackknife takes each group's part in the slope for its leverage."""
    ends = np.cumsum([block.starts.size - 1 for block in first.blocks])
    parts = np.split(equation.parts, ends[:-1])

    def clusters(at: int) -> tuple[FloatArray, FloatArray]:
        X = equations.columns[at]
        return parts[at], group_products(first.blocks[at].starts, X, X, equation.densities[at])

    point = np.zeros(len(equation.slope)), lambda beta: Parameters(beta, np.zeros(0))
    return Information(equation.slope, *point, [partial(clusters, at) for at in range(ends.size)])


def _components(
    first: FirstStage, asked: Problem, equations: Equations, scores: FloatArray
) -> tuple[dict[str, float], FloatArray]:
    """The variance components' errors, and each unit's influence on them, from its `scores` in the first stage."""
    design, where, p = first.design, first.integrator.coordinates, first.estimate.parameters.beta.size
    widths = np.concatenate([block.widths for block in first.blocks])
    some = np.argsort(widths)[(np.arange(_TYPICAL_ROWS) * 2 + 1) * widths.size // (2 * _TYPICAL_ROWS)]
    X, weights = first.spread_columns[some], design.weights[some]

    def unpack(theta: FloatArray) -> Parameters:
        fit = first.standard_fit(parameters := where.unpack(theta))
        fit = replace(fit, spread_coef=first.spread_line.coefficients(parameters.family))
        return replace(parameters, family=np.array([fit.scale(X, weights)]), working=fit)

    information = Information(equations.curvature, where.pack(first.estimate.parameters), unpack)
    if asked.design.scale_smooths:  # further rows, for their smoothing bias
        family = first.problem.family
        assert isinstance(family, Regressed)
        scores = np.vstack([scores, np.pad(family.bend_roots, ((0, 0), (p, where.size - where.family.stop)))])
    slopes, inverse = variance_component_slopes(information, asked, asked.units), equations.inverse[p:]
    errors = component_errors(
        inverse @ (scores.T @ scores) @ inverse.T, slopes, information, asked, asked.units
    )
    return errors, scores @ (np.nan_to_num(list(slopes.values())) @ inverse).T
