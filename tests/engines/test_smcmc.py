"""What the sampler reports, repeats and refuses."""

import _thread
import threading

import joblib
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixqr
import simulate
import strangers
from mixqr_plugins.engines.smcmc import StructuredMCMC, _chains

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

PAIN = "pain ~ R*T + (1|id)"


def sample(formula, data, options=(), **arguments):
    return mixqr.fit(
        formula, data, engine=StructuredMCMC(**dict(options)), **{"seed": 0, "n_jobs": 1} | arguments
    )


def assert_same_posterior(first, second):
    difference = first.details["draws"].mean() - second.details["draws"].mean()
    errors = np.hypot(first.details["diagnostics"].mcse, second.details["diagnostics"].mcse)
    assert (difference.abs() < 4.5 * errors).all()


def test_draws_are_indexed_by_chain_and_named_like_the_estimates(sleepstudy):
    result = sample("Reaction ~ Days + (Days|Subject)", sleepstudy, {"draws": 300, "chains": 3}, se="model")
    draws, estimates = result.details["draws"], pd.concat([result.coef, result.variance_components.estimate])
    assert draws.index.names == ["chain", "draw"]
    assert draws.index.levshape == (3, 300)
    spreads = ["sd(Subject:Intercept)", "sd(Subject:Days)", "cor(Subject:Intercept,Days)", "scale"]
    assert list(draws) == list(estimates.index) == ["Intercept", "Days", *spreads]
    np.testing.assert_allclose(draws.mean(), estimates)
    np.testing.assert_allclose(result.conf_int(0.8).T, draws[["Intercept", "Days"]].quantile([0.1, 0.9]))
    assert all(
        word in " ".join(str(result).lower().split()) for word in ("ess", "r-hat", "half_t(3,", "lkj(1)")
    )


@pytest.mark.parametrize("family", ["ald", strangers.PlainGaussian()])
def test_running_moments_of_the_effects_are_those_of_their_draws(sleepstudy, family):
    options = {"draws": 40, "warmup": 20, "keep_effects": True}
    result = sample("Reaction ~ Days + (Days|Subject)", sleepstudy, options, family=family)
    draws, effects = result.details["effect_draws"], result.random_effects["Subject"]
    assert draws.columns[1] == f"Subject[{effects.index[0]}]:Days"
    np.testing.assert_allclose(draws.mean(), effects.to_numpy().ravel())
    np.testing.assert_allclose(draws.std(ddof=0), result.random_effects_sd["Subject"].to_numpy().ravel())
    own = result.group_coef["Subject"].loc[sleepstudy.Subject].to_numpy()
    np.testing.assert_allclose(result.fitted, own[:, 0] + own[:, 1] * sleepstudy.Days)


@pytest.mark.parametrize("family", ["gaussian", "ald", strangers.PlainLaplace()])
def test_a_seed_gives_the_same_draws_however_the_work_is_shared_out(pain, family, monkeypatch):
    def draws(**arguments):
        options = {"draws": 20, "warmup": 10, "chains": 2}
        return sample(PAIN, pain, options, family=family, law="laplace", se=None, **arguments).details[
            "draws"
        ]

    expected = draws()
    assert not np.isclose(expected.loc[0], expected.loc[1], rtol=1e-9).any()
    assert not draws(seed=1).equals(expected)
    monkeypatch.setattr(_chains, "_SLICE", 1e-9)
    assert draws(n_jobs=2).equals(expected)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ald", strangers.PlainLaplace()])
def test_other_processes_give_the_same_draws_from_read_only_arrays(pain, family):
    arguments = {"options": {"draws": 20, "warmup": 10, "chains": 2}, "family": family, "law": "laplace"}
    with joblib.parallel_config("loky", max_nbytes=100):
        elsewhere = sample(PAIN, pain, n_jobs=2, **arguments)
    assert elsewhere.details["draws"].equals(sample(PAIN, pain, **arguments).details["draws"])


def test_thinning_keeps_every_so_many_iterations(pain):
    every, thinned = (
        sample(PAIN, pain, {"draws": 30 // thin, "thin": thin, "warmup": 5}).details["draws"]
        for thin in (1, 3)
    )
    np.testing.assert_allclose(thinned, every[2::3], rtol=1e-12)


def test_an_interrupt_stops_a_run_that_would_take_an_hour(pain):
    sample(PAIN, pain, {"draws": 8})
    threading.Timer(0.3, _thread.interrupt_main).start()
    with pytest.raises(KeyboardInterrupt):
        sample(PAIN, pain, {"draws": 100, "thin": 400_000})


def test_chains_that_have_not_mixed_are_not_called_converged(orthodont):
    with pytest.warns(mixqr.ConvergenceWarning, match="have not mixed"):
        result = sample(
            "distance ~ age + (1|Subject)", orthodont, {"draws": 30, "warmup": 0, "update": "single"}
        )
    assert not result.converged
    assert sample("distance ~ age + (1|Subject)", orthodont).converged


def test_weak_priors_follow_the_units_of_the_data(pain):
    plain = sample(PAIN, pain, {"draws": 50, "warmup": 0}, family="gaussian")
    moved = pain.assign(pain=1e6 * pain.pain + 3e8, T=pain["T"] / 1000)
    scaled = sample(PAIN, moved, {"draws": 50, "warmup": 0}, family="gaussian")
    np.testing.assert_allclose(scaled.coef, plain.coef * [1e6, 1e6, 1e9, 1e9] + [3e8, 0, 0, 0], rtol=1e-6)


def test_vague_priors_without_groups_give_the_t_intervals_of_least_squares(orthodont):
    result = sample("distance ~ age", orthodont[:12], {"draws": 20_000, "priors": "vague"}, family="gaussian")
    line = stats.linregress(orthodont.age[:12], orthodont.distance[:12])
    below = np.mean(result.details["draws"].age < line.slope + stats.t(10).ppf(0.05) * line.stderr)
    assert below == pytest.approx(
        0.05, abs=4 * np.sqrt(0.05 * 0.95 / result.details["diagnostics"].ess_tail.age)
    )


def test_a_prior_set_by_hand_acts_on_its_own_coefficient_alone(pain):
    result = sample(PAIN, pain, {"priors": {"R": "normal(4, 0.001)"}}, family="gaussian")
    held = sample("pain ~ T + R:T + offset(4 * R) + (1|id)", pain, family="gaussian")
    assert result.se["R"] == pytest.approx(0.001, rel=4 / np.sqrt(2 * result.details["ESS"]["R"]))
    assert "R: normal(4, 0.001)" in result.details["priors"]
    errors = np.hypot(result.details["diagnostics"].mcse, held.details["diagnostics"].mcse)[held.coef.index]
    assert ((result.coef[held.coef.index] - held.coef).abs() < 4.5 * errors).all()


def test_a_group_weight_of_two_is_that_group_twice():
    data = simulate.nested(schools=10, size=3)
    twice = pd.concat(
        [data, data[data.school < 4].assign(school=lambda table: table.school + 100)], ignore_index=True
    )
    options = {"priors": {"coef": "flat", "sd": "half_normal(2)", "scale": "half_normal(2)"}}
    weighted = sample(simulate.NESTED, data, options, group_weights=np.where(data.school < 4, 2, 1))
    assert_same_posterior(weighted, sample(simulate.NESTED, twice, options))
    assert len(weighted.random_effects["school"]) == 10


@pytest.mark.parametrize(
    ("formula", "data"),
    [
        (simulate.INTERCEPT, simulate.intercept(300, tau=0.25, errors="normal")),
        (simulate.CROSSED, simulate.crossed(2000, 80, 40, tau=0.25, errors="normal")),
    ],
)
def test_corrected_errors_approach_the_sandwich_and_the_raw_ones_are_smaller(formula, data):
    """The two differ by the Monte Carlo error of a variance, and by how far the posterior is from normal."""
    corrected, raw = (
        sample(formula, data, {"draws": 1500, "warmup": 100, "chains": 2}, tau=0.25, se=se)
        for se in ("auto", "model")
    )
    sandwich, allowed = (
        mixqr.fit(formula, data, family="ald", tau=0.25).se,
        4 * np.sqrt(2 / corrected.details["ESS"]) + 0.05,
    )
    assert (np.abs(np.log(corrected.se / sandwich)) < allowed).all()
    assert (raw.se[["x1", "x2"]] < corrected.se[["x1", "x2"]]).all()


def test_a_contrast_between_quantiles_counts_what_they_share():
    data, taus = simulate.intercept(100, errors="normal"), [0.4, 0.6]
    fits = sample(simulate.INTERCEPT, data, {"draws": 1500, "warmup": 100, "chains": 2}, tau=taus)
    # The two quantiles share the groups' effects, which cancel in the difference.
    error = fits.contrast("x3@0.6 - x3@0.4").std_error.iloc[0]
    assert 0 < error < fits.se.loc["x3"].min() / 2


def test_a_divergence_gives_a_generalised_posterior_that_ignores_outliers():
    data = simulate.counts(groups=30, outliers=0.1)
    result = sample(
        "y ~ x1 + x2 + offset(b)", data, {"draws": 200, "warmup": 100}, family="poisson_mdpde(alpha=0.5)"
    )
    assert any("generalised posterior" in note for note in result.notes)
    assert (np.abs(result.coef - simulate.COUNTS_BETA) < 4 * result.se).all()
    assert result.se.max() < 0.1


def test_a_column_that_is_not_estimable_has_no_interval(pain):
    result = sample("pain ~ T + I(2 * T) + (1|id)", pain, {"draws": 50}, se="model")
    assert result.conf_int().isna().all(axis=1).tolist() == [False, False, True]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 2}, "draws must be"),
        ({"thin": 1.5}, "thin must be"),
        ({"update": "block"}, "update must be"),
        ({"priors": "strong"}, "priors must be"),
        ({"priors": {"sd": "half_t(3)"}}, "cannot read the prior"),
        ({"priors": {"sd": "half_t(3, -1)"}}, "scale must be positive"),
        ({"priors": {"sd": "normal(0, 1)"}}, "cannot have that prior"),
        ({"priors": {"sd(id)": "half_t(3, 1)"}}, r"takes no prior.*sd\(id:Intercept\)"),
    ],
)
def test_a_bad_option_is_named(pain, options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        sample(PAIN, pain, options)


@pytest.mark.parametrize(
    ("options", "arguments", "message"),
    [
        ({"update": "dense"}, {}, "order 605, and the limit is 500"),
        ({}, {"penalty": "scad"}, "proper prior"),
        ({}, {"penalty": "lasso(lam='cv')"}, "cross-validate"),
        ({}, {"group_weights": np.full(1200, 1.5), "weight_type": "frequency"}, "whole number"),
    ],
)
def test_what_cannot_be_sampled_is_refused(options, arguments, message):
    with pytest.raises(mixqr.IncompatibleError, match=message):
        sample(simulate.INTERCEPT, simulate.intercept(600, 2), options, **arguments)
