"""Fits at the mode: of the likelihood with no effects, or of beta and the effects together."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.integrate._choose import best_integrator, steady_information
from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.integrate.mode._joint import joint_mode
from mixqr.model._integrator import Effects, Information, Integrator
from mixqr.model._parameters import SMALLEST_SCALE, Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import linear_form, normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._quantile_lp import check_loss, solve_quantile_lp
from mixqr.numerics._tolerances import TOLERANCES


def fit_without_effects(
    problem: Problem, start: Parameters, *, max_iter: int = 200, tol: float = TOLERANCES.without_effects
) -> Estimate:
    """The maximum of the likelihood, less any penalty, with every variance at zero."""
    design, form = problem.design, problem.rows.linear
    start = replace(start, Psi=tuple(np.zeros_like(Psi) for Psi in start.Psi))
    if problem.shrinkage is not None:
        return fit_jointly(problem, start, max_iter=max_iter, tol=tol, refit_family=True)
    if form is not None and problem.rows.is_plain:
        weights = design.total_weights
        solution = solve_quantile_lp(
            design.X, design.y - design.offset, weights, form.tau, max_iter=max_iter, tol=tol
        )
        loss = form.kink * solution.loss
        best = replace(
            start, beta=solution.beta, family=np.array([max(loss / weights.sum(), SMALLEST_SCALE)])
        )
        return Estimate(
            best, solution.converged, solution.iterations, loss=loss, integrator=FixedIntegrator(problem)
        )
    if form is not None:
        return _in_turns(problem, start, max_iter, tol)
    smooth = FixedIntegrator(problem)
    found = smooth.climb(start, max_iter, tol)
    best = replace(smooth.unpack(found.theta), law=start.law)
    row_loss = _row_loss(problem, design.X @ best.beta + design.offset)
    return Estimate(best, found.converged, found.iterations, loss=row_loss, integrator=smooth)


def _in_turns(problem: Problem, start: Parameters, max_iter: int, tol: float) -> Estimate:
    """The linear program at the rows' scales, and the scales at its residuals, until the plane stands still."""
    design, integrator, value = problem.design, FixedIntegrator(problem), -np.inf
    for turn in range(1, max_iter + 1):
        plane = fit_without_effects(problem.at_held_scales(start.family), start, max_iter=max_iter, tol=tol)
        beta = plane.parameters.beta
        start = replace(
            start, beta=beta, family=_best_family(problem, start, design.X @ beta + design.offset)
        )
        before, value = value, integrator.loglik(start) - problem.scale_penalty(start)
        if value - before < 1e-9 * design.total_weights.sum():
            return Estimate(start, plane.converged, turn, integrator=integrator)
    return Estimate(start, False, max_iter, integrator=integrator)


def fit_jointly(
    problem: Problem, start: Parameters, *, max_iter: int, tol: float, refit_family: bool
) -> Estimate:
    """The joint mode at the covariances of `start`. Its `loss` holds the effects' part too.

    With `refit_family`, the family's parameters take their best values at the mode. The covariances then follow
    the dispersion, so that the effects keep their weight in the loss.
    """
    rows, power = problem.rows, 2 if linear_form(problem.law) else 1
    for _ in range(100):
        held = problem.at_held_scales(start.family)
        own = replace(start, family=start.family[: len(held.rows.parameters)])
        mode = joint_mode(held, own, max_iter=max_iter, tol=tol)
        dispersion, before = rows.dispersion(start.family), start.family
        params = _best_family(problem, start, mode.eta) if refit_family and before.size else before
        growth = (rows.dispersion(params) / dispersion) ** power
        start = replace(start, beta=mode.beta, family=params, Psi=tuple(Psi * growth for Psi in start.Psi))
        if is_steady := bool(rows.is_plain and rows.form) or np.allclose(params, before, rtol=1e-6, atol=0):
            break
    loss, integrator = _row_loss(problem, mode.eta), best_integrator(problem, start)
    estimate = Estimate(
        start, mode.converged and is_steady, mode.iterations, loss=loss, integrator=integrator
    )
    if not problem.design.terms:
        return estimate
    if loss is None:
        densities = rows.log_density(mode.eta, params)
        loss = -dispersion * float(problem.design.total_weights @ densities)
    return replace(
        estimate,
        loss=float(loss + dispersion * mode.law_loss),
        integrator=_AtModes(problem, integrator, mode.effects),
    )


def joint_predictor(problem: Problem, parameters: Parameters, *, max_iter: int, tol: float) -> FloatArray:
    """Each row's eta at the joint mode, for these covariances and parameters of the family."""
    return joint_mode(problem, parameters, max_iter=max_iter, tol=tol).eta


def _row_loss(problem: Problem, eta: FloatArray) -> float | None:
    """The summed check loss, or half the residual sum of squares; None for any other family."""
    design = problem.design
    if not problem.rows.is_plain:
        return None
    if form := linear_form(problem.family):
        return float(design.total_weights @ check_loss(design.y - eta, form.tau) * form.kink)
    if form := normal_form(problem.family):
        return float(design.total_weights @ (design.y - eta) ** 2 * form.precision / 2)
    return None


def _best_family(problem: Problem, start: Parameters, eta: FloatArray) -> FloatArray:
    design = problem.design
    if (loss := _row_loss(problem, eta)) is not None:
        mean = loss / design.total_weights.sum()
        return np.array([max(mean if linear_form(problem.family) else np.sqrt(2 * mean), SMALLEST_SCALE)])
    smooth = FixedIntegrator(replace(problem, design=replace(design, X=design.X[:, :0], offset=eta)))
    return smooth.unpack(
        smooth.climb(replace(start, beta=np.zeros(0)), 100, TOLERANCES.without_effects).theta
    ).family


@dataclass(frozen=True, eq=False)
class _AtModes:
    """An integrator whose predicted effects are the modes."""

    _problem: Problem
    _inner: Integrator
    _modes: tuple[FloatArray, ...]

    @property
    def approximation(self) -> str | None:
        return self._inner.approximation

    def loglik(self, parameters: Parameters) -> float:
        return self._inner.loglik(parameters)

    def score(self, parameters: Parameters) -> FloatArray:
        return self._inner.score(parameters)

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        pairs = zip(self._inner.effects(parameters), self._modes, strict=True)
        return tuple(replace(effects, mean=modes) for effects, modes in pairs)

    def information(self, parameters: Parameters) -> Information:
        return steady_information(self._problem, self._inner, parameters)
