"""Robust families under `ep`, where a group's posterior has several peaks."""

import numpy as np
import pytest
from scipy import optimize, special

import mixqr
import simulate
from mixqr.integrate._parts import split
from mixqr.integrate.ep._bounded import BoundedPropagation


def test_pairs_of_rows_under_wide_effects_converge_near_the_likelihoods_fit():
    data = simulate.nested(12, 3, 2, errors="normal", sigma=0.15)
    plain = mixqr.fit("y ~ x1 + (1|school/room)", data, family="gaussian")
    robust = mixqr.fit("y ~ x1 + (1|school/room)", data, family="gaussian_mdpde(0.3)", engine="ep")
    assert robust.converged and (abs(robust.coef - plain.coef) < plain.se).all()
    np.testing.assert_allclose(robust.se, plain.se, rtol=0.3)
    np.testing.assert_allclose(
        robust.variance_components.estimate, plain.variance_components.estimate, rtol=0.2
    )


def test_the_bound_is_the_best_of_any_normal_posterior_and_the_scores_are_its_slopes():
    result = mixqr.fit(
        "y ~ x1 + (1|id)", simulate.counts(6, 3, outliers=0.2), family="poisson_mdpde(0.5)", se=None
    )
    problem, at = result._record.source.problem, result._record.parameters
    at = type(at)(at.beta, at.family, (np.array([[0.3]]),))
    (part,) = split(problem, at)
    method, theta = BoundedPropagation(part), part.coordinates.pack(at)
    method.soften()
    values, scores = method.settle(theta, True)

    x, weights = special.roots_hermitenorm(80)
    for group, value in enumerate(values):
        rows = problem.design.terms[0].codes == group

        def loss(moments, rows=rows):
            mean, sd = moments[0], np.exp(moments[1])
            eta = problem.design.X[rows] @ at.beta + 0.3**0.5 * (mean + sd * x[:, None])
            expected = weights @ problem.family.log_density(problem.design.y[rows], eta, at.family).sum(
                axis=1
            )
            return (mean**2 + sd**2 - 1) / 2 - np.log(sd) - expected / weights.sum()

        assert value == pytest.approx(-optimize.minimize(loss, [0, -0.5]).fun, abs=1e-4)
    slopes = [method.settle(theta + h, True)[0] - method.settle(theta - h, True)[0] for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(scores, np.transpose(slopes) / 2e-4, atol=1e-4)
