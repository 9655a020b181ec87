"""The caller's levels keep their order and their columns, whatever holds them."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixqr
from mixqr import FormulaError
from mixqr.formula._build import build_design

ROWS, LEVELS = np.arange(24), ["low", "mid", "high"]
CODES, YES = (ROWS + 2) % 3, ROWS % 5 < 2
DATA = pd.DataFrame(
    {
        "y": np.sin(ROWS),
        "t": ROWS % 4,
        "id": ROWS // 4,
        "dose": pd.Categorical.from_codes(CODES, LEVELS, ordered=True),
        "b": np.where(YES, "Yes", "no"),
    }
)


def design(right, data=DATA):
    return build_design(f"y ~ {right}", data)[0]


def chunk(rows):
    return pa.DictionaryArray.from_arrays(CODES[rows], LEVELS, ordered=True)


TABLES = {
    "pandas": lambda: DATA,
    "index": lambda: DATA.set_index("dose"),
    "dict": lambda: {"y": DATA.y.to_numpy(), "dose": DATA.dose.array},
    "Arrow": lambda: pa.Table.from_pandas(DATA),
    "Arrow in chunks": lambda: pa.table(
        {"y": DATA.y, "dose": pa.chunked_array([chunk(ROWS[:1]), chunk(ROWS[1:])])}
    ),
    "Arrow in pandas": lambda: pa.Table.from_pandas(DATA).to_pandas(types_mapper=pd.ArrowDtype),
    "Polars Enum": lambda: pl.from_pandas(DATA).cast({"dose": pl.String}).cast({"dose": pl.Enum(LEVELS)}),
}


@pytest.mark.parametrize("table", TABLES)
def test_an_order_of_levels_sets_the_baseline_the_comparisons_and_the_positions(table):
    data = TABLES[table]()
    assert design("dose", data).columns == ("Intercept", "dose[T.mid]", "dose[T.high]")
    for term, expected in (
        ("I(dose >= 'mid')", CODES >= 1),
        ("as.numeric(dose)", CODES + 1),
        ("C(dose, Poly)", (CODES - 1) / 2**0.5),
    ):
        np.testing.assert_allclose(design(term, data).X[:, 1], expected, atol=1e-12)


def test_an_arrow_dictionary_may_hold_blanks_and_repeats():
    dose = pa.DictionaryArray.from_arrays(pa.array([0, 1, 2, 3, None, 1] * 4), ["z", "a", None, "z"])
    made, labels = build_design("y ~ dose", pa.table({"y": DATA.y, "dose": dose}))
    assert (made.columns[1], made.X[:4, 1].tolist(), labels.nobs) == ("dose[T.a]", [0, 1, 0, 1], 16)


def test_a_polars_categorical_is_in_the_order_in_which_polars_sorts_it():
    data = pl.DataFrame({"y": DATA.y.to_numpy(), "dose": DATA.dose.tolist()}).cast({"dose": pl.Categorical})
    expected = data["dose"].sort().unique(maintain_order=True).to_list()
    assert design("0 + dose", data).columns == tuple(f"dose[{level}]" for level in expected)


def test_a_level_that_is_lost_with_its_rows_keeps_its_place_in_the_order():
    data = DATA.assign(y=DATA.y.mask(CODES == 1))
    np.testing.assert_array_equal(design("I(dose > 'mid')", data).X[:, 1], CODES[CODES != 1] == 2)


def test_ordered_numbers_compare_by_their_order_and_two_factors_by_theirs():
    data = DATA.assign(
        rank=pd.Categorical.from_codes(CODES, [3, 2, 1], ordered=True), later=DATA.dose.array[::-1]
    )
    np.testing.assert_array_equal(design("I(rank > 2)", data).X[:, 1], CODES == 2)
    np.testing.assert_array_equal(design("I(later > dose)", data).X[:, 1], CODES[::-1] > CODES)
    np.testing.assert_array_equal(design("I(ordered(t) > 1.5)").X[:, 1], DATA.t > 1.5)
    for term, message in (
        ("I(rank > 1.5)", "not one of"),
        ("I(dose > 'top')", "not one of"),
        ("I(dose > rank)", "same levels"),
    ):
        with pytest.raises(FormulaError, match=message):
            design(term, data)


def test_new_rows_compare_in_the_fits_order_and_not_in_their_own():
    result = mixqr.fit("y ~ I(dose > 'low')", DATA, family="gaussian")
    new = pd.Categorical(["low", "high"], ordered=True)
    np.testing.assert_allclose(
        result.predict({"dose": new}), [DATA.y[CODES == 0].mean(), DATA.y[CODES > 0].mean()]
    )


@pytest.mark.parametrize(
    ("left", "column", "one"),
    [
        ("b", DATA.b, "Yes"),
        ("b", DATA.b.astype("category"), "Yes"),
        ("factor(b)", DATA.b, "Yes"),
        ("relevel(b, ref='Yes')", DATA.b, "no"),
        ("relevel(b, ref='no')", DATA.b, "Yes"),
        ("factor(b, levels=c('Yes', 'no'))", DATA.b, "no"),
        ("factor(b, levels=c(1, 0))", YES * 1, 0),
        ("b", pd.Categorical(DATA.b, ordered=True), "no"),
        ("b", pd.Categorical(DATA.b.str.lower(), ["yes", "no"]), "no"),
        ("b", pd.Categorical(YES, [True, False]), False),
    ],
)
def test_the_later_level_of_a_response_in_the_callers_order_counts_as_1(left, column, one):
    made, labels = build_design(f"{left} ~ t", DATA.assign(b=column), two_levels=True)
    np.testing.assert_array_equal(made.y, np.asarray(column) == one)
    assert f"'{one}' counts as 1" in labels.notes[0].text


def test_a_yes_that_merely_comes_first_in_an_arrow_dictionary_counts_as_1():
    table = pa.table({"b": pa.array(DATA.b.str.lower().tolist()).dictionary_encode()})
    np.testing.assert_array_equal(build_design("b ~ 1", table, two_levels=True)[0].y, YES)


MARKS = st.sampled_from(
    ["__", "__kind__", "{field}", "{", "[", "]", ":", "T.", "1", "Intercept", "nan", "v0", "a"]
)
WORDS = st.lists(MARKS, min_size=1, max_size=2).map("".join)


@given(st.lists(WORDS, min_size=3, max_size=3, unique=True), WORDS)
def test_any_text_is_a_level_or_a_name(levels, name):
    data = pd.DataFrame({"y": DATA.y, "t": DATA.t, name: pd.Categorical.from_codes(CODES, levels)})
    made, each = design(f"`{name}`*t + (0 + `{name}`|t)", data), np.eye(3)[CODES]
    np.testing.assert_array_equal(
        made.X[:, 1:], np.c_[each[:, 1:], DATA.t, each[:, 1:] * DATA[["t"]].to_numpy()]
    )
    np.testing.assert_array_equal(made.terms[0].Z, each)
    assert all(
        column.endswith(f"[T.{level}]") for column, level in zip(made.columns[1:], levels[1:], strict=False)
    )


def test_levels_that_would_share_a_name_are_refused():
    with pytest.raises(FormulaError, match=r"same name, 'f\[T.1\]'"):
        design("f", DATA.assign(f=pd.Categorical.from_codes(CODES, ["a", 1, "1"])))


@given(st.integers(-999_999, 999_999), st.integers(0, 12))
def test_a_single_precision_level_is_the_decimal_that_was_typed(digits, places):
    typed = float(f"{digits}e-{places}")
    data = DATA.assign(x=np.where(YES, typed, 1e7).astype(np.float32))
    assert build_design("y ~ C(x)", data)[1].coding.levels["C(x)"].tolist() == [typed, 1e7]


def test_the_year_9999_is_a_group_like_another(tmp_path):
    days = [datetime.date(2020, 1, 1), datetime.date(9999, 12, 31), datetime.date(1600, 5, 1)]
    data = DATA.assign(end=[days[code] for code in CODES], y=DATA.y + CODES)
    (result := mixqr.fit("y ~ (1|end)", data, family="gaussian")).save(tmp_path / "fit")
    np.testing.assert_allclose(
        result.fitted, mixqr.fit("y ~ (1|dose)", data, family="gaussian").fitted, atol=1e-6
    )
    np.testing.assert_allclose(mixqr.load(tmp_path / "fit").predict(data), result.fitted)
