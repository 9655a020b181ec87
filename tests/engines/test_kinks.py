"""Effects that sit far from a kink, or are pinned to one by heavy rows."""

import numpy as np
import pytest
from scipy import stats

import mixqr
import simulate


def test_a_kinked_law_gives_a_treatment_of_whole_groups_the_error_of_two_samples():
    """Under that law it is a difference of two sample quartiles of the effects, each known to within `blur`."""
    samples = (simulate.intercept(groups=50, size=12, tau=0.25, sd=3.0, seed=seed) for seed in range(20))
    errors = [
        mixqr.fit(simulate.INTERCEPT, data, family="ald", tau=0.25, law="ald", engine="ep").se.x3
        for data in samples
    ]
    density, blur = stats.norm.pdf(stats.norm.ppf(0.25)) / 3.0, 0.5 / np.sqrt(12 * 0.25 * 0.75)
    expected = np.sqrt((0.25 * 0.75 - density * blur / np.sqrt(np.pi)) * 2 / 25) / density
    assert np.mean(errors) == pytest.approx(expected, rel=0.15)  # three Monte Carlo errors


@pytest.mark.filterwarnings("ignore::mixqr.ConvergenceWarning")
@pytest.mark.parametrize("weight", [50.0, 200.0])
@pytest.mark.filterwarnings("ignore:The weights")
def test_with_heavy_rows_ep_finds_the_exact_fit(weight):
    """With weights in the hundreds it may not be able to tell that it has."""
    data = simulate.intercept(groups=40).assign(w=weight)
    exact, ep = (
        mixqr.fit(simulate.INTERCEPT, data, family="ald", weights="w", weight_type="frequency", engine=name)
        for name in ("quadrature", "ep")
    )
    assert np.all(np.abs(ep.coef - exact.coef) < exact.se / 2)
    assert ep.random_cov["id"].iloc[0, 0] == pytest.approx(exact.random_cov["id"].iloc[0, 0], rel=0.05)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2 + (1|id)", "y ~ x1 + x2 + (1|id) + (1|item)"])
@pytest.mark.filterwarnings("ignore:The weights")
def test_the_common_size_of_heavy_weights_hardly_moves_a_sandwich(formula):
    data = simulate.intercept(groups=50, size=12)
    rng = np.random.default_rng(0)
    data["item"], weights = rng.integers(30, size=600), rng.uniform(0.3, 1.7, 600)
    data["y"] += rng.normal(size=30)[data.item]
    options = {"family": "ald", "weight_type": "frequency"}
    light, heavy = (mixqr.fit(formula, data, weights=size * weights, **options).se for size in (2, 2000))
    print(heavy / light)
    assert heavy.to_numpy() == pytest.approx(light.to_numpy(), rel=0.12)


@pytest.mark.filterwarnings("ignore:The weights")
def test_counts_in_the_tens_of_thousands_give_the_limit_that_lighter_ones_approach():
    data, formula = simulate.intercept(100, errors="normal"), "y ~ x1 + x2 + x3 + (x1|id)"
    weights = np.random.default_rng(0).integers(1, 100_001, len(data))
    heavy, light = (
        mixqr.fit(
            formula, data, family="ald", tau=0.25, weights=weights / by, weight_type="frequency", se=None
        )
        for by in (1, 500)
    )
    assert heavy.converged
    assert heavy.coef.to_numpy() == pytest.approx(light.coef.to_numpy(), abs=0.01)
    assert heavy.variance_components.estimate.to_numpy() == pytest.approx(
        light.variance_components.estimate.to_numpy(), abs=0.01
    )
