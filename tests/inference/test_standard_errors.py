import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixqr
import oracles
import simulate

SLEEP = "Reaction ~ Days + (1|Subject)"


def test_model_based_errors_invert_the_hessian_of_the_dense_grid(sleepstudy):
    result = mixqr.fit(SLEEP, sleepstudy, family="ald", se="model")

    def loglik(theta):
        eta, family = theta[0] + theta[1] * sleepstudy.Days, oracles.ald(theta[2], 0.5)
        return oracles.grid_loglik(
            sleepstudy.Reaction, eta, sleepstudy.Subject, family, theta[3], points=20001
        )

    theta = np.array([*result.coef, result.scale, result.random_cov["Subject"].iloc[0, 0] ** 0.5])
    steps = np.array([1, 0.1, 0.1, 0.5])  # long enough for the differences to rise above the grid's own error
    hessian = oracles.gradient(
        lambda t: oracles.gradient(lambda s: loglik(s * steps), t, 1), theta / steps, 1
    )
    hessian /= np.outer(steps, steps)
    assert result.se.to_numpy() == pytest.approx(np.sqrt(np.diag(np.linalg.inv(-hessian)))[:2], rel=0.01)


def test_the_default_is_close_to_refitting_without_each_group():
    data = simulate.intercept(groups=60, errors="normal", tau=0.25, seed=1)
    result = mixqr.fit(simulate.INTERCEPT, data, family="ald", tau=0.25)
    refits = [
        mixqr.fit(simulate.INTERCEPT, data[data.id != out], family="ald", tau=0.25, se=None).coef
        for out in range(60)
    ]
    assert result.se.to_numpy() == pytest.approx(np.sqrt(59 * np.var(refits, axis=0)), rel=0.05)


def test_intervals_and_p_values_of_a_balanced_study_use_t_on_one_less_than_the_groups(sleepstudy):
    result = mixqr.fit(SLEEP, sleepstudy, family="gaussian")
    assert result.conf_int(0.9).upper.to_numpy() == pytest.approx(
        result.coef + stats.t.ppf(0.95, 17) * result.se
    )
    assert result.pvalues.to_numpy() == pytest.approx(2 * stats.t.sf(abs(result.coef / result.se), 17))


def test_errors_stay_sensible_when_groups_do_not_differ():
    theory = 0.5 * np.sqrt(np.pi / 2 / 1000)
    studies = (simulate.intercept(groups=100, errors="normal", sd=0, seed=seed) for seed in range(20))
    ratios = np.array(
        [mixqr.fit(simulate.INTERCEPT, data, family="ald").se["x1"] / theory for data in studies]
    )
    assert np.median(ratios) == pytest.approx(1, abs=0.15)
    assert np.all((ratios > 0.5) & (ratios < 2))


def test_a_level_seen_in_one_group_is_named_in_a_warning():
    data = simulate.intercept(groups=30).assign(rare=lambda d: (d.id == 4) * 1.0)
    with pytest.warns(mixqr.MixqrWarning, match="alone determines 'rare'"):
        result = mixqr.fit("y ~ x1 + rare + (1|id)", data, family="ald")
    assert np.isfinite(result.se).all()


def test_no_errors_are_computed_on_request(sleepstudy):
    result = mixqr.fit(SLEEP, sleepstudy, family="ald", se=None)
    assert result.se.isna().all()
    assert "not asked for" in str(result.summary())


def refitted_without_each(formula, data, group, **options):
    """The real jackknife's standard errors."""
    refits = [
        mixqr.fit(formula, data[data[group] != out], se=None, **options).coef for out in data[group].unique()
    ]
    return np.sqrt((len(refits) - 1) * np.var(refits, axis=0))


@pytest.mark.parametrize("family", ["gaussian", "ald"])
@pytest.mark.parametrize(
    ("name", "formula"),
    [
        ("sleepstudy", "Reaction ~ Days + (Days|Subject)"),
        ("Orthodont", "distance ~ age + (age|Subject)"),
        ("Orthodont", "distance ~ age * Sex + (age|Subject)"),
    ],
)
def test_with_slopes_and_few_groups_the_default_is_close_to_refitting(name, formula, family):
    data = mixqr.datasets.load(name)
    expected = refitted_without_each(formula, data, "Subject", family=family)
    assert mixqr.fit(formula, data, family=family).se.to_numpy() == pytest.approx(expected, rel=0.1)


def test_in_a_balanced_gaussian_study_the_errors_are_those_of_the_mean_of_the_groups_lines(sleepstudy):
    lines = [np.polyfit(rows.Days, rows.Reaction, 1)[::-1] for _, rows in sleepstudy.groupby("Subject")]
    result = mixqr.fit("Reaction ~ Days + (Days|Subject)", sleepstudy, family="gaussian")
    assert result.se.to_numpy() == pytest.approx(stats.sem(lines), rel=1e-3)


def ruling_notes(data, **options):
    return [
        note
        for note in mixqr.fit("y ~ x1 + x3 + (1|id)", data, **{"family": "ald"} | options).notes
        if "Most of what is known" in note
    ]


@pytest.mark.parametrize("family", ["ald", "gaussian"])
@pytest.mark.parametrize(
    ("giants", "words"),
    [(1, "one group of 'id' ('g0', with 5,000 rows of 5,300)"), (2, "2 groups of 'id' ('g0' and 'g1', with")],
)
def test_giant_groups_are_named_with_the_coefficients_that_they_rule(giants, words, family):
    large = simulate.intercept(groups=giants, size=5000, seed=1).assign(id=lambda d: "g" + d.id.astype(str))
    small = simulate.intercept(groups=60, size=5).assign(id=lambda d: "a" + d.id.astype(str))
    (note,) = ruling_notes(pd.concat([small, large]), family=family)
    assert f"known of 'x1' comes from {words}" in note


def test_a_group_can_rule_by_its_weight_or_by_its_covariate():
    data = simulate.intercept(groups=60, size=5)
    assert ruling_notes(data) == []
    (by_weight,) = ruling_notes(data, group_weights=np.where(data.id == 7, 500, 1), weight_type="sampling")
    (by_spread,) = ruling_notes(data.assign(x1=data.x1 * np.where(data.id == 7, 1, 0.01)), family="gaussian")
    assert "one group of 'id' ('7'" in by_weight
    assert "'x1' comes from one group of 'id' ('7'" in by_spread


def test_a_few_equal_groups_are_not_said_to_rule():
    assert ruling_notes(simulate.intercept(groups=4, size=100).assign(x3=lambda d: d.x4)) == []
