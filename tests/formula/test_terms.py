"""Fixed terms, random-effects terms and expressions mean what they mean in R."""

import numpy as np
import pandas as pd
import pytest

from mixqr import DataError, FormulaError
from mixqr.formula._build import build_design

X = np.array([1, 1, 1, 2, 3, 5, 8, 13, 21, 34.0])
Y = np.array([3, 1, 4, 1, 5, 9, 2, 6, 5, 3.0])
K = np.array([0, 1, 2, 3, 100, 0, 1, 2, 3, 120], dtype=np.int8)
DATA = pd.DataFrame(
    {"y": Y, "x": X, "k": K, "f": list("uvwuvwuvwu"), "a": list("AAAAABBBBB"), "b": [1, 1, 2, 2, 2] * 2}
)


def design(right, data=DATA, **options):
    return build_design(f"y ~ {right}", data, **options)[0]


@pytest.mark.parametrize(
    ("right", "columns"),
    [
        ("x*a", ["Intercept", "x", "a[T.B]", "x:a[T.B]"]),
        ("x*a - x:a", ["Intercept", "x", "a[T.B]"]),
        ("a/x", ["Intercept", "a[T.B]", "a[A]:x", "a[B]:x"]),
        ("(x + k + b)^2", ["Intercept", "x", "k", "b", "x:k", "x:b", "k:b"]),
        ("0 + f", ["f[u]", "f[v]", "f[w]"]),
        ("x + (1|a) - 1", ["x"]),
        ("(1|a)", ["Intercept"]),
        ("factor(b)", ["Intercept", "factor(b)[T.2]"]),
        ("as.factor(b)", ["Intercept", "as.factor(b)[T.2]"]),
        ("relevel(factor(b), '2')", ["Intercept", "relevel(factor(b), '2')[T.1]"]),
        (". - f + (1|a)", ["Intercept", "x", "k", "b"]),
    ],
)
def test_fixed_terms_expand_as_in_r(right, columns):
    assert list(design(right).columns) == columns


def test_a_dot_leaves_out_ids_weights_and_offsets():
    assert design(". + offset(k) + (1|f:a)", weights="b").columns == ("Intercept", "x")


@pytest.mark.parametrize(
    ("right", "terms"),
    [
        ("(x|a)", [("a", ("Intercept", "x"), True)]),
        ("((1|a))", [("a", ("Intercept",), True)]),
        ("(x||a)", [("a", ("Intercept", "x"), False)]),
        ("(0 + x|a)", [("a", ("x",), True)]),
        ("(x - 1|a)", [("a", ("x",), True)]),
        ("(1|a) + (0 + x|a)", [("a", ("Intercept",), True), ("a", ("x",), True)]),
        ("(f|a)", [("a", ("Intercept", "f[T.v]", "f[T.w]"), True)]),
        ("(f||a)", [("a", ("Intercept", "f[T.v]", "f[T.w]"), False)]),
        ("(0 + f||a)", [("a", ("f[u]", "f[v]", "f[w]"), False)]),
        ("(1|a:b)", [("a:b", ("Intercept",), True)]),
        ("(1|a/b)", [("a", ("Intercept",), True), ("a:b", ("Intercept",), True)]),
        ("(1|a:b) + (0 + x|b:a)", [("a:b", ("Intercept",), True), ("a:b", ("x",), True)]),
    ],
)
def test_random_effects_terms_give_their_groups_effects_and_correlation(right, terms):
    assert [(term.group, term.names, term.correlated) for term in design(right).terms] == terms


def test_inner_ids_may_repeat_across_outer_groups():
    nested, labels = build_design("y ~ (1|a/b)", DATA)
    assert labels.groups["a:b"][nested.terms[1].codes].tolist() == [
        f"{a}:{b}" for a, b in zip(DATA["a"], DATA["b"], strict=True)
    ]
    assert nested.terms[1].n_groups == 4


def test_a_random_factor_is_coded_by_indicators():
    expected = np.column_stack([np.ones(10), DATA["f"] == "v", DATA["f"] == "w"])
    np.testing.assert_array_equal(design("(f||a)").terms[0].Z, expected)


@pytest.mark.parametrize("right", ["x + same", "(1 + same|a)"])
def test_a_factor_with_one_level_is_left_out_with_a_warning(right):
    (note,) = build_design(f"y ~ {right}", DATA.assign(same="s"))[1].notes
    assert "'same' gives no column" in note.text
    assert note.warning is not None


WIDE = K.astype(float)


@pytest.mark.parametrize(
    ("term", "expected"),
    [
        ("I(k^2)", WIDE**2),
        ("I(2*k^2 + 1)", 2 * WIDE**2 + 1),
        ("I(-x^2)", -(X**2)),
        ("I(x^-1)", 1 / X),
        ("I(k*k)", WIDE**2),
        ("k:I(k + 0)", WIDE**2),
        ("I(x * (k %% 2))", X * (WIDE % 2)),
        ("I(k %/% 2)", WIDE // 2),
        ("exp10(b)", 10.0 ** DATA["b"]),
        ("sqrt(x)", X**0.5),
        ("log(x, base=2)", np.log2(X)),
        ("np.log(x)", np.log(X)),
        ("pmax(x, 4)", np.maximum(X, 4)),
        ("scale(x)", (X - X.mean()) / X.std(ddof=1)),
        ("scale(x, scale=FALSE)", X - X.mean()),
        ("I((x - mean(x)) / sd(x))", (X - X.mean()) / X.std(ddof=1)),
        ("I(x > median(x))", X > 4),
        ("I(x > 2 & k < 2 | f == 'v')", (X > 2) & (K < 2) | (DATA["f"] == "v")),
        ("I(!(x > 2))", X <= 2),
        ("I(f %in% c('u', 'w'))", DATA["f"] != "v"),
        ("I(k %in% c('1', '2'))", (K == 1) | (K == 2)),
        ("ifelse(x > 2, log(x - 2), 0)", np.log(np.maximum(X - 2, 1))),
        ("I(x > 2 & log(x - 2) > 1)", np.greater(X, 2 + np.e)),
        ("C(a, contr.sum)", np.repeat([1, -1], 5)),
    ],
)
def test_an_expression_has_its_value_in_r(term, expected):
    np.testing.assert_allclose(design(term).X[:, 1], np.asarray(expected, dtype=float))


@pytest.mark.parametrize(
    "term",
    ["ifelse(log(x - 2) > 0, 1, 0)", "I(log(x - 2) == 0)", "I(!(log(x - 2) > 0))", "I(sqrt(x - 2) %in% 1)"],
)
def test_a_test_of_an_undefined_value_is_undefined(term):
    with pytest.raises(DataError, match="undefined in 3 rows"):
        design(term)


def test_an_undefined_group_is_refused():
    with pytest.raises(DataError, match="every row one label"):
        design("(1|factor(sqrt(x - 2)))")


def test_bases_agree_with_r():
    """The numbers are those of R's poly, splines::bs and fitted(lm(y ~ splines::ns(x, df=3)))."""
    poly = [[-0.240511858778, 0.225429774047], [-0.118733702434, -0.119470866809]]
    np.testing.assert_allclose(design("poly(x, 2)").X[[0, 5], 1:], poly, atol=1e-10)
    bs = [0.0672482399755, 0.303651668197, 0.4471371288644, 0.181962962962963]
    np.testing.assert_allclose(design("bs(x, df=4)").X[8, 1:], bs, atol=1e-10)
    natural = design("ns(x, df=3)").X
    fitted = natural @ np.linalg.lstsq(natural, Y)[0]
    np.testing.assert_allclose(
        fitted[[0, 3, 5, 9]], [2.25106907184, 3.59870892864, 5.58734468552, 3.23975999757]
    )


@pytest.mark.parametrize(("term", "width"), [("ns(x, 1)", 1), ("cr(x, df=3)", 3), ("cc(x, df=3)", 3)])
def test_a_spline_has_full_rank_beside_the_intercept(term, width):
    assert np.linalg.matrix_rank(design(term).X) == 1 + width


def test_the_response_may_be_an_expression():
    np.testing.assert_array_equal(build_design("log(y) ~ x", DATA)[0].y, np.log(Y))
    np.testing.assert_array_equal(build_design("cbind(y, 10 - y) ~ x", DATA)[0].y, np.c_[Y, 10 - Y])


@pytest.mark.parametrize(
    "name",
    ["T", "C", "I", "log", "class", "in", "pi", "Intercept", "v0", "Sepal.Length", "درد", "نمره\u200cدرد",
     "`pain score`", "`a:b`", "`x|y ~ (z`", "`2019`"],
)  # fmt: skip
def test_a_column_may_have_any_name(name):
    data = pd.DataFrame({"y": Y, name.strip("`"): X, "b": DATA["b"]})
    made = design(f"{name} + log({name}) + I({name}^2) + C(b) + (0 + {name}|b)", data)
    np.testing.assert_allclose(made.X[:, :4], np.c_[np.ones(10), X, np.log(X), X**2])
    np.testing.assert_array_equal(made.terms[0].Z[:, 0], X)
    assert len(set(made.columns)) == 5


@pytest.mark.parametrize(
    ("typed", "stored"), [("durée", "dure\u0301e"), ("\u06a9د", "\u0643د"), ("`a b`", "a\xa0b")]
)
def test_names_that_look_the_same_match(typed, stored):
    np.testing.assert_array_equal(design(typed, {"y": Y, stored: X}).X[:, 1], X)


def test_a_formula_can_call_the_callers_function_only_when_it_is_passed():
    def cube(values):
        return values**3

    np.testing.assert_array_equal(design("cube(k)", functions={"cube": cube}).X[:, 1], WIDE**3)
    with pytest.raises(FormulaError, match="'cube' is not a function that a formula may call"):
        design("cube(k)")


@pytest.mark.parametrize("logical", ["I(x > 4)", "L"])
@pytest.mark.parametrize(
    ("right", "expected"),
    [
        ("0 + {}", [X <= 4, X > 4]),
        ("{}/k", [X > 0, X > 4, K * (X <= 4), K * (X > 4)]),
        ("k:{}", [X > 0, K * (X <= 4), K * (X > 4)]),
        ("{}*k", [X > 0, X > 4, K, K * (X > 4)]),
    ],
)
def test_true_and_false_give_rs_columns(logical, right, expected):
    found = design(right.format(logical), DATA.assign(L=(X > 4).astype(object)))
    np.testing.assert_array_equal(found.X, np.column_stack(expected))


def test_relevel_takes_a_number_as_a_position_unless_it_could_be_another_label():
    assert design("relevel(f, 2)").columns[1:] == ("relevel(f, 2)[T.u]", "relevel(f, 2)[T.w]")
    assert design("relevel(k, 100)").X[4, 1:].sum() == 0
    with pytest.raises(FormulaError, match="write '2' or '1'"):
        design("relevel(k, 2)")


@pytest.mark.parametrize(
    ("right", "advice"),
    [
        ("I(max(x, 3))", "pmax"),
        ("I(k:x)", "joins two factors"),
        ("I(k %in% 2*1:3)", "put brackets"),
        ("factor(f, exclude='u')", "the call got an unexpected keyword argument 'exclude'"),
        ("factor(f, labels=1)", "1 label for the levels 'u', 'v' and 'w'"),
        ("cut(k, c(0, 2, 200))", r"leave out 2 values, such as 0; set include.lowest=TRUE"),
        ("cut(k, c(-1, 2, 50))", r"leave out 2 values, such as 100; give wider breaks"),
        ("C(f, contr.sum(2))", "does not suit 3 levels"),
        ("dummy(f, 'z')", "one or more of the levels"),
        ("bs(x, knots=50)", "from 1 to 34"),
        ("I(f > 'u')", r"no order; write ordered\(f, levels="),
    ],
)
def test_habits_from_r_are_told_what_to_write(right, advice):
    with pytest.raises(FormulaError, match=advice):
        design(right)


def test_a_number_and_its_text_are_one_label():
    ids = pd.Series([7, "7", 7.0, 8, "8", "a", "a", 8, 7, "a"], dtype=object)
    assert design("(1|id)", DATA.assign(id=ids)).terms[0].codes.tolist() == [0, 0, 0, 1, 1, 2, 2, 1, 0, 2]


def test_labels_that_differ_only_by_spaces_are_pointed_out():
    notes = build_design("y ~ f", DATA.assign(f=["u", "u ", "v", "v", "u"] * 2))[1].notes
    assert [note.text for note in notes if "kept apart: 'u' and 'u '" in note.text and note.warning]


def test_weights_of_a_larger_table_are_matched_by_index():
    np.testing.assert_array_equal(design("x", DATA[3:], weights=DATA.y[::-1]).weights, Y[3:])
