"""How often 95% intervals hold the truth. Run by `tox -e calibration`, which prints the figures."""

import numpy as np
import pytest

import mixqr
import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]


def coverage(label, results, truth):
    """The share of intervals that hold the truth, pooled over the slopes."""
    intervals = np.array([result.conf_int() for result in results])
    held = (intervals[:, :, 0] <= truth) & (truth <= intervals[:, :, 1])
    print(f"\n{label}: {held[:, 1:].mean():.3f} pooled; by slope {held[:, 1:].mean(axis=0).round(3)}")
    return held[:, 1:].mean()


@pytest.mark.parametrize("groups", [100, 15])
@pytest.mark.parametrize(("errors", "tau"), [("normal", 0.25), ("t3", 0.9)])
def test_intervals_with_a_random_intercept(groups, errors, tau):
    studies = (simulate.intercept(groups, tau=tau, errors=errors, seed=seed) for seed in range(1000))
    results = [mixqr.fit(simulate.INTERCEPT, data, tau=tau) for data in studies]
    assert (
        0.93 <= coverage(f"{groups} groups, {errors}, tau {tau}", results, simulate.INTERCEPT_BETA) <= 0.975
    )


@pytest.mark.parametrize("groups", [100, 15])
@pytest.mark.parametrize(("errors", "tau"), [("ald", 0.5), ("normal", 0.25), ("t3", 0.9)])
def test_errors_match_the_spread_when_groups_do_not_differ(groups, errors, tau):
    studies = (simulate.intercept(groups, tau=tau, errors=errors, sd=0, seed=seed) for seed in range(500))
    results = [mixqr.fit(simulate.INTERCEPT, data, tau=tau) for data in studies]
    ratios = np.median([r.se for r in results], axis=0) / np.std([r.coef for r in results], axis=0)
    print(f"\nno variation, {groups} groups, {errors}, tau {tau}: median SE over spread {ratios.round(2)}")
    assert ratios[1:].mean() == pytest.approx(1, abs=0.25)
