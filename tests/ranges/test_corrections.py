"""What the parameters' error and a fit's own rows add to its predictions."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mixqr
import simulate
from uncorrected import uncorrected

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

FORMULA = "y ~ x + (1|id)"


def panel(groups, size, seed=0, sd=1.0):
    """Simulated, with standard normal x and errors."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), size)
    data = pd.DataFrame({"id": group, "t": np.tile(np.arange(size), groups), "arm": group % 2})
    data = data.assign(x=rng.normal(size=group.size), b=sd * rng.normal(size=groups)[group])
    return data.assign(e=rng.normal(size=group.size)).eval("y = 1 + x + b + e")


def assert_share(hits, share, units):
    """Within three standard errors, of which the fit's is as large as the test rows'."""
    assert np.mean(hits) == pytest.approx(share, abs=3 * np.sqrt(2 * share * (1 - share) / units))


@pytest.mark.parametrize("family", ["flexible", "ald"])
def test_a_share_tau_of_new_rows_lies_below_the_prediction_for_known_and_new_groups(family):
    data = panel(2000, 3, sd=2.0)
    is_fitted = (data.id < 1000) & (data.t < 2)
    fits = mixqr.fit(FORMULA, data[is_fitted], family=family, tau=[0.1, 0.5, 0.9], se=None)
    for rows in (data[(data.id < 1000) & ~is_fitted], data[data.id >= 1000]):
        for tau, predicted in fits.predict(rows).items():
            assert_share(rows.y < predicted, tau, 1000)
        band, ends = fits.predict_interval(rows), fits.predict_range(rows, 0.8)
        assert np.abs(band - ends).max(axis=None) < 0.05 * (ends.upper - ends.lower).mean()


def test_without_effects_or_of_a_mean_the_default_prediction_is_the_fitted_value():
    data = panel(20, 4)
    for fit in (mixqr.fit("y ~ x", data, tau=0.8), mixqr.fit(FORMULA, data, family="gaussian")):
        np.testing.assert_allclose(fit.predict(), fit.fitted)


def test_a_linear_models_range_is_the_textbooks_prediction_interval():
    data, new = panel(12, 1), pd.DataFrame({"x": [0.0, 4.0]})
    expected = smf.ols("y ~ x", data).fit().get_prediction(new).conf_int(obs=True, alpha=0.1)
    ends = mixqr.fit("y ~ x", data, family="gaussian", se=None).predict_range(new)[["lower", "upper"]]
    np.testing.assert_allclose(np.diff(ends), np.diff(expected), rtol=0.05)
    np.testing.assert_allclose(ends.mean(axis=1), expected.mean(axis=1))


def test_a_right_model_of_many_rows_is_hardly_corrected():
    data = panel(1000, 4)
    fit = mixqr.fit(FORMULA, data, family="gaussian", se=None)
    for effects in ("group", "marginal"):
        np.testing.assert_allclose(
            fit.predict_range(data, 0.9, effects),
            uncorrected(fit).predict_range(data, 0.9, effects),
            atol=0.02,
        )


def test_overdispersed_counts_get_ranges_that_cover():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.random(4000)})
    data["k"] = rng.poisson(np.exp(4 + data.x / 5) * rng.gamma(10, 0.1, 4000))
    ends = mixqr.fit("k ~ x", data[:2000], family="poisson").predict_range(data[2000:])
    assert_share(data.k[2000:].between(ends.lower, ends.upper), 0.9, 2000)


@pytest.mark.parametrize("family", ["flexible", "ald"])
def test_a_marginal_quantile_follows_effects_whose_shape_differs_between_arms(family):
    data = panel(2000, 3)
    data["y"] = np.where(data.arm, np.exp(data.b), data.b) + 0.3 * data.e
    table = mixqr.fit("y ~ arm + (1|id)", data, family=family, tau=0.9).estimates(
        {"arm": [0, 1]}, effects="marginal"
    )
    assert np.all(np.abs(table.estimate - data.groupby("arm").y.quantile(0.9)) < table.std_error)


@settings(max_examples=4)
@given(st.integers(0, 100), st.floats(0.01, 100), st.floats(-100, 100))
def test_corrections_follow_neither_the_rows_order_nor_the_labels_nor_the_units(seed, unit, origin):
    data = simulate.spread(groups=60, errors="chi2", seed=seed)
    other = data.sample(frac=1, random_state=0).assign(id=lambda d: -d.id, y=lambda d: origin + unit * d.y)
    first, second = (mixqr.fit("y ~ x1 + (1|id)", each, family="gaussian", se=None) for each in (data, other))
    for effects in ("group", "marginal"):
        moved = second.predict_range(effects=effects).sort_index()
        np.testing.assert_allclose((moved - origin) / unit, first.predict_range(effects=effects), atol=1e-3)


@pytest.mark.parametrize("family", ["flexible", "ald"])
def test_a_fit_saved_without_its_rows_predicts_what_it_did(family, tmp_path):
    data = simulate.spread(groups=40, errors="chi2")
    fits, new = (
        mixqr.fit("y ~ x1 + (1|id)", data, family=family, tau=[0.1, 0.9]),
        data[::9].eval("id = 2 * id"),
    )
    fits.save(tmp_path / "fit.mixqr")
    for ask in (
        lambda fit: fit.predict(new),
        lambda fit: fit.predict_range(new),
        lambda fit: fit[0.9].predict_interval(new),
        lambda fit: fit.average_effects("x1", data=new, effects="marginal", adjust="max-t"),
    ):
        pd.testing.assert_frame_equal(ask(mixqr.load(tmp_path / "fit.mixqr")), ask(fits), rtol=1e-4)


def test_a_fitted_row_that_is_passed_again_is_left_out_and_a_new_one_that_equals_it_is_not():
    data = panel(40, 4).assign(k=lambda d: np.floor(np.exp(d.y / 3)))
    fit = mixqr.fit(FORMULA, data, family="gaussian")
    some = data[::7].reset_index(drop=True)
    np.testing.assert_allclose(fit.centiles(some, "group"), fit.centiles(effects="group")[::7])
    counts = mixqr.fit("k ~ 1 + (1|id)", data, family="poisson")
    left_out = counts.centiles(effects="group")
    np.testing.assert_allclose(counts.centiles(data[::7], "group"), left_out[::7], atol=1e-6)
    np.testing.assert_allclose(
        counts.centiles(data.set_axis(data.index + 1000), "group"), left_out, atol=1e-6
    )
    assert (
        np.abs(
            counts.centiles(some.set_axis(some.index + 1000), "group").z.to_numpy() - left_out.z[::7]
        ).max()
        > 0.1
    )


@pytest.mark.parametrize(("family", "response"), [("poisson", "k"), ("t(df=4)", "y")])
def test_many_rows_get_the_ranges_that_they_would_get_a_few_at_a_time(family, response):
    data = panel(60, 4).assign(k=lambda d: np.random.default_rng(0).poisson(np.exp(1 + d.x / 2 + d.b / 2)))
    data = data[data.t <= data.id % 4]
    fit = mixqr.fit(f"{response} ~ x + (1|id)", data, family=family, se=None)
    many = data.sample(15_000, replace=True, random_state=0).assign(x=np.linspace(-3, 3, 15_000))
    np.testing.assert_allclose(fit.predict_range(many)[::30], fit.predict_range(many[::30]), atol=1e-3)


@pytest.mark.parametrize("rho", [0.7, -0.6])
def test_an_autoregression_is_forecast_at_declared_times_that_no_row_has(rho):
    data, lags = panel(60, 9), np.abs(np.subtract.outer(range(9), range(9)))
    serial = np.random.default_rng(1).multivariate_normal(np.zeros(9), rho**lags, 60).ravel()
    data = data.assign(y=serial + 0.4 * data.e)[~data.t.isin([0, 4, 7, 8])]
    fit = mixqr.fit("y ~ 0 + x + ar1(0 + factor(t, levels=0:8)|id)", data, family="gaussian", se="model")
    Psi, own, times = fit.random_cov["id"].to_numpy(), data[data.id == 3], [0, 4, 8, 2]
    K = Psi[0, 0] * (Psi[0, 1] / Psi[0, 0]) ** lags + fit.scale**2 * np.eye(9)
    cross = (K - fit.scale**2 * np.eye(9))[np.ix_(times, own.t)]
    gain = cross @ np.linalg.inv(K[np.ix_(own.t, own.t)])
    mean, sd = gain @ (own.y - fit.coef["x"] * own.x), np.sqrt(K[0, 0] - np.sum(gain * cross, axis=1))
    new = pd.DataFrame({"id": 3, "x": 0.0, "t": times})
    np.testing.assert_allclose(fit.predict(new), mean, atol=1e-6)
    np.testing.assert_allclose(fit.predict_interval(new).estimate, mean, atol=1e-6)
    np.testing.assert_allclose(
        uncorrected(fit).predict_range(new).upper, stats.norm.ppf(0.95, mean, sd), atol=1e-6
    )
    np.testing.assert_allclose(fit.predict(new.assign(id=-1), history=own.assign(id=-1)), mean, atol=1e-6)
    with pytest.raises(mixqr.MixqrError, match="12"):
        fit.predict(new.assign(t=12))


def test_a_smooth_warns_past_the_range_of_a_rows_own_level():
    data = panel(60, 5).assign(f=lambda d: np.where(d.arm, "a", "b")).query("f == 'a' or x < 0")
    fit = mixqr.fit("y ~ f + s(x, by=f)", data, family="gaussian")
    with pytest.warns(mixqr.MixqrWarning, match="extrapolated at the level 'b' for 1 row"):
        fit.predict({"x": [1.0, 1.0], "f": ["a", "b"]})
