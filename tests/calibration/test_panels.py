"""Clustered intervals and effects that follow a covariate. Run by `tox -e calibration`, which prints the figures."""

import numpy as np
import pytest

import mixqr
import simulate

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

POOLED, MIXED = "y ~ x1 + x2 + x3", "y ~ x1 + x2 + x3 + (1|id)"


def coverages(results, truth):
    intervals = np.array([result.conf_int() for result in results])
    return np.mean((intervals[:, :, 0] <= truth) & (truth <= intervals[:, :, 1]), axis=0)


@pytest.mark.parametrize(
    ("formula", "family"), [(POOLED, "ald"), (MIXED, "ald"), (MIXED, "gaussian"), (MIXED, "flexible")]
)
def test_clustered_intervals_hold_with_forty_clusters_of_ten_correlated_groups(formula, family):
    studies = (simulate.clustered(seed=seed) for seed in range(400))
    held = coverages(
        [mixqr.fit(formula, data, family=family, cluster="firm") for data in studies], simulate.NESTED_BETA
    )
    print(f"\n{formula}, {family}: {held.round(3)}")
    assert np.all((held >= 0.92) & (held <= 0.98))


@pytest.mark.parametrize("formula", [POOLED, MIXED])
def test_two_way_intervals_hold_with_shocks_by_firm_and_by_year(formula):
    studies = (simulate.clustered(groups=2, size=25, yearly=0.5, seed=seed) for seed in range(400))
    held = coverages(
        [mixqr.fit(formula, data, cluster=["firm", "year"]) for data in studies], simulate.NESTED_BETA
    )
    print(f"\ntwo ways, {formula}: {held.round(3)}")
    assert np.all((held >= 0.92) & (held <= 0.98))
