"""Predictions, tests across tau and the residual bootstrap, over many studies. Each prints its figure."""

import numpy as np
import pytest
from scipy import optimize, stats

import mixqr
import simulate
from trials import trial

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]


@pytest.mark.parametrize("tau", [0.1, 0.5, 0.9])
def test_the_share_of_new_rows_under_the_predicted_quantile_is_tau(tau):
    data = simulate.intercept(size=40, tau=tau, errors="normal")
    old, new = data[data.index % 40 < 20], data[data.index % 40 >= 20]
    share = np.mean(new.y < mixqr.fit(simulate.INTERCEPT, old, family="ald", tau=tau).predict(new))
    print(f"\nshare of new rows under the quantile at tau {tau}: {share:.3f}")
    assert share == pytest.approx(tau, abs=0.03)


@pytest.mark.parametrize("formula", [simulate.INTERCEPT, "y ~ x1 + x2 + x3 + x4"])
def test_equal_effects_across_tau_are_rejected_at_the_stated_rate(formula):
    studies = (
        simulate.intercept(100, errors="normal", sd=float("|" in formula), seed=seed) for seed in range(1000)
    )
    fits = (mixqr.fit(formula, data, family="ald", tau=[0.25, 0.5, 0.75]) for data in studies)
    rates = np.mean(
        [[fit.wald(*terms, equal=True).p_value < 0.05 for terms in (["x1"], ["x3"], [])] for fit in fits],
        axis=0,
    )
    print(f"\n{formula}: equal effects rejected for x1, x3 and all slopes in {rates}")
    assert np.all((rates >= 0.03) & (rates <= 0.08))


def test_the_residual_bootstrap_halves_the_intercepts_bias():
    before, after = [], []
    for seed in range(150):
        data = simulate.intercept(300, 4, tau=0.1, errors="normal", sigma=1.0, seed=seed)
        result = mixqr.fit(
            "I(y - x1 + x2 - x3 / 2) ~ x4 + (1|id)",
            data,
            family="ald",
            tau=0.1,
            se="bootstrap(20, 'residual')",
            seed=seed,
        )
        after.append(result.coef.Intercept - 2)
        before.append(after[-1] + result.details["bias"].Intercept)
    error = np.std(after) / np.sqrt(len(after))
    print(f"\nintercept's bias: {np.mean(before):.3f} before, {np.mean(after):.3f} after (error {error:.3f})")
    assert abs(np.mean(after)) <= abs(np.mean(before)) / 2


@pytest.mark.parametrize("groups", [30, 100])
@pytest.mark.parametrize("family", ["ald", "poisson"])
def test_marginal_predictions_are_covered(family, groups):
    at, runs = {name: [0] for name in ("x1", "x2", "x3", "x4")}, 500
    errors = stats.laplace_asymmetric(3, scale=0.1 / 0.3)  # the ALD at tau = 0.9 with sigma = 0.1
    quantile = optimize.brentq(lambda q: errors.expect(lambda e: stats.norm.cdf(q - e)) - 0.9, 0, 3)
    truth, covered = 2 + quantile if family == "ald" else np.exp(1.5 + 1.2**2 / 2), 0
    for seed in range(runs):
        if family == "ald":
            fit = mixqr.fit(
                simulate.INTERCEPT,
                simulate.intercept(groups, tau=0.9, sigma=0.1, seed=seed),
                family="ald",
                tau=0.9,
            )
        else:
            fit = mixqr.fit(simulate.COUNTS, simulate.counts(groups, sd=1.2, seed=seed), family=family)
        interval = fit.predict_interval(at, effects="marginal").iloc[0]
        covered += interval.lower < truth < interval.upper
    print(f"\nmarginal predictions, {family}, {groups} groups: {covered / runs:.3f} covered")
    assert 0.91 < covered / runs < 0.98


def true_effect(effects):
    """At the last visit and tau = 0.9."""
    return (
        trial(10**6, effects=effects, seed=10**6).query("visit == 3").groupby("arm").y.quantile(0.9).diff()[1]
    )


def test_a_quantile_effect_survives_dropout_after_high_readings():
    truth, found = true_effect("normal"), []
    for seed in range(60):
        data = trial(dropout=True, seed=seed)
        fit = mixqr.fit("y ~ arm * factor(visit) + (1|id)", data, tau=0.9, se="sandwich")
        effect = fit.quantile_effects("arm", {"visit": 3}).iloc[0]
        marginal = fit.average_effects("arm", {"visit": 3}, effects="marginal").iloc[0]
        complete = data.query("visit == 3").groupby("arm").y.quantile(0.9).diff()[1]
        covered = [each.lower < truth < each.upper for each in (effect, marginal)]
        found.append([effect.estimate - truth, marginal.estimate - truth, complete - truth, *covered])
    *biases, covered, marginal_covered = np.mean(found, axis=0)
    print(
        f"\nbiases: effect, marginal, complete cases {np.round(biases, 3)}; cover {covered}, {marginal_covered}"
    )
    assert np.abs(biases[:2]).max() < 0.1 and min(covered, marginal_covered) >= 0.9


@pytest.mark.parametrize("effects", ["normal", "skewed", "two peaks"])
def test_a_complete_trials_quantile_effect_is_near_its_sample_quantiles_and_covers(effects):
    truth, found = true_effect(effects), []
    for seed in range(60):
        data = trial(effects=effects, seed=seed)
        fit = mixqr.fit("y ~ arm * factor(visit) + (1|id)", data, tau=0.9, se="sandwich")
        effect = fit.quantile_effects("arm", {"visit": 3}).iloc[0]
        plain = data.query("visit == 3").groupby("arm").y.quantile(0.9).diff()[1]
        found.append([abs(effect.estimate - plain) / effect.std_error, effect.lower < truth < effect.upper])
    gap, covered = np.mean(found, axis=0)
    print(f"\n{effects}: {gap:.2f} standard errors from the sample quantiles; cover {covered}")
    assert gap < 0.2 and covered >= 0.9
