"""Component strings are parsed, never evaluated."""

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixqr
from mixqr import MixqrError
from mixqr.registry._strings import ComponentCall, parse_component

quick = settings(derandomize=True, deadline=None, database=None, max_examples=300)


@pytest.mark.parametrize(
    ("text", "call"),
    [
        ("ald", ComponentCall("ald", (), {})),
        (" ald ( 0.25 ) ", ComponentCall("ald", (0.25,), {})),
        ("a_package.ald(tau=1e-2,)", ComponentCall("a_package.ald", (), {"tau": 0.01})),
        ("lasso(lam=[1, -2.5], by='cv')", ComponentCall("lasso", (), {"lam": [1, -2.5], "by": "cv"})),
        (
            "lasso(standardize=FALSE, lam=NULL)",
            ComponentCall("lasso", (), {"standardize": False, "lam": None}),
        ),
    ],
)
def test_a_name_with_literal_options_is_read(text, call):
    assert parse_component(text, "law") == call


@pytest.mark.parametrize(
    "text",
    [
        "",
        "ald(",
        "ald)",
        "a b",
        "ald(1)(2)",
        "ald(1) + f(2)",
        "ald(a=1, a=2)",
        "ald(**{})",
        "ald(*[1])",
        "ald(1/4)",
    ],
)
def test_anything_else_is_refused(text):
    with pytest.raises(MixqrError, match="cannot read the law|an option must be"):
        parse_component(text, "law")


def test_an_option_is_never_run(tmp_path):
    with pytest.raises(MixqrError, match="an option must be"):
        parse_component(f"ald(tau=open({str(tmp_path / 'made')!r}, 'w'))", "law")
    assert not (tmp_path / "made").exists()


def test_a_bare_word_is_shown_in_quotes():
    with pytest.raises(MixqrError, match="as in 'probit'"):
        parse_component("binomial(link=probit)", "family")


@pytest.mark.parametrize(
    ("family", "message"), [("adl", "did you mean 'ald'"), ("ald(tua=0.2)", "its options are.*tau")]
)
def test_a_misspelling_is_answered_with_the_right_spelling(family, message):
    with pytest.raises(MixqrError, match=message):
        mixqr.fit("y ~ 1", {"y": [1.0, 2.0, 4.0]}, family=family)


PIECES = [
    *"()[]{}=,:'\"\\*-+. \n\0",
    "a",
    "tau",
    "1",
    "0.5",
    "1j",
    "TRUE",
    "None",
    "lambda",
    "9" * 5000,
    "\ud800",
]


@quick
@given(st.text() | st.lists(st.sampled_from(PIECES), max_size=12).map(lambda parts: f"ald({''.join(parts)})"))
def test_any_text_gives_a_call_or_an_error(text):
    try:
        call = parse_component(text, "law")
    except MixqrError as error:
        assert "option" in str(error)
    else:
        assert text.strip().startswith(call.name)


LITERALS = (
    st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False, allow_infinity=False) | st.text()
)


@quick
@given(st.dictionaries(st.sampled_from(["tau", "lam", "link"]), LITERALS | st.lists(LITERALS, max_size=3)))
def test_written_options_are_read_back(options):
    text = ", ".join(f"{name}={value!r}" for name, value in options.items())
    assert parse_component(f"name({text})", "law").kwargs == options
