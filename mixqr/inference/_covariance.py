"""The covariance of the estimates, by the method that `se` names."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from mixqr.inference._leverages import reduced_freedom
from mixqr.inference._one_step import inverse_root
from mixqr.inference._sandwich import Bread, Sandwich, sandwich, with_smoothing_bias
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.model._contributions import counted_ways
from mixqr.model._freedom import Freedom
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.model._traits import (
    has_likelihood,
    has_two_levels,
    likelihood_of,
    normal_form,
    takes_quantile,
)
from mixqr.model._units import Units
from mixqr.model._variance_components import variance_components
from mixqr.numerics._arrays import FloatArray

_NO_LEVERAGE = 5e-3
_VANISHED = 1e-4  # a sandwich variance over the model's
_STEP = 1e-4  # standard errors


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
    known, notes, cov, _ = covariance(method, information, problem, beta_map, groups)
    if information.scale_smoothing is not None:
        root = inverse_root(information.curvature, p)
        bias = np.pad(root[p:] @ root.T, ((p, 0), (0, 0)))
        cov = cov + (bias * information.scale_smoothing) @ bias.T
    slopes = variance_component_slopes(information, problem, units)
    J = np.reshape(list(slopes.values()), (len(slopes), len(cov) - p))
    J = np.hstack([problem.component_slopes_in_beta(list(slopes)), J])
    errors = component_errors(cov, dict(zip(slopes, J, strict=True)), information, problem, units)
    J = np.nan_to_num(J)
    joint = np.vstack([beta_map @ cov[:p], J @ cov]) @ J.T
    return replace(known, component_errors=errors, component_cov=joint), notes


def covariance(
    method: str,
    information: Information,
    problem: Problem,
    beta_map: FloatArray,
    groups: Mapping[str, Any] | None = None,
) -> Sandwich:
    # The curvature of a loss that is no likelihood says nothing of its score's variance.
    has_model = (
        has_likelihood(problem.family) or problem.design.terms or information.expected_variance is not None
    )
    if has_model and trusts_family(method, problem):
        return _model_based(information, problem, beta_map)
    if _has_no_leverage(information, problem):
        df = len(problem.design.y) - problem.design.effective_columns
        cov = _around(information.score_variance, inverse_root(information.curvature, len(beta_map)))
        found = _stated(cov, df, "sandwich", information, beta_map)
    elif method == "sandwich" and not counted_ways(problem.design) and not information.is_bridged:
        found = _whites(information, problem, beta_map)
    else:
        found = sandwich(information, problem.design, beta_map, problem.threads, groups)
    return found if takes_quantile(problem.family) else _with_flat_directions(found, information, beta_map)


def trusts_family(method: str | None, problem: Problem) -> bool:
    """The default does so only for independent rows that each are a yes or a no: their mean settles their variance."""
    design, family = problem.design, problem.family
    if design.clusterings or method != "auto":
        return method == "model" and not design.clusterings
    is_plain = not (design.terms or design.clusters or design.is_sampled or takes_quantile(family))
    return is_plain and has_two_levels(family) and design.y.ndim == 1


def _with_flat_directions(found: Sandwich, information: Information, beta_map: FloatArray) -> Sandwich:
    """With the model's variance where the scores vanish, as they do when separation sends a coefficient far out.

    The sandwich would give that coefficient a short interval around wherever the search happened to stop.
    """
    p = len(beta_map)
    root = inverse_root(information.curvature[:p, :p], p)
    whiten = root / np.sum(root**2, axis=0)
    flat = beta_map @ root[:, np.sum(found.cov[:p, :p] @ whiten * whiten, axis=0) < _VANISHED]
    known = replace(found.uncertainty, cov=found.uncertainty.cov + flat @ flat.T)
    return found._replace(uncertainty=known) if flat.size else found


def _has_no_leverage(information: Information, problem: Problem) -> bool:
    """Whether the rows are independent, and so many that a correction for their leverage is idle.

    A quantile's influences are still needed, for its covariance with other quantiles.
    """
    design = problem.design
    if information.score_variance is None or takes_quantile(problem.family) or counted_ways(design):
        return False
    sizes = np.einsum("ip,ip->i", design.X, design.X) * design.weights  # X is orthonormal
    return bool(sizes.max() < _NO_LEVERAGE * len(sizes) and (design.is_sampled or design.weights.max() <= 1))


def _whites(information: Information, problem: Problem, beta_map: FloatArray) -> Sandwich:
    """The sandwich of independent rows without a correction for their leverage (HC0), as other programs give it."""
    T = inverse_root(information.curvature, len(beta_map))
    return sandwich(information, problem.design, beta_map, problem.threads, None, Bread(T @ T.T, True))


def _model_based(information: Information, problem: Problem, beta_map: FloatArray) -> Sandwich:
    design, p, df = problem.design, len(beta_map), np.inf
    T = inverse_root(information.curvature if information.expected is None else information.expected, p)
    cov = _around(information.expected_variance, T)
    family = likelihood_of(problem.family) if has_likelihood(problem.family) else problem.family
    if (
        not design.terms and problem.rows.is_plain and normal_form(family)
    ):  # the usual errors of least squares
        df = max(design.weights.sum() - design.effective_columns, 1)
        cov = cov if problem.is_restricted else cov * design.weights.sum() / df
    found = _stated(cov, df, "model-based, so right only if the family is", information, beta_map)
    if design.terms and problem.rows.normal and normal_form(problem.law) and not design.has_own_spread:
        freedom = _gaussian_freedom(information, problem, T, beta_map)
        return found._replace(uncertainty=replace(found.uncertainty, freedom=freedom))
    return found


def _around(variance: FloatArray | None, T: FloatArray) -> FloatArray:
    """`H^-1 variance H^-1`, where `T T' = H^-1`. Without a variance, H is its own."""
    return T @ T.T if variance is None else T @ (T.T @ variance @ T) @ T.T


def _stated(
    cov: FloatArray, df: float, method: str, information: Information, beta_map: FloatArray
) -> Sandwich:
    """A covariance of theta that comes without influences."""
    p = len(beta_map)
    mapped = beta_map @ cov[:p, :p] @ beta_map.T
    known = Uncertainty((mapped + mapped.T) / 2, df, method)
    known = with_smoothing_bias(known, information.smoothing, information.curvature[:p, :p], beta_map)
    return Sandwich(known, [], cov, cov[:0])


def _gaussian_freedom(
    information: Information, problem: Problem, T: FloatArray, beta_map: FloatArray
) -> Freedom | None:
    """Satterthwaite's: how far `(X' V^-1 X)^-1` moves with a standard error of the variances, in each direction."""
    p, parameters = len(beta_map), information.unpack(information.theta)
    if not p or not (directions := inverse_root(information.curvature, p)[:, p:].T).size:
        return None
    integrator, root = PropagationIntegrator(problem, parameters), T[:p, :p]

    def whitened(theta: FloatArray) -> FloatArray:
        methods = integrator.settled_propagations(information.unpack(theta))
        return root.T @ np.sum([method.beta_curvature(False) for method in methods], axis=0) @ root

    here, loadings = whitened(information.theta), beta_map @ root
    parts = np.array([whitened(information.theta + _STEP * each) - here for each in directions])
    parts /= _STEP * np.sqrt(2)
    squares = sum(np.sum(loadings @ part * loadings, axis=1) ** 2 for part in parts)
    total = loadings @ loadings.T
    return reduced_freedom(np.diag(total) ** 2 / np.maximum(squares, 1e-300), total, parts, loadings)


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
