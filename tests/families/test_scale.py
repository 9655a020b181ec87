"""A formula for the family's scale."""

import math

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mixqr
import oracles
import simulate
import strangers
from uncorrected import uncorrected

LEVEL, SLOPE = "Reaction ~ Days + (1|Subject)", "Reaction ~ Days + (Days|Subject)"
SLEEP = mixqr.datasets.load("sleepstudy")


class LogNormal(strangers.PlainGaussian):
    """Its scale is no unit of the response, and moves its mean."""

    def log_density(self, y, eta, params):
        return super().log_density(np.log(y), eta, params) - np.log(y)

    def sample(self, eta, params, rng):
        return np.exp(super().sample(eta, params, rng))

    def predict(self, eta, params):
        return np.exp(eta + params[0] ** 2 / 2)


class OneScaleAtATime(LogNormal):
    def predict(self, eta, params):
        return np.exp(eta) * math.exp(float(params[0]) ** 2 / 2)


def row_scales(result, data=SLEEP):
    return np.exp(result.scale_coef.estimate @ np.array([np.ones(len(data)), data.Days]))


def test_a_gaussian_fit_is_glmmtmbs():
    """Version 1.1.5 models the log variance, so its coefficients are halved here."""
    result = mixqr.fit(SLOPE, SLEEP, family="gaussian", scale="~ Days", se="model")
    assert result.loglik == pytest.approx(-870.000348, abs=1e-5)
    assert [*result.coef, *result.se] == pytest.approx([252.85601, 10.08607, 6.575455, 1.554080], rel=1e-4)
    table = result.scale_coef
    assert list(table.index) == ["Intercept", "Days"] and list(table) == list(result.tidy())[1:]
    expected = np.array([[5.6236984, 0.25855993], [0.1692675, 0.04877663]]) / 2
    np.testing.assert_allclose(table[["estimate", "std_error"]], expected, rtol=2e-4)
    assert result.scale == pytest.approx(row_scales(result).mean())
    assert "Log scale" in str(result) and "scale:Days" not in result.variance_components.index


def test_a_check_loss_keeps_its_exact_integral_and_reaches_its_top():
    data = SLEEP[:60]
    result = mixqr.fit(LEVEL, data, family="ald", tau=0.25, scale="~ Days")

    def loglik(theta):
        scales = np.exp(theta[2] + theta[3] * data.Days)
        residuals = (data.Reaction - theta[0] - theta[1] * data.Days) / scales
        law, unit = oracles.law_density("normal", theta[4]), oracles.ald(1.0, 0.25)
        return (
            oracles.split_integrals(residuals, data.Subject, unit, law, theta[4], 1 / scales)[0].sum()
            - np.log(scales).sum()
        )

    theta = np.array([*result.coef, *result.scale_coef.estimate, result.variance_components.estimate.iloc[0]])
    errors = np.array([*result.se, *result.scale_coef.std_error, 10])
    assert result.loglik == pytest.approx(loglik(theta), abs=1e-6)
    assert np.abs(oracles.gradient(loglik, theta) * errors).max() < 0.01


def test_without_groups_a_check_loss_is_a_weighted_linear_program():
    result = mixqr.fit("Reaction ~ Days", SLEEP, tau=0.7, scale="~ Days")
    X, scales = np.c_[np.ones(180), SLEEP.Days], row_scales(result)
    losses = oracles.rho(result.residuals, 0.7) / scales
    assert losses.sum() == pytest.approx(oracles.least_check_loss(X, SLEEP.Reaction, 0.7, 1 / scales))
    np.testing.assert_allclose((losses - 1) @ X, 0, atol=1e-3)


@pytest.mark.parametrize(("family", "engine"), [("gaussian", "saem"), ("ald", "ep"), ("t", "mode")])
def test_other_engines_end_near_the_maximum(family, engine):
    best, other = (
        mixqr.fit(LEVEL, SLEEP, family=family, scale="~ Days", engine=each, seed=0)
        for each in ("quadrature", engine)
    )
    assert np.abs((other.coef - best.coef) / best.se).max() < 0.3
    assert (
        np.abs((other.scale_coef.estimate - best.scale_coef.estimate) / best.scale_coef.std_error).max() < 0.1
    )


@pytest.mark.parametrize(
    ("stranger", "twin"), [(strangers.PlainGaussian(), "gaussian"), (strangers.PlainLaplace(), "ald")]
)
def test_a_strangers_family_gives_what_its_built_in_twin_does(stranger, twin):
    ours, theirs = (mixqr.fit(LEVEL, SLEEP, family=each, scale="~ Days") for each in (twin, stranger))
    assert theirs.loglik == pytest.approx(ours.loglik, abs=1e-4)
    np.testing.assert_allclose(theirs.scale_coef.estimate, ours.scale_coef.estimate, atol=1e-3)


@pytest.mark.parametrize("family", [LogNormal(), OneScaleAtATime()])
def test_a_scale_that_is_no_unit_reaches_the_predictions(family):
    result = mixqr.fit("Reaction ~ Days", SLEEP, family=family, scale="~ Days")
    logs = mixqr.fit("log(Reaction) ~ Days", SLEEP, family="gaussian", scale="~ Days")
    means = np.exp(logs.fitted + row_scales(logs) ** 2 / 2)
    np.testing.assert_allclose([result.fitted, result.predict(SLEEP)], [means, means], rtol=1e-5)


def test_a_robust_scale_ignores_wild_rows():
    rng = np.random.default_rng(0)
    x = rng.random(600)
    y = np.where(np.arange(600) % 20 == 0, 60, x + np.exp(x - 1) * rng.normal(size=600))
    table = mixqr.fit("y ~ x", {"x": x, "y": y}, family="gaussian_mdpde", scale="~ x").scale_coef
    assert np.all(np.abs(table.estimate - [-1, 1]) < 3 * table.std_error) and table.std_error.max() < 0.2


@settings(max_examples=3)
@given(st.floats(-6, 6), st.floats(-1e4, 1e4), st.sampled_from(["gaussian", "ald"]))
def test_units_move_only_the_intercept_and_coding_moves_nothing(power, shift, family):
    data = SLEEP.assign(late=np.where(SLEEP.Days > 4, "yes", "no"))
    first = mixqr.fit(LEVEL, data, family=family, scale="~ late + Days")
    moved = data.assign(Reaction=data.Reaction * 10**power, day=data.Days + shift)
    second = mixqr.fit(LEVEL, moved, family=family, scale="~ 0 + late + day")
    assert second.loglik == pytest.approx(first.loglik - 180 * power * np.log(10), abs=1e-5)
    assert second.scale == pytest.approx(first.scale * 10**power, rel=1e-4)
    assert second.scale_coef.estimate["day"] == pytest.approx(first.scale_coef.estimate["Days"], abs=1e-4)


def test_a_saved_fits_ranges_follow_the_scale(tmp_path):
    result = mixqr.fit(LEVEL, SLEEP, family="gaussian", scale="~ Days")
    result.save(tmp_path / "fit")
    loaded, variance = mixqr.load(tmp_path / "fit"), result.random_cov["Subject"].iloc[0, 0]
    assert loaded.predict_range(SLEEP).equals(result.predict_range(SLEEP))
    table = uncorrected(loaded).predict_range(SLEEP, effects="marginal")
    np.testing.assert_allclose(
        table.upper - table.estimate, stats.norm.ppf(0.95) * np.sqrt(variance + row_scales(result) ** 2)
    )
    assert loaded.scale_coef.equals(result.scale_coef)


def test_a_marginal_quantile_follows_the_scale():
    result, rows = mixqr.fit(LEVEL, SLEEP, family="ald", tau=0.8, scale="~ Days"), SLEEP.iloc[[0, 9]]
    b = result.random_cov["Subject"].iloc[0, 0] ** 0.5 * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)
    laws = [stats.laplace_asymmetric(2, b, scale / 0.4) for scale in row_scales(result, rows)]
    expected = [optimize.brentq(lambda q, law=law: law.cdf(q).mean() - 0.8, -99, 99) for law in laws]
    shifts = uncorrected(result).predict(rows, effects="marginal") - result.predict(
        rows, effects="population"
    )
    np.testing.assert_allclose(shifts, expected, atol=0.01)


def test_flexible_reports_the_spread_that_it_is_told_to_follow(tmp_path):
    data = simulate.spread(groups=400).assign(twin=lambda d: 10 * d.x1)
    told = mixqr.fit("y ~ x1 + x2 + (1|id)", data, family="flexible", tau=0.9, scale="~ twin + x2")
    untold = mixqr.fit("y ~ x1 + x2 + (1|id)", data, family="flexible", tau=0.9)
    table = untold.scale_coef
    assert np.all(np.abs(table.estimate - [1, 1, 0.5]) < 3 * table.std_error) and table.std_error.max() < 0.15
    np.testing.assert_allclose(told.scale_coef.estimate * [1, 10, 1], table.estimate, atol=2e-3)
    told.save(tmp_path / "fit")
    np.testing.assert_allclose(
        mixqr.load(tmp_path / "fit").predict_range(data), untold.predict_range(), atol=0.02
    )
    even = mixqr.fit("y ~ x1 + x2 + (1|id)", data, family="flexible", tau=0.9, scale="~ 1")
    widths = uncorrected(even).predict_range(effects="marginal").eval("upper - lower")
    assert np.ptp(widths) < 1e-8 and list(even.scale_coef.index) == ["Intercept"]


def test_a_level_that_the_model_passes_through_gets_a_warning():
    with pytest.warns(mixqr.MixqrWarning) as caught:
        mixqr.fit(
            "Reaction ~ Days + lone", SLEEP.assign(lone=SLEEP.index == 7), family="gaussian", scale="~ lone"
        )
    assert any("nearly zero in 1 row, the first at index 7" in str(each.message) for each in caught)


def test_a_family_without_a_scale_is_refused():
    with pytest.raises(mixqr.IncompatibleError, match="'poisson' has none"):
        mixqr.fit("Days ~ 1", SLEEP, family="poisson", scale="~ Reaction")


def test_scales_that_differ_a_hundred_thousandfold_are_found():
    rng = np.random.default_rng(0)
    x, group = rng.uniform(0, 2, 400), np.arange(400) // 8
    y = x + rng.normal(size=50)[group] * 0.1 + np.exp(6 * x) * rng.normal(size=400)
    result = mixqr.fit("y ~ x + (1|id)", {"x": x, "y": y, "id": group}, family="gaussian", scale="~ x")
    assert result.scale_coef.estimate.to_numpy() == pytest.approx([0, 6], abs=0.3)
    assert result.converged
