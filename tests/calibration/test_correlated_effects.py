"""The `ald` law on correlated effects, with ALD errors. Run by `tox -e calibration`, which prints the figures."""

import numpy as np
import pytest

import mixqr
import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

TRUTH = np.array(
    [*simulate.SLOPE_BETA, 1, 0.7, 0.58, 0.2]
)  # the mixing variable gives a correlation of 0.4 + 0.6 * 0.3


def table(result):
    components = result.variance_components
    return np.array([[*result.coef, *components.estimate], [*result.se, *components.std_error]])


@pytest.mark.parametrize("engine", ["ep", "saem", "smcmc(draws=1500, warmup=500, chains=2)"])
def test_each_engine_recovers_the_law(engine):
    data = simulate.skewed_slope()
    estimates, errors = table(
        mixqr.fit(simulate.SLOPE, data, family="ald", tau=0.25, law="ald", engine=engine, seed=0)
    )
    print(f"\n{engine}: {estimates.round(3)}, in standard errors {((estimates - TRUTH) / errors).round(1)}")
    assert np.abs((estimates - TRUTH) / errors).max() < 3


def test_ep_has_no_bias_to_speak_of():
    studies = (simulate.skewed_slope(150, seed=seed) for seed in range(60))
    results = [mixqr.fit(simulate.SLOPE, data, family="ald", tau=0.25, law="ald") for data in studies]
    estimates = np.array([table(result)[0] for result in results])
    bias = (estimates.mean(axis=0) - TRUTH) / estimates.std(axis=0)
    print(f"\nconverged {np.mean([each.converged for each in results])}, bias in sds {bias.round(2)}")
    assert np.abs(bias).max() < 0.5
