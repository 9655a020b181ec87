"""Robust fits by minimum density power divergence."""

import numpy as np
import pytest
from scipy import optimize, special, stats

import mixqr
import simulate
import strangers
from mixqr.model import Divergence, count_support

SEIZURES = "Ysum ~ Trt*Base4 + Age10"
pytestmark = pytest.mark.filterwarnings("ignore:The row at index")


@pytest.fixture
def epilepsy():
    return mixqr.datasets.load("epilepsy")


def poisson_divergence(y, means, alpha):
    power = np.sum(stats.poisson.pmf(np.arange(2 * int(means.max()) + 100)[:, None], means) ** (1 + alpha))
    return power - (1 + 1 / alpha) * np.sum(stats.poisson.pmf(y, means) ** alpha)


# The lowest minima that a separate program found from many starts, and the standard errors of the interaction
# that Mahmoodi and Roozegar (2023) publish.
@pytest.mark.parametrize(
    ("alpha", "lowest", "se"),
    [
        (0.1, -354.0416, 0.4893),
        (0.3, -58.1726, 0.3230),
        (0.5, -18.5585, 0.3537),
        (0.7, -7.2497, 0.3888),
        (1, -2.1361, 0.46),
    ],
)
def test_the_lowest_minimum_is_found_in_any_row_order(epilepsy, alpha, lowest, se):
    for order in range(3):
        data = epilepsy.sample(frac=1, random_state=order)
        result = mixqr.fit(SEIZURES, data, family=f"poisson_mdpde(alpha={alpha})", se="model", seed=order)
        assert result.objective <= lowest + 1e-3
    assert result.objective == pytest.approx(
        poisson_divergence(data.Ysum, result.fitted.to_numpy(), alpha), abs=1e-6
    )
    assert 100 * result.se.iloc[-1] == pytest.approx(se, rel=0.02)
    assert (result.loglik, result.aic) == (None, None)


def test_the_patient_with_most_seizures_is_named(epilepsy):
    with pytest.warns(mixqr.MixqrWarning, match="index 48 is down-weighted, yet has a leverage"):
        result = mixqr.fit(SEIZURES, epilepsy, family="poisson_mdpde(alpha=0.5)", se="model")
    expected = stats.poisson.pmf(epilepsy.Ysum, result.fitted) / stats.poisson.pmf(
        result.fitted // 1, result.fitted
    )
    assert result.details["robust_weights"].to_numpy() == pytest.approx(expected**0.5, abs=0.02)
    assert "by index: 48 (" in result.notes[0]


def test_gaussian_estimates_and_efficiency_follow_the_closed_forms():
    data = simulate.intercept(groups=30, errors="normal").assign(
        y=lambda d: 100 * d.y + 5000 * (d.index % 10 == 0)
    )
    result, X = (
        mixqr.fit("y ~ x1", data, family="gaussian_mdpde(alpha=0.5)", se="model"),
        np.column_stack([np.ones(300), data.x1]),
    )

    def divergence(theta):
        heights = stats.norm.pdf(data.y, X @ theta[:2], theta[2]) ** 0.5
        return np.sum((2 * np.pi * theta[2] ** 2) ** -0.25 / np.sqrt(1.5) - 3 * heights)

    best = optimize.minimize(
        divergence, [200, 100, 100], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-12}
    )
    efficiency = (1 + 0.5**2 / 2) ** -1.5  # Basu and others (1998)
    assert [*result.coef, result.scale] == pytest.approx(best.x, rel=1e-5)
    assert result.objective == pytest.approx(best.fun)
    assert result.details["efficiency"].to_numpy() == pytest.approx(efficiency)
    assert result.cov.to_numpy() == pytest.approx(
        result.scale**2 / efficiency * np.linalg.inv(X.T @ X), rel=1e-4
    )


@pytest.mark.parametrize("trials", [1, 12, 3000])
def test_the_binomial_objective_is_the_plain_sum(trials):
    rng, x = np.random.default_rng(0), np.linspace(-3, 3, 60)
    k = rng.binomial(trials, special.expit(2 * x) if trials > 1 else special.expit(x))
    result = mixqr.fit(
        "cbind(k, m) ~ x", {"k": k, "m": trials - k, "x": x}, family="binomial_mdpde(alpha=0.4)"
    )

    def divergence(beta):
        f = stats.binom.pmf(np.arange(trials + 1)[:, None], trials, special.expit(beta[0] + beta[1] * x))
        return np.sum(f**1.4) - 3.5 * np.sum(f[k, np.arange(60)] ** 0.4)

    assert result.objective == pytest.approx(divergence(result.coef.to_numpy()), abs=1e-6)
    for step in 0.01 * np.vstack([np.eye(2), -np.eye(2)]):
        assert divergence((result.coef + step * result.se).to_numpy()) > result.objective


def test_a_strangers_family_becomes_robust_in_a_few_lines():
    class Counts(strangers.PlainPoisson):
        def support(self, y, eta, params):
            mean = np.exp(np.minimum(eta, 20))
            return count_support(mean, np.sqrt(mean))

    data = simulate.counts(groups=30, sd=0, outliers=0.1)
    theirs, ours = (
        mixqr.fit("y ~ x1 + x2", data, family=family)
        for family in (Divergence(Counts(), 0.3), "poisson_mdpde")
    )
    assert theirs.coef.to_numpy() == pytest.approx(ours.coef, abs=1e-5)
    assert theirs.se.to_numpy() == pytest.approx(ours.se, rel=1e-4)


def test_automatic_alpha_is_small_for_clean_data_and_resists_outliers():
    clean, dirty = (
        mixqr.fit(
            "y ~ x1 + x2",
            simulate.counts(groups=100, sd=0, outliers=share),
            family="poisson_mdpde(alpha='auto')",
        )
        for share in (0, 0.1)
    )
    assert clean.details["alpha"] <= 0.3
    assert dirty.details["alpha"] > 0
    assert np.abs((dirty.coef - simulate.COUNTS_BETA) / dirty.se).max() < 3


@pytest.mark.parametrize("engine", ["quadrature", "ep"])
def test_with_random_effects_outliers_move_neither_the_slopes_nor_the_spread(engine):
    data = simulate.counts(outliers=0.1)
    result = mixqr.fit(simulate.COUNTS, data, family="poisson_mdpde(alpha=0.5)", engine=engine)
    assert result.converged
    assert np.abs((result.coef - simulate.COUNTS_BETA) / result.se).max() < 3
    assert result.random_cov["id"].iloc[0, 0] ** 0.5 == pytest.approx(data.b.std(), abs=0.05)
    assert result.aic is None
    assert any("own extension" in note for note in result.notes)


@pytest.mark.parametrize("engine", ["auto", "ep", "saem"])
def test_rows_far_out_in_a_covariate_do_not_capture_a_fit_with_effects(engine):
    rng, ids = np.random.default_rng(0), np.repeat(np.arange(60), 8)
    x = rng.normal(size=ids.size)
    y = 1 + 2 * x + rng.normal(size=60)[ids] + 0.5 * rng.normal(size=ids.size)
    x[::7], y[::7] = rng.normal([[8], [-3]], 0.5, (2, x[::7].size))
    data = {"y": y, "x": x, "id": ids}
    result = mixqr.fit("y ~ x + (1|id)", data, family="gaussian_mdpde(alpha=0.5)", engine=engine, seed=0)
    assert result.coef["x"] == pytest.approx(2, abs=0.1)
    assert result.details["robust_weights"][::7].max() < 1e-6
