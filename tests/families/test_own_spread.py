"""Groups that each have a spread of their own, under families that are fitted directly."""

import numpy as np
import pytest
from scipy import special, stats

import mixqr
import oracles
import simulate
from uncorrected import uncorrected

LEVEL, SCALE = "Reaction ~ Days + (1|Subject)", "~ Days + (1|Subject)"
SLEEP = mixqr.datasets.load("sleepstudy")


def log_masses(theta, log_density, points):
    """Each subject's joint density on a grid over the log spread and the level; and the two axes."""
    level, slope, log_scale, growth, sd, omega, rho = theta
    c, u = np.linspace(-5, 5, 41)[:, None], np.linspace(-5, 5, points)
    days, y = (SLEEP[name].to_numpy()[:, None, None] for name in ("Days", "Reaction"))
    scales = np.exp(log_scale + growth * days + omega * c)
    rows = log_density((y - level - slope * days - sd * u) / scales) - np.log(scales)
    prior = stats.norm.logpdf(c) + stats.norm.logpdf(u, rho * c, np.sqrt(1 - rho**2))
    return (
        rows.reshape(18, 10, 41, points).sum(axis=1) + prior + np.log(2.5 / (points - 1)),
        omega * c[:, 0],
        sd * u,
    )


def estimates(result, column="estimate"):
    tables = result.tidy(), result.scale_coef, result.variance_components[:3]
    return np.concatenate([table[column] for table in tables])


def test_a_gaussian_fit_is_the_top_of_a_dense_grid_and_has_its_effects():
    result = mixqr.fit(LEVEL, SLEEP, family="gaussian", scale=SCALE, se="model")

    def normal(errors):
        return -(errors**2 + np.log(2 * np.pi)) / 2

    def loglik(theta):
        return special.logsumexp(log_masses(theta, normal, 81)[0], axis=(1, 2)).sum()

    theta, errors = estimates(result), estimates(result, "std_error")
    assert result.loglik == pytest.approx(loglik(theta), abs=1e-4)
    assert np.abs(oracles.gradient(loglik, theta) * errors).max() < 2e-3
    logs, spreads, levels = log_masses(theta, normal, 81)
    shares, effects = special.softmax(logs, axis=(1, 2)), result.random_effects
    np.testing.assert_allclose(effects["Subject:scale"].Intercept, shares.sum(axis=2) @ spreads, atol=1e-4)
    np.testing.assert_allclose(effects["Subject"].Intercept, shares.sum(axis=1) @ levels, atol=0.01)
    assert result.random_cov["Subject:scale"].iloc[0, 0] == pytest.approx(theta[5] ** 2)


@pytest.mark.slow
def test_the_models_standard_errors_are_a_dense_grids():
    result = mixqr.fit(LEVEL, SLEEP, family="gaussian", scale=SCALE, se="model")

    def loglik(theta):
        return special.logsumexp(log_masses(theta, stats.norm.logpdf, 81)[0], axis=(1, 2)).sum()

    curvature = -oracles.gradient(
        lambda theta: oracles.gradient(loglik, theta, 1e-3), estimates(result), 1e-3
    )
    np.testing.assert_allclose(
        estimates(result, "std_error") ** 2, np.diag(np.linalg.inv(curvature)), rtol=0.01
    )


@pytest.mark.slow
def test_a_check_loss_has_the_likelihood_of_a_dense_grid():
    result = mixqr.fit(LEVEL, SLEEP, family="ald", tau=0.25, scale=SCALE)
    logs = log_masses(estimates(result), lambda errors: oracles.ald(1.0, 0.25)(errors, 0), 1201)[0]
    assert result.loglik == pytest.approx(special.logsumexp(logs, axis=(1, 2)).sum(), abs=3e-3)


@pytest.mark.parametrize("own", [0.5, 0.0])
def test_the_spreads_sd_is_recovered(own):
    data = simulate.spread(groups=500, size=8, gamma=0.0, own=own, link=0.5)
    found = mixqr.fit(simulate.SPREAD, data, family="gaussian", scale="~ (1|id)").variance_components
    assert found.estimate["sd(id:scale)"] == pytest.approx(own, abs=0.05 if own else 0.1)


def test_the_residual_bootstrap_draws_spreads_too():
    data = simulate.spread(groups=60, size=8, gamma=0.0, own=0.6)
    model, drawn = (
        mixqr.fit(
            simulate.SPREAD, data, family="gaussian", scale="~ (1|id)", se=se, seed=0
        ).scale_coef.std_error
        for se in ("model", "bootstrap(100, kind='residual')")
    )
    assert drawn.iloc[0] == pytest.approx(model.iloc[0], rel=0.21)  # three Monte Carlo errors


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"engine": "saem"}, "can: 'quadrature' and 'ep'"),
        ({"family": "gaussian_mdpde"}, "needs a likelihood"),
    ],
)
def test_what_cannot_work_is_refused(options, message):
    with pytest.raises(mixqr.IncompatibleError, match=message):
        mixqr.fit(LEVEL, SLEEP, scale=SCALE, **options)


def test_a_penalty_path_converges_throughout():
    data = simulate.spread(groups=40, size=6, gamma=0.0, own=0.5)
    result = mixqr.fit(
        simulate.SPREAD, data, family="gaussian", scale="~ (1|id)", penalty="lasso(lam=[140, 100, 60])"
    )
    assert result.converged and "did not converge" not in " ".join(result.notes)


def test_a_marginal_quantile_averages_over_the_spreads_too():
    result, rng = mixqr.fit(LEVEL, SLEEP, family="ald", tau=0.8, scale=SCALE), np.random.default_rng(0)
    level, _, log_scale, _, sd, omega, rho = estimates(result)
    c, u = rng.normal(size=(2, 400_000))
    errors = np.exp(log_scale + omega * c) * (
        rng.exponential(size=c.size) / 0.8 - rng.exponential(size=c.size) / 0.2
    )
    drawn = level + sd * (rho * c + np.sqrt(1 - rho**2) * u) + errors
    assert np.mean(
        drawn < uncorrected(result).predict(SLEEP[:1], effects="marginal").iloc[0]
    ) == pytest.approx(0.8, abs=0.002)
