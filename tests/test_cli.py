"""The command line: what goes to which stream, and the exit status."""

import io
import json
import os
import subprocess
import sys
import time
import warnings

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr.cli import main

FORMULA = "distance ~ age + Sex + (1|Subject)"
DATA = mixqr.datasets.load("Orthodont")


@pytest.fixture
def run(capsys):
    def run(*arguments, family="ald"):
        """The family that is quickest to compile, unless the test is about the family."""
        if family and arguments[:1] == ("fit",) and len(arguments) > 2:
            arguments = (*arguments, "--family", family)
        try:
            status = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            status = stop.code
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def path(tmp_path):
    DATA.to_csv(path := tmp_path / "growth.csv", index=False)
    return path


def assert_is_the_clean_fit(out):
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out))["estimate"], mixqr.fit(FORMULA, DATA, family="ald").coef
    )


def test_a_summary_goes_to_standard_output_alone(run, path):
    status, out, err = run("fit", FORMULA, path)
    assert (status, err) == (0, "")
    assert all(word in out for word in (FORMULA, "Sex[T.Male]", "108", "27"))
    assert "\x1b" not in out


@pytest.mark.parametrize("tau", [[0.5], [0.25, 0.75]])
@pytest.mark.parametrize(
    ("name", "parse"),
    [("csv", lambda out: pd.read_csv(io.StringIO(out))), ("json", lambda out: pd.DataFrame(json.loads(out)))],
)
def test_csv_and_json_hold_the_tidy_table(run, path, tau, name, parse):
    status, out, _ = run("fit", FORMULA, path, "--tau", *tau, "--level", 0.9, "--format", name)
    assert status == 0
    pd.testing.assert_frame_equal(
        parse(out), mixqr.fit(FORMULA, DATA, family="ald", tau=tau).tidy(0.9), rtol=1e-10
    )


def test_model_options_reach_the_fit(run, path):
    weights = ["--weights", "age", "--weight-type", "frequency"]
    _, out, _ = run("fit", FORMULA, path, "--law", "laplace", *weights, "--se", "none", "--format", "json")
    rows, expected = (
        json.loads(out),
        mixqr.fit(
            FORMULA, DATA, family="ald", law="laplace", weights="age", weight_type="frequency", se=None
        ),
    )
    assert [row["estimate"] for row in rows] == pytest.approx(expected.coef.tolist())
    assert [(row["tau"], row["std_error"]) for row in rows] == [(0.5, None)] * 3


def test_a_fit_and_a_prediction_without_options_are_those_of_python(run, path, tmp_path):
    _, out, _ = run(
        "fit", FORMULA, path, "--format", "csv", "--seed", 0, "--save", tmp_path / "fit", family=None
    )
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        fit = mixqr.fit(FORMULA, DATA, seed=0)
    np.testing.assert_allclose(pd.read_csv(io.StringIO(out)).estimate, fit.coef)
    predicted = pd.read_csv(io.StringIO(run("predict", tmp_path / "fit", path)[1]))
    np.testing.assert_allclose(predicted.prediction, fit.predict(DATA))


def test_weights_that_may_be_counts_or_a_surveys_are_refused(run, path):
    status, _, err = run("fit", FORMULA, path, "--weights", "age")
    assert status == 2 and "frequency" in err and "sampling" in err


def test_csv_defuses_a_name_that_a_spreadsheet_would_run(run, path):
    DATA.rename(columns={"age": "=1+1"}).to_csv(path, index=False)
    _, out, _ = run("fit", "distance ~ `=1+1` + (1|Subject)", path, "--format", "csv")
    assert pd.read_csv(io.StringIO(out))["term"].tolist() == ["Intercept", "'=1+1"]


def test_warnings_and_notes_go_to_standard_error_once(run, path):
    DATA.assign(months=12 * DATA["age"], Sex=DATA["Sex"].mask(DATA.index == 0)).to_csv(path, index=False)
    status, out, err = run("fit", FORMULA + " + months", path, "--format", "csv")
    assert status == 0
    assert len(pd.read_csv(io.StringIO(out))) == 4
    assert err.count("Not estimable") == 1
    assert "mixqr: warning: Not estimable" in err
    assert "mixqr: note: Dropped 1 row" in err


def test_a_fit_that_does_not_converge_is_printed_and_ends_with_status_1(run, path):
    status, out, err = run("fit", FORMULA, path, "--engine", "quadrature(max_iter=1)")
    assert status == 1
    assert "Sex[T.Male]" in out
    assert "did not converge" in err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["distance ~ aeg", "example:Orthodont"], "did you mean 'age'"),
        ([FORMULA, "no such file.csv"], "cannot read 'no such file.csv'"),
        ([FORMULA, "."], "cannot read '.'"),
        ([FORMULA, "example:orthodnot"], "did you mean 'Orthodont'"),
        ([FORMULA, "example:Orthodont", "--sheet", "1"], "--sheet"),
        ([FORMULA, "example:Orthodont", "--tau", "50"], "between 0 and 1"),
        ([FORMULA, "example:Orthodont", "--level", "95"], "between 0 and 1"),
        ([FORMULA, "example:Orthodont", "--law", "lapalce"], "did you mean 'laplace'"),
        ([FORMULA, "example:Orthodont", "--weights", "w"], "no column 'w'"),
        (["distance ~ eval(age)", "example:Orthodont"], "not a function that a formula may call"),
    ],
)
def test_bad_input_ends_with_one_message_and_status_2(run, arguments, message):
    status, out, err = run("fit", *arguments)
    assert (status, out) == (2, "")
    assert err.startswith("mixqr: error: ")
    assert err.count("mixqr:") == 1
    assert message in err


@pytest.mark.parametrize("arguments", [[], ["fit"], ["fti"], ["fit", FORMULA, "a.csv", "--tau", "half"]])
def test_wrong_usage_ends_with_status_2(run, arguments):
    status, out, err = run(*arguments)
    assert (status, out) == (2, "")
    assert err.startswith("usage: mixqr")


def test_one_line_says_how_the_file_was_read_unless_flags_settle_it(run, path):
    path.write_text("Growth study\n\n" + DATA.to_csv(sep=";", decimal=",", index=False))
    _, out, err = run("fit", FORMULA, path, "--format", "csv")
    assert_is_the_clean_fit(out)
    (line,) = err.splitlines()
    assert all(words in line for words in ("semicolons", "decimal commas", "header in row 3"))
    flags = ["--delimiter", ";", "--decimal", ",", "--header-row", 3]
    assert run("fit", FORMULA, path, "--format", "csv", *flags) == (0, out, "")


def test_a_code_for_missing_can_be_named(run, path):
    path.write_text(pd.concat([DATA, DATA.head(1).assign(distance=-999)]).to_csv(index=False))
    assert_is_the_clean_fit(run("fit", FORMULA, path, "--na", "-999", "--format", "csv")[1])


def test_a_sheet_is_chosen_by_flag(run, tmp_path):
    with pd.ExcelWriter(path := tmp_path / "growth.xlsx") as book:
        DATA.head(40).to_excel(book, sheet_name="Pilot")
        DATA.to_excel(book, sheet_name="All")
    assert "mixqr: warning:" in run("fit", FORMULA, path)[2]
    assert_is_the_clean_fit(run("fit", FORMULA, path, "--sheet", "All", "--format", "csv")[1])


@pytest.mark.parametrize(
    "content", [DATA.to_csv().encode("utf-16"), DATA.to_parquet()], ids=["text", "Parquet"]
)
def test_a_dash_reads_standard_input(run, monkeypatch, content):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    assert_is_the_clean_fit(run("fit", FORMULA, "-", "--format", "csv")[1])


@pytest.mark.parametrize(
    ("is_terminal", "flags", "is_shown"),
    [(False, [], False), (True, [], True), (True, ["--no-progress"], False)],
)
def test_slow_work_shows_progress_on_a_terminal_only(run, path, monkeypatch, is_terminal, flags, is_shown):
    build = sys.modules[mixqr.fit.__module__].build_design

    def slow_build(*arguments, **options):
        time.sleep(0.5)
        return build(*arguments, **options)

    monkeypatch.setattr("mixqr.api.build_design", slow_build)
    monkeypatch.setattr("mixqr.report._progress._PATIENCE", 0.01)
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    monkeypatch.setenv("TERM", "xterm")
    status, _, err = run("fit", FORMULA, path, *flags)
    assert (status, bool(err)) == (0, is_shown)


def test_an_interrupt_ends_quietly_with_status_130(run, path, monkeypatch):
    def interrupt(*arguments, **options):
        raise KeyboardInterrupt

    monkeypatch.setattr("mixqr.api.build_design", interrupt)
    assert run("fit", FORMULA, path) == (130, "", "")


def test_plugins_lists_the_built_in_components(run):
    status, out, err = run("plugins")
    assert (status, err) == (0, "")
    assert all(name in out for name in ("ald", "laplace", "quadrature"))


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["--help"], ["fit", "plugins"]),
        (["fit", "--help"], ["--tau", "--sheet", "examples:", "exit status"]),
        (["--version"], [mixqr.__version__]),
    ],
)
def test_help_goes_to_standard_output(run, arguments, words):
    status, out, err = run(*arguments)
    assert (status, err) == (0, "")
    assert all(word in out for word in words)


def test_help_needs_no_heavy_import():
    command = [sys.executable, "-X", "importtime", "-m", "mixqr", "fit", "--help"]
    imported = subprocess.run(command, capture_output=True, text=True, check=True).stderr.split()
    assert "mixqr.cli" in imported
    assert not {"numpy", "pandas", "numba"} & set(imported)


@pytest.mark.parametrize(("name", "term"), [("table", "Sex[T.\\u0645"), ("csv", "Sex[T.مرد]")])
def test_under_an_ascii_locale_a_summary_has_escapes_and_csv_is_utf8(name, term):
    done = subprocess.run(
        [sys.executable, "-m", "mixqr", "fit", FORMULA, "-", "--family", "gaussian", "--format", name],
        input=DATA.replace({"Male": "مرد"}).to_csv(index=False).encode(),
        capture_output=True,
        env={**os.environ, "PYTHONIOENCODING": "ascii"},
    )
    assert (done.returncode, done.stderr) == (0, b"")
    assert term in done.stdout.decode()


def test_a_saved_fit_predicts_for_a_file_in_which_ids_keep_their_zeros(run, tmp_path):
    data = DATA.assign(Subject=DATA.Subject.replace({"M01": "007", "M02": "7"}))
    data.to_csv(old := tmp_path / "old.csv", index=False)
    data.iloc[:4].drop(columns="distance").to_csv(new := tmp_path / "new.csv", index=False)
    saved = tmp_path / "fit.mixqr"
    assert run("fit", FORMULA, old, "--save", saved)[0] == 0
    status, out, _ = run("predict", saved, new, "--keep", "Subject", "--effects", "group")
    assert (status, out.splitlines()[1][:4]) == (0, "007,")
    np.testing.assert_allclose(
        pd.read_csv(io.StringIO(out)).prediction, mixqr.fit(FORMULA, data, family="ald").fitted[:4]
    )


def test_several_quantiles_are_plotted_saved_and_predicted_in_columns(run, path, tmp_path):
    saved, picture = tmp_path / "fit.mixqr", tmp_path / "fit.png"
    status, out, _ = run(
        "fit",
        FORMULA,
        path,
        "--tau",
        0.25,
        0.5,
        0.75,
        "--save",
        saved,
        "--plot",
        picture,
        "--format",
        "latex",
    )
    assert (status, picture.read_bytes()[1:4], out.count(r"\begin{tabular}")) == (0, b"PNG", 3)
    assert run("predict", saved, path)[1].splitlines()[0] == "0.25,0.5,0.75"
    assert list(json.loads(run("predict", saved, path, "--level", 0.5, "--format", "json")[1])[0]) == [
        "estimate",
        "lower",
        "upper",
    ]


@pytest.mark.parametrize(
    ("flag", "name", "message"),
    [
        ("--save", "growth.csv", "already the data"),
        ("--save", "no/fit", "folder"),
        ("--plot", "a.txt", "'png'"),
    ],
)
def test_an_output_that_cannot_be_written_is_refused_before_the_fit(run, path, flag, name, message):
    status, out, err = run("fit", FORMULA, path, flag, path.parent / name)
    assert (status, out, message in err) == (2, "", True)
    assert pd.read_csv(path).shape == DATA.shape


def test_another_table_is_replaced_only_with_overwrite(run, path):
    (other := path.with_name("other.csv")).write_text("id,y\n1,2\n")
    status, out, err = run("fit", FORMULA, path, "--save", other)
    assert (status, out, "--overwrite" in err, other.read_text()) == (2, "", True, "id,y\n1,2\n")
    assert run("fit", FORMULA, path, "--save", other, "--overwrite", "--save-no-groups")[0] == 0
    assert "M01" not in other.read_text() and mixqr.load(other).nobs == 108


def test_effects_are_those_of_the_saved_fits_coefficients(run, path, tmp_path):
    saved = tmp_path / "fit"
    run("fit", "distance ~ age * Sex + (1|Subject)", path, "--save", saved, family="gaussian")
    coef = mixqr.load(saved).coef
    status, out, _ = run("effects", saved, "Sex", path, "--at", "age", 8, 14, "--format", "csv")
    expected = coef["Sex[T.Male]"] + np.array([8, 14]) * coef["age:Sex[T.Male]"]
    assert (status, pd.read_csv(io.StringIO(out)).estimate.tolist()) == (0, pytest.approx(expected))
    for form in ("table", "json", "markdown", "latex", "html"):
        assert "Male" in run("effects", saved, "Sex", path, "--format", form)[1]
    assert "takes numbers" in run("effects", saved, "Sex", path, "--at", "age", "old")[2]


def test_quantile_effects_come_from_a_fit_with_its_rows(run, path, tmp_path):
    run("fit", FORMULA, path, "--save", saved := tmp_path / "fit", "--save-rows", "--seed", 0, family=None)
    status, out, _ = run("effects", saved, "age", "--quantile", "--format", "csv")
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        expected = mixqr.fit(FORMULA, DATA, seed=0).quantile_effects("age").estimate.tolist()
    assert (status, pd.read_csv(io.StringIO(out)).estimate.tolist()) == (0, pytest.approx(expected, rel=1e-4))


def test_a_repeated_flag_adds_to_the_first(run, path):
    out = run("fit", FORMULA, path, "--tau", 0.25, "--tau", 0.75, "--format", "csv")[1]
    assert set(pd.read_csv(io.StringIO(out))["tau"]) == {0.25, 0.75}


def test_kept_codes_keep_their_zeros_and_whole_numbers_stay_whole(run, path, tmp_path):
    run("fit", FORMULA, path, "--save", saved := tmp_path / "growth.mixqr")
    (new := tmp_path / "new.csv").write_text(
        "code,z,age,Sex,Subject\n007,-1.5,8,Male,M01\n012,2.5,,Male,M01\n"
    )
    out = run("predict", saved, new, "--keep", "code", "z", "--keep", "age")[1]
    assert [line.split(",")[:3] for line in out.splitlines()[1:]] == [
        ["007", "-1.5", "8"],
        ["012", "2.5", ""],
    ]


def test_a_table_sent_to_a_closed_pipe_is_no_failure_to_converge():
    reading, writing = os.pipe()
    os.close(reading)
    done = subprocess.run([sys.executable, "-m", "mixqr", "plugins"], stdout=writing, stderr=subprocess.PIPE)
    os.close(writing)
    assert (done.returncode, done.stderr) == (141, b"")
