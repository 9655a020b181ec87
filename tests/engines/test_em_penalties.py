"""The EM engines under a penalty, against the deterministic engines."""

import numpy as np
import pytest

import mixqr
import simulate
from mixqr_plugins.engines.mcem import MonteCarloEM
from mixqr_plugins.engines.saem import StochasticEM

pytestmark = pytest.mark.parametrize("engine", [MonteCarloEM(), StochasticEM()], ids=["mcem", "saem"])


def both(engine, formula, data, **options):
    ours = mixqr.fit(formula, data, engine=engine, seed=0, **options)
    assert ours.converged
    return ours, mixqr.fit(formula, data, **{"family": "ald"} | options)


@pytest.mark.parametrize("penalty", ["lasso(lam=10)", "lasso(lam=0)", "scad(lam=15)"])
def test_the_double_penalty_agrees_with_the_exact_engine_within_monte_carlo_error(engine, penalty):
    data = simulate.sparse(30, 10)
    ours, exact = both(engine, simulate.sparse_formula(), data, tau=0.25, law="laplace", penalty=penalty)
    assert np.array_equal(ours.coef == 0, exact.coef == 0)
    # The errors are estimated from a dozen steps or more, so the bound is a far quantile of Student's t.
    assert np.all(np.abs(ours.coef - exact.coef) <= 4.5 * ours.details["mc_error"])
    assert ours.details["mc_error"].max() < 0.01
    assert ours.details["lambda_1"] == pytest.approx(exact.details["lambda_1"], rel=0.02)
    assert ours.details["history"].iloc[-1, :8].to_numpy() == pytest.approx(exact.coef.to_numpy(), abs=0.05)


def test_a_covariate_of_whole_groups_is_shrunk_as_by_the_exact_engine(engine):
    data = simulate.intercept(60, 6)
    ours, exact = both(engine, simulate.INTERCEPT, data, penalty="lasso(lam=1)")
    shrinkage = mixqr.fit(simulate.INTERCEPT, data, family="ald").coef["x3"] - exact.coef["x3"]
    assert ours.coef["x3"] == pytest.approx(exact.coef["x3"], abs=0.2 * abs(shrinkage))


@pytest.mark.parametrize("family", ["poisson", "gaussian", "poisson_mdpde"])
def test_other_families_drop_a_column_of_noise_exactly(engine, family):
    data = simulate.counts(40, 6).assign(noise=np.random.default_rng(1).normal(size=240))
    ours, theirs = both(engine, "y ~ x1 + x2 + noise + (1|id)", data, family=family, penalty="lasso(lam=120)")
    assert ours.coef["noise"] == 0 != ours.coef["x1"]
    assert ours.coef.to_numpy() == pytest.approx(theirs.coef.to_numpy(), abs=0.02)


def test_more_columns_than_rows_give_the_exact_engines_support(engine):
    data = simulate.sparse(12, 8, 120)
    ours, exact = both(engine, simulate.sparse_formula(120), data, family="gaussian", penalty="lasso(lam=15)")
    assert np.array_equal(ours.coef == 0, exact.coef == 0)
    assert ours.coef.to_numpy() == pytest.approx(exact.coef.to_numpy(), abs=0.005)
    assert ours.details["mc_error"].index.equals(exact.coef.index)
