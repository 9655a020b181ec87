"""`saem(expand=False)`."""

import dataclasses

import numpy as np
import pytest

import mixqr
import simulate
from mixqr_plugins.engines.saem import StochasticEM

FORMULA = "y ~ x1 + (1|id)"


def test_it_crawls_at_the_rate_of_plain_em_and_ends_at_the_same_maximum():
    """In a balanced Gaussian model, a step leaves the share of the intercept's error that the effects absorb."""
    data = simulate.panel(100, 5).rename(columns={"x": "x1"}).assign(y=lambda d: d.y - d.t / 2)
    exact = mixqr.fit(FORMULA, data, family="gaussian")
    variance = exact.random_cov["id"].iloc[0, 0]
    share = variance / (variance + exact.scale**2 / 5)
    start = {
        **exact.coef,
        "Intercept": exact.coef["Intercept"] + 0.4,
        "scale": exact.scale,
        "sd": variance**0.5,
    }
    plain, expanded = (
        mixqr.fit(
            FORMULA, data, family="gaussian", engine=f"saem(expand={expand}, draws=50)", start=start, seed=0
        )
        for expand in (False, True)
    )
    left = [
        (each.details["history"].Intercept.iloc[0] - exact.coef["Intercept"]) / 0.4
        for each in (plain, expanded)
    ]
    assert left == pytest.approx([share, 0], abs=0.05)
    assert np.abs((plain.coef - exact.coef) / exact.se).max() < 0.2
    assert plain.loglik == pytest.approx(exact.loglik, abs=0.05)


def test_a_crawl_that_looks_like_rest_is_not_called_converged():
    data = simulate.slope(30, size=40, sigma=0.01)
    exact = mixqr.fit(simulate.SLOPE, data, family="ald", tau=0.25)

    class FromAfar(StochasticEM):
        def fit(self, problem, start, rng, progress):
            return super().fit(
                problem, dataclasses.replace(start, beta=start.beta + np.array([0.3, 0, 0])), rng, progress
            )

    with pytest.warns(mixqr.ConvergenceWarning):
        result = mixqr.fit(
            simulate.SLOPE,
            data,
            family="ald",
            tau=0.25,
            engine=FromAfar(expand=False, tol=0.1, draws=10),
            seed=0,
        )
    assert result.loglik < exact.loglik - 0.5
    assert any("come to a crawl" in note for note in result.notes)
