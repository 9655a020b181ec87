import pickle

import numpy as np
import pandas as pd
import pytest

import mixqr
import oracles
from quiet_arviz import arviz

PAIN = "pain ~ R*T + (1|id)"


def test_tables_carry_formulaics_names(orthodont):
    result = mixqr.fit("distance ~ age*Sex + (1|Subject)", orthodont, family="ald")
    names = ["Intercept", "age", "Sex[T.Male]", "age:Sex[T.Male]"]
    assert [list(part.index) for part in (result.coef, result.se, result.cov, result.conf_int())] == [
        names
    ] * 4
    assert " ".join(result.tidy()) == "term estimate std_error statistic p_value lower upper df"
    assert (result.nobs, result.ngroups) == (108, {"Subject": 27})


def test_effects_are_conditional_means_and_make_up_the_fitted_values(sleepstudy):
    data = sleepstudy.sample(frac=1, random_state=0)
    result = mixqr.fit("Reaction ~ Days + (1|Subject)", data, family="ald", tau=0.25)
    sd, fixed = (
        result.random_cov["Subject"].iloc[0, 0] ** 0.5,
        result.coef.iloc[0] + result.coef.Days * data.Days,
    )
    family, prior = oracles.ald(result.scale, 0.25), oracles.law_density("normal", sd)
    _, means = oracles.split_integrals(data.Reaction - fixed, data.Subject, family, prior, sd)
    effects = result.random_effects["Subject"].Intercept
    assert effects.to_numpy() == pytest.approx(means, abs=1e-6)
    pd.testing.assert_series_equal(result.fitted, fixed + data.Subject.map(effects), check_names=False)
    pd.testing.assert_series_equal(result.residuals, data.Reaction - result.fitted, check_names=False)
    assert result.group_coef["Subject"].Intercept.to_numpy() == pytest.approx(result.coef.iloc[0] + means)


def test_criteria_count_the_coefficients_the_scale_and_the_variance(pain):
    result = mixqr.fit(PAIN, pain, family="ald")
    assert result.aic == pytest.approx(-2 * result.loglik + 2 * 6)
    assert result.bic == pytest.approx(-2 * result.loglik + np.log(len(pain)) * 6)
    assert result.objective == -result.loglik


def test_several_quantiles_are_a_mapping_of_the_single_fits(pain):
    results = mixqr.fit(PAIN, pain, family="ald", tau=np.arange(1, 4) * 0.1)
    assert list(results) == [0.1, 0.2, 0.3]
    alone = mixqr.fit(PAIN, pain, family="ald", tau=0.3)
    pd.testing.assert_series_equal(results.coef[0.3], alone.coef, check_names=False)
    pd.testing.assert_frame_equal(results[0.3].tidy(), alone.tidy())
    assert results.tidy().tau.tolist() == [0.1] * 4 + [0.2] * 4 + [0.3] * 4


def test_a_result_survives_pickling_and_changes_to_its_tables(pain):
    result = mixqr.fit(PAIN, pain, family="ald")
    before = str(result.summary())
    for table in (result.cov, result.random_cov["id"], result.random_effects["id"]):
        table.iloc[:, :] = 0.0
    assert str(pickle.loads(pickle.dumps(result)).summary()) == before


def test_the_seed_is_recorded(pain):
    assert mixqr.fit(PAIN, pain, family="ald", seed=7).seed == 7
    assert len({mixqr.fit(PAIN, pain, family="ald").seed for _ in range(3)}) > 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"tau": 50}, "between 0 and 1.*write 0.5"),
        ({"tau": 0}, "between 0 and 1"),
        ({"tau": []}, "empty"),
        ({"tau": [0.5, 0.5]}, "more than once"),
        ({"tau": 0.3, "family": "ald(tau=0.4)"}, "twice"),
        ({"law": "laplas"}, "did you mean 'laplace'"),
        ({"se": "sandwhich"}, "did you mean 'sandwich'"),
        ({"covariance": "diag"}, "did you mean 'diagonal'"),
        ({"engine": "quadrature(steps=3)"}, "its options are"),
        ({"engine": "quadrature(max_iter=0)"}, "max_iter"),
        ({"n_jobs": 0}, "n_jobs"),
        ({"seed": -1}, "seed"),
        ({"start": {"scale": -1}}, "must lie between"),
        ({"start": {"slope": 1}}, "not a parameter"),
    ],
)
def test_a_bad_argument_is_named(pain, options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(PAIN, pain, **{"family": "ald"} | options)


def test_data_that_cannot_identify_the_model_are_refused(pain):
    with pytest.raises(mixqr.DataError, match="constant"):
        mixqr.fit(PAIN, pain.assign(pain=3.0), family="ald")
    with pytest.raises(mixqr.DataError, match="one row"):
        mixqr.fit(PAIN, pain.assign(id=range(len(pain))), family="ald")


def test_a_yes_or_no_response_points_to_the_binary_family(pain):
    with pytest.warns(mixqr.MixqrWarning) as caught:
        mixqr.fit("I(pain > 30) ~ R*T", pain)
    assert any("'binary'" in str(warning.message) for warning in caught)


def test_a_sampled_fit_goes_to_arviz_and_no_other_does(pain):
    result = mixqr.fit(PAIN, pain, engine="smcmc(draws=1000)", seed=0)
    assert float(arviz.summary(result.to_arviz(), round_to="none").loc["R:T", "mean"]) == pytest.approx(
        result.coef["R:T"]
    )
    with pytest.raises(mixqr.MixqrError, match="only a sampled fit"):
        mixqr.fit(PAIN, pain, family="ald").to_arviz()
