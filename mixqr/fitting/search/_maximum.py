"""The maximum of a marginal likelihood or of the restricted one (REML), for any integrator that gives derivatives."""

from dataclasses import replace
from typing import Protocol

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting._jobs import silent
from mixqr.fitting.search._proximal import climb
from mixqr.integrate._restricted import RestrictedIntegrator, RestrictedRows
from mixqr.integrate.mode._fits import fit_without_effects
from mixqr.model._capabilities import Restricted, stated
from mixqr.model._components import Family
from mixqr.model._coordinates import Coordinates
from mixqr.model._engine import Progress
from mixqr.model._integrator import Integrator
from mixqr.model._note import Note
from mixqr.model._parameter import bounded
from mixqr.model._parameters import SMALLEST_SCALE, Parameters
from mixqr.model._predictors import mixture_form
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import has_bounded_loss, normal_form, scale_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation, Maximum
from mixqr.numerics._quantile_lp import check_loss, loss_bound, solve_quantile_lp
from mixqr.numerics._tolerances import TOLERANCES

_PATIENCE = 40  # steps
_OWN_SCALES = 0.1  # in log-likelihood, for each row


class Climbable(Integrator, Protocol):
    """An integrator that gives the derivatives of its log-likelihood, in the theta of its `coordinates`."""

    problem: Problem
    resolution: float
    """The least gain that is worth a step."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def is_settled(self) -> bool: ...

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation: ...

    def refine(self, theta: FloatArray) -> None: ...

    def soften_kinks(self) -> None: ...


def maximize_likelihood(
    integrator: Climbable, start: Parameters, *, max_iter: int, tol: float, progress: Progress
) -> Estimate:
    """Newton's method from `start`, until a step would gain less than `tol`. It reaches variances of zero.

    With a check loss, no variance at all is always a local maximum, so the linear program is a rival.
    """
    problem, where = integrator.problem, integrator.coordinates
    if problem.is_profiled:  # its scores are exact, and a step more doubles the digits
        tol = min(tol, 1e-13)
    found = _climb(integrator, _inside(where, start), max_iter, tol, progress)
    estimate = Estimate(
        _centred(integrator, where.unpack(_on_boundary(integrator, found))),
        found.converged and integrator.is_settled,
        found.iterations,
        integrator=integrator,
    )
    value = penalized_loglik(problem, estimate.parameters.beta, found.evaluation.value, estimate.parameters)
    if not _has_rival(problem) or (found.converged and is_far_above_zero(problem, found)):
        return estimate
    progress("solving the linear program at variance zero")
    edge, edge_value = fit_at_zero(problem, estimate.parameters)
    if (has_vanished := _has_vanished(problem, estimate.parameters)) or edge_value >= value:
        cut_short = found.iterations >= max_iter and not found.converged
        is_beaten = not cut_short and (has_vanished or integrator.is_settled)  # or the value means nothing
        return replace(edge, converged=edge.converged and is_beaten, iterations=found.iterations)
    return estimate


def _centred(integrator: Climbable, parameters: Parameters) -> Parameters:
    """With the absorbed effects' means moved into beta, a way along which the likelihood is too flat to climb."""
    design, units = integrator.problem.design, integrator.problem.units
    if not design.absorbed:
        return parameters
    means = np.zeros(len(design.columns))
    for term, effects, A in zip(design.terms, integrator.effects(parameters), units.Z_maps, strict=True):
        if term.is_flat:
            means += np.equal.outer(design.columns, term.names) @ A @ effects.mean.mean(axis=0)
    return replace(parameters, beta=parameters.beta + np.linalg.solve(units.X_map, means))


def _has_rival(problem: Problem) -> bool:
    """Groups that differ in their spread have something to integrate even at a variance of zero."""
    return problem.rows.linear is not None and not problem.design.has_own_spread


def penalized_loglik(problem: Problem, beta: FloatArray, loglik: float, reference: Parameters) -> float:
    """The log-likelihood less any penalty over the dispersion at `reference`, which rival fits must share."""
    penalty = 0.0 if problem.shrinkage is None else problem.shrinkage.value(beta)
    return loglik - penalty / problem.rows.dispersion(reference.family)


def fit_at_zero(problem: Problem, reference: Parameters) -> tuple[Estimate, float]:
    """The estimate with no variance, and its `penalized_loglik`."""
    edge = fit_without_effects(problem, reference)
    assert edge.integrator is not None
    loglik = edge.integrator.loglik(edge.parameters) - problem.scale_penalty(edge.parameters)
    return replace(edge, loss=None), penalized_loglik(problem, edge.parameters.beta, loglik, reference)


def is_far_above_zero(problem: Problem, found: Maximum) -> bool:
    """Whether a check loss's maximum clearly beats variance zero, going by a bound on the linear program's loss.

    Under a penalty, the loss at the fit's own beta stands in for the program's.
    """
    if problem.rows.V is not None:
        return _is_far_above_scaled_zero(problem, found)
    design, form = problem.design, problem.rows.linear
    assert form is not None
    step = max(1, len(design.y) // 20_000)  # more rows than these only sharpen the bound, by under 0.03
    X, weights, total = design.X[::step], design.total_weights[::step], design.total_weights.sum()
    residuals = design.y[::step] - design.offset[::step] - X @ found.theta[: X.shape[1]]

    def beats(loss: float, allowance: float) -> bool:
        sigma = max(form.kink * loss / weights.sum(), SMALLEST_SCALE)
        return bool(
            found.evaluation.value
            > total * (form.constant - np.log(sigma) - 1 + allowance + 0.03 * (step > 1))
        )

    if problem.shrinkage is not None:
        residuals -= design.is_constant.any() * np.quantile(residuals, form.tau)
        return beats(float(weights @ check_loss(residuals, form.tau)), 0.02)
    if beats(loss_bound(X, residuals, weights, form.tau), 0.0):
        return True
    some = np.linspace(0, len(X) - 1, min(len(X), 500 + 20 * X.shape[1])).astype(int)
    shift = solve_quantile_lp(X[some], residuals[some], weights[some], form.tau, tol=1e-2).beta
    return beats(
        float(weights @ check_loss(residuals - X @ shift, form.tau)), 0.01 + 2 * (1 + shift.size) / some.size
    )


def _is_far_above_scaled_zero(problem: Problem, found: Maximum) -> bool:
    """The rival keeps the rows' relative scales, and gets an allowance for what its own might gain."""
    design, p = problem.design, problem.design.X.shape[1]
    params = bounded(problem.rows.parameters, found.theta[p : p + len(problem.rows.parameters)])
    held, weights = problem.at_held_scales(params), design.total_weights
    ratios = held.design.weights / design.weights
    mean = float(np.average(ratios, weights=weights))
    held = replace(held, design=replace(held.design, weights=held.design.weights / mean))
    value = found.evaluation.value - float(weights @ (np.log(ratios / mean) + _OWN_SCALES))
    return is_far_above_zero(held, replace(found, evaluation=replace(found.evaluation, value=value)))


def _inside(where: Coordinates, start: Parameters) -> FloatArray:
    """The start as theta, moved off the boundary, where the score vanishes whether or not it is a maximum."""
    theta = where.pack(start)
    for entries, structure in zip(where.terms, where.structures, strict=True):
        theta[entries] = np.where(structure.is_size, np.maximum(theta[entries], 0.1), theta[entries])
        if not structure.is_linear:  # so too at a correlation's ends
            theta[entries.stop - 1] *= 0.95
    return theta


def _climb(
    integrator: Climbable, theta: FloatArray, max_iter: int, tol: float, progress: Progress
) -> Maximum:
    problem, where = integrator.problem, integrator.coordinates
    units, lower = np.ones(theta.size), where.lower_bounds()
    if problem.shrinkage is None:  # a proximal step has no trust region to shape
        units[where.beta] = max([1.0, *(np.abs(basis).max(initial=0) for basis in where.bases)])
    for entries, structure in zip(where.terms, where.structures, strict=True):
        if not structure.correlated and normal_form(problem.law) is None:
            lower[entries] = 0.05  # a negative L would mirror a skewed law
    steps, fully = 0, False

    def evaluate(scaled: FloatArray) -> Evaluation:
        nonlocal steps
        progress("maximising the likelihood", steps := steps + 1)
        return integrator.evaluate(scaled * units, fully).scaled(units)

    def stop(scaled: FloatArray) -> bool:
        return _has_rival(problem) and _has_vanished(problem, where.unpack(scaled * units))

    def search(before: Maximum | None, most: int, tol: float, rough: float) -> Maximum:
        start, done = (theta / units, 0) if before is None else (before.theta, before.iterations)
        most, tol = min(most, max_iter - done), max(tol, integrator.resolution)
        found = climb(problem, evaluate, start, max_iter=most, tol=tol, lower=lower, stop=stop, rough=rough)
        return replace(found, iterations=done + found.iterations)

    found, fully = search(None, _PATIENCE, max(tol, TOLERANCES.first_search), 1.0), True
    # Only now may a variance vanish, or a long step cut short at the bound would end on that local maximum.
    lower[where.effects] = np.minimum(lower[where.effects], TOLERANCES.singular / 2)
    if found.converged:
        integrator.refine(found.theta * units)
        found = search(found, _PATIENCE, tol, 1.0)
    if (
        not (found.converged and integrator.is_settled)
        and found.iterations < max_iter
        and not stop(found.theta)
    ):
        integrator.soften_kinks()
        integrator.refine(found.theta * units)
        is_rough = has_bounded_loss(problem.family) or mixture_form(problem.family)
        found = search(found, max_iter, max(tol, TOLERANCES.stalled), 1.0 if is_rough else 1e-3)
    return replace(found, theta=found.theta * units)


def _has_vanished(problem: Problem, parameters: Parameters) -> bool:
    """Whether every effect is negligible beside the error with which a group's rows locate it."""
    design = problem.design
    rows = design.weights.sum() / min(term.n_groups for term in design.terms)
    return bool(
        sum(map(np.trace, parameters.Psi)) * rows < (0.03 * scale_of(problem.family, parameters.family)) ** 2
    )


def _on_boundary(integrator: Climbable, found: Maximum) -> FloatArray:
    """The maximum, with zero for each entry of L that the search was still closing in on."""
    theta, where = found.theta.copy(), integrator.coordinates
    edges = where.nearest_edges(theta)
    gaps = np.abs(theta - edges)
    costs = np.abs(np.diag(found.evaluation.curvature)) * gaps**2 / 2
    idle = (gaps < TOLERANCES.singular) | ((gaps < 0.05) & (costs < 1e-5))
    for entries, structure in zip(where.terms, where.structures, strict=True):
        # Only whole columns of L go: a small entry elsewhere is just a small covariance.
        L = np.tensordot(~idle[entries], structure.basis != 0, 1)
        is_apart = structure.shares_variance or not structure.is_linear
        gone = [is_apart or not L[:, basis.any(axis=0)].any() for basis in structure.basis]
        theta[entries] = np.where(idle[entries] & np.array(gone, bool), edges[entries], theta[entries])
    return theta


_MOST_STEPS = 300


def with_restriction(problem: Problem, family: Family) -> Problem:
    """The problem as the caller's `family` asks for it. Raise `IncompatibleError` if it has no REML."""
    if not stated(family, Restricted):
        return problem
    design = problem.design
    reasons = {
        "normal errors": not normal_form(family),
        "a normal law of the effects": design.terms and not normal_form(problem.law),
        "a response that is not censored or rounded": design.bounds is not None,
        "no random-effects term in the scale's formula": design.scale is not None
        and design.scale.group is not None,
        "no penalty that sets coefficients to zero, since each choice of columns has its own": _is_sparse(
            problem
        ),
    }
    if lacking := [reason for reason, applies in reasons.items() if applies]:
        raise IncompatibleError(f"REML needs {' and '.join(lacking)}; leave out reml=True")
    return replace(problem, is_restricted=True)


def _is_sparse(problem: Problem) -> bool:
    if problem.penalty is None:
        return False
    small = np.full(len(problem.design.columns), 1e-12)
    return not np.all(problem.penalty.bind(problem.design).proximal(small, 1.0, 1.0))


def restricted_maximum(problem: Problem, estimate: Estimate) -> Estimate:
    """Newton's method from an engine's estimate. A posterior has beta integrated out already."""
    if not problem.is_restricted or estimate.draws is not None:
        return estimate
    start, notes = estimate.parameters, estimate.notes
    if problem.design.terms:
        found = maximize_likelihood(
            RestrictedIntegrator(problem, start),
            start,
            max_iter=_MOST_STEPS,
            tol=TOLERANCES.restricted,
            progress=silent,
        )
    else:
        rows, lower = RestrictedRows(problem, start), np.full(start.beta.size, -np.inf)
        lower = np.append(lower, problem.rows.floors)
        for _ in range(1 if problem.shrinkage is None else 3):
            rows.restriction.hold_prior(start)
            end = climb(
                problem,
                rows.evaluate,
                rows.pack(start),
                max_iter=_MOST_STEPS,
                tol=TOLERANCES.without_effects,
                lower=lower,
            )
            start = replace(rows.unpack(end.theta), law=start.law)
        found = Estimate(start, end.converged, integrator=rows)
    if estimate.trace is not None:
        notes += (Note("Newton's method took the engine's estimate on to the restricted maximum."),)
    return replace(found, iterations=estimate.iterations, notes=notes)
