"""Contrasts, tests, averages and measures, against statsmodels and against other ways to write the same model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import stats

import mixqr
import simulate

PAIN = "pain ~ R*T + (1|id)"


@pytest.mark.parametrize("text", ["R + 3*R:T = 0", "R + R:T*3", "(2*R + 6*`R:T`)/2", "R = -3e0 * R:T"])
def test_a_contrast_is_the_coefficient_of_the_shifted_model(pain, text):
    shifted = mixqr.fit(PAIN, pain.assign(T=pain["T"] - 3), family="ald").tidy().set_index("term").loc["R"]
    np.testing.assert_allclose(mixqr.fit(PAIN, pain, family="ald").contrast(text).iloc[0], shifted, rtol=1e-5)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("C(age)", "C(age)[T.10], C(age)[T.12], C(age)[T.14]"),
        ("Sex[T.Male] = 2; C(age)[T.10] = C(age)[T.12]", "Sex[T.Male] = 2, C(age)[T.10] = C(age)[T.12]"),
        ("Sex, 2*Sex = 0", "Sex[T.Male]"),
    ],
)
def test_a_least_squares_wald_test_is_statsmodels_f_test(orthodont, ours, theirs):
    formula = "distance ~ C(age) + Sex"
    expected, found = (
        smf.ols(formula, orthodont).fit().f_test(theirs),
        mixqr.fit(formula, orthodont, family="gaussian", se="model").wald(ours),
    )
    assert found.tolist()[:3] == pytest.approx(
        [expected.fvalue, expected.df_num, expected.df_denom], rel=1e-6
    )
    assert found.p_value == pytest.approx(stats.f.sf(found.statistic, expected.df_num, expected.df_denom))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("R:t", "did you mean 'R:T'"),
        ("R*T", "cannot read"),
        ("R +", "cannot read"),
        ("", "cannot read"),
        ("1 = 2", "says nothing"),
        ("R/0", "says nothing"),
        ("R = 0, R = 1", "contradict"),
        ("R@0.5", "several tau"),
        ("exit()", "not a coefficient"),
        (3, "is text"),
    ],
)
def test_a_hypothesis_that_cannot_be_tested_says_why(pain, text, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(PAIN, pain, family="ald").wald(text)


def test_two_sample_quantiles_are_correlated_as_a_brownian_bridge(pain):
    cov = mixqr.fit("pain ~ 1", pain, tau=[0.25, 0.75]).cov.to_numpy()
    assert cov[0, 1] / np.sqrt(cov[0, 0] * cov[1, 1]) == pytest.approx(1 / 3)


def test_the_joint_covariance_is_that_of_leaving_out_each_group():
    data = simulate.intercept(60, 6, errors="normal")
    taus, formula = [0.3, 0.7], "y ~ x3 + (1|id)"
    left_out = np.array(
        [
            mixqr.fit(formula, data[data.id != g], family="ald", tau=taus, se=None).coef.loc["x3"]
            for g in range(60)
        ]
    )
    results = mixqr.fit(formula, data, family="ald", tau=taus)
    difference = results.contrast("x3@0.7 - x3@0.3").iloc[0]
    assert difference.std_error == pytest.approx(np.sqrt(59 * np.var(np.diff(left_out))), rel=0.15)
    assert results.wald("x3", equal=True).p_value == pytest.approx(difference.p_value)
    np.testing.assert_allclose(results.cov.loc[0.3, 0.3], results[0.3].cov)


def test_a_spread_that_grows_with_a_covariate_makes_its_effect_differ_across_tau():
    rng = np.random.default_rng(0)
    x, ids = rng.random(2000), np.arange(2000) // 20
    data = {"x": x, "id": ids, "y": rng.normal(size=100)[ids] + (1 + 2 * x) * rng.normal(size=2000)}
    assert (
        mixqr.fit("y ~ x + (1|id)", data, family="ald", tau=[0.1, 0.5, 0.9]).wald(equal=True).p_value < 1e-6
    )
    with pytest.raises(mixqr.MixqrError, match="bootstrap"):
        mixqr.fit("y ~ x + (1|id)", data, family="ald", tau=[0.1, 0.9], se="model").wald(equal=True)


def test_binary_coefficients_are_tested_at_each_tau_but_not_compared_across_them():
    results = mixqr.fit(simulate.BINARY, simulate.binary(80), family="binary", tau=[0.2, 0.5])
    for compare in (
        lambda: results.wald("x1", equal=True),
        lambda: results.wald("x1@0.2 = x1@0.5"),
        lambda: results.contrast("x1@0.2 - x1@0.5"),
    ):
        with pytest.raises(mixqr.MixqrError, match="scale"):
            compare()
    assert results.wald("x1").p_value < 0.01
    assert results.contrast("x1@0.2").estimate.item() == results[0.2].coef.x1


def test_estimates_and_effects_on_a_grid_are_contrasts_in_a_linear_model(pain):
    result, columns = mixqr.fit(PAIN, pain, family="ald"), ["estimate", "std_error", "lower", "upper"]
    pairs = [
        (result.estimates({"R": 1, "T": [2]}), "Intercept + R + 2*T + 2*R:T"),
        (result.estimates({"R": 0}), f"Intercept + {pain['T'].mean()}*T"),
        (result.average_effects("R", {"T": 3}), "R + 3*R:T"),
        (result.average_effects("T"), f"T + {pain.R.mean()}*R:T"),
    ]
    for table, text in pairs:
        np.testing.assert_allclose(table[columns], result.contrast(text)[columns], rtol=1e-6)


def test_an_average_slope_is_statsmodels_marginal_effect():
    data = simulate.counts(40)
    expected = smf.poisson("y ~ x1 + x2", data).fit(disp=0).get_margeff()
    found = mixqr.fit("y ~ x1 + x2", data, family="poisson", se="model").average_effects("x1").iloc[0]
    assert [found.estimate, found.std_error] == pytest.approx(
        [expected.margeff[0], expected.margeff_se[0]], rel=1e-4
    )


def test_the_pseudo_r2_is_koenker_and_machados():
    data = simulate.intercept(50, tau=0.25)
    found = mixqr.fit("y ~ x1 + x2", data, tau=0.25).measures()
    assert found.pseudo_r2 == pytest.approx(smf.quantreg("y ~ x1 + x2", data).fit(q=0.25).prsquared, abs=1e-4)
    assert found.share_below == pytest.approx(0.25, abs=3 / 500)


@pytest.mark.parametrize("options", [{"tau": 0.5}, {"tau": 0.2}, {"family": "gaussian"}])
def test_the_intraclass_correlation_is_the_groups_share_of_the_variance(options):
    data = simulate.intercept(1000, errors="normal", sigma=1.0)
    assert mixqr.fit(simulate.INTERCEPT, data, **{"family": "ald"} | options).measures().icc == pytest.approx(
        0.5, abs=0.05
    )


def test_the_intraclass_correlation_of_counts_is_the_lognormal_one():
    result = mixqr.fit("y ~ (1|id)", simulate.counts(), family="poisson")
    variance = result.random_cov["id"].iloc[0, 0]
    between = np.exp(result.coef.item() + variance / 2) * np.expm1(variance)
    assert result.measures().icc == pytest.approx(between / (between + 1), abs=0.01)


def test_cross_validation_with_a_fold_for_each_group_is_leaving_each_out(sleepstudy):
    formula, losses = "Reaction ~ Days + (1|Subject)", []
    for subject, rows in sleepstudy.groupby("Subject"):
        rest = mixqr.fit(formula, sleepstudy[sleepstudy.Subject != subject], family="ald", tau=0.8)
        gaps = rows.Reaction - rest.predict(rows, "marginal")
        losses.append(gaps * (0.8 - (gaps < 0)))
    assert mixqr.fit(formula, sleepstudy, family="ald", tau=0.8).cross_validate(18).loss == pytest.approx(
        pd.concat(losses).mean(), rel=1e-5
    )


def test_a_refit_is_the_plain_fit_of_the_kept_columns():
    data = simulate.intercept(60)
    penalised = mixqr.fit(simulate.INTERCEPT, data, family="ald", penalty="lasso(lam=40)")
    kept = [name for name in penalised.coef.index[1:] if penalised.coef[name]]
    assert "x4" not in kept and penalised.lam == 40
    assert "refit()" in str(penalised) and "Set to zero" in str(penalised)
    plain, refit = mixqr.fit(f"y ~ {' + '.join(kept)} + (1|id)", data, family="ald"), penalised.refit()
    pd.testing.assert_frame_equal(refit.tidy(), plain.tidy())
    np.testing.assert_allclose(refit.predict(data, "group"), plain.fitted)
    assert "ignore" in refit.notes[0]
