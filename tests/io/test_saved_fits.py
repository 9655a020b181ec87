"""Saved fits: the same in a new process, and a clear error for any damage."""

import base64
import cProfile
import json
import os
import pstats
import runpy
import struct
import subprocess
import sys
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixqr
import simulate
import strangers
from mixqr.io.saved._json_values import checksum, decode, encode
from mixqr.registry._discovery import _from_entry_points, installed
from mixqr_plugins.families.binomial import Binomial

VERSION_1 = Path(__file__).with_name("version-1.mixqr")
TERMS = "~ bs(x1, df=4) + scale(x2) + f + "
RESPONSES = {"binary": "I(y > 4)", "binomial": "cbind(y, 3)", "binomial_mdpde": "I(y > 4)"}
QUICK = {
    "smcmc": "smcmc(draws=60, warmup=30, chains=2)",
    "mcem": "mcem(max_iter=3)",
    "saem": "saem(max_iter=20)",
}
REPORT = """
import sys, pandas, mixqr
new = pandas.read_csv(sys.argv[1])
def report(fit):
    tables = [fit.predict(new, effects) for effects in ("group", "population", "marginal")]
    if fit.tidy().std_error.notna().all():
        tables += [fit.predict_interval(new), fit.wald("f").round(10)]
    return fit.summary().to_markdown() + "".join(table.to_csv() for table in (*tables, fit.measures()))
"""


@pytest.fixture(scope="module")
def study():
    return simulate.counts(20, 6).assign(f=list("abc") * 40).round(4)


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
def test_a_fit_of_every_family_and_engine_is_the_same_in_a_new_process(study, tmp_path, monkeypatch):
    cases = [{"family": entry.name} for entry in installed().of_kind("family")]
    cases += [{"engine": QUICK.get(entry.name, entry.name)} for entry in installed().of_kind("engine")]
    cases += [
        {"law": "ald", "tau": [0.25, 0.5, 0.75]},
        {"penalty": "lasso(lam=[1, 9])"},
        {"se": "bootstrap(20)"},
    ]
    study.iloc[::17].to_csv(new := tmp_path / "new.csv")
    monkeypatch.setattr(sys, "argv", ["", new])
    exec(REPORT, here := {})
    reports, paths = [], [tmp_path / f"{at}.mixqr" for at in range(len(cases))]
    for options, path in zip(cases, paths, strict=True):
        bar = "(scale(x2)|id)" if options.get("engine") == "ep" else "(1|id)"
        result = mixqr.fit(
            RESPONSES.get(options.get("family"), "y") + TERMS + bar,
            study,
            seed=0,
            **{"family": "ald"} | options,
        )
        result.save(path)
        reports.append(here["report"](result))
    code = REPORT + "import json; print(json.dumps([report(mixqr.load(path)) for path in sys.argv[2:]]))"
    assert (
        json.loads(subprocess.check_output([sys.executable, "-c", code, new, *paths], timeout=120)) == reports
    )


def test_a_file_of_format_version_1_opens():
    """It holds `distance ~ poly(age, 2) + Sex + (1|Subject)` on Orthodont, with normal errors."""
    result, data = mixqr.load(VERSION_1), mixqr.datasets.load("Orthodont")
    means = data.groupby("Sex").distance.mean()  # the design is balanced, so least squares gives the fit
    curve = np.polyval(np.polyfit(data.age, data.distance, 2), 9) - data.distance.mean()
    predicted = result.predict({"age": [9, 9], "Sex": ["Female", "Male"]}, "population")
    np.testing.assert_allclose(predicted, means + curve, rtol=1e-6)
    assert "108 rows, 27 groups" in str(result.summary())


def test_no_row_is_saved_unless_asked(study, tmp_path):
    data = study.assign(x1=study.x1.mask(study.index == 5)).rename(index="patient{}".format)
    result = mixqr.fit("y ~ x1 + f", data, family="poisson_mdpde(alpha=0.1)")
    result.save(bare := tmp_path / "bare")
    result.save(full := tmp_path / "full", rows=True)
    for private in ("patient7", str(data.x1.iloc[7]), str(result.fitted.iloc[7])):
        assert private not in bare.read_text() and private in full.read_text()
    with pytest.raises(mixqr.MixqrError, match="rows=True"):
        mixqr.load(bare).predict()
    loaded = mixqr.load(full)
    pd.testing.assert_series_equal(loaded.predict(), result.predict())
    pd.testing.assert_series_equal(loaded.details["robust_weights"], result.details["robust_weights"])


@pytest.mark.parametrize(
    "ids",
    [
        np.arange(20) + 2**62,
        pd.date_range("2020", periods=20),
        pd.date_range("2020", periods=20, tz="Asia/Tehran"),
        np.arange(20) / 7,
    ],
)
def test_groups_of_any_type_are_found_again(study, tmp_path, ids):
    data = study.assign(id=ids[study.id])
    (result := mixqr.fit("y ~ x1 + (1|id/f)", data, family="gaussian")).save(tmp_path / "fit")
    np.testing.assert_allclose(mixqr.load(tmp_path / "fit").predict(data.iloc[::9]), result.fitted.iloc[::9])


def test_a_table_among_the_details_keeps_its_index_and_every_digit():
    index = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["chain", "draw"])
    table = pd.DataFrame(
        {"a": [np.pi, np.nan, -np.inf, 1e-300], "b": [1, 2, 3, 2**60 + 1], "c": list("wxyz")}, index
    )
    pd.testing.assert_frame_equal(
        decode(json.loads(json.dumps(encode(table), allow_nan=False))), table, check_exact=True
    )


def test_an_object_is_saved_with_its_options_or_refused(study, tmp_path):
    (probit := mixqr.fit("I(y > 4) ~ x1", study, family=Binomial("probit"))).save(tmp_path / "fit")
    np.testing.assert_allclose(mixqr.load(tmp_path / "fit").predict(study), probit.fitted)
    with pytest.raises(mixqr.MixqrError, match="'PlainPoisson'.*plugin"):
        mixqr.fit("y ~ x1", study, family=strangers.PlainPoisson()).save(tmp_path / "other")
    with pytest.raises(mixqr.MixqrError, match="your own 'log'"):
        mixqr.fit("y ~ log(x1)", study, functions={"log": np.tanh}).save(tmp_path / "other")
    assert os.listdir(tmp_path) == ["fit"]


def test_a_strangers_components_are_rebuilt_and_named_when_they_are_gone(study, tmp_path, monkeypatch):
    (tmp_path / "saved_stranger.py").write_text(
        "import mixqr, strangers\n"
        "@mixqr.hookimpl\ndef mixqr_families(): return {'tally': strangers.PlainPoisson}\n"
        "@mixqr.hookimpl\ndef mixqr_laws(): return {'bell': strangers.PlainNormalLaw}\n"
    )
    (info := tmp_path / "stranger-1.0.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: stranger\nVersion: 1.0\n")
    (info / "entry_points.txt").write_text("[mixqr]\nplugin = saved_stranger\n")
    try:
        with monkeypatch.context() as patch:
            patch.syspath_prepend(tmp_path)
            _from_entry_points.cache_clear()
            (result := mixqr.fit(simulate.COUNTS, study, family="tally", law="bell")).save(tmp_path / "fit")
            assert (
                mixqr.load(tmp_path / "fit")
                .predict(study, "marginal")
                .equals(result.predict(study, "marginal"))
            )
    finally:
        _from_entry_points.cache_clear()
    with pytest.raises(mixqr.MixqrError, match="no family called 'tally' is installed"):
        mixqr.load(tmp_path / "fit")


def test_an_interrupted_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def interrupt(descriptor):
        raise KeyboardInterrupt

    (path := tmp_path / "fit.mixqr").write_text("old")
    monkeypatch.setattr(os, "fsync", interrupt)
    with pytest.raises(KeyboardInterrupt):
        mixqr.load(VERSION_1).save(path)
    assert (os.listdir(tmp_path), path.read_text()) == (["fit.mixqr"], "old")


def signed(document):
    return json.dumps({**document, "sha256": checksum(document["content"])})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda text: text[:900], "cut short"),
        (lambda text: "a,b\n1,2\n", "not a fit"),
        (lambda text: text.replace('"version": 1', '"version": 4'), "newer mixqr"),
        (lambda text: text.replace('"nobs": 108', '"nobs": 109'), "has changed"),
        (
            lambda text: signed(json.loads(text.replace("~ poly(", "~ print("))),
            "not a function that a formula may call",
        ),
    ],
)
def test_a_file_that_cannot_be_trusted_says_why(tmp_path, change, message):
    (tmp_path / "fit").write_text(change(VERSION_1.read_text()))
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.load(tmp_path / "fit")


@given(st.integers(0, VERSION_1.stat().st_size), st.integers(0, 50), st.binary(max_size=5))
def test_damaged_bytes_give_the_same_fit_or_an_error(tmp_path_factory, at, lost, noise):
    content = VERSION_1.read_bytes()
    (path := tmp_path_factory.getbasetemp() / "damaged").write_bytes(
        content[:at] + noise + content[at + lost :]
    )
    try:
        assert mixqr.load(path).tidy().equals(mixqr.load(VERSION_1).tidy())
    except mixqr.MixqrError as error:
        assert "cannot load" in str(error)


def places(value):
    """Each container in a document with each of its first keys."""
    for key in (
        value if isinstance(value, dict) else range(min(len(value), 3)) if isinstance(value, list) else ()
    ):
        yield value, key
        yield from places(value[key])


@settings(max_examples=400)
@pytest.mark.filterwarnings("ignore")
@given(
    st.sampled_from([VERSION_1, VERSION_1.with_name("version-2.mixqr")]),
    st.randoms(use_true_random=False),
    st.sampled_from([None, True, -1, 0, 10**400, 0.5, "", "x", [], [1], {}, {"type": "array"}]),
)
def test_a_wrong_field_under_a_right_checksum_gives_a_result_or_an_error(
    tmp_path_factory, saved, random, value
):
    document = json.loads(saved.read_text())
    holder, key = random.choice(list(places(document["content"])))
    holder[key] = value
    (path := tmp_path_factory.getbasetemp() / "edited").write_text(signed(document))
    try:
        result = mixqr.load(path)
        assert (
            len(
                result.predict(
                    {"age": [9], "Sex": ["Male"], "Subject": ["M01"], "t": [1], "arm": ["a"], "id": ["s1"]}
                )
            )
            == 1
        )
        assert "Coefficient" in result.summary().to_markdown()
    except mixqr.MixqrError as error:
        assert str(error)


def test_a_model_without_coefficients_is_saved_too(study, tmp_path):
    (result := mixqr.fit("y ~ 0 + (1|id)", study, family="ald")).save(tmp_path / "fit")
    loaded = mixqr.load(tmp_path / "fit")
    np.testing.assert_allclose(loaded.predict(study, "group"), result.fitted)
    assert loaded.estimates().estimate.item() == 0


@pytest.mark.parametrize(("name", "rows"), [("version-1-rows.mixqr", 120), ("version-2.mixqr", 1008)])
def test_a_file_of_each_version_opens_with_its_rows(name, rows):
    path = VERSION_1.with_name(name)
    assert json.loads(path.read_text())["version"] == int(name[8])
    result, data = mixqr.load(path), runpy.run_path(path.with_name("saved_examples.py"))["table"](rows)
    X = np.column_stack([data.t**0, data.t, data.arm == "b", data.arm == "c"])
    line = X @ np.linalg.lstsq(X[1:], data.y[1:])[0]
    np.testing.assert_allclose(result.predict(effects="population"), [np.nan, *line[1:]], rtol=1e-6)
    np.testing.assert_allclose(result.fitted + result.residuals, data.y)
    np.testing.assert_allclose(result.predict(data)[1:], result.fitted[1:])
    assert result.fitted.index.tolist() == data.index.tolist()


LONG = np.arange(1500)
COLUMNS = {
    "floats": np.where(LONG % 7, LONG / 7, [np.nan, np.inf, -np.inf] * 500),
    "long integers": LONG + 2**62,
    "unsigned": LONG.astype(np.uint64) + 2**63,
    "truth": LONG % 3 == 0,
    "integers and blanks": pd.array([2**62 + 1, None, 2**62] * 500),
    "repeated text": ["é", None, "007"] * 500,
    "distinct text": [f"row {at}" for at in LONG],
    "ordered": pd.Categorical.from_codes(LONG % 4 - 1, ["low", "mid", "high"], ordered=True),
    "times": pd.date_range("2020", periods=1500).where(LONG > 0),
    "summer time": pd.date_range("2020", periods=1500, tz=ZoneInfo("Europe/Paris")),
    "an offset": pd.date_range("2020-01-01 00:00+03:30", periods=1500),
    "the year 9999": np.datetime64("9999-12-31", "s") - LONG,
    "durations": pd.to_timedelta(LONG, "h"),
}


@pytest.mark.parametrize("rows", [3, 1500])
@pytest.mark.parametrize("kind", COLUMNS)
def test_a_column_comes_back_exactly_whatever_its_length(kind, rows):
    values = pd.Series(COLUMNS[kind])[:rows]
    again = decode(json.loads(json.dumps(encode(values), allow_nan=False)))
    pd.testing.assert_series_equal(again, values, check_exact=True)


def test_packed_bytes_are_numbers_in_the_documented_layout_and_nothing_else():
    packed = encode(LONG / 7)
    assert struct.unpack("<1500d", base64.b64decode(packed["base64"])) == tuple(LONG / 7)
    for field in ("layout", "dtype"):
        with pytest.raises(ValueError, match="cannot be read"):
            decode({**packed, field: "O"})


def test_the_calls_to_save_and_load_rows_do_not_grow_with_their_number(tmp_path):
    def calls(rows):
        data = runpy.run_path(VERSION_1.with_name("saved_examples.py"))["table"](rows).assign(
            id=lambda d: d.t
        )
        result = mixqr.fit("y ~ arm + (1|id)", data, family="gaussian")
        with cProfile.Profile() as profile:
            result.save(tmp_path / "fit", rows=True)
            mixqr.load(tmp_path / "fit")
        return pstats.Stats(profile).total_calls

    assert calls(2400) + 2400 > calls(24_000)


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@pytest.mark.parametrize("kind", ["frequency", "sampling"])
def test_saved_rows_keep_the_meaning_of_weights_that_could_be_either(study, tmp_path, kind):
    fit = mixqr.fit("y ~ x1", study.assign(w=4 + study.id % 3), weights="w", weight_type=kind, seed=0)
    fit.save(tmp_path / "fit", rows=True)
    pd.testing.assert_frame_equal(
        mixqr.load(tmp_path / "fit").predict_range(study[:3]), fit.predict_range(study[:3])
    )
