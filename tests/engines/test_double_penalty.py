"""The joint log-likelihood, and the choice of the effects' weight."""

import numpy as np
import pytest
from scipy import stats

import mixqr
import oracles
import simulate

PAIN = "pain ~ R*T + (1|id)"


@pytest.mark.parametrize("law", ["normal", "laplace", "ald"])
@pytest.mark.parametrize("options", [{}, {"engine": "mode", "penalty": "lasso(lam=1)"}])
def test_the_joint_loglik_is_that_of_the_residuals_and_the_predicted_effects(pain, law, options):
    result = mixqr.fit(PAIN, pain, tau=0.25, law=law, **{"family": "ald"} | options)
    effects = oracles.law_density(law, result.random_cov["id"].iloc[0, 0] ** 0.5, 0.25)
    rows = oracles.ald(result.scale, 0.25)(result.residuals, 0)
    assert result.details["joint_loglik"] == pytest.approx(
        rows.sum() + effects(result.random_effects["id"].Intercept).sum()
    )


def test_the_joint_loglik_counts_correlated_effects_by_their_groups_weights(sleepstudy):
    weights = 1.0 + (sleepstudy.index < 60)
    result = mixqr.fit(
        "Reaction ~ Days + (Days|Subject)", sleepstudy, family="gaussian", group_weights=weights
    )
    effects = stats.multivariate_normal(cov=result.random_cov["Subject"]).logpdf(
        result.random_effects["Subject"]
    )
    expected = weights @ stats.norm.logpdf(result.residuals, scale=result.scale) + weights[::10] @ effects
    assert result.details["joint_loglik"] == pytest.approx(expected)


def test_held_out_rows_are_predicted_as_a_ridge_on_the_others_would():
    """With five rows in a group and no fixed terms, the folds leave each row out of its group in turn."""
    data = simulate.intercept(groups=30, size=5)
    result = mixqr.fit("y ~ 0 + (1|id)", data, family="gaussian", engine="mode(effects_lam=[0.1, 1, 10])")
    scale, others = (
        mixqr.fit("y ~ 0 + (1|id)", data, family="gaussian").scale,
        data.groupby("id").y.transform("sum") - data.y,
    )
    expected = {lam: -2 * stats.norm.logpdf(data.y, others / (4 + lam), scale).sum() for lam in (10, 1, 0.1)}
    assert result.details["effects_path"].to_dict() == pytest.approx(expected, rel=1e-5)
    assert result.details["effects_lam"] == min(expected, key=expected.get)


def test_a_chosen_weight_gives_the_fit_at_that_weight_whatever_the_rows_order(pain, tmp_path):
    model = {"law": "laplace", "penalty": "lasso(lam=1)", "seed": 0}
    chosen, shuffled = (
        mixqr.fit(PAIN, data, engine="mode(effects_lam='cv')", **model) for data in (pain, pain[::-1])
    )
    lam = chosen.details["effects_lam"]
    assert chosen.details["lambda_1"] == pytest.approx(lam)
    assert shuffled.details["effects_lam"] == pytest.approx(lam, rel=1e-3)
    assert chosen.objective == pytest.approx(
        mixqr.fit(PAIN, pain, engine=f"mode(effects_lam={lam})", **model).objective
    )
    chosen.save(tmp_path / "fit.json")
    assert mixqr.load(tmp_path / "fit.json").details["effects_path"].equals(chosen.details["effects_path"])


def test_groups_that_do_not_differ_get_a_far_heavier_weight_than_groups_that_do():
    data = simulate.intercept(groups=40, size=5).assign(y=np.random.default_rng(0).normal(size=200))
    alike, apart = (
        mixqr.fit(
            f"I(y + {size} * sin(id)) ~ (1|id)",
            data,
            family="gaussian",
            engine="mode(effects_lam='cv')",
            seed=0,
        )
        for size in (0, 3)
    )
    assert alike.details["effects_lam"] > 5 > 1 > apart.details["effects_lam"]


@pytest.mark.parametrize("value", ["'bic'", "[]", "[1, -1]", "0", "[[1]]"])
def test_a_bad_weight_is_refused(pain, value):
    with pytest.raises(mixqr.MixqrError, match="a positive number, a list of them or 'cv'"):
        mixqr.fit(PAIN, pain, family="ald", engine=f"mode(effects_lam={value})")
