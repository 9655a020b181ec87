"""What is said and shown of a smooth, and what is refused."""

import numpy as np
import pandas as pd
import pytest
from mixqr_example.powell import Powell

import mixqr
import simulate

WAVES = simulate.waves()
ARMS = "armed ~ arm + s(x, by=arm) + z + (1|id)"


@pytest.fixture(scope="module")
def arms():
    return mixqr.fit(ARMS, WAVES, family="gaussian")


@pytest.fixture(scope="module")
def quantiles():
    return mixqr.fit("y ~ s(x) + z + (1|id)", WAVES, family="ald", tau=[0.25, 0.75])


def test_a_summary_has_one_line_for_each_curve_and_none_for_its_columns(arms, quantiles):
    for name, edf in arms.details["edf"].items():
        (line,) = (line for line in str(arms).splitlines() if line.strip().startswith(name))
        assert f"{edf:.2f}" in line and f"{arms.wald(name).statistic:.2f}" in line
    assert list(arms.details["edf"]) == ["s(x, by=arm)[a]", "s(x, by=arm)[b]"]
    tables = quantiles.summary(), quantiles.summary(stars=True), quantiles.summary(keep="s(x)")
    for table in (*tables, mixqr.compare(quantiles[0.25], arms), mixqr.compare(arms, quantiles, digits=2)):
        assert f"edf {quantiles[0.25].details['edf']['s(x)']:.2f}" in str(table) and "[1]" not in str(table)


def test_the_test_of_a_straight_smooth_is_that_of_the_line():
    data = WAVES.assign(y=0.2 * WAVES.x + WAVES.z - np.polyval(np.polyfit(WAVES.x, WAVES.z, 8), WAVES.x))
    smooth, line = (mixqr.fit(f"y ~ {term}", data, family="gaussian") for term in ("s(x)", "x"))
    assert smooth.details["edf"]["s(x)"] == pytest.approx(1, abs=0.01)
    assert smooth.wald("s(x)").p_value == pytest.approx(line.pvalues["x"], rel=1e-3) == smooth.wald().p_value


def test_average_effects_are_the_curves_slopes(arms):
    at = {"x": [0.2, 0.5], "arm": "b"}
    ends = [arms.estimates({**at, "x": np.array(at["x"]) + step}).estimate for step in (-1e-4, 1e-4)]
    slopes = arms.average_effects("x", at)
    assert list(slopes.estimate) == pytest.approx(list((ends[1] - ends[0]) / 2e-4), rel=1e-4)
    assert np.all(np.abs(slopes.estimate - 2 * np.pi * np.cos(2 * np.pi * slopes.x)) < 3 * slopes.std_error)
    gap = arms.average_effects("arm", {"x": 0.75})
    assert abs(gap.estimate[0] + 1.75) < 3 * gap.std_error[0]


def test_a_saved_fit_predicts_reports_and_plots_as_before(arms, tmp_path):
    arms.save(tmp_path / "fit.mixqr")
    loaded, new = mixqr.load(tmp_path / "fit.mixqr"), WAVES[WAVES.arm == "b"][:5]
    pd.testing.assert_frame_equal(loaded.predict_interval(new), arms.predict_interval(new))
    assert list(loaded.predict(new, "group")) == pytest.approx(list(arms.fitted[new.index]))
    assert str(loaded) == str(arms) and loaded.aic == arms.aic
    assert len(loaded.plot("smooths", tmp_path / "plot.svg").axes) == 2
    with pytest.raises(mixqr.DataError, match="'c', which the fit has not seen"):
        loaded.predict(new.assign(arm="c"))


def test_the_plots_draw_the_predictions_and_their_intervals(arms, quantiles, tmp_path):
    (axes,) = arms.plot("curves", tmp_path / "plot.svg", x="x", by="arm", level=0.8).axes
    lines = [line for line in axes.lines if line.get_linestyle() == "-"]
    for arm, line, band in zip("ab", lines, axes.collections, strict=True):
        new = pd.DataFrame({"x": line.get_xdata(), "arm": arm, "z": WAVES.z.sort_values().iloc[240]})
        table = arms.predict_interval(new, effects="population", level=0.8)
        assert line.get_ydata() == pytest.approx(table.estimate.to_numpy())
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(table.upper.max())
    (axes,) = quantiles.plot("smooths", tmp_path / "plot.svg").axes
    for result, line in zip(quantiles.values(), axes.lines[1:], strict=True):
        whole = result.predict(pd.DataFrame({"x": line.get_xdata(), "z": 0}), effects="population")
        assert line.get_ydata() == pytest.approx(whole.to_numpy() - result.coef["Intercept"])


@pytest.mark.parametrize("family", ["gaussian", "ald"])
@pytest.mark.parametrize(
    ("cycles", "k", "is_noted"), [(1, 20, False), (2, 6, True), (6, 5, True), (25, 20, True)]
)
def test_a_note_says_when_k_is_too_small(family, cycles, k, is_noted):
    data = simulate.waves(groups=150)
    data["y"] = np.sin(2 * np.pi * cycles * data.x) + 0.3 * data.z
    notes = mixqr.fit(f"y ~ s(x, k={k})", data, family=family).notes
    assert any("k may be too small" in note for note in notes) == is_noted


def test_notes_tell_of_crowded_values_a_repeated_line_and_separation():
    assert "between two neighbouring knots" in mixqr.fit("y ~ s(exp(9 * x))", WAVES).notes[0]
    repeated, alone = (mixqr.fit(f"y ~ {term} s(x)", WAVES, family="gaussian") for term in ("x +", ""))
    assert "curvature alone" in repeated.notes[0]
    assert list(repeated.predict(WAVES)) == pytest.approx(list(alone.fitted), abs=1e-6)
    with pytest.warns(mixqr.MixqrWarning, match="Separation: the curves"):
        mixqr.fit("I(abs(x - 0.5) < 0.2) ~ s(x)", WAVES, family="binomial")


def test_curves_by_a_factor_need_its_term_and_beside_a_common_one_are_differences(arms):
    with pytest.warns(mixqr.MixqrWarning, match="all levels share one mean; add arm"):
        mixqr.fit("armed ~ s(x, by=arm)", WAVES, family="gaussian")
    result = mixqr.fit("armed ~ arm + s(x) + s(x, by=arm) + z + (1|id)", WAVES, family="gaussian")
    assert list(result.details["edf"]) == ["s(x)", "s(x, by=arm)[b]"] and "differences" in result.notes[0]
    assert np.std(result.fitted - arms.fitted) < 0.05


def test_a_numeric_by_gives_its_constant_to_a_term_of_its_own():
    data = WAVES.rename(columns={"z": "T"})
    alone, beside = (
        mixqr.fit(f"varying ~ {term} s(x, by=T)", data, family="gaussian") for term in ("", "T +")
    )
    assert list(beside.fitted) == pytest.approx(list(alone.fitted), abs=1e-3)
    assert beside.coef["T"] == pytest.approx(1 + np.sin(2 * np.pi * data.x).mean(), abs=0.1)


def test_the_callers_own_s_stays_theirs():
    result = mixqr.fit("y ~ s(x):z", WAVES, family="gaussian", functions={"s": np.square})
    expected = np.polyfit(WAVES.x**2 * WAVES.z, WAVES.y, 1)[::-1]
    assert list(result.coef) == pytest.approx(expected) and "edf" not in result.details


def test_an_engine_that_takes_no_penalty_refuses_a_smooth():
    with pytest.raises(mixqr.IncompatibleError, match=r"takes no penalty, and s\(\) has one"):
        mixqr.fit("y ~ s(x) + (1|id)", WAVES, family="ald", engine=Powell())


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("s(item %% 3)", "only 3 distinct values.*write x for a straight line"),
        ("s(item, k=15)", "write k=12 or less"),
        ("s(x, by=factor(x == max(x)))", "where by is .* distinct value"),
        ("s(x, by=factor(id))", "the limit is 1,000"),
        ("s(arm)", "this is a factor; write f for"),
        ("s(factor(item))", "this is a factor"),
        ("s(log(x - 0.5))", "infinite or undefined"),
        ("s(id, bs='re')", r"write a random-effects term such as \(1\|id\)"),
        ("s(x, arm, bs='fs')", r"f \+ s\(x, by=f\)"),
        ("s(x, bs='tp')", "leave bs out"),
        ("s(x, z)", r"write s\(x\) \+ s\(z\)"),
        ("te(x, z)", r"write s\(x\) \+ s\(z\)"),
        ("s(x, 5)", "k=5"),
        ("s(x, fx=TRUE)", r"write ns\(x, df=4\)"),
        ("s(x, m=1)", "leave m out"),
        ("s(x, xt=1)", "it has k, by, bs"),
        ("s(x, k=3)", "from 4 to 200"),
        ("s(x, k=z)", "from 4 to 200"),
        ("s(x, increasing='yes')", "increasing=TRUE"),
        ("s(x, bs='cc', increasing=TRUE)", "cannot be monotone"),
        ("s(x, period=2)", "bs='cc', period=24"),
        ("x + s(x, increasing=TRUE)", "other terms repeat"),
        ("arm * s(x)", r"write f \+ s\(x, by=f\)"),
        ("(s(x)|id)", "cannot stand in a random-effects term"),
        ("I(2 * s(x))", "a fixed term of its own"),
    ],
)
def test_a_mistake_is_told_what_to_write(terms, advice):
    with pytest.raises(mixqr.MixqrError, match=advice):
        mixqr.fit(f"y ~ {terms}", WAVES, family="ald")
