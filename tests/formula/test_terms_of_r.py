"""R's functions give R's columns, which `terms_of_r.R` wrote down, and give them again on new rows."""

import json
import tracemalloc
from itertools import combinations
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from formulaic import Formula, model_matrix
from hypothesis import given, settings
from hypothesis import strategies as st

import mixqr
from mixqr import DataError, FormulaError, MixqrWarning
from mixqr.formula._build import build_design
from mixqr.formula._new_rows import code_rows

R = json.loads(Path(__file__).with_name("terms_of_r.json").read_text(encoding="utf-8"))
DATA = pd.DataFrame(
    {
        "y": [3, 1, 4, 1, 5, 9, 2, 6, 5, 3, 5, 8],
        "x": [-1.7, 0.4, 2.6, -0.2, 1.1, 0, 3.9, -2.5, 0.9, 1.6, -0.8, 5.2],
        "t": [0, 1, 2, 3, 5, 9, 0, 1, 2, 3, 5, 8],
        "id": np.repeat([7, 3, 12], 4),
        "f": ["b", "a"] * 6,
        "h": list("uvwuwv") * 2,
        "dose": pd.Categorical(["mid", "low", "top"] * 4, ["low", "mid", "high", "top"], ordered=True),
    }
).assign(p=lambda data: (data.t + 1) / 12)


def design(right, data=DATA, **options):
    return build_design(f"y ~ {right}", data, **options)[0]


@pytest.mark.parametrize("term", R["columns"])
def test_a_term_has_rs_columns(term):
    np.testing.assert_allclose(design(term).X, np.reshape(R["columns"][term], (-1, 12)).T, atol=1e-9)


@pytest.mark.parametrize("term", R["fitted"])
def test_a_natural_spline_has_rs_curves(term):
    X = design(term).X
    np.testing.assert_allclose(X @ np.linalg.lstsq(X, DATA.y)[0], R["fitted"][term])


@pytest.mark.parametrize("term", [term for term in R["levels"] if "labels=FALSE" not in term])
def test_levels_have_rs_names(term):
    (levels,) = build_design(f"y ~ {term}", DATA)[1].coding.levels.values()
    assert levels.tolist() == R["levels"][term]


@pytest.mark.filterwarnings("ignore:.*is extrapolated")
@pytest.mark.parametrize("term", [*R["columns"], *R["fitted"]])
def test_a_saved_fit_codes_single_rows_of_other_types_as_it_did_the_fitted_ones(term, tmp_path):
    (result := mixqr.fit(f"y ~ {term}", DATA, family="gaussian", se=None)).save(tmp_path / "fit")
    loaded, plain = mixqr.load(tmp_path / "fit"), DATA.astype({"dose": str, "t": float, "id": float})
    for rows in ([5], [11, 2]):
        np.testing.assert_allclose(loaded.predict(plain.iloc[rows]), result.fitted.iloc[rows], atol=1e-9)


@pytest.mark.parametrize(
    "term", ["as.numeric(factor(h))", "dummy(h, 'u')", "interaction(f, h)", "factor(h, labels=1:3)"]
)
def test_a_level_that_the_fit_has_not_seen_is_refused(term):
    with pytest.raises(DataError, match="z', which the fit has not seen"):
        mixqr.fit(f"y ~ {term}", DATA, family="gaussian").predict({"f": ["a"], "h": ["z"]})


def test_a_new_value_outside_the_intervals_is_refused():
    with pytest.raises(FormulaError, match=r"to \(6,9.01\], leave out 1 value, such as 10"):
        mixqr.fit("y ~ cut(t, 3)", DATA, family="gaussian").predict({"t": [4, 10]})


def test_a_new_groups_average_comes_from_its_own_rows_with_a_warning():
    result = mixqr.fit("y ~ 0 + ave(x, id)", DATA, family="gaussian")
    with pytest.warns(MixqrWarning, match="2 rows of groups that the fit has not seen"):
        predicted = result.predict({"x": [1.0, 99.0, 4.0], "id": [50, 7, 50]})
    np.testing.assert_allclose(predicted / result.coef.item(), [2.5, DATA.x[:4].mean(), 2.5])


def test_an_interaction_may_group_and_have_new_groups():
    made, labels = build_design("y ~ (0 + dummy(f, 'a')|interaction(f, id))", DATA)
    np.testing.assert_array_equal(made.terms[0].Z[:, 0], DATA.f == "a")
    new = code_rows(labels, {"f": ["a", "a"], "id": ["3", "4"]}, slopes=True, groups=True, widths=[1])
    assert (new.codes[0].tolist(), *new.unseen.values()) == ([made.terms[0].codes[5], -1], ["a.4"])


def test_two_cells_of_an_interaction_never_share_a_label():
    data = DATA.assign(f=["a.b", "a"] * 6, h=["c", "b.c"] * 6)
    with pytest.raises(FormulaError, match="both spelt 'a.b.c'"):
        design("interaction(f, h)", data)
    assert design("interaction(f, h, sep='/')", data).X.shape == (12, 2)


def test_an_offset_with_its_package_is_an_offset():
    made = design("x + stats::offset(t)")
    assert (made.columns, made.offset.tolist()) == (("Intercept", "x"), DATA.t.tolist())


def test_a_terms_name_is_spelt_as_in_r():
    assert design("I(t %in% 1:3) + pmin(x, Inf) + (t == 1)").columns[1:] == (
        "I(t in 1:3)",
        "pmin(x, Inf)",
        "t == 1",
    )


@pytest.mark.parametrize(
    "name", ["cut", "ave", "logit", "sum", "range", "ordered", "dummy", "seq", "as.integer", "Inf"]
)
def test_a_built_in_name_stays_the_callers_column_or_function(name):
    X = design(
        f"{name} + {name}(t) + I(1 / {name})", DATA.assign(**{name: DATA.p}), functions={name: np.cbrt}
    ).X
    np.testing.assert_allclose(X[:, 1:], np.column_stack([DATA.p, np.cbrt(DATA.t), 1 / DATA.p]))


def test_a_number_among_treatment_contrasts_labels_is_the_base():
    assert design("C(id, contr.treatment(7))").columns[1:] == tuple(
        f"C(id, contr.treatment(7))[T.{id_}]" for id_ in (3, 12)
    )


NUMBERS = pd.DataFrame(np.random.default_rng(0).normal(size=(600, 10)), columns=[*"abcdefghi", "y"])


@pytest.mark.parametrize("size", [4, 9])
def test_a_high_order_gives_every_interaction_without_forming_every_product(size):
    names = "abcdefghi"[:size]
    expected = [":".join(term) for order in range(1, size + 1) for term in combinations(names, order)]
    assert design(f"({' + '.join(names)})^9", NUMBERS).columns[1:] == tuple(expected)


def joined(parts):
    crossed = st.builds("({} {} {})".format, parts, st.sampled_from("+++*:/"), parts)
    return crossed | st.builds("({} + {})^{}".format, parts, parts, st.integers(1, 3))


@settings(max_examples=60)
@given(
    st.sampled_from(["", "0 + "]),
    st.recursive(st.sampled_from(["a", "b", "f", "g", "h", "poly(c, 2)"]), joined, max_leaves=5),
)
def test_any_terms_give_the_columns_that_formulaic_gives(start, terms):
    rng = np.random.default_rng(0)
    levels = {"f": list("uvw"), "g": list("mn"), "h": list("pq")}
    data = NUMBERS.assign(**{name: pd.Categorical(rng.choice(each, 600)) for name, each in levels.items()})
    expected, made = model_matrix(Formula(start + terms), data), design(start + terms, data)
    assert made.columns == tuple(expected.columns)
    np.testing.assert_allclose(made.X, expected.to_numpy(float), rtol=1e-12)


def test_a_wide_factor_takes_little_more_memory_than_its_columns():
    data = {"y": np.arange(6000.0), "f": pd.Categorical(np.arange(6000) % 300)}
    design("f", {name: values[:900] for name, values in data.items()})
    tracemalloc.start()
    try:
        X = design("f", data).X
        assert tracemalloc.get_traced_memory()[1] < 1.5 * X.nbytes
    finally:
        tracemalloc.stop()
    np.testing.assert_array_equal(X[:, 1:], np.eye(300)[data["f"].codes, 1:])


@pytest.mark.parametrize(("rows", "bar"), [(101, "|"), (401, "||"), (20_000, "|")])
def test_a_measurement_taken_as_a_random_factor_is_refused(rows, bar):
    data = {"y": np.sin(np.arange(rows)), "x": np.arange(rows) / 7, "id": np.arange(rows) % 10}
    with pytest.raises(DataError, match=rf"{rows:,} of them from 'C\(x\)'.*without C\(\)"):
        mixqr.fit(f"y ~ (C(x){bar}id)", data, family="ald")
    if rows < 1000:
        assert (
            len(design(f"(C(x){bar}id)", {name: each[1:] for name, each in data.items()}).terms[0].names)
            == rows - 1
        )
