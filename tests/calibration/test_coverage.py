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
    results = [mixqr.fit(simulate.INTERCEPT, data, family="ald", tau=tau) for data in studies]
    assert (
        0.93 <= coverage(f"{groups} groups, {errors}, tau {tau}", results, simulate.INTERCEPT_BETA) <= 0.975
    )


@pytest.mark.parametrize(("family", "tau"), [("gaussian", None), ("ald", 0.25)])
def test_intervals_with_a_random_slope_and_few_groups(family, tau):
    studies = (
        simulate.slope(18, tau=tau or 0.5, errors="normal", sigma=0.7, seed=seed) for seed in range(500)
    )
    results = [mixqr.fit(simulate.SLOPE, data, family=family, tau=tau) for data in studies]
    assert 0.93 <= coverage(f"a slope in 18 groups, {family}", results, simulate.SLOPE_BETA) <= 0.975


@pytest.mark.parametrize("groups", [100, 15])
@pytest.mark.parametrize(("errors", "tau"), [("ald", 0.5), ("normal", 0.25), ("t3", 0.9)])
def test_errors_match_the_spread_when_groups_do_not_differ(groups, errors, tau):
    studies = (simulate.intercept(groups, tau=tau, errors=errors, sd=0, seed=seed) for seed in range(500))
    results = [mixqr.fit(simulate.INTERCEPT, data, family="ald", tau=tau) for data in studies]
    ratios = np.median([r.se for r in results], axis=0) / np.std([r.coef for r in results], axis=0)
    print(f"\nno variation, {groups} groups, {errors}, tau {tau}: median SE over spread {ratios.round(2)}")
    assert ratios[1:].mean() == pytest.approx(1, abs=0.25)


@pytest.mark.parametrize(
    ("formula", "study", "options", "truth"),
    [
        (simulate.SLOPE, simulate.slope, {"groups": 100}, simulate.SLOPE_BETA),
        (simulate.NESTED, simulate.nested, {}, simulate.NESTED_BETA),
        (
            simulate.CROSSED,
            simulate.crossed,
            {"rows": 3000, "subjects": 100, "items": 40},
            simulate.CROSSED_BETA,
        ),
    ],
)
def test_intervals_with_slopes_and_with_nested_and_crossed_groups(formula, study, options, truth):
    studies = (study(tau=0.25, errors="normal", seed=seed, **options) for seed in range(400))
    assert (
        0.92
        <= coverage(formula, [mixqr.fit(formula, data, family="ald", tau=0.25) for data in studies], truth)
        <= 0.985
    )


def test_a_random_slope_is_estimated_closely():
    results = [
        mixqr.fit(simulate.SLOPE, simulate.slope(seed=seed), family="ald", tau=0.25) for seed in range(30)
    ]
    rmse = np.sqrt(np.mean([(result.coef - simulate.SLOPE_BETA) ** 2 for result in results], axis=0))
    variances = np.mean([np.diag(result.random_cov["id"]) for result in results], axis=0)
    print(f"\nslope: RMSE {rmse.round(4)}, mean variances {variances.round(3)}")
    assert np.all(rmse <= [0.08, 0.08, 0.013])
    assert variances == pytest.approx(np.diag(simulate.SLOPE_PSI), rel=0.07)


def test_robust_counts_with_a_tenth_of_outliers():
    studies = (simulate.counts(outliers=0.1, seed=seed) for seed in range(200))
    results = [mixqr.fit(simulate.COUNTS, data, family="poisson_mdpde(alpha=0.5)") for data in studies]
    beta, sd = (
        np.mean([r.coef for r in results], axis=0),
        np.mean([r.random_cov["id"].iloc[0, 0] ** 0.5 for r in results]),
    )
    print(f"\nrobust counts: mean coefficients {beta.round(3)}, mean sd {sd:.3f}")
    assert beta[1:] == pytest.approx(simulate.COUNTS_BETA[1:], abs=0.03)
    assert sd == pytest.approx(0.5, abs=0.06)
    assert coverage("robust counts", results, simulate.COUNTS_BETA) >= 0.9


def test_intervals_of_a_survey_that_favours_high_schools_rooms_and_rows():
    studies = (simulate.survey(100, 8, 5, by_row=True, seed=seed) for seed in range(400))
    options = {"weights": "w", "weight_type": "sampling"}
    results = [mixqr.fit("y ~ x1 + (1|school/room)", data, family="ald", **options) for data in studies]
    intercepts = np.array([result.conf_int().iloc[0] for result in results])
    print(f"\nthe intercept: {(held := np.mean((intercepts[:, 0] < 2) & (intercepts[:, 1] > 2))):.3f}")
    assert 0.92 <= held <= 0.98
    assert 0.92 <= coverage("a survey", results, np.array([2, 1])) <= 0.98
