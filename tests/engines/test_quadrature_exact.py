"""Fits with one scalar effect and ALD errors."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixqr
import oracles
import simulate

ORTHODONT, SLEEP = "distance ~ age + Sex + (1|Subject)", "Reaction ~ Days + (1|Subject)"

# Maxima found by a separate program and confirmed on a dense grid: coefficients, scale, sd, log-likelihood.
MAXIMA = [
    ("Orthodont", ORTHODONT, 0.25, [15.4553, 0.5968, 2.0157], 0.3682, 1.8558, -215.0584),
    ("Orthodont", ORTHODONT, 0.5, [16.1832, 0.5892, 2.2645], 0.4660, 1.8259, -209.2187),
    ("Orthodont", ORTHODONT, 0.75, [16.4456, 0.6248, 2.6030], 0.3826, 1.8056, -216.5979),
    ("sleepstudy", SLEEP, 0.1, [231.504, 6.636], 4.4824, 29.437, -910.1971),
    ("sleepstudy", SLEEP, 0.5, [252.043, 10.308], 11.1516, 37.881, -891.0775),
    ("sleepstudy", SLEEP, 0.9, [285.118, 10.766], 4.6220, 40.260, -919.6809),
]


@pytest.mark.parametrize(("table", "formula", "tau", "coef", "scale", "sd", "loglik"), MAXIMA)
def test_classic_data_reach_their_known_maxima(table, formula, tau, coef, scale, sd, loglik):
    result = mixqr.fit(formula, mixqr.datasets.load(table), family="ald", tau=tau)
    assert (result.engine, result.converged) == ("quadrature", True)
    assert result.loglik == pytest.approx(loglik, abs=1e-3)
    assert result.coef.to_numpy() == pytest.approx(coef, abs=2e-3)
    assert result.scale == pytest.approx(scale, rel=1e-3)
    assert result.random_cov["Subject"].iloc[0, 0] ** 0.5 == pytest.approx(sd, rel=1e-3)


@pytest.mark.parametrize("law", ["laplace", "ald"])
def test_other_laws_end_where_the_dense_grid_is_flat(sleepstudy, law):
    result = mixqr.fit(SLEEP, sleepstudy, family="ald", tau=0.3, law=law)

    def loglik(theta):
        eta, family = theta[0] + theta[1] * sleepstudy.Days, oracles.ald(theta[2], 0.3)
        return oracles.grid_loglik(
            sleepstudy.Reaction, eta, sleepstudy.Subject, family, theta[3], law, 0.3, 20001
        )

    theta = np.array([*result.coef, result.scale, result.random_cov["Subject"].iloc[0, 0] ** 0.5])
    assert loglik(theta) == pytest.approx(result.loglik, abs=1e-3)
    assert np.abs(oracles.gradient(loglik, theta, 0.02)).max() < 5e-3


@given(
    beta=st.lists(st.floats(-1e3, 1e3), min_size=2, max_size=2),
    log_scale=st.floats(-6, 8),
    log_sd=st.floats(-10, 8),
)
def test_the_start_does_not_matter(beta, log_scale, log_sd):
    start = {"coef": beta, "scale": np.exp(log_scale), "sd": np.exp(log_sd)}
    result = mixqr.fit(SLEEP, mixqr.datasets.load("sleepstudy"), family="ald", tau=0.1, start=start)
    assert result.coef.to_numpy() == pytest.approx([231.504, 6.636], abs=2e-3)


def test_a_single_random_slope_that_is_zero_in_some_rows_reaches_a_maximum(sleepstudy):
    result = mixqr.fit("Reaction ~ Days + (0 + Days|Subject)", sleepstudy, family="ald")

    def loglik(a, b, sigma, sd):
        residuals, prior = sleepstudy.Reaction - a - b * sleepstudy.Days, oracles.law_density("normal", sd)
        family = oracles.ald(sigma, 0.5)
        return oracles.split_integrals(residuals, sleepstudy.Subject, family, prior, sd, sleepstudy.Days)[
            0
        ].sum()

    theta = np.array([*result.coef, result.scale, result.random_cov["Subject"].iloc[0, 0] ** 0.5])
    assert result.converged
    assert loglik(*theta) == pytest.approx(result.loglik, abs=1e-6)
    assert all(loglik(*theta + step) < result.loglik for step in 0.05 * np.vstack([np.eye(4), -np.eye(4)]))


def test_groups_that_are_copies_give_variance_zero_and_the_linear_program():
    data = simulate.intercept(groups=20, seed=3)
    data = data.iloc[np.tile(np.arange(25), 20)].assign(id=np.repeat(np.arange(20), 25))
    result = mixqr.fit("y ~ x1 + (1|id)", data, family="ald")
    least = oracles.least_check_loss(np.column_stack([np.ones(500), data.x1]), data.y, 0.5)
    assert result.converged
    assert result.random_cov["id"].iloc[0, 0] == 0
    assert result.scale == pytest.approx(least / 500)
    assert any("Singular fit" in note for note in result.notes)


def test_running_out_of_steps_is_said_three_ways(sleepstudy):
    with pytest.warns(mixqr.ConvergenceWarning, match="max_iter"):
        result = mixqr.fit(SLEEP, sleepstudy, family="ald", tau=0.1, engine="quadrature(max_iter=1)")
    assert not result.converged
    assert "did not converge" in str(result.summary())


def test_a_response_that_is_constant_within_groups_warns_that_the_scale_collapsed():
    data = simulate.intercept(groups=30, size=4)
    with pytest.warns(mixqr.MixqrWarning, match="collapsed"):
        result = mixqr.fit(
            "y ~ x3 + (1|id)", data.assign(y=data.groupby("id").y.transform("mean")), family="ald"
        )
    assert np.isfinite(result.coef).all()


@pytest.mark.filterwarnings("ignore:Ties")
def test_scores_with_many_ties_give_a_finite_fit():
    data = simulate.intercept(groups=60)
    result = mixqr.fit(
        simulate.INTERCEPT, data.assign(y=(data.y - 2).round().clip(0, 10)), family="ald", tau=[0.5, 0.8]
    )
    assert result.converged
    assert np.isfinite(result.tidy().drop(columns="term")).all(axis=None)


def test_groups_of_one_row_beside_one_of_a_hundred_thousand_are_fitted():
    ids = np.r_[np.zeros(100_000, int), np.arange(1, 201)]
    rng = np.random.default_rng(0)
    x, b = rng.normal(size=ids.size), rng.normal(size=201)
    data = {"y": x + b[ids] + rng.laplace(size=ids.size), "x": x, "id": ids}
    with pytest.warns(mixqr.MixqrWarning, match="One group of 'id' alone determines 'x'"):
        result = mixqr.fit("y ~ x + (1|id)", data, family="ald")
    assert result.converged
    assert result.group_coef["id"].loc[0].to_numpy() == pytest.approx([b[0], 1], abs=0.015)
