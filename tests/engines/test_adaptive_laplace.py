"""The adaptive Laplace law, by itself and under the likelihood engines."""

import numpy as np
import pytest
from scipy import integrate, special

import mixqr
import simulate
from mixqr_plugins.laws.adaptive_laplace import AdaptiveLaplaceLaw

LAW, NO_PARAMETERS = AdaptiveLaplaceLaw(), np.zeros(0)


@pytest.mark.parametrize("u", [0, 0.3, -2, 24.9, 25.1, 300, 1e8])
def test_the_density_is_the_laplace_density_averaged_over_its_rate(u):
    unit = 1 / (1 + abs(u))

    def joint(x):
        nu = x * unit
        return nu / 2 * np.exp(-nu * abs(u)) * 2 * nu * np.exp(-(nu**2)) * unit

    expected = integrate.quad(joint, 0, 80, epsabs=0, epsrel=1e-12)[0]
    assert LAW.log_density(np.array([[u, u]], float), NO_PARAMETERS) == pytest.approx(
        2 * np.log(expected), abs=1e-9
    )


@pytest.mark.parametrize("limit", [0.2, 1, 10])
def test_draws_follow_the_density(limit):
    inside = 2 * integrate.quad(lambda u: np.exp(LAW.log_density(np.array([u]), NO_PARAMETERS)), 0, limit)[0]
    draws = LAW.sample((50_000, 2), NO_PARAMETERS, np.random.default_rng(0))
    assert np.mean(np.abs(draws) < limit) == pytest.approx(
        inside, abs=4 * np.sqrt(inside * (1 - inside) / draws.size)
    )


def test_a_likelihood_fit_reports_the_integral_on_a_dense_grid():
    data = simulate.intercept(groups=30, size=6)
    result = mixqr.fit("y ~ x1 + x2 + (1|id)", data, family="ald", law=LAW)
    u, step = np.linspace(-30, 30, 30_001, retstep=True)
    residuals = data.y - np.column_stack([np.ones(180), data.x1, data.x2]) @ result.coef
    errors = residuals.to_numpy().reshape(30, 6, 1) - np.sqrt(result.random_cov["id"].iloc[0, 0]) * u
    rows = np.sum(-np.log(4 * result.scale) - np.abs(errors) / (2 * result.scale), axis=1)
    expected = special.logsumexp(rows + LAW.log_density(u[:, None], NO_PARAMETERS), b=step, axis=1).sum()
    assert result.converged
    assert result.loglik == pytest.approx(expected, abs=0.02)


def test_correlated_effects_are_refused(sleepstudy):
    with pytest.raises(mixqr.IncompatibleError, match=r"\|\|"):
        mixqr.fit("Reaction ~ Days + (Days|Subject)", sleepstudy, family="ald", law=LAW)
