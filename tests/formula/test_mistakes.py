"""A formula gives a design, or an error that points at the place and suggests the fix."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixqr import FormulaError, MixqrError
from mixqr.formula._build import build_design

quick = settings(derandomize=True, deadline=None, database=None, max_examples=400)
ROWS = np.arange(40)
DATA = pd.DataFrame(
    {"y": np.sin(ROWS), "x": np.cos(ROWS), "dose": ROWS % 5, "f": list("uvwu") * 10, "id": ROWS // 4}
)


@pytest.mark.parametrize(
    ("formula", "place", "advice"),
    [
        ("y ~ x + dsoe", "dsoe", "did you mean 'dose'"),
        ("y ~ log(Dose + 1)", "Dose", "did you mean 'dose'"),
        ("y ~ (1|ID)", "ID", "did you mean 'id'"),
        ("y ~ lgo(x)", "lgo", "did you mean 'log'"),
        ("y ~ x + (1|id", "(", "add a ')'"),
        ("y ~ x + 1|id)", ")", "never opened"),
        ("y ~ x + 1|id", "|", "write (1|id)"),
        ("y ~ lag(x)", "lag", "the order of the rows"),
        ("y ~ dplyr::lead(x)", "dplyr::lead", "the order of the rows"),
        ("y ~ Hmisc::cut(x, 2)", "Hmisc::cut", "no functions of 'Hmisc'"),
        ("y ~ (1|paste(f, id))", "paste", "interaction(a, b)"),
        ("y ~ dose + x > 0", ">", "brackets of its own"),
        ("y ~ (x > 0|id)", ">", "brackets of its own"),
        ("y ~ d$x", "$", "without that of its table"),
        ("y ~ x (1|id)", "x (1|id)", "a '+' is missing"),
        ("y ~ x dose", "dose", "backticks"),
        ("y ~ `x", "`", "never closed"),
        ("y ~ x +", "+", "a term is missing"),
        ("y ~ x^2", "^", "I(x^2)"),
        ("y ~ 2*x", "2", "inside I()"),
        ("~ x", "~", "the response is missing"),
        ("y ~ y + x", "y", "both the response and a covariate"),
        ("y ~ (0|id)", "(0|id)", "no effects"),
        ("y ~ (1|id + f)", "+", "a grouping factor"),
        ("y ~ (1|(1))", "1", "a grouping factor"),
        ("y ~ x*(1|id)", "|", "added on its own"),
        ("y ~ x - (1|id)", "(1|id)", "only be added"),
        ("y ~ x:offset(dose)", "offset(dose)", "stands alone"),
        ("y ~ I(x * dose %% 2)", "I(x * dose %% 2)", "put brackets"),
        ("y ~ I(x + dose %in% 1)", "I(x + dose %in% 1)", "put brackets"),
    ],
)
def test_a_mistake_is_underlined_with_advice(formula, place, advice):
    with pytest.raises(FormulaError) as caught:
        build_design(formula, DATA)
    message, shown, marks = str(caught.value).split("\n")
    assert advice in message
    assert shown[marks.index("^") : len(marks)] == place


@pytest.mark.parametrize(
    ("formula", "advice"),
    [
        ("y = x", "has no '~'"),
        ("y ~ (1|id) + (x|id)", r"\(0 \+ x\|id\)"),
        ("y ~ poly(dose, 5)", "distinct values, which is 5"),
        ("y ~ cbind(x, 'u')", "must all be numbers"),
        ("y ~ C(f, 3)", "a contrast"),
        ("y ~ relevel(f, 'z')", "not among the levels"),
    ],
)
def test_a_term_that_cannot_be_built_is_explained(formula, advice):
    with pytest.raises(FormulaError, match=advice):
        build_design(formula, DATA)


@pytest.mark.parametrize(
    "term",
    [
        "open('{}', 'w')",
        "I(x + open('{}', 'w'))",
        "I((x).to_csv('{}'))",
        "I([x.to_csv('{}') for x in [x]])",
        "{{x}}",
    ],
)
def test_python_in_a_formula_is_never_run(tmp_path, term):
    with pytest.raises(FormulaError):
        build_design("y ~ " + term.format((tmp_path / "made").as_posix()), DATA)
    assert not (tmp_path / "made").exists()


def test_a_formula_cannot_see_the_callers_variables():
    with pytest.raises(FormulaError, match="no column 'ROWS'"):
        build_design("y ~ I(x * ROWS)", DATA)


@pytest.mark.parametrize(
    ("right", "limit"),
    [
        (" + ".join(["x"] * 30_000), "100,000"),
        ("(" * 50 + "x" + ")" * 50, "40 deep"),
        ("*".join(f"I(x + {at})" for at in range(30)), "5,000 terms"),
        ("(" + " + ".join(f"I(x + {at})" for at in range(30)) + ")^9", "5,000 terms"),
        ("bs(x, df=100000000)", "1 to 500"),
        ("I(" + "+".join(["x"] * 5000) + ")", "cannot read this expression"),
    ],
    ids=["length", "depth", "crossing", "order", "basis", "sum"],
)
def test_a_formula_past_a_limit_is_refused(right, limit):
    with pytest.raises(FormulaError, match=limit):
        build_design(f"y ~ {right}", DATA)


def assert_design_or_error(formula):
    try:
        design, _ = build_design(formula, DATA)
    except MixqrError as error:
        assert str(error)
    else:
        assert design.X.shape == (40, len(design.columns))
        for values in (design.y, design.X, design.offset, *(term.Z for term in design.terms)):
            assert len(values) == 40
            assert np.isfinite(values).all()


PIECES = [
    *"()[]~+-*/:^|.,`'\"=!&<01 \n\\",
    "||",
    "%in%",
    "x",
    "y",
    "f",
    "id",
    "I(",
    "log(",
    "offset(",
    "2",
    "é",
]


@quick
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=10).map(lambda parts: "y ~ " + "".join(parts)))
def test_any_text_gives_a_design_or_an_error(formula):
    assert_design_or_error(formula)


FUNCTIONS = (
    "I C factor relevel ifelse c cbind log round pmax scale center mean poly bs ns cr offset Treatment "
    "cut ave interaction ordered dummy as.numeric as.logical as.character quantile seq contr.sum contr.treatment logit"
)
COLUMNS = st.sampled_from(["x", "dose", "f", "id"])


def calls(arguments):
    names, lists = st.sampled_from(FUNCTIONS.split()), st.lists(arguments, min_size=1, max_size=3)
    return st.builds("{}({})".format, names, lists.map(", ".join))


def joined(parts, operators):
    return st.builds("({} {} {})".format, parts, st.sampled_from(operators.split()), parts)


EXPRESSIONS = st.recursive(
    COLUMNS | st.sampled_from(["0", "2", "1e300", "'u'", "TRUE", "Sum"]),
    lambda inner: calls(inner) | joined(inner, "+ * / ^ == > & %in% %% :"),
    max_leaves=4,
)
TERMS = st.recursive(COLUMNS | calls(EXPRESSIONS), lambda inner: joined(inner, "+ - * : /"), max_leaves=3)


@quick
@given(st.just("y") | EXPRESSIONS, TERMS | joined(TERMS, "| ||"))
def test_any_well_formed_formula_gives_a_design_or_an_error(left, right):
    assert_design_or_error(f"{left} ~ {right}")
