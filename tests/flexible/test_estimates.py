"""Both stages against plain computations of their own, and what must not change an estimate."""

from functools import cache

import numpy as np
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mixqr
import simulate
from dense_working_model import DenseWorkingModel
from mixqr.integrate import _samples

TAUS = [0.1, 0.5, 0.9]
LAWS = {"normal": stats.norm(), "laplace": stats.laplace(scale=0.5**0.5)}
pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")


def fit(data, formula=simulate.SPREAD, **options):
    return mixqr.fit(formula, data, **{"tau": TAUS, "family": "flexible", **options})


@cache
def study(**options):
    return simulate.spread(**{"groups": 120, **options})


def columns(data):
    return np.column_stack([np.ones(len(data)), data.x1, data.x2])


@pytest.mark.parametrize("law", LAWS)
def test_the_likelihood_the_effects_and_each_quantiles_equation_agree_with_a_dense_grid(law):
    data = study(errors="chi2")
    fits = fit(data, law=law)
    dense = DenseWorkingModel(fits[0.5], data, law=LAWS[law])
    assert fits[0.5].loglik == pytest.approx(dense.loglik, abs=0.1)
    assert fits[0.5].random_effects["id"].to_numpy()[data.id, 0] == pytest.approx(
        dense.mean(dense.b), abs=0.01
    )
    for tau in TAUS:
        assert dense.equation(tau, fits[tau].coef.to_numpy()) == pytest.approx(0, abs=1.5e-3)


@pytest.mark.parametrize("effects", ["1", "x1"])
def test_propagation_and_the_rule_agree_though_they_share_no_integral(effects):
    data, formula = study(groups=500, slope=0.5 * (effects != "1")), f"y ~ x1 + x2 + ({effects}|id)"
    rule, propagated = (fit(data, formula, engine=engine) for engine in ("quadrature", "ep"))
    assert np.abs((rule.coef - propagated.coef) / rule.se).max(axis=None) < 0.1
    assert propagated.se.to_numpy() == pytest.approx(rule.se.to_numpy(), rel=0.05)
    assert propagated[0.5].loglik == pytest.approx(rule[0.5].loglik, abs=0.2)


def test_without_random_effects_it_is_smoothed_quantile_regression():
    """With the true scales, and the targets that smoothing gives to normal errors."""
    data = study(groups=400, sd=0)
    fits, X, share = (
        fit(data, "y ~ x1 + x2", family="flexible(errors='gaussian')"),
        columns(data),
        (3 / len(data)) ** 0.2,
    )
    scales = (1 + data.x1 + data.x2 / 2).to_numpy()
    for tau in TAUS:
        target = stats.norm.cdf(stats.norm.ppf(tau) / np.hypot(1, share))

        def equation(beta, target=target):
            return (target - stats.norm.cdf((X @ beta - data.y.to_numpy()) / (share * scales))) @ X

        z, density = stats.norm.ppf(tau), stats.norm.pdf(stats.norm.ppf(tau), scale=np.hypot(1, share))
        variance = stats.norm.expect(
            lambda e, z=z, target=target: (stats.norm.cdf((z - e) / share) - target) ** 2
        )
        bread = np.linalg.inv((X.T * density / scales) @ X)
        errors = np.sqrt(variance * np.diag(bread @ X.T @ X @ bread))
        root = optimize.fsolve(equation, simulate.spread_beta(tau))
        assert np.abs((fits[tau].coef - root) / errors).max() < 0.15
        assert fits[tau].se.to_numpy() == pytest.approx(errors, rel=0.2)


def test_a_large_tables_sample_gives_the_start_and_the_derivatives_that_all_rows_would(monkeypatch):
    data = study(groups=3200, errors="t3")
    quick = fit(data)
    monkeypatch.setattr(_samples, "_SAMPLE_ROWS", np.inf)
    exact = fit(data)
    assert 0 < abs(exact[0.5].loglik - quick[0.5].loglik) < 0.5
    assert np.abs((quick.coef - exact.coef) / exact.se).max(axis=None) < 0.1
    assert quick.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=0.05)


@pytest.mark.parametrize("formula", [simulate.SPREAD, "y ~ x1 + x2 + (x1|id)", "y ~ x1 + x2"])
def test_a_code_for_missing_moves_nothing_far(formula):
    data = study(groups=500)
    clean = fit(data, formula)
    ordinary = (data.y - clean[0.5].fitted).abs().idxmin()
    spoilt = fit(data.assign(y=data.y.mask(data.index == ordinary, 9999)), formula)
    assert np.abs((spoilt.coef - clean.coef) / clean.se).max(axis=None) < 0.25


@settings(max_examples=6, phases=[Phase.generate])
@given(st.integers(-8, 8), st.integers(-8, 8), st.floats(-1e3, 1e3), st.sampled_from(["1", "x1"]))
def test_units_and_the_order_of_rows_change_nothing(y_power, x_power, origin, effect):
    data, formula = study(groups=60, slope=0.5), f"y ~ x1 + x2 + ({effect}|id)"
    y_unit, x_unit = 10.0**y_power, 10.0**x_power
    moved = data.assign(y=(data.y + origin) * y_unit, x1=data.x1 * x_unit).sample(frac=1, random_state=0)
    plain, other = fit(data, formula), fit(moved, formula)
    back = np.array([[1], [x_unit], [1]]) / y_unit
    assert (other.coef * back - np.array([[origin], [0], [0]])).to_numpy() == pytest.approx(
        plain.coef.to_numpy(), abs=1e-4
    )
    assert (other.se * back).to_numpy() == pytest.approx(plain.se.to_numpy(), rel=1e-3)


def test_threads_change_nothing():
    data = study(groups=700)
    one, two = (fit(data, n_jobs=threads) for threads in (1, 2))
    assert one.coef.equals(two.coef) and one.se.equals(two.se)


@pytest.mark.parametrize("bar", [" + (1|id)", " + (x1|id)", ""])
def test_whole_weights_are_repeated_rows_and_an_offset_is_taken_off(bar):
    data = study(groups=60, size=12, slope=0.5)  # in smaller groups, a row's copies can pin the effects to it
    data = data.assign(w=1 + data.index % 3, known=np.sin(data.index))
    repeated = fit(data.loc[data.index.repeat(data.w)], f"y ~ x1 + x2{bar}")
    weighted = fit(data.assign(y=data.y + data.known), f"y ~ x1 + x2 + offset(known){bar}", weights="w")
    assert weighted.coef.to_numpy() == pytest.approx(repeated.coef.to_numpy(), abs=2e-3)
    assert weighted[0.5].loglik == pytest.approx(repeated[0.5].loglik, abs=0.01)


def test_whole_group_weights_are_repeated_groups():
    data = study(groups=60)
    data = data.assign(w=1 + data.id % 2)
    twice = data[data.w == 2].assign(id=lambda table: table.id + 1000)
    repeated = fit({name: np.append(data[name], twice[name]) for name in data})
    assert fit(data, group_weights="w").coef.to_numpy() == pytest.approx(repeated.coef.to_numpy(), abs=2e-3)


def test_components_do_not_fit_the_grain_of_a_rounded_response():
    data = study(groups=300, gamma=0, sd=2)
    fits = fit(data.assign(y=2 * np.round(data.y / 2)))
    # Rounding to steps of 2 adds a variance of 1/3 to errors that had 1.
    assert fits[0.5].scale == pytest.approx((1 + 1 / 3) ** 0.5, rel=0.1)
    assert (fits.coef[0.9] - fits.coef[0.1]).Intercept == pytest.approx(2 * 1.2816 * 1.155, rel=0.15)


def test_crossed_groups_have_the_intercepts_error_of_a_balanced_design():
    rng = np.random.default_rng(0)
    a, b = (each.ravel() for each in np.indices((24, 8)))
    y = rng.normal(size=24)[a] + 2 * rng.normal(size=8)[b] + 0.5 * rng.normal(size=a.size)
    result = mixqr.fit("y ~ 1 + (1|a) + (1|b)", {"y": y, "a": a, "b": b}, family="flexible")
    rows, cols = y.reshape(24, 8).mean(axis=1), y.reshape(24, 8).mean(axis=0)
    assert result.se.Intercept == pytest.approx((rows.var() / 24 + cols.var() / 8) ** 0.5, rel=0.12)


@pytest.mark.parametrize(("idle", "rows"), [(6, 1500), (60, 500)])
def test_a_penalty_keeps_what_matters_in_a_tail_and_drops_the_rest(idle, rows):
    data = study(groups=rows // 5)
    noise = np.random.default_rng(1).normal(size=(idle, rows))
    data = data.assign(**{f"z{k}": z for k, z in enumerate(noise)})
    coef = fit(data, "y ~ . - id + (1|id)", tau=0.9, penalty="scad").coef
    assert coef.x1 == pytest.approx(simulate.spread_beta(0.9)[1], abs=0.6)
    assert np.count_nonzero(coef.filter(like="z")) <= 1
