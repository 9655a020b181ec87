"""The effect on a whole population's quantile, against sample quantiles and known truths."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixqr
from trials import trial

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

Z = stats.norm.ppf(0.9)


def arms_quantiles(data, tau):
    return data.groupby("arm").y.apply(np.quantile, tau, method="hazen")


@pytest.mark.parametrize("effects", ["normal", "skewed", "two peaks"])
def test_a_complete_trials_effect_is_the_difference_in_its_arms_sample_quantiles(effects):
    data = trial(100, effects=effects)
    fits = mixqr.fit("y ~ arm * factor(visit) + (1|id)", data, tau=[0.5, 0.9])
    table = fits.quantile_effects("arm", {"visit": [0, 3]})
    assert list(table) == list(fits.average_effects("arm", {"visit": [0, 3]}))
    for row in table.itertuples():
        assert row.estimate == pytest.approx(arms_quantiles(data[data.visit == row.visit], row.tau).diff()[1])


def test_without_groups_its_error_is_that_of_two_sample_quantiles_and_follows_clusters():
    data = trial(8000, visits=1)
    expected = np.sqrt(0.09 / 4000 * (1.49 + 4.49)) / stats.norm.pdf(Z)
    found = mixqr.fit("y ~ arm", data, tau=0.9).quantile_effects("arm").iloc[0]
    assert found.std_error == pytest.approx(
        expected, rel=0.15
    )  # the density's window holds 150 rows of each arm
    twice = (
        mixqr.fit("y ~ arm", pd.concat([data, data]), tau=0.9, cluster="id").quantile_effects("arm").iloc[0]
    )
    assert twice.std_error == pytest.approx(found.std_error, rel=0.02)


def test_frequencies_are_repeated_rows_and_a_surveys_weights_choose_the_population():
    data = trial(600, visits=1).assign(w=lambda d: 1 + 2 * (d.y > 0))
    repeated = (
        mixqr.fit("y ~ arm", data.loc[data.index.repeat(data.w)], tau=0.7).quantile_effects("arm").iloc[0]
    )
    counted, sampled = (
        mixqr.fit("y ~ arm", data, tau=0.7, weights="w", weight_type=kind).quantile_effects("arm").iloc[0]
        for kind in ("frequency", "sampling")
    )
    assert [counted.estimate, sampled.estimate] == pytest.approx([repeated.estimate] * 2, abs=0.02)
    assert counted.std_error == pytest.approx(repeated.std_error, rel=0.05)
    assert sampled.std_error > 1.3 * counted.std_error


def test_a_confounder_is_adjusted_for_and_a_slope_is_the_populations():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=600)})
    data["arm"] = rng.random(600) < stats.norm.cdf(data.x)
    data["y"] = data.arm + 2 * data.x + rng.normal(size=600)
    fit = mixqr.fit("y ~ arm + x", data, tau=0.75)
    for variable, truth in (("arm", 1), ("x", 2)):
        found = fit.quantile_effects(variable).iloc[0]
        assert abs(found.estimate - truth) < 3 * found.std_error < 1


def test_levels_are_compared_as_asked_and_as_ratios_in_a_saved_fit_too(tmp_path):
    data = trial(90, visits=2).assign(dose=lambda d: np.array(list("abc"))[d.id % 3], y=lambda d: np.exp(d.y))
    fits = mixqr.fit("log(y) ~ dose + (1|id)", data, tau=[0.5, 0.75])
    fits.save(tmp_path / "fit.mixqr", rows=True)
    table = mixqr.load(tmp_path / "fit.mixqr").quantile_effects(
        "dose", compare="pairwise", exponentiate=True, adjust="max-t"
    )
    assert list(table.effect[:3]) == ["dose: b - a", "dose: c - a", "dose: c - b"]
    a, b, c = np.log(data.y).groupby(data.dose).apply(np.quantile, 0.5, method="hazen")
    np.testing.assert_allclose(table.estimate[:3], np.exp([b - a, c - a, c - b]))
    plain = fits.quantile_effects("dose", compare="pairwise")
    assert (table.p_value >= plain.p_value).all() and (table.p_value <= 6 * plain.p_value).all()
    original = fits.quantile_effects("dose", type="original", compare="sequential")
    np.testing.assert_allclose(original.estimate[:2], np.diff(np.exp([a, b, c])))


def test_what_it_cannot_answer_is_refused(sleepstudy, tmp_path):
    with pytest.raises(mixqr.MixqrError, match="'gaussian' is not one"):
        mixqr.fit("Reaction ~ Days", sleepstudy, family="gaussian").quantile_effects("Days")
    (fit := mixqr.fit("Reaction ~ Days", sleepstudy)).save(tmp_path / "fit.mixqr")
    for call, words in (
        (lambda: mixqr.load(tmp_path / "fit.mixqr").quantile_effects("Days"), "rows=True"),
        (lambda: fit.quantile_effects("days"), "not a covariate"),
        (lambda: fit.quantile_effects("Days", compare="pairwise"), "has a slope"),
        (lambda: fit.quantile_effects("Days", compare="all"), "'pairwise'"),
    ):
        with pytest.raises(mixqr.MixqrError, match=words):
            call()
