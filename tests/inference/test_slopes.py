"""Average slopes against derivatives that are worked out by hand."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixqr
import simulate

DATA = simulate.panel(30).assign(w=lambda d: np.exp(6 * d.x), day=lambda d: 1.7e9 + d.t)
DATA["k"] = np.round(np.exp(DATA.y / 4))


def fit(terms, **options):
    return mixqr.fit(f"y ~ {terms}", DATA, family="gaussian", **options)


@pytest.mark.parametrize(
    ("name", "step", "where"),
    [
        ("t", "I(t >= 4)", "is 4,"),
        ("t", "I(t > 4)", "is 4,"),
        ("t", "I(t == 4)", "is 4,"),
        ("t", "I(t == 0)", "is 0,"),
        ("t", "I(t %in% c(2, 9))", "is 2, 9,"),
        ("t", "floor(t / 3)", "is 3, 6, 9,"),
        ("t", "cut(t, c(-1, 2, 9))", "is 2,"),
        ("t", "C(t > 2)", "is 2,"),
        ("t", "ifelse(t < 5, 'a', 'b')", "is 5,"),
        ("t", "sign(t - 4)", "is 4,"),
        ("x", "I(x > 0.25)", "is 0.25,"),
        ("x", "round(x, 1)", "elsewhere"),
        ("x", "cut(x, 3)", "jumps"),
        ("x", "own(x)", "is 0,"),
    ],
)
def test_a_step_adds_nothing_to_the_slope_and_is_named(name, step, where):
    result = fit(f"{name} + {step}", functions={"own": lambda x: 1.0 * (x > 0)})
    with pytest.warns(mixqr.MixqrWarning, match=where):
        found = result.average_effects(name)
    np.testing.assert_allclose(found[["estimate", "std_error"]], [[result.coef[name], result.se[name]]], 1e-6)


def test_a_row_at_a_jump_has_the_slope_of_its_own_piece():
    result = fit("ifelse(t >= 4, t^2, 0)")
    with pytest.warns(mixqr.MixqrWarning, match="jumps"):
        found = result.average_effects("t", {"t": [3, 4]})
    np.testing.assert_allclose(found.estimate, [0, 8 * result.coef.iloc[1]], 1e-6)


@pytest.mark.parametrize(
    ("name", "term", "derivative"),
    [
        ("w", "log(w)", lambda d: 1 / d.w),
        ("w", "I(1 / w)", lambda d: -1 / d.w**2),
        ("w", "sqrt(w)", lambda d: 0.5 / np.sqrt(d.w)),
        ("w", "log1p(w):t", lambda d: d.t / (1 + d.w)),
        ("t", "I(t^2)", lambda d: 2 * d.t),
        ("t", "I(t^1.5)", lambda d: 1.5 * d.t**0.5),
        ("t", "log(t + 1e-9)", lambda d: 1 / (d.t + 1e-9)),
        ("t", "I((t - 4) * (t > 4))", lambda d: np.heaviside(d.t - 4, 0.5)),
        ("x", "abs(x)", lambda d: np.sign(d.x)),
        ("x", "exp(5 * x)", lambda d: 5 * np.exp(5 * d.x)),
        ("day", "log(day - 1699999999)", lambda d: 1 / (d.t + 1)),
        ("day", "scale(day)", lambda d: 1 / d.t.std()),
    ],
)
def test_the_slope_is_the_mean_of_each_rows_derivative_without_a_warning(name, term, derivative):
    result = fit(term)
    expected = result.coef.iloc[1] * np.mean(derivative(DATA))
    assert result.average_effects(name).estimate.item() == pytest.approx(expected, rel=1e-5)


@settings(max_examples=10)
@given(st.integers(-9, 9), st.sampled_from([0, 4, 9]))
def test_a_parabolas_slope_does_not_depend_on_its_basis_or_units(power, t):
    b, unit = fit("t + I(t^2)").coef, 10.0**power
    result = mixqr.fit("y ~ poly(t, 2)", DATA.assign(t=DATA.t * unit), family="gaussian")
    found = result.average_effects("t", {"t": t * unit}).estimate.item()
    assert found * unit == pytest.approx(b.iloc[1] + 2 * t * b.iloc[2], rel=1e-6)


def test_an_infinite_slope_is_refused():
    with pytest.raises(mixqr.MixqrError, match="infinite or undefined in 30 rows"):
        fit("sqrt(t)").average_effects("t")


def test_a_marginal_means_slope_includes_the_offset_and_the_random_slope():
    result = mixqr.fit("k ~ x + offset(x / 2) + (x|id)", DATA, family="poisson")
    Psi, means = result.random_cov["id"].to_numpy(), result.predict(effects="marginal")
    expected = np.mean(means * (result.coef.x + 0.5 + Psi[0, 1] + Psi[1, 1] * DATA.x))
    assert result.average_effects("x", effects="marginal").estimate.item() == pytest.approx(
        expected, rel=1e-6
    )
