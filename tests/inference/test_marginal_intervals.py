"""Intervals of marginal predictions hold the error of the variance components."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import mixqr
import simulate


@pytest.fixture(scope="module")
def counts():
    return simulate.counts(60, sd=1.2)


def log_error(result):
    return result.estimates(effects="marginal", type="link").std_error.item()


def test_a_lognormal_means_error_is_that_of_the_mean_plus_half_the_variance():
    """With large counts each group's level is seen, so this is the textbook case."""
    data = simulate.counts(80, 4, sd=1.5, level=9.0)
    result = mixqr.fit(simulate.COUNTS, data, family="poisson", se="model")
    variance, at = result.random_cov["id"].iloc[0, 0], {"x1": [0], "x2": [0]}
    expected = np.sqrt(variance / 80 + variance**2 / 160)
    assert result.estimates(at, effects="marginal", type="link").std_error.item() == pytest.approx(
        expected, rel=0.01
    )
    interval = result.predict_interval(at, effects="marginal")
    assert np.log(interval.upper / interval.estimate).item() == pytest.approx(
        stats.norm.ppf(0.975) * expected, rel=0.01
    )


def test_a_marginal_quantiles_error_is_that_of_leaving_groups_out():
    data, at = simulate.slope(40, 8, tau=0.9, sigma=0.1), {"x1": [1.5], "x2": [0]}
    result = mixqr.fit(simulate.SLOPE, data, family="ald", tau=0.9)
    left = [
        mixqr.fit(simulate.SLOPE, data[data.id != out], family="ald", tau=0.9, se=None, start=result).predict(
            at, "marginal"
        )
        for out in range(40)
    ]
    assert result.estimates(at, effects="marginal").std_error.item() == pytest.approx(
        np.std(left) * 39**0.5, rel=0.15
    )


@pytest.mark.parametrize(
    "options", [{"se": "bootstrap(100)"}, {"engine": "smcmc(draws=500, warmup=300, chains=2)"}], ids=str
)
def test_replicates_and_draws_widen_the_interval_as_the_jackknife_does(counts, options):
    def ratio(result):
        widths = [result.estimates(effects=each, type="link") for each in ("marginal", "population")]
        return np.divide(*((each.upper - each.lower).item() for each in widths))

    expected = ratio(mixqr.fit("y ~ (1|id)", counts, family="poisson"))
    assert expected > 1.2
    assert ratio(mixqr.fit("y ~ (1|id)", counts, family="poisson", seed=0, **options)) == pytest.approx(
        expected, rel=0.15
    )


def test_a_saved_fit_keeps_the_error_and_one_without_it_warns(counts, tmp_path):
    with pytest.warns(mixqr.MixqrWarning, match="Not estimable"):
        result = mixqr.fit("y ~ x1 + I(2 * x1) + (1|id)", counts, family="poisson")
    result.save(tmp_path / "fit.mixqr", rows=True)
    assert log_error(mixqr.load(tmp_path / "fit.mixqr")) == log_error(result)
    record = result._record
    older = mixqr.Result(replace(record, uncertainty=replace(record.uncertainty, component_cov=None)))
    with pytest.warns(mixqr.MixqrWarning, match="too narrow"):
        assert log_error(older) == pytest.approx(result.estimates(type="link").std_error.item(), rel=1e-4)
