"""Standard errors of quantiles that were fitted in two stages: each unit's influence runs through both."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixqr.fitting.quantiles._second_stage import Expansion
from mixqr.inference._checked import bootstrap_if_needed
from mixqr.inference._covariance import component_errors, variance_component_slopes
from mixqr.inference._sandwich import sandwich
from mixqr.model._contributions import counted_ways
from mixqr.model._engine import Progress
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import group_parents
from mixqr.numerics._structures import clipped_power

_TYPICAL_ROWS = 200  # over which the scale's derivatives are taken


def quantile_uncertainties(
    expansion: Expansion, asked: Problem, groups: Mapping[str, Any], is_checked: bool, progress: Progress
) -> Iterator[tuple[Uncertainty, list[Note]]]:
    """For each quantile, in the caller's units. Their influences share their rows, so they give a joint covariance."""
    beta_map = asked.units.spread * asked.units.X_map
    found = [sandwich(each, asked.design, beta_map, asked.threads, groups) for each in expansion]
    steps = [each.steps for each in found]
    replicates = None
    if is_checked:
        stated = np.sqrt(np.concatenate([np.diag(each[0].cov) for each in found])) / asked.units.spread
        replicates = bootstrap_if_needed(
            expansion, asked.design, steps, stated * (not asked.design.smooths), progress
        )
    scores, are_units = _unit_scores(expansion, asked)
    if replicates is not None and replicates.theta is not None:
        steps, scores, are_units = replicates.betas, replicates.theta @ expansion.curvature, True
    errors, components = _components(expansion, asked, scores)
    for at, ((known, notes, _, by_unit), own) in enumerate(zip(found, steps, strict=True)):
        known = replace(known, method=f"{known.method}, through both stages")
        if replicates is not None:
            known = replicates.replacing(known, at, beta_map, len(by_unit))
        cross = np.zeros((len(beta_map), len(errors)))
        if are_units:
            cross = beta_map @ own[: len(scores)].T @ components[: len(scores)]
        joint = np.vstack([cross, components.T @ components])
        yield replace(known, component_errors=errors, component_cov=joint), notes


def _unit_scores(expansion: Expansion, asked: Problem) -> tuple[FloatArray, bool]:
    """Rows whose products add up to the variance of the first stage's score, and whether they are the sandwich's units.

    Where no clustering holds the model's units whole, the variance is the model's own.
    """
    design, scores, ways = asked.design, expansion.scores, counted_ways(asked.design)
    outer, counts = design.outermost, design.group_weights if design.terms else design.weights
    if design.terms and outer is None:
        return clipped_power(expansion.curvature, 0.5), False
    if not design.clusterings:
        counts = np.ones(len(scores)) if counts is None or design.is_sampled else np.maximum(counts, 1)
        return scores / np.sqrt(counts * (1 - 1 / max(counts.sum(), 2)))[:, None], True
    for way in ways:
        if (
            codes := group_parents(outer.codes, outer.n_groups, way.codes) if outer else way.codes
        ) is not None:
            sums = np.zeros((way.n_groups, scores.shape[1]))
            np.add.at(sums, codes, scores * np.sqrt(way.n_groups / (way.n_groups - 1)))
            return sums, way is ways[0]
    return scores, False


def _components(
    expansion: Expansion, asked: Problem, scores: FloatArray
) -> tuple[dict[str, float], FloatArray]:
    """The variance components' errors, and each unit's influence on them, from its `scores` in the first stage."""
    first, design = expansion.first, expansion.first.problem.design
    where, p, columns = first.integrator.coordinates, design.X.shape[1], design.spread_columns
    order = np.argsort(first.standard_fit(first.estimate.parameters).table[0, 1:] @ columns.T)
    some = order[(np.arange(_TYPICAL_ROWS) * 2 + 1) * order.size // (2 * _TYPICAL_ROWS)]
    X, weights = columns[some], design.total_weights[some]

    def unpack(theta: FloatArray) -> Parameters:
        fit = first.standard_fit(parameters := where.unpack(theta))
        fit = replace(fit, spread_coef=first.spread_line.coefficients(parameters.family))
        return replace(parameters, family=np.array([fit.scale(X, weights)]), working=fit)

    information = Information(expansion.curvature, first.posterior.theta, unpack)
    if asked.design.scale_smooths:  # further rows, for their smoothing bias
        bends = first.integrator.family.bend_roots
        scores = np.vstack([scores, np.pad(bends, ((0, 0), (p, where.size - where.family.stop)))])
    slopes, inverse = variance_component_slopes(information, asked, asked.units), expansion.inverse[p:]
    errors = component_errors(
        inverse @ (scores.T @ scores) @ inverse.T, slopes, information, asked, asked.units
    )
    return errors, scores @ (np.nan_to_num(list(slopes.values())) @ inverse).T
