"""Groups that differ in scale."""

import numpy as np
import pytest

import mixqr
import simulate
from dense_working_model import DenseWorkingModel

TAUS = [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")


def fit(data, formula=simulate.SPREAD, **options):
    return mixqr.fit(formula, data, tau=TAUS, family="flexible", scale="~ x1 + x2 + (1|id)", **options)


@pytest.fixture(scope="module")
def data():
    return simulate.spread(groups=100, size=8, own=0.5, link=0.6)


@pytest.fixture(scope="module")
def fits(data):
    return fit(data)


def test_the_likelihood_the_spreads_and_each_quantiles_equation_agree_with_a_dense_grid(data, fits):
    dense, effects = DenseWorkingModel(fits[0.5], data), fits[0.5].random_effects
    assert fits[0.5].loglik == pytest.approx(dense.loglik, abs=0.15)
    logs = dense.mean(dense.log_scales[:, None])
    assert effects["id:scale"].Intercept.to_numpy()[data.id] == pytest.approx(logs, abs=0.01)
    assert effects["id"].Intercept.to_numpy()[data.id] == pytest.approx(dense.mean(dense.b), abs=0.02)
    for tau in TAUS:
        assert dense.equation(tau, fits[tau].coef.to_numpy()) == pytest.approx(0, abs=1.5e-3)


def test_the_data_decide_whether_groups_have_a_random_scale(data, fits):
    unasked = mixqr.fit(simulate.SPREAD, data, tau=TAUS)
    assert np.abs((unasked.coef - fits.coef) / fits.se).max(axis=None) < 0.05
    alike = [mixqr.fit(simulate.SPREAD, simulate.spread(100, 8, seed=seed), se=None) for seed in range(20)]
    assert "id:scale" in unasked.random_cov and sum("id:scale" in each.random_cov for each in alike) <= 3


def test_a_large_table_finds_a_random_scale_that_its_sample_misses():
    result = mixqr.fit(simulate.SPREAD, simulate.spread(12_000, own=0.15), se=None)
    assert result.variance_components.estimate["sd(id:scale)"] == pytest.approx(0.15, abs=0.04)


def test_the_spreads_law_is_recovered_within_its_standard_errors(fits):
    found = fits[0.5].variance_components.loc[["sd(id:scale)", "cor(id:Intercept,scale)"]]
    assert (np.abs(found.estimate - [0.5, 0.6]) < 3 * found.std_error).all() and found.std_error.iloc[
        0
    ] < 0.08
    assert fits[0.5].random_cov["id:scale"].iloc[0, 0] == pytest.approx(found.estimate.iloc[0] ** 2)


def test_units_and_row_order_change_nothing(data, fits):
    moved = fit(data.assign(y=7 - 100 * data.y).sample(frac=1, random_state=0))
    assert moved.coef.loc["x1"].to_numpy()[::-1] == pytest.approx(-100 * fits.coef.loc["x1"], rel=2e-3)
    assert moved[0.5].random_effects["id:scale"].to_numpy() == pytest.approx(
        fits[0.5].random_effects["id:scale"].to_numpy(), abs=2e-3
    )


def test_a_saved_fit_keeps_the_spreads(fits, tmp_path):
    fits.save(path := tmp_path / "fit.mixqr")
    loaded = mixqr.load(path)
    assert loaded.random_effects_sd["id:scale"].equals(fits.random_effects_sd["id:scale"])
    assert str(loaded.summary()) == str(fits.summary()) and "sd(id:scale)" in str(fits.summary())


def test_a_factor_that_others_cross_is_refused():
    with pytest.raises(mixqr.IncompatibleError, match="must lie within 'id'"):
        fit(simulate.spread(groups=50, items=10), "y ~ x1 + x2 + (1|id) + (1|item)")
