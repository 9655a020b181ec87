import io
import re
import time
from dataclasses import replace

import numpy as np
import pytest
from rich.cells import cell_len
from rich.console import Console

import mixqr
from mixqr.io._export import TextTable, as_latex, as_markdown
from mixqr.model._note import Note
from mixqr.report import _progress

PAIN = "pain ~ R*T + (1|id)"


def shown(renderable, width):
    console = Console(file=io.StringIO(), width=width)
    console.print(renderable)
    return console.file.getvalue()


def numbers(text):
    return sorted(re.findall(r"-?\d+\.\d+(?:e[-+]\d+)?", re.sub(r"tau = \S+", "", text)))


@pytest.mark.parametrize("width", [40, 60, 80, 120])
@pytest.mark.parametrize("tau", [0.5, [0.1, 0.25, 0.5, 0.75, 0.9]])
def test_no_number_is_cut_in_a_narrow_terminal(pain, width, tau):
    summary = mixqr.fit(PAIN, pain.assign(pain=pain.pain * 1e3), family="ald", tau=tau).summary()
    text = shown(summary, width)
    assert max(map(cell_len, text.splitlines())) <= width
    assert numbers(text) == numbers(shown(summary, 400))


def test_the_summary_shows_the_results_own_numbers(pain):
    result = mixqr.fit(PAIN, pain, family="ald")
    text = shown(result.summary(), 120)
    row = next(line for line in text.splitlines() if line.startswith("R:T"))
    expected = [result.coef["R:T"], result.se["R:T"], *result.conf_int().loc["R:T"]]
    assert [float(number) for number in re.findall(r"-?[\d.]+", row)[:4]] == pytest.approx(expected, abs=1e-3)
    assert f"{len(pain)} rows, 90 groups" in text
    assert f"{result.loglik:.2f}" in text


def test_names_stay_text(pain):
    data = pain.assign(arm=np.where(pain.R == 1, "[/b]<b>:smile:", "A"))
    summary = mixqr.fit("pain ~ arm + (1|id)", data, family="ald").summary()
    assert "arm[T.[/b]<b>:smile:]" in shown(summary, 120)
    assert "arm[T.[/b]&lt;b&gt;:smile:]" in summary._repr_html_()


def test_dropped_rows_and_few_groups_are_noted(pain):
    data = pain[pain.id <= 8].copy()
    data.loc[[0, 5], "pain"] = np.nan
    text = " ".join(str(mixqr.fit(PAIN, data, family="ald").summary()).split())
    assert "Dropped 2 rows" in text
    assert "Few groups: with 8 groups" in text


@pytest.mark.parametrize(
    ("wanted", "terminal", "seen"), [(None, True, True), (None, False, False), (False, True, False)]
)
def test_progress_needs_a_terminal_and_long_work(monkeypatch, wanted, terminal, seen):
    stream = io.StringIO()
    stream.isatty = lambda: terminal
    monkeypatch.setattr("sys.stderr", stream)
    monkeypatch.setenv("TERM", "xterm")
    with _progress.progress_display(wanted) as display:
        display("short work")
    monkeypatch.setattr(_progress, "_PATIENCE", 0.0)
    with _progress.progress_display(wanted) as display:
        display("long work", 3)
        for _ in range(500 if seen else 20):
            if "long work" not in stream.getvalue():
                time.sleep(0.01)
    assert ("long work, step 3" in stream.getvalue()) == seen
    assert "short work" not in stream.getvalue()


@pytest.mark.parametrize(("done", "filled"), [(0, 0), (30, 4), (120, 16)])
def test_a_bar_shows_the_share_of_the_work_that_is_done(done, filled):
    display = _progress.Display()
    display("sampling", done, 120)
    assert shown(display.bar, 80).count("━") == filled


def test_a_compared_fit_on_a_smaller_scale_keeps_its_digits():
    pain = mixqr.datasets.load("pain")
    fits = [
        mixqr.fit(formula, pain, family="ald")
        for formula in ("pain ~ R", "pain ~ R + T", "I(pain / 1e5) ~ R")
    ]
    row = next(line for line in shown(mixqr.compare(*fits), 120).splitlines() if line.startswith("R "))
    assert float(row.split()[-1]) == pytest.approx(fits[0].coef.R / 1e5, rel=0.01)


def test_exported_tables_keep_each_cells_text_and_their_columns_without_rows():
    cells = [["term", "n"], ["007", "1.50"], ["1e3", "-0.0"]]
    markdown = as_markdown("", [], [TextTable(cells[0], cells[1:])], []).splitlines()[-4:]
    assert [line.replace(" ", "") for line in markdown[::2]] == ["|term|n|", "|007|1.50|"]
    assert re.fullmatch(r"\|:-+\|-+:\|", markdown[1])
    assert r"1e3&$-$0.0\\" in as_latex("", [], [TextTable(cells[0], cells[1:])], []).replace(" ", "")
    assert r"\begin{tabular}{lr}" in as_latex("", [], [TextTable(cells[0], [])], [])


def test_nine_quantiles_are_one_table_with_what_they_share_said_once(pain):
    fits = mixqr.fit(PAIN, pain, tau=np.arange(1, 10) / 10)
    lines = shown(fits.summary(), 80).splitlines()
    first = lines.index(next(line for line in lines if line.startswith("R:T")))
    rows = [line.split() for line in lines[first + 1 : first + 10]]
    assert [float(row[2]) for row in rows] == list(fits)
    assert [float(row[3]) for row in rows] == pytest.approx(list(fits.coef.loc["R:T"]), abs=0.0051)
    assert [sum(line.startswith(head) for line in lines) for head in ("Coefficient", "sd(id:I")] == [1, 1]
    journal = str(fits.summary(stars=True))
    assert journal.count("R:T") == 1 and not re.search(r"\.\d{3}.*\]", journal)


def test_a_working_models_criteria_are_shown_only_when_asked_for(pain):
    fit = mixqr.fit(PAIN, pain)
    for table in (fit.summary(), fit.summary(digits=2), mixqr.compare(fit, fit)):
        assert not re.search("AIC|BIC|Log-likelihood|Objective", str(table))
    assert f"{fit.aic:.2f}" in str(fit.summary(keep=["R", "AIC (working model)"]))


def test_notes_that_differ_only_in_their_figures_are_given_once(pain):
    fits = mixqr.fit("pain ~ R", pain, tau=[0.1, 0.5, 0.9])
    texts = [
        ["Only 3 rows inform 'x1'.", "Look at 'x1'."],
        ["Look at 'x2'."],
        ["Only 1,200 rows inform 'x1'."],
    ]
    records = [
        replace(each, notes=tuple(map(Note, said))) for each, said in zip(fits._records, texts, strict=True)
    ]
    assert mixqr.QuantileResults(records).notes == [
        "At tau = 0.1 (and alike at 0.9): Only 3 rows inform 'x1'.",
        "At tau = 0.1: Look at 'x1'.",
        "At tau = 0.5: Look at 'x2'.",
    ]


def test_criteria_from_different_approximations_are_not_ranked(pain):
    exact, rough, other = (
        mixqr.fit(formula, pain, family="ald", engine=engine)
        for formula, engine in [(PAIN, "quadrature"), (PAIN, "ep"), ("pain ~ T + (1|id)", "ep")]
    )
    unlike, alike = (shown(mixqr.compare(first, rough), 300) for first in (exact, other))
    assert f"{exact.aic:.2f}" in unlike and f"{rough.aic:.2f}" not in unlike and "one approximation" in unlike
    assert f"{rough.aic:.2f}" in alike and "one approximation" not in alike
