"""The `ald` law on correlated effects. Given the mixing variable, a Gaussian model's likelihood has a closed form."""

import numpy as np
import pytest
from scipy import special

import mixqr
import oracles
import simulate
from uncorrected import uncorrected

TAU, DATA = 0.25, simulate.skewed_slope(40, size=6)
GAUSSIAN = {"family": "gaussian", "law": f"ald(tau={TAU})"}
MEAN = (1 / TAU - 1 / (1 - TAU)) / np.hypot(1 / TAU, 1 / (1 - TAU))  # of an effect of variance 1


def loglik(theta):
    """At the coefficients, the two sds, their correlation and the scale."""
    beta, sd, (correlation, scale) = theta[:3], theta[3:5], theta[5:]
    given_w = np.outer(sd, sd) * (np.array([[1, correlation], [correlation, 1]]) - MEAN**2)
    log_w, step = np.linspace(-14, 3.7, 300, retstep=True)
    w, total = np.exp(log_w)[:, None], 0.0
    for rows in DATA[["x1", "x2", "y"]].to_numpy().reshape(-1, 6, 3):
        X = np.c_[np.ones(6), rows[:, :2]]
        values, vectors = np.linalg.eigh(X[:, :2] @ given_w @ X[:, :2].T)
        residuals, variances = (
            (rows[:, 2] - X @ beta - w * MEAN * (X[:, :2] @ sd)) @ vectors,
            w * values + scale**2,
        )
        logs = -np.sum(residuals**2 / variances + np.log(2 * np.pi * variances), axis=1) / 2
        total += special.logsumexp(logs + log_w - w[:, 0]) + np.log(step)
    return total


def estimates(result):
    return np.array([*result.coef, *result.variance_components.estimate])


@pytest.fixture(scope="module")
def fit():
    return mixqr.fit(simulate.SLOPE, DATA, **GAUSSIAN)


@pytest.mark.parametrize(
    ("engine", "reach"), [pytest.param("quadrature(nodes=96)", 0.02, marks=pytest.mark.slow), ("ep", 0.1)]
)
def test_the_fit_ends_at_the_top_of_the_closed_form(engine, reach):
    """ep is not exact, since it floors the sites of a law that is not log-concave."""
    fit = mixqr.fit(simulate.SLOPE, DATA, engine=engine, **GAUSSIAN)
    assert fit.loglik == pytest.approx(loglik(estimates(fit)), abs=0.01)
    errors = np.array([*fit.se, *fit.variance_components.std_error])
    assert np.abs(oracles.gradient(loglik, estimates(fit)) * errors).max() < reach


def test_saem_ends_near_that_top(fit):
    result = mixqr.fit(simulate.SLOPE, DATA, engine="saem(tol=0.1)", seed=0, se=None, **GAUSSIAN)
    assert loglik(estimates(result)) == pytest.approx(loglik(estimates(fit)), abs=0.1)


def test_the_order_and_the_units_of_the_effects_do_not_matter(fit):
    other = mixqr.fit("y ~ x1 + x2 + (0 + I(100 * x1) + one|id)", DATA.assign(one=1), **GAUSSIAN)
    assert other.coef.to_numpy() == pytest.approx(fit.coef.to_numpy(), abs=1e-3)


def test_at_the_median_it_is_the_laplace_law():
    skewed, laplace = (
        mixqr.fit(simulate.SLOPE, DATA, family="gaussian", law=law) for law in ("ald(tau=0.5)", "laplace")
    )
    assert estimates(skewed) == pytest.approx(estimates(laplace), abs=1e-3)


def test_new_groups_follow_the_law_in_predictions_ranges_and_draws(fit):
    rng, Psi = np.random.default_rng(0), fit.random_cov["id"].to_numpy()
    means, w = MEAN * np.sqrt(np.diag(Psi)), rng.exponential(size=(200_000, 1))
    b = w * means + np.sqrt(w) * rng.multivariate_normal([0, 0], Psi - np.outer(means, means), w.size)
    row = {"x1": [-2.0], "x2": [0.0], "id": [-1]}
    y = fit.predict(row, effects="population").iloc[0] + b @ [1, -2] + rng.normal(0, fit.scale, w.size)
    assert fit.predict(row, effects="marginal").iloc[0] == pytest.approx(y.mean(), abs=0.02)
    expected = np.quantile(y, [0.5, 0.05, 0.95])
    assert uncorrected(fit).predict_range(row).iloc[0].to_numpy() == pytest.approx(expected, abs=0.05)
    many = {"x1": np.full(50_000, -2.0), "x2": np.zeros(50_000), "id": -1 - np.arange(50_000)}
    assert np.quantile(fit.simulate(data=many, seed=0), [0.5, 0.05, 0.95]) == pytest.approx(
        expected, abs=0.08
    )


def test_a_history_gives_a_new_group_the_effects_of_its_fitted_twin():
    data = DATA.drop(DATA.index[1:6])  # one row leaves most to the law
    result, twin = mixqr.fit(simulate.SLOPE, data, **GAUSSIAN), data[:1].assign(id=-1)
    found = result.predict(twin.assign(x1=3), history=twin)
    assert found.iloc[0] == pytest.approx(result.predict(data[:1].assign(x1=3)).iloc[0], abs=0.01)


def test_effects_that_fall_against_each_other_get_a_warning():
    data = DATA.assign(y=DATA.y + (-0.7 * DATA.level - 0.7 * DATA.tilt) * DATA.x1)
    with pytest.warns(mixqr.MixqrWarning, match="rise together less"):
        mixqr.fit(simulate.SLOPE, data, **GAUSSIAN)


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
def test_an_extreme_tau_keeps_its_rule_small():
    options = {"family": "gaussian", "law": "ald(tau=0.001)", "engine": "ep(max_iter=2)", "se": None}
    assert np.isfinite(mixqr.fit(simulate.SLOPE, DATA[:48], **options).loglik)
