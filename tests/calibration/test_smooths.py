"""The accuracy of penalised curves, their bands and their tests. `tox -e calibration` prints the figures."""

import numpy as np
import pandas as pd
import pytest

import mixqr
import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

TAUS, RUNS = [0.1, 0.5, 0.9], 100
AGES = pd.DataFrame({"age": np.linspace(0.25, 17.75, 71)})
TRUTH = np.array([simulate.growth_quantile(AGES.age, tau) for tau in TAUS])


def fitted(term, seeds, straight=False, **options):
    for seed in seeds:
        data = simulate.growth(straight=straight, seed=seed)
        yield mixqr.fit(f"y ~ {term} + (1|id)", data, tau=TAUS, family="flexible", n_jobs=1, **options)


def rmse(results):
    curves = [[fits[tau].predict(AGES, effects="population") for tau in TAUS] for fits in results]
    return np.sqrt(np.mean((np.array(curves) - TRUTH) ** 2, axis=(0, 2)))


def test_quantile_curves_match_the_best_fixed_spline_and_their_bands_hold():
    """The first ten runs rule out, at each tau, the df whose error is over 1.15 times the best one's."""
    results = list(fitted("s(age)", range(RUNS)))
    bands = np.array(
        [[fits[tau].predict_interval(AGES, effects="population") for tau in TAUS] for fits in results]
    )
    coverage, ours = np.mean((bands[..., 1] <= TRUTH) & (bands[..., 2] >= TRUTH), axis=(0, 2)), rmse(results)
    print(f"\nRMSE {ours.round(3)}, coverage {coverage.round(3)}", flush=True)
    first = {df: rmse(fitted(f"bs(age, df={df})", range(10), se=None)) for df in range(4, 16)}
    best = np.min(list(first.values()), axis=0)
    rivals = [df for df, errors in first.items() if (errors < 1.15 * best).any()]
    errors = {df: rmse(fitted(f"bs(age, df={df})", range(RUNS), se=None)) for df in rivals}
    ratios = ours / np.min(list(errors.values()), axis=0)
    print(f"over the best of {errors}: {ratios.round(3)}", flush=True)
    assert all(fits.converged for fits in results)
    assert np.all(ratios <= 1.1) and np.all((coverage >= 0.9) & (coverage <= 0.98))


def test_a_straight_truth_gets_a_straight_line():
    results = fitted("s(age)", range(RUNS), straight=True, se=None)
    medians = np.median([[fits[tau].details["edf"]["s(age)"] for tau in TAUS] for fits in results], axis=0)
    print(f"\nmedian edf {medians.round(2)}", flush=True)
    assert np.all(medians < 1.5)


@pytest.mark.parametrize(
    ("family", "response"), [("gaussian", "y"), ("poisson", "count"), ("ald", "y"), ("flexible", "y")]
)
def test_an_idle_smooth_is_seldom_called_real_and_the_bands_of_a_wave_hold(family, response):
    at, outcomes = pd.DataFrame({"x": np.linspace(0.02, 0.98, 25), "hour": 12.0}), []
    truth = np.sin(2 * np.pi * at.x) + (family == "poisson")
    for seed in range(2 * RUNS):
        result = mixqr.fit(
            f"{response} ~ s(x) + s(hour) + (1|id)", simulate.waves(seed=seed), family=family, n_jobs=1
        )
        band = result.predict_interval(at, effects="population", type="link")
        is_noted = any("k may be" in note for note in result.notes)
        outcomes.append(
            [result.wald("s(hour)").p_value < 0.05, truth.between(band.lower, band.upper).mean(), is_noted]
        )
    size, coverage, noted = np.mean(outcomes, axis=0)
    print(f"\n{family}: size {size:.3f}, coverage {coverage:.3f}, notes on k {noted:.3f}", flush=True)
    assert size < 0.09 and 0.92 < coverage < 0.985 and noted < 0.02
