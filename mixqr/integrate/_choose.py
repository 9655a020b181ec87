"""Which integrator serves a problem."""

from dataclasses import replace
from functools import partial

import numpy as np

from mixqr.integrate._own_spread import SpreadIntegrator
from mixqr.integrate.ep._information import is_sharp
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._pieces import score_pieces
from mixqr.integrate.exact._integrator import ExactIntegrator
from mixqr.integrate.mixture._expected_loss import ExpectedLoss, ExpectedLossIntegrator
from mixqr.integrate.mixture._integrator import WorkingIntegrator, best_kind
from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.integrate.quadrature._integrators import AdaptiveIntegrator
from mixqr.model._capabilities import Trait, stated
from mixqr.model._integrator import Information, Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import mixture_form
from mixqr.model._problem import Problem
from mixqr.model._traits import has_likelihood, linear_form, normal_form

_MOST_ADAPTIVE_EFFECTS = 2
_FEW_ROWS = 1000
_CLOSER_NODES = {2: 11, 3: 7}  # along each axis, by the number of effects
_CHEAP = 1_200_000  # nodes times rows


_Propagated = Trait("is_propagated", False, "integrator")


def best_integrator(problem: Problem, parameters: Parameters) -> Integrator:
    """The most accurate integrator that is quick for the problem at these parameters."""
    terms = problem.design.terms
    if isinstance(problem.family, ExpectedLoss):
        return ExpectedLossIntegrator(problem)
    if mixture_form(problem.family):
        return WorkingIntegrator(problem, parameters, best_kind(problem))
    if problem.design.has_own_spread:
        is_scalar = sum(len(term.names) for term in terms) == 1
        is_gaussian = problem.rows.normal and normal_form(problem.law)
        own = SpreadIntegrator(
            AdaptiveIntegrator if is_scalar and not is_gaussian else PropagationIntegrator,
            problem,
            parameters,
        )
        own.refine(own.coordinates.pack(parameters))
        return own
    if problem.is_profiled:
        return PropagationIntegrator(problem, parameters)
    if not terms or (problem.rows.linear and not any(Psi.any() for Psi in parameters.Psi)):
        return FixedIntegrator(problem)
    if not ExactIntegrator.obstacles(problem):
        return ExactIntegrator(problem)
    is_gaussian = problem.rows.normal and normal_form(problem.law)
    effects = sum(len(term.names) for term in terms)
    is_slow = effects > _MOST_ADAPTIVE_EFFECTS or len(problem.design.factors) > 1
    if is_gaussian or is_slow or AdaptiveIntegrator.obstacles(problem, 31):
        return PropagationIntegrator(problem, parameters)
    integrator = AdaptiveIntegrator(problem, parameters)
    integrator.refine(integrator.coordinates.pack(parameters))
    return integrator


def closer_integrator(problem: Problem, integrator: Integrator, parameters: Parameters) -> Integrator:
    """Quadrature in place of an approximation, where one evaluation of it is cheap.

    Fits are compared by their log-likelihoods, and expectation propagation's can be off by several units.
    """
    design, rows = problem.design, problem.rows
    effects = sum(len(term.names) for term in design.terms)
    is_plain = has_likelihood(problem.family) and not (design.has_own_spread or design.absorbed)
    if integrator.approximation is None or not (is_plain and rows.is_smooth and normal_form(problem.law)):
        return integrator
    nodes = _CLOSER_NODES.get(effects)
    if (
        nodes is None
        or nodes**effects * len(design.y) > _CHEAP
        or AdaptiveIntegrator.obstacles(problem, nodes)
    ):
        return integrator
    closer = AdaptiveIntegrator(problem, parameters, nodes)
    return closer if np.isfinite(closer.loglik(parameters)) and closer.is_settled else integrator


def quick_integrator(problem: Problem, parameters: Parameters) -> Integrator:
    """The default engine's, where a rule for several effects would take longer than Monte Carlo EM itself."""
    design = problem.design
    is_slow = len(design.y) > _FEW_ROWS and sum(len(term.names) for term in design.terms) > 1
    if is_slow and problem.rows.linear and any(Psi.any() for Psi in parameters.Psi):
        return PropagationIntegrator(problem, parameters)
    return best_integrator(problem, parameters)


def steady_information(problem: Problem, integrator: Integrator, parameters: Parameters) -> Information:
    """Whichever integrator gives the information, the pieces of a model with effects are expectation propagation's."""
    found = _steady(problem, integrator, parameters)
    return (
        replace(found, pieces=partial(score_pieces, problem, parameters, integrator))
        if problem.design.terms
        else found
    )


def _steady(problem: Problem, integrator: Integrator, parameters: Parameters) -> Information:
    """The integrator's information; or expectation propagation's, where a kink would make that erratic."""
    design = problem.design
    is_propagated = stated(integrator, _Propagated)
    if (
        design.terms
        and not (is_propagated or design.has_own_spread)
        and _is_kinked(problem, integrator, parameters)
    ):
        smoother = PropagationIntegrator(problem, parameters)
        smoother.loglik(parameters)
        if smoother.is_settled:
            return smoother.information(parameters)
    return integrator.information(parameters)


def _is_kinked(problem: Problem, integrator: Integrator, parameters: Parameters) -> bool:
    """Whether exact rows of a censored check loss, or effects at the cusp of their law, sit on kinks."""
    if problem.design.bounds is not None and linear_form(problem.family):
        return True
    if (form := linear_form(problem.law)) is None:
        return False
    return any(
        is_sharp(means, effects.cov[:, at, at], form.tau)
        for effects in integrator.effects(parameters)
        for at, means in enumerate(effects.mean.T)
    )
