"""The table for a journal, read back from each format."""

import io
import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from markdown_it import MarkdownIt
from rich.cells import cell_len
from rich.console import Console
from scipy.stats import norm

import mixqr
from mixqr.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

PAIN = "pain ~ R*T + (1|id)"
TAUS = [0.25, 0.75]
# 30 of 100 against 45 of 100: the ratios and their errors have closed forms.
TRIAL = pd.DataFrame({"arm": np.repeat([0, 1], 100), "y": np.repeat([1, 0, 1, 0], [30, 70, 45, 55])})


class Cells(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.rows, self.tags, self.inside = [], set(), False
        self.feed(page)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        if tag == "tr":
            self.rows.append([])
        if tag in ("td", "th"):
            self.rows[-1].append("")
            self.inside = True

    def handle_endtag(self, tag):
        self.inside &= tag not in ("td", "th")

    def handle_data(self, data):
        if self.inside:
            self.rows[-1][-1] += data


def rows(summary):
    return Cells(summary.to_html()).rows


def rendered(summary):
    return Cells(MarkdownIt().enable(["table", "strikethrough"]).render(summary.to_markdown()))


def words(summary):
    return " ".join(str(summary).split())


@pytest.fixture(scope="module")
def fits():
    return mixqr.fit(PAIN, mixqr.datasets.load("pain"), family="ald", tau=TAUS)


@pytest.fixture(scope="module")
def logit():
    return mixqr.fit("y ~ arm", TRIAL, family="binomial", se="model")


def test_odds_ratios_are_those_of_the_two_by_two_table(logit):
    ratio, se = (45 / 55) / (30 / 70), np.sqrt(1 / 30 + 1 / 70 + 1 / 45 + 1 / 55)
    lower, upper = ratio * np.exp(norm.ppf([0.05, 0.95]) * se)
    assert 0.01 < 2 * norm.sf(np.log(ratio) / se) < 0.05
    table = logit.summary(0.9, digits=3, stars=True, exponentiate=True, keep="arm")
    assert rows(table)[:4] == [
        ["", "Odds ratio"],
        ["arm", f"{ratio:.3f}*"],
        ["", f"[{lower:.3f}, {upper:.3f}]"],
        ["Rows", "200"],
    ]
    assert "90% intervals" in words(table)
    assert table.tidy()[["estimate", "lower", "upper"]].to_numpy()[0] == pytest.approx([ratio, lower, upper])
    table = logit.summary(digits=2, stars=[0.01, 0.1, 0.05], exponentiate=True, below="se", keep="arm")
    assert rows(table)[1:3] == [["arm", f"{ratio:.2f}**"], ["", f"({ratio * se:.2f})"]]
    assert "* p < 0.1, ** p < 0.05, *** p < 0.01" in words(table)


def test_a_ratio_is_named_only_where_the_link_makes_it_one(logit):
    others = [mixqr.fit("y ~ arm", TRIAL, family=name) for name in ("poisson", "binomial(link='probit')")]
    table = mixqr.compare(logit, *others, names=["a", "b", "c"], exponentiate=True, digits=4)
    assert rows(table)[3][2] == f"{45 / 30:.4f}"
    assert "a: Coefficients are shown as odds ratios" in words(table)
    assert "b: Coefficients are shown as rate ratios" in words(table)
    assert "c: Coefficients are exponentiated; with this link they are neither" in words(table)


def test_every_format_has_the_same_cells_with_the_counts_at_the_foot(fits):
    table = fits.summary(digits=2, stars=True, below="se", keep=["R:T", "R", "AIC", "scale"])
    expected = [
        ["", "tau = 0.25", "tau = 0.75"],
        ["R:T", *(f"{value:.2f}***" for value in fits.coef.loc["R:T"])],
        ["", *(f"({value:.2f})" for value in fits.se.loc["R:T"])],
        ["R", *(f"{value:.2f}" for value in fits.coef.loc["R"])],
        ["", *(f"({value:.2f})" for value in fits.se.loc["R"])],
        ["scale", *(f"{value:.2f}" for value in fits.scale)],
        ["", *(f"({fit.variance_components.std_error['scale']:.2f})" for fit in fits.values())],
        ["Rows", "419", "419"],
        ["Groups (id)", "90", "90"],
        ["AIC", *(f"{value:.2f}" for value in fits.aic)],
    ]
    assert rows(table) == rendered(table).rows == expected
    latex = [line for line in table.to_latex().splitlines() if "&" in line]
    assert [
        [cell.strip() for cell in re.sub(r"\\rlap|[${}^\\]", "", line).split("&")] for line in latex
    ] == expected
    assert table.to_latex().count(r"\hline") == 5
    assert " ".join(cell for row in expected for cell in row if cell) in " ".join(
        re.sub("─", "", str(table)).split()
    )
    assert "Fitted but not shown: 'Intercept' and 'T'." in words(table)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(st.text("ab1 \\`*_[]()|~$<>&#%{}^!-=:;/\"'é", min_size=1).map(str.strip).filter(bool))
def test_a_label_stays_text(logit, label):
    table = logit.summary(labels={"arm": label}, keep="arm")
    for page in (Cells(table.to_html()), rendered(table)):
        assert page.rows[1][0] == label
        assert page.tags <= {"div", "p", "strong", "br", "table", "thead", "tbody", "tr", "th", "td"}
    console = Console(file=io.StringIO(), width=300)
    console.print(table)
    assert f"\n{label} " in console.file.getvalue()


def test_labels_are_escaped_for_latex_and_spreadsheets_and_names_for_markdown(logit):
    table = logit.summary(labels={"arm": "=a_b & 5% -- $\\x$\n#2"})
    assert r"=a\_b \& 5\% -{}- \$\textbackslash{}x\$ \#2 &" in table.to_latex()
    assert pd.read_csv(io.StringIO(table.to_csv())).label[1].startswith("'=a_b")
    others = [mixqr.fit(formula, TRIAL, family="binomial") for formula in ("y ~ 1", "y ~ 0 + arm")]
    table = mixqr.compare(logit, *others, names=["# a", "1. b", "- c"], digits=1)
    assert not rendered(table).tags & {"h1", "ol", "ul"}


@pytest.mark.parametrize("width", [40, 80])
def test_no_number_is_cut_in_a_narrow_terminal(fits, width):
    table = fits.summary(stars=True, labels={"R": "A label that is far too long for the room that it has"})
    console = Console(file=io.StringIO(), width=width)
    console.print(table)
    assert max(map(cell_len, console.file.getvalue().splitlines())) <= width
    assert all(cell in console.file.getvalue() for row in rows(table) for cell in row[1:])


def test_a_term_stands_for_its_coefficients(sleepstudy):
    data = sleepstudy.assign(phase=sleepstudy.Days // 4, twice=2 * sleepstudy.Days)
    fit = mixqr.fit("Reaction ~ Days + twice + C(phase)", data)
    assert list(fit.summary(keep=["C(phase)", "Days"]).tidy().term) == [
        "C(phase)[T.1]",
        "C(phase)[T.2]",
        "Days",
    ]
    table = fit.summary(keep=["twice", "Intercept", "Days"], stars=True)
    assert rows(table)[1] == ["twice", "not estimable"]
    assert "not shown: 'C(phase)'." in words(table)


def test_a_penalised_fit_gets_no_stars_and_its_zeros_only_if_asked(pain):
    fit = mixqr.fit("pain ~ R*T", pain, penalty="lasso(lam=1e4)")
    table = mixqr.compare(fit, fit.refit(), names=["lasso", "refit"], stars=True)
    assert ["*" in cell for cell in rows(table)[1][1:]] == [False, True]
    assert "lasso: No stars" in words(table)
    assert list(fit.summary(digits=1).tidy().term) == ["Intercept"]
    assert rows(fit.summary(digits=1, keep="T"))[1:2] == [["T", "0.0"]]


def test_a_sampled_fit_shows_the_quantiles_of_its_draws(orthodont):
    fit = mixqr.fit("distance ~ age + (1|Subject)", orthodont, engine="smcmc(draws=200)", se="model", seed=1)
    lower, upper = np.exp(fit.draws["age"].quantile([0.025, 0.975]))
    assert rows(fit.summary(digits=4, exponentiate=True, keep="age"))[2] == [
        "",
        f"[{lower:.4f}, {upper:.4f}]",
    ]


def test_rounding_that_hides_a_coefficient_is_noted(pain):
    fit = mixqr.fit("pain ~ R + T", pain.assign(T=pain["T"] * 1e6))
    assert "rounding hides the size of 'T';" in words(fit.summary(digits=2))
    assert "rounding hides" not in words(fit.summary(digits=9))


def test_options_that_ask_for_nothing_leave_the_summary_as_it_is(fits):
    assert str(fits.summary(stars=False, exponentiate=False)) == str(fits)
    assert "Variance components" in str(fits)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"digits": -1}, "digits must be"),
        ({"digits": 2.5}, "digits must be"),
        ({"stars": [5, 1]}, "between 0 and 1"),
        ({"stars": "yes"}, "stars must be"),
        ({"below": "t"}, "'interval' or 'se'"),
        ({"exponentiate": "no"}, "True or False"),
        ({"labels": ["Arm"]}, "labels must map"),
        ({"labels": {"arm": 1}}, "must be text"),
        ({"labels": {"Arm": "x"}}, "did you mean 'arm'"),
        ({"keep": ["arms"]}, "did you mean 'arm'"),
        ({"keep": []}, "one or more"),
    ],
)
def test_a_bad_option_is_named(logit, options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        logit.summary(**options)


def test_the_command_line_and_a_saved_fit_give_the_same_table(fits, tmp_path, capsys):
    options = {"digits": 1, "stars": True, "below": "se", "labels": {"R": "R = 1"}, "keep": ["T", "R"]}
    flags = ["--digits", "1", "--stars", "--below", "se", "--labels", "R=R = 1", "--keep", "T", "R"]
    flags += ["--format", "latex"]
    saved = str(tmp_path / "fit.mixqr")
    assert (
        main(
            ["fit", PAIN, "example:pain", "--tau", "0.25", "0.75", "--family", "ald", "--save", saved, *flags]
        )
        == 0
    )
    assert capsys.readouterr().out == fits.summary(**options).to_latex()
    assert main(["compare", saved, "--names", "a", "b", *flags]) == 0
    assert capsys.readouterr().out == mixqr.compare(fits, names=["a", "b"], **options).to_latex()


def test_the_command_line_reads_a_name_with_an_equals_sign_and_checks_before_it_fits(capsys):
    assert main(["fit", "pain ~ I(T >= 3)", "example:pain", "--labels", "I(T >= 3)=Late"]) == 0
    assert "\nLate " in capsys.readouterr().out
    assert main(["fit", PAIN, "no such file.csv", "--stars", "5"]) == 2
    assert "stars must be" in capsys.readouterr().err


def test_the_table_has_the_callers_own_rows_and_no_prose_unless_asked(pain):
    fits = mixqr.fit(
        PAIN, pain[pain.id <= 8].assign(pain=lambda d: d.pain.mask(d.index == 0)), family="ald", tau=TAUS
    )
    table = fits.summary(rows={"Controls": [False, True], "<b>Sample": "All & more", "Mean": [1.23456, None]})
    assert rows(table)[-8:-5] == [
        ["Controls", "No", "Yes"],
        ["<b>Sample", *["All & more"] * 2],
        ["Mean", "1.235", ""],
    ]
    for text in (words(table), table.to_latex(), table.to_markdown(), words(mixqr.compare(fits, digits=2))):
        assert "Standard errors" in text and "pain" not in text and "Dropped" not in text
    for asked in (fits.summary(digits=2, notes=True), mixqr.compare(fits, digits=2, notes=True)):
        assert PAIN in words(asked) and "Dropped 1 row" in words(asked)
    with pytest.raises(mixqr.MixqrError, match="3 values, and the table 2 columns"):
        fits.summary(rows={"Controls": [1, 2, 3]})


def test_a_row_for_each_factor_says_which_fits_absorb_it(pain):
    formulas = ["pain ~ R:T", "pain ~ R:T | id", "pain ~ R:T | id + T"]
    fits = [mixqr.fit(formula, pain, family="gaussian") for formula in formulas]
    cells = rows(mixqr.compare(*fits, labels={"Absorbed effects (id)": "Patient effects"}))
    assert ["Patient effects", "No", "Yes", "Yes"] in cells
    assert ["Absorbed effects (T)", "No", "No", "Yes"] in cells
    assert "90 groups (id, absorbed)" in words(fits[1])
