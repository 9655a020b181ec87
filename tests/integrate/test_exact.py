"""The exact integral against adaptive integration and finite differences."""

import numpy as np
import pytest

import oracles
from mixqr.effects import ExactIntegrator
from mixqr.model import Design, Parameters, Problem, RandomTerm
from mixqr_plugins.families.ald import ALD
from mixqr_plugins.laws.ald import ALDLaw
from mixqr_plugins.laws.laplace import LaplaceLaw
from mixqr_plugins.laws.normal import NormalLaw

LAWS = {"normal": lambda tau: NormalLaw(), "laplace": lambda tau: LaplaceLaw(), "ald": ALDLaw}


def small_problem(rng, tau, law, z=None, weights=None, group_weights=None):
    codes = rng.permutation(np.repeat(np.arange(4), [1, 3, 6, 10]))
    X = np.column_stack([np.ones(20), rng.normal(size=20)])
    y = np.round(rng.normal(size=4)[codes] + rng.standard_t(3, size=20), 1)
    term = RandomTerm("g", ("z",), (np.ones(20) if z is None else z)[:, None], codes, 4)
    weights = np.ones(20) if weights is None else weights
    design = Design(y, X, rng.normal(size=20), weights, ("a", "b"), ("a", "b"), (term,), group_weights)
    return Problem(design, ALD(tau), LAWS[law](tau))


def compare(problem, rng, tau, law):
    design, (term,) = problem.design, problem.design.terms
    beta, sigma, sd = rng.normal(size=2), np.exp(rng.uniform(-3, 1.5)), np.exp(rng.uniform(-3, 2.5))
    logliks, means = oracles.split_integrals(
        design.y - design.offset - design.X @ beta,
        term.codes,
        oracles.ald(sigma, tau),
        oracles.law_density(law, sd, tau),
        sd,
        term.Z[:, 0],
        design.weights,
    )
    expected = logliks.sum() if design.group_weights is None else logliks @ design.group_weights
    integrator, parameters = (
        ExactIntegrator(problem),
        Parameters(beta, np.array([sigma]), (np.array([[sd**2]]),)),
    )
    assert integrator.loglik(parameters) == pytest.approx(expected, abs=1e-6, rel=0)
    assert integrator.effects(parameters)[0].mean[:, 0] == pytest.approx(means, abs=1e-6)


@pytest.mark.parametrize("tau", [0.01, 0.1, 0.5, 0.8, 0.99])
@pytest.mark.parametrize("law", LAWS)
def test_loglik_and_effects_equal_adaptive_integration_at_random_parameters(law, tau):
    rng = np.random.default_rng(round(100 * tau))
    for _ in range(3):
        compare(small_problem(rng, tau, law), rng, tau, law)


@pytest.mark.parametrize("law", LAWS)
def test_a_slope_of_either_sign_or_zero_and_both_kinds_of_weight_are_integrated_exactly(law):
    rng = np.random.default_rng(1)
    z = rng.normal(size=20) * (rng.random(20) > 0.2)
    problem = small_problem(rng, 0.3, law, z, rng.uniform(0.2, 3, 20), rng.uniform(0.5, 2, 4))
    compare(problem, rng, 0.3, law)


@pytest.mark.parametrize("law", LAWS)
def test_score_and_curvature_are_the_derivatives_of_the_loglik(law):
    rng = np.random.default_rng(2)
    problem = small_problem(
        rng, 0.2, law, rng.normal(size=20), rng.uniform(0.2, 3, 20), rng.uniform(0.5, 2, 4)
    )
    integrator, theta = ExactIntegrator(problem), rng.normal(size=4) / 2
    found = integrator.evaluate(theta)
    assert found.score == pytest.approx(
        oracles.gradient(lambda t: integrator.evaluate(t).value, theta), abs=1e-6
    )
    hessian = oracles.gradient(lambda t: integrator.evaluate(t).score, theta)
    assert found.curvature == pytest.approx(-hessian, abs=1e-5)
