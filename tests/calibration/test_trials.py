"""A simulated trial of 120 patients at four visits: pooled imputations, and the family-wise error of max-t."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm

import mixqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]
PATIENTS, VISITS, TAUS = 120, np.arange(4), [0.25, 0.5, 0.75]
ARM = np.arange(PATIENTS) % 2


def responses(rng, effect):
    """A row for each patient. The arms part by `effect` at each visit."""
    return (
        VISITS * (0.5 + effect * ARM[:, None])
        + rng.normal(size=(PATIENTS, 1))
        + rng.normal(size=(PATIENTS, 4))
    )


def long(y):
    ids = np.repeat(np.arange(PATIENTS), 4)
    return pd.DataFrame({"id": ids, "arm": ARM[ids], "visit": np.tile(VISITS, PATIENTS), "y": y.ravel()})


def with_dropout(y, rng):
    """Patients with a high last response leave for good, which takes a third of the responses."""
    y = y.copy()
    for visit in VISITS[1:]:
        last = y[:, visit - 1]
        stays = rng.random(PATIENTS) < norm.cdf(0.75 - 0.4 * (last - np.nanmean(last)))
        y[~stays, visit] = np.nan
    return y


def imputed(y, rng):
    """Each visit from the arm and the earlier visits, by a draw from the Bayesian linear regression."""
    y = y.copy()
    for visit in VISITS[1:]:
        X, seen = np.column_stack([np.ones(PATIENTS), ARM, y[:, :visit]]), ~np.isnan(y[:, visit])
        coef, (squares,), *_ = np.linalg.lstsq(X[seen], y[seen, visit])
        variance = squares / rng.chisquare(seen.sum() - X.shape[1])
        coef = rng.multivariate_normal(coef, variance * np.linalg.inv(X[seen].T @ X[seen]))
        y[~seen, visit] = rng.normal(X[~seen] @ coef, np.sqrt(variance))
    return y


@pytest.mark.parametrize(
    ("options", "runs"), [({"family": "gaussian"}, 300), ({"tau": TAUS}, 150)], ids=["mean", "quantiles"]
)
def test_pooled_intervals_cover_with_a_third_of_the_responses_missing(options, runs):
    rng, covered, missing = np.random.default_rng(0), [], []
    for _ in range(runs):
        y = with_dropout(responses(rng, 0.3), rng)
        tables = [long(imputed(y, rng)) for _ in range(20)]
        table = mixqr.pool(
            [mixqr.fit("y ~ arm*visit + (1|id)", each, n_jobs=1, **options) for each in tables]
        ).tidy()
        truth = table.term.map({"Intercept": 0, "arm": 0, "visit": 0.5, "arm:visit": 0.3})
        truth += (table.term == "Intercept") * norm.ppf(table.get("tau", 0.5))
        covered.append(truth.between(table.lower, table.upper))
        missing.append(np.isnan(y).mean())
    coverage = np.mean(covered, axis=0)
    print(f"missing {np.mean(missing):.2f}\n{table.iloc[:, :-7].assign(coverage=coverage)}")
    assert 0.92 <= coverage.mean() <= 0.98
    assert coverage.min() >= 0.95 - 3 * np.sqrt(0.05 * 0.95 / runs)


def test_max_t_keeps_the_family_wise_error_over_four_visits_and_three_tau():
    rng, least = np.random.default_rng(0), []
    for _ in range(600):
        fits = mixqr.fit("y ~ arm*factor(visit) + (1|id)", long(responses(rng, 0)), tau=TAUS, n_jobs=1)
        tables = {
            how: fits.average_effects("arm", {"visit": VISITS}, adjust=how) for how in (None, "holm", "max-t")
        }
        least.append({str(how): table.p_value.min() for how, table in tables.items()})
    rejected = (pd.DataFrame(least) < 0.05).mean()
    print(rejected)
    assert 0.03 <= rejected["max-t"] <= 0.07
