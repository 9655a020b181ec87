"""Averages of predictions: in the original units, and over weighted rows."""

import numpy as np
import pandas as pd
import pytest

import mixqr
import simulate

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")


@pytest.mark.parametrize(
    ("response", "back"),
    [
        ("log(y)", np.exp),
        ("sqrt(y)", np.square),
        ("I(1000 / y)", lambda x: 1000 / x),
        ("I(y / 8)", lambda x: 8 * x),
    ],
)
@pytest.mark.parametrize("family", ["gaussian", "ald"])
def test_the_original_units_transform_an_estimates_error_and_its_interval(response, back, family, sleepstudy):
    data, at = sleepstudy.rename(columns={"Reaction": "y"}), {"Days": [0, 9]}
    fit = mixqr.fit(f"{response} ~ Days + (1|Subject)", data, family=family)
    plain, original = fit.estimates(at), fit.estimates(at, type="original")
    slopes = (back(plain.estimate + 1e-6) - back(plain.estimate - 1e-6)) / 2e-6
    np.testing.assert_allclose(original.std_error, np.abs(slopes) * plain.std_error, rtol=1e-5)
    ends = np.sort(back(plain[["lower", "upper"]].to_numpy()), axis=1)
    np.testing.assert_allclose(original[["lower", "upper"]], ends, rtol=1e-6)


def test_an_effect_in_the_original_units_has_the_delta_methods_error(orthodont):
    fit = mixqr.fit("log(distance) ~ Sex + (1|Subject)", orthodont, family="gaussian")
    first, second = np.exp(fit.coef.cumsum())
    gradient = np.array([second - first, second])
    effect = fit.average_effects("Sex", type="original").iloc[0]
    assert effect.estimate == pytest.approx(second - first)
    assert effect.std_error == pytest.approx(np.sqrt(gradient @ fit.cov @ gradient), rel=1e-5)


def test_an_average_over_a_table_follows_its_weights():
    data = simulate.spread(groups=30).assign(w=lambda d: 100 * np.exp(d.x1))
    fit = mixqr.fit("y ~ x1 * x2", data, family="gaussian", weights="w", weight_type="sampling")
    for rows, weights in ((None, data.w), (data, data.w), (data.drop(columns="w"), None)):
        expected = fit.coef["x2"] + fit.coef["x1:x2"] * np.average(data.x1, weights=weights)
        assert fit.average_effects("x2", data=rows).estimate[0] == pytest.approx(expected)
    with pytest.raises(mixqr.DataError, match="weight of zero"):
        fit.estimates(data=data.assign(w=0))


def test_a_bound_of_zero_under_a_logarithm_leaves_the_way_back():
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    data = pd.DataFrame({"x": x, "lo": np.floor(np.exp(1 + x + rng.normal(size=100)))}).eval("hi = lo + 1")
    fit = mixqr.fit("interval(log(lo), log(hi)) ~ x", data, family="gaussian")
    assert data.lo.min() == 0
    np.testing.assert_allclose(fit.predict(type="original"), np.exp(fit.predict()))
    np.testing.assert_allclose(fit.predict_range(type="original"), np.exp(fit.predict_range()))


def test_levels_are_compared_in_pairs_or_in_turn_and_rates_as_ratios():
    data = simulate.counts(40).assign(f=lambda d: np.array(list("abc"))[d.id % 3])
    fit = mixqr.fit("y ~ f + x1 + (1|id)", data, family="poisson")
    b, c = fit.coef.index[1:3]
    expected = fit.contrast(f"`{b}`", f"`{c}`", f"`{c}` - `{b}`", exponentiate=True, adjust="holm")
    numbers = ["estimate", "std_error", "p_value", "lower", "upper"]
    for type in ("link", "response"):
        found = fit.average_effects("f", type=type, compare="pairwise", exponentiate=True, adjust="holm")
        np.testing.assert_allclose(found[numbers], expected[numbers], rtol=1e-5)
    assert list(found.effect) == ["f: b / a", "f: c / a", "f: c / b"]
    assert list(fit.average_effects("f", compare="sequential").effect) == ["f: b - a", "f: c - b"]
    slope = fit.average_effects("x1", exponentiate=True)
    np.testing.assert_allclose(
        slope[numbers], fit.contrast("x1", exponentiate=True)[numbers], rtol=1e-4, atol=1e-12
    )
