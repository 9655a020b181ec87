"""The covariance of the estimates, by the method that `se` names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixqr._wording import count
from mixqr.inference._clustered import clustered
from mixqr.inference._jackknife import Jackknife, inverse_root, jackknife
from mixqr.inference._leverage import leverage_notes
from mixqr.model._extended import plain_family
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.model._traits import (
    has_likelihood,
    likelihood_of,
    linear_form,
    normal_form,
    takes_quantile,
)
from mixqr.model._units import Units
from mixqr.model._variance_components import variance_components
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power


def uncertainty(
    method: str,
    information: Information,
    problem: Problem,
    units: Units,
    groups: Mapping[str, Any] | None = None,
) -> tuple[Uncertainty, list[Note]]:
    """The covariance of beta and the variance components' errors in the caller's units, with notes on any doubts.

    The notes name groups by their labels in `groups`.
    """
    beta_map, p = units.spread * units.X_map, len(units.X_map)
    H, design = information.curvature[:p, :p], problem.design
    if design.clusterings:
        summed = clustered(information, design, problem.threads)
        known, notes = (
            summed.uncertainty("jackknife sandwich", design),
            summed.notes(H, beta_map, design, groups or {}),
        )
    else:
        known, found = standard_uncertainty(method, information, problem)
        notes = [] if found is None else leverage_notes(found, H, beta_map, design, groups or {})
    if information.scale_smoothing is not None:
        root = inverse_root(information.curvature, p)
        bias = np.pad(root[p:] @ root.T, ((p, 0), (0, 0)))
        known = replace(known, cov=known.cov + (bias * information.scale_smoothing) @ bias.T)
    cov = beta_map @ known.cov[:p, :p] @ beta_map.T
    slopes = variance_component_slopes(information, problem, units)
    errors = component_errors(known.cov[p:, p:], slopes, information, problem, units)
    J = np.nan_to_num(np.reshape(list(slopes.values()), (len(slopes), len(known.cov) - p)))
    joint = np.vstack([beta_map @ known.cov[:p, p:], J @ known.cov[p:, p:]]) @ J.T
    known = replace(known, cov=(cov + cov.T) / 2, component_errors=errors, component_cov=joint)
    return with_smoothing_bias(known.in_units(beta_map), information.smoothing, H, beta_map), notes


def with_smoothing_bias(
    known: Uncertainty, smoothing: FloatArray | None, H: FloatArray, beta_map: FloatArray
) -> Uncertainty:
    """With the variance that the smooths' priors give to their bias. Bands then hold on average along a curve.

    `known` is of the caller's beta. `smoothing` is an `Information`'s, and H its curvature in beta.
    """
    if smoothing is None:
        return known
    root = inverse_root(H, len(H))
    bias = smoothing @ root @ root.T @ beta_map.T
    influence = None if known.influence is None else np.vstack([known.influence, bias])
    return replace(known, cov=known.cov + bias.T @ bias, influence=influence)


def standard_uncertainty(
    method: str, information: Information, problem: Problem
) -> tuple[Uncertainty, Jackknife | None]:
    """The covariance of all of theta, and the jackknife if it comes from one."""
    design, family, p = problem.design, problem.family, problem.design.X.shape[1]
    # The curvature of a loss that is no likelihood says nothing of its score's variance.
    has_model = has_likelihood(family) or design.terms or information.expected_variance is not None
    if has_model and (
        method == "model" or (method == "auto" and not (design.terms or takes_quantile(family)))
    ):
        return _model_based(information, problem), None
    if information.score_variance is None:
        found = jackknife(information, p, problem.threads)
        label = f"jackknife sandwich over {count(found.groups, 'group')}"
        return Uncertainty(found.cov, found.groups - 1, label, influence=found.influence), found
    cov = _sandwich(information.curvature, information.score_variance, p)
    if design.terms:
        return Uncertainty(
            cov, min(t.n_groups for t in design.terms) - 1, "sandwich for crossed groups"
        ), None
    df = max(len(design.y) - design.effective_columns, 1)
    if takes_quantile(family) and family is not plain_family(family) and information.pieces is not None:
        T = inverse_root(information.curvature, p)
        return Uncertainty(cov, df, "sandwich", influence=information.pieces().scores @ T @ T[:p].T), None
    if not linear_form(family):
        return Uncertainty(cov, df, "sandwich"), None
    # At every tau, the variance of the score is a multiple of one matrix.
    T = inverse_root(information.curvature[:p, :p], p)
    influence = clipped_power(information.score_variance[:p, :p], 0.5) @ T @ T.T
    label = "sandwich, with a kernel estimate of the density"
    return Uncertainty(cov, df, label, influence=influence, bridged=True), None


def _model_based(information: Information, problem: Problem) -> Uncertainty:
    design, p = problem.design, problem.design.X.shape[1]
    label = "model-based, so right only if the family is"
    curvature = information.curvature if information.expected is None else information.expected
    cov = _sandwich(curvature, information.expected_variance, p)
    family = likelihood_of(problem.family) if has_likelihood(problem.family) else problem.family
    if not design.terms and normal_form(family):  # the usual errors of least squares
        df = max(design.weights.sum() - design.effective_columns, 1)
        return Uncertainty(cov if problem.is_restricted else cov * design.weights.sum() / df, df, label)
    return Uncertainty(cov, np.inf, label)


def _sandwich(curvature: FloatArray, score_variance: FloatArray | None, p: int) -> FloatArray:
    T = inverse_root(curvature, p)
    return T @ T.T if score_variance is None else T @ (T.T @ score_variance @ T) @ T.T


def variance_component_slopes(
    information: Information, problem: Problem, units: Units
) -> dict[str, FloatArray]:
    """Each variance component's gradient, in the entries of theta that follow beta."""

    def at(theta: FloatArray) -> dict[str, float]:
        return variance_components(problem, units.restore(information.unpack(theta)))

    theta, step = information.theta, 1e-6
    ends = [(at(theta + h), at(theta - h)) for h in step * np.eye(theta.size)[len(units.X_map) :]]
    return {name: np.array([up[name] - down[name] for up, down in ends]) / (2 * step) for name in at(theta)}


def component_errors(
    cov: FloatArray, slopes: dict[str, FloatArray], information: Information, problem: Problem, units: Units
) -> dict[str, float]:
    """The delta method. It says nothing of a variance of zero or a correlation of one, which get NaN."""
    here, errors = variance_components(problem, units.restore(information.unpack(information.theta))), {}
    for name, slope in slopes.items():
        is_edge = (name.startswith("sd(") and here[name] == 0) or (
            name.startswith("cor(") and abs(here[name]) > 1 - 1e-14
        )
        variance = float(slope @ cov @ slope)
        errors[name] = variance**0.5 if variance > 0 and not is_edge else np.nan
    return errors
