"""Responses with bounds, and the scale's formula, as arrays."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixqr import DataError, FormulaError
from mixqr.formula._build import build_design
from mixqr.formula._new_rows import code_rows

INF = np.inf
DATA = pd.DataFrame(
    {
        "y": [0.0, 1, 2, 3, 4, 5],
        "x": [1.0, 4, 2, 8, 5, 7],
        "limit": [1.0, 1, 1, 3, 3, 3],
        "event": [1, 0, 1, 1, 0, 1],
        "lo": [np.nan, 1, 2, 3, np.nan, 1],
        "hi": pd.array([2, 1, None, 5, None, 4], "Int64"),
        "f": list("ababab"),
        "id": [1, 1, 2, 2, 3, 3],
    }
)


def ends(response, data=DATA):
    bounds = build_design(f"{response} ~ 1", data)[0].bounds
    return bounds.lower.tolist(), bounds.upper.tolist()


@pytest.mark.parametrize(
    ("response", "lower", "upper"),
    [
        ("censored(y, lower=1, upper=4)", [-INF, -INF, 2, 3, 4, 4], [1, 1, 2, 3, INF, INF]),
        ("censored(y, limit)", [-INF, -INF, 2, -INF, 4, 5], [1, 1, 2, 3, 4, 5]),
        ("censored(log2((y %/% 4) * 2), lower=-1)", [-INF] * 4 + [1, 1], [-1] * 4 + [1, 1]),
        ("Surv(y, event)", [0, 1, 2, 3, 4, 5], [0, INF, 2, 3, INF, 5]),
        ("survival::Surv(2 * y, event=event + 1)", [0, 2, 4, 6, 8, 10], [0, INF, 4, 6, INF, 10]),
        ("Surv(y, f == 'a')", [0, 1, 2, 3, 4, 5], [0, INF, 2, INF, 4, INF]),
        ("Surv(y, event, type='left')", [0, -INF, 2, 3, -INF, 5], [0, 1, 2, 3, 4, 5]),
        ("Surv(time=y, event=event, type='right')", [0, 1, 2, 3, 4, 5], [0, INF, 2, 3, INF, 5]),
        ("Surv(lo, hi, type='interval2')", [-INF, 1, 2, 3, 1], [2, 1, INF, 5, 4]),
        ("Surv(y, time2=hi, event=y %% 4, type='interval')", [0, 1, -INF, 3, 4, 5], [INF, 1, 2, 5, INF, 5]),
        ("interval(log2(lo), log2(hi))", [-INF, 0, 1, np.log2(3), 0], [1, 0, INF, np.log2(5), 2]),
        ("rounded(y / 4)", np.arange(-1, 10, 2) / 8, np.arange(1, 12, 2) / 8),
        ("interval(lo, hi)", [-INF, 1, 2, 3, 1], [2, 1, INF, 5, 4]),
        ("rounded(y, step=2)", [-1, 0, 1, 2, 3, 4], [1, 2, 3, 4, 5, 6]),
        ("counts(y)", [-INF, *np.log([1, 2, 3, 4, 5])], np.log([1, 2, 3, 4, 5, 6])),
    ],
)
def test_each_form_gives_its_bounds(response, lower, upper):
    np.testing.assert_allclose(ends(response), [lower, upper])


def test_an_event_may_be_true_or_false_in_any_type():
    for event in (DATA.event == 1, DATA.event.map({0: "FALSE", 1: "TRUE"}), DATA.event.astype("category")):
        assert ends("Surv(y, event)", DATA.assign(event=event))[1] == [0, INF, 2, 3, INF, 5]


def test_events_that_are_all_ones_leave_an_ordinary_response():
    design, labels = build_design("Surv(y, event) ~ x", DATA.assign(event=1))
    assert design.bounds is None and labels.row_kinds["exact"] == 6


def test_only_an_interval_with_two_blanks_is_missing():
    labels = build_design("interval(lo, hi) ~ 1", DATA)[1]
    assert "Dropped 1 row of 6" in labels.notes[0].text
    assert list(labels.row_kinds.values()) == [1, 1, 1, 2]


def test_a_function_of_the_callers_keeps_a_forms_name():
    design, _ = build_design("counts(y) ~ x", DATA, functions={"counts": np.sqrt})
    assert design.bounds is None and design.y[4] == 2


@pytest.mark.parametrize(
    ("response", "message"),
    [
        ("censored(y, lower=3, upper=1)", "wrong order"),
        ("interval(hi, lo)", "wrong order.* 2 rows, the first at index 3"),
        ("Surv(y, id)", "coded 0/1, FALSE/TRUE or 1/2.*'3'"),
        ("Surv(y, f)", "coded 0/1.*'a'"),
        ("Surv(y, 2 * event)", "coded 0/1"),
        ("Surv(y, 0 * event)", "censored on the right in every row"),
        ("censored(y, lower=9)", "censored on the left in every row"),
        ("counts(0 * y)", "is 0 in every row"),
        ("counts(y / 2)", "not a count"),
        ("rounded(y, step=0)", "not positive"),
        ("interval(log(lo - 2), hi)", "undefined in 2 rows"),
        ("censored(log(y), upper=1)", "infinite in 1 row"),
        ("censored(y)", "needs a lower limit"),
        ("censored(y, left=0)", "lower=0, upper=100"),
        ("Surv(lo, hi, event)", "delayed entry"),
        ("Surv(lo, hi, event, type='counting')", "delayed entry"),
        ("Surv(y, event, type='mstate')", "one of 'right', 'left'"),
        ("Surv(y, hi, type='interval')", "time2, event, type='interval'"),
        ("Surv(y, hi, y, type='interval')", "not 0, 1, 2 or 3 in 2 rows"),
        ("Surv(y, hi, 3 * event, type='interval')", "lacks its end 'hi' in 1 row"),
        ("rounded(log(x))", "not evenly spaced"),
        ("log(Surv(y, event))", "whole response"),
        ("interval(lo)", "lacks its 'hi'"),
    ],
)
def test_a_bad_response_is_refused_with_its_cause(response, message):
    with pytest.raises((DataError, FormulaError), match=message):
        ends(response)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.lists(st.floats(-3, 8), min_size=6, max_size=6))
def test_a_value_lies_within_the_bounds_that_record_it(values):
    for response in ("censored(y, limit, 4)", "rounded(y, 0.5)", "counts(y)"):
        bounds = build_design(f"{response} ~ 1", DATA)[0].bounds.recording(np.array(values))
        assert np.all((bounds.lower - 1e-12 <= values) & (values <= bounds.upper + 1e-12))


def new_bounds(labels, data):
    return code_rows(labels, data, slopes=False, groups=False, widths=[], response="observed").bounds


@pytest.mark.parametrize("unit", [1e-9, 1, 1e9])
@pytest.mark.parametrize(
    ("name", "limit"), [("upper", np.log(5)), ("upper", np.pi), ("lower", np.log(5)), ("lower", np.pi)]
)
def test_a_limit_matches_to_six_digits_also_in_new_rows(name, limit, unit):
    """Six digits round log(5) up and pi down."""
    y = np.random.default_rng(0).normal(limit, size=300)
    is_past = y > limit if name == "upper" else y < limit
    design, labels = build_design(
        f"censored(y, {name}={limit * unit:.6g}) ~ 1", {"y": np.where(is_past, limit, y) * unit}
    )
    assert (design.bounds.is_exact == ~is_past).all()
    assert not new_bounds(labels, {"y": [limit * unit]}).is_exact.any()


def test_values_that_are_merely_near_a_large_limit_stay_exact():
    y = 1e6 + np.random.default_rng(0).normal(size=5000)
    assert (build_design("censored(y, upper=1e6) ~ 1", {"y": y})[0].bounds.is_exact == (y < 1e6)).all()


def test_a_limit_that_misses_a_pile_of_rows_is_warned_of():
    y = np.minimum(np.linspace(0, 2, 50), np.log(5))
    (note,) = build_design("censored(y, upper=1.61) ~ 1", {"y": y})[1].notes
    assert note.warning and "censors no row, and 10 rows lie at 1.60944" in note.text


@settings(max_examples=60, derandomize=True, deadline=None)
@given(
    st.sampled_from([0.1, 0.25, 1 / 3, 1, 5, 1000]),
    st.sampled_from([0, 0.5, -7]),
    st.sampled_from([1, 3, 300]),
    st.booleans(),
)
def test_the_step_is_read_from_the_data_and_kept_for_new_rows(step, origin, sd, is_typed):
    y = origin + step * np.random.default_rng(0).normal(scale=sd, size=200).round()
    y = y.round(2) if is_typed else y
    y[0] += 0.37 * step * (sd == 1)  # an imputed value
    design, labels = build_design("rounded(y) ~ 1", {"y": y})
    for bounds in (design.bounds, new_bounds(labels, {"y": y[:1]})):
        np.testing.assert_allclose(bounds.upper - bounds.lower, step, rtol=0.005)


@pytest.mark.parametrize(("step", "is_doubted"), [(0.25, False), (1, True), (0.01, True)])
def test_a_step_that_the_data_contradict_is_warned_of(step, is_doubted):
    notes = build_design(f"rounded(y, step={step}) ~ 1", {"y": np.arange(40) % 9 / 4})[1].notes
    assert any(note.warning and "lie 0.25 apart" in note.text for note in notes) == is_doubted


def test_new_rows_get_the_scales_columns_as_they_were_fitted():
    design, labels = build_design("y ~ (1|id)", DATA, scale="~ center(x) + f + (1|id)")
    assert design.scale.columns == ("Intercept", "center(x)", "f[T.b]") and design.scale.group == "id"
    new = code_rows(labels, {"x": [5.5], "f": ["b"]}, slopes=False, groups=False, widths=[1], scale=True)
    assert new.W.tolist() == [[1, 1, 1]]


@pytest.mark.parametrize(
    ("scale", "message"),
    [
        ("sigma ~ x", "nothing to the left"),
        ("~ 0 + x", "needs an intercept"),
        ("~ (x|id)", "intercept alone"),
        ("~ (1|f)", r"needs \(1\|f\) too"),
        ("~ y", "is the response"),
        ("~ offset(x)", "no offset"),
        ("~ z", "no column 'z'"),
        (2.0, "must be a formula"),
    ],
)
def test_a_bad_scale_is_refused_with_its_cause(scale, message):
    with pytest.raises(FormulaError, match=message):
        build_design("y ~ (1|id)", DATA, scale=scale)
