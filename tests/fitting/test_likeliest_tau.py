import numpy as np
import pytest

import mixqr
import simulate
from mixqr.cli import main


@pytest.mark.parametrize(
    ("formula", "study"),
    [
        (simulate.INTERCEPT, simulate.intercept(300, tau=0.14)),
        (simulate.SLOPE, simulate.slope(150, tau=0.14)),
    ],
    ids=["intercept", "slope"],
)
def test_the_errors_own_tau_is_recovered(formula, study):
    assert mixqr.fit(formula, study, family="ald", tau="auto").tau == pytest.approx(0.14, abs=0.03)


def test_without_covariates_it_is_the_top_of_the_closed_form_profile():
    y, taus = 3 + simulate.noise(np.random.default_rng(0), 400, "ald", 0.7), np.arange(0.01, 0.99, 0.001)
    residuals = y - np.quantile(y, taus, method="inverted_cdf")[:, None]
    scales = np.mean(residuals * (taus[:, None] - (residuals < 0)), axis=1)
    profile = y.size * (np.log(taus * (1 - taus) / scales) - 1)
    result = mixqr.fit("y ~ 1", {"y": y}, tau="auto")
    assert result.loglik == pytest.approx(profile.max(), abs=0.02)
    assert result.aic == pytest.approx(2 * (3 - result.loglik))


def test_the_fit_is_that_at_its_tau_with_a_law_that_follows_and_in_a_saved_file(sleepstudy, tmp_path):
    formula = "Reaction ~ Days + (1|Subject)"
    result = mixqr.fit(formula, sleepstudy, family="ald", tau="auto", law="ald")
    plain = mixqr.fit(formula, sleepstudy, family="ald", tau=result.tau, law="ald")
    assert result.tidy().equals(plain.tidy())
    assert result.details["tau_profile"].max() == plain.loglik
    result.save(tmp_path / "fit.mixqr")
    assert str(mixqr.load(tmp_path / "fit.mixqr")) == str(result)


def test_errors_that_are_bounded_below_end_the_search_with_a_warning():
    with pytest.warns(mixqr.MixqrWarning, match="still rises at tau = 0.01"):
        mixqr.fit("y ~ 1", {"y": np.random.default_rng(0).random(300) ** 4}, tau="auto")


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ("flexible", "says little"),
        ("binary", "says little"),
        ("gaussian", "no quantile"),
        ("ald(tau=0.5)", "twice"),
    ],
)
def test_a_family_whose_likelihood_cannot_choose_is_refused(sleepstudy, family, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit("Reaction ~ Days", sleepstudy, tau="auto", family=family)


def test_the_command_line_takes_auto(sleepstudy, capsys):
    assert main(["fit", "Reaction ~ Days", "example:sleepstudy", "--tau", "auto"]) == 0
    assert f"tau = {mixqr.fit('Reaction ~ Days', sleepstudy, tau='auto').tau:g}" in capsys.readouterr().out


@pytest.mark.slow
def test_the_errors_own_tau_is_recovered_in_each_of_twenty_studies():
    studies = (simulate.intercept(300, tau=0.14, seed=seed) for seed in range(20))
    found = np.array([mixqr.fit(simulate.INTERCEPT, data, family="ald", tau="auto").tau for data in studies])
    print(f"\ntau='auto' at 0.14: from {found.min()} to {found.max()}")
    assert np.abs(found - 0.14).max() < 0.03
