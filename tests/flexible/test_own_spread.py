"""Groups that each have a spread of their own."""

import numpy as np
import pytest
from scipy import stats

import mixqr
import simulate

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
    median, X = fits[0.5], np.column_stack([np.ones(len(data)), data.x1, data.x2])
    working, components = median._record.model.working, median.variance_components.estimate
    omega, sd, rho = components[["sd(id:scale)", "sd(id:Intercept)", "cor(id:Intercept,scale)"]]
    c, u = np.linspace(-5, 5, 41)[:, None], np.linspace(-5, 5, 121)
    errors, floor = working.errors(X), working.unit * working.form.floor
    residuals = (data.y.to_numpy() - X @ working.beta)[:, None, None] - sd * u
    density = 1e-300
    for share, mean, width in zip(errors.shares, errors.means, errors.sds, strict=True):
        share, mean, free = (each[:, None, None] for each in (share, mean, np.sqrt(width**2 - floor**2)))
        factor = np.exp(omega * c)
        density += (
            (1 - 1e-4) * share * stats.norm.pdf(residuals, mean * factor, np.hypot(free * factor, floor))
        )
    prior = stats.norm.pdf(c) * stats.norm.pdf(u, rho * c, np.sqrt(1 - rho**2)) * 0.25 / 12
    masses = np.exp(np.log(density).reshape(100, 8, 41, 121).sum(axis=1)) * prior
    assert median.loglik == pytest.approx(np.log(masses.sum(axis=(1, 2))).sum(), abs=0.15)
    masses /= masses.sum(axis=(1, 2), keepdims=True)
    effects = median.random_effects
    assert effects["id:scale"].Intercept.to_numpy() == pytest.approx(
        omega * masses.sum(2) @ c[:, 0], abs=0.01
    )
    assert effects["id"].Intercept.to_numpy() == pytest.approx(sd * masses.sum(1) @ u, abs=0.02)
    for tau in TAUS:
        gaps = (X @ fits[tau].coef.to_numpy() - data.y.to_numpy())[:, None] + sd * u
        below = np.sum(masses.sum(1)[data.id] * np.clip(gaps * 12 / sd + 0.5, 0, 1), axis=1)
        assert (tau - below) @ X / len(X) == pytest.approx(0, abs=1.5e-3)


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
