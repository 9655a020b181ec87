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
