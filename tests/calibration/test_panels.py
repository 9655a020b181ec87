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
        [mixqr.fit(formula, data, family="ald", cluster=["firm", "year"]) for data in studies],
        simulate.NESTED_BETA,
    )
    print(f"\ntwo ways, {formula}: {held.round(3)}")
    assert np.all((held >= 0.92) & (held <= 0.98))


def test_the_group_mean_takes_out_the_bias_from_effects_that_follow_a_covariate():
    taus, studies = [0.1, 0.5, 0.9], [simulate.spread(linked=1, seed=seed) for seed in range(200)]
    truth, found = simulate.spread_beta(taus)[1], {}
    for name, term, runs in (("without", "", 30), ("with", " + group_mean(x1, id)", 200)):
        fits = [
            mixqr.fit(simulate.SPREAD + term, data, family="flexible", tau=taus) for data in studies[:runs]
        ]
        lower, upper = np.array([each.conf_int().xs("x1", level="term") for each in fits]).transpose(2, 0, 1)
        bias = np.mean([each.coef.loc["x1"] for each in fits], axis=0) - truth
        found[name] = bias, np.mean((lower <= truth) & (truth <= upper), axis=0)
        print(f"\n{name} the group mean: bias {bias.round(3)}, coverage {found[name][1].round(3)}")
    assert np.all(found["without"][0] > 0.3)
    assert np.all(np.abs(found["with"][0]) < 0.08) and np.all(found["with"][1] >= 0.9)


@pytest.mark.parametrize("family", ["flexible", "ald", "gaussian"])
@pytest.mark.parametrize(("linked", "runs", "least", "most"), [(0, 300, 0.02, 0.08), (1, 50, 0.9, 1)])
def test_hausmans_test_rejects_where_effects_follow_a_covariate(family, linked, runs, least, most):
    studies = (simulate.spread(linked=linked, seed=seed) for seed in range(runs))
    fits = (mixqr.fit(simulate.SPREAD, data, family=family, se=None) for data in studies)
    share = np.mean([each.hausman().p_value < 0.05 for each in fits])
    print(f"\n{family}, linked = {linked}: rejected in {share:.3f}")
    assert least <= share <= most
