"""Fits without random-effects terms."""

import numpy as np
import pytest

import mixqr
import oracles
import simulate


def matrix(data):
    return np.column_stack([np.ones(len(data)), data.x1, data.x2, data.x3])


@pytest.mark.parametrize("tau", [0.01, 0.25, 0.5, 0.99])
@pytest.mark.parametrize("ties", [False, True])
def test_the_objective_is_the_linear_programs(tau, ties):
    data = simulate.intercept(groups=60, errors="t3", seed=4)
    data, weights = data.round() if ties else data, np.random.default_rng(0).uniform(0.1, 5, 600)
    result = mixqr.fit("y ~ x1 + x2 + x3", data, tau=tau, weights=weights, weight_type="frequency")
    least = oracles.least_check_loss(matrix(data), data.y, tau, weights)
    assert result.engine == "mode"
    assert result.objective == pytest.approx(least, rel=1e-8)
    assert weights @ oracles.rho(result.residuals, tau) == pytest.approx(least, rel=1e-8)


def test_many_rows_meet_the_linear_programs_optimality_condition():
    data = simulate.intercept(groups=6000, errors="t3").assign(x3=lambda d: d.x4)  # so that it is unique
    residuals, X = mixqr.fit("y ~ x1 + x2 + x3", data, tau=0.2).residuals.to_numpy(), matrix(data)
    basis = np.argsort(np.abs(residuals))[:4]
    signs = 0.2 - (residuals < 0)
    signs[basis] = 0
    multipliers = np.linalg.solve(X[basis].T, -X.T @ signs)
    assert np.abs(residuals[basis]).max() < 1e-7
    assert np.all((multipliers > -0.8 - 1e-6) & (multipliers < 0.2 + 1e-6))


def test_the_standard_error_of_a_normal_median_is_the_textbook_one():
    y = np.random.default_rng(5).normal(size=20_000)
    assert mixqr.fit("y ~ 1", {"y": y}).se.iloc[0] == pytest.approx(np.sqrt(np.pi / 2 / y.size), rel=0.06)
