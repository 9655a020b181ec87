"""Workbooks, Parquet, Feather, SAS, Stata and SPSS."""

import datetime
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet
import pyreadstat
import pytest

import mixqr
from mixqr import DataError, MixqrWarning
from mixqr.io import read_table

FRAME = pd.DataFrame({"id": [1, 1, 2], "site": ["Genève", "Bern", "Bern"], "y": [1.234, None, 2.125]})
ROWS = [["id", "site", "y"], [1, "Genève", 1.234], [1, "Bern", None], [2, "Bern", 2.125]]
# FRAME as R's haven::write_sas writes it.
SAS_TABLE = Path(__file__).with_name("table.sas7bdat")
WRITERS = {
    "xlsx": lambda path: FRAME.to_excel(path, index=False, engine="openpyxl"),
    "parquet": FRAME.to_parquet,
    "feather": FRAME.to_feather,
    "dta": lambda path: FRAME.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: FRAME.to_stata(path, write_index=False, version=114),
    "xpt": lambda path: pyreadstat.write_xport(FRAME, path),
    "old.xpt": lambda path: pyreadstat.write_xport(FRAME, path, file_format_version=5),
    "sas7bdat": lambda path: shutil.copy(SAS_TABLE, path),
    "sav": lambda path: pyreadstat.write_sav(FRAME, path),
}


def assert_is_the_frame(table):
    pd.testing.assert_frame_equal(table, FRAME, check_dtype=False)


@pytest.fixture
def workbook(tmp_path):
    def save(merged=None, **sheets):
        book = openpyxl.Workbook()
        book.remove(book.active)
        for name, rows in sheets.items():
            sheet = book.create_sheet(name)
            for row in rows:
                sheet.append(row)
            if merged:
                sheet.merge_cells(merged)
        book.save(path := tmp_path / "book.xlsx")
        return path

    return save


@pytest.mark.parametrize("suffix", WRITERS)
def test_a_format_is_known_by_its_content_whatever_the_files_name(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    assert_is_the_frame(read_table(path.rename(tmp_path / "table.csv")))


@pytest.mark.parametrize("suffix", WRITERS)
def test_half_a_file_is_refused(tmp_path, suffix):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    with pytest.raises(DataError, match="damaged"):
        read_table(path)


@pytest.mark.parametrize(
    ("suffix", "module", "package"),
    [
        ("xlsx", "python_calamine", "python-calamine"),
        ("parquet", "pyarrow.parquet", "pyarrow"),
        ("dta", "pyreadstat", "pyreadstat"),
        ("sav", "pyreadstat", "pyreadstat"),
    ],
)
def test_a_missing_reader_is_named_with_its_install_command(tmp_path, monkeypatch, suffix, module, package):
    WRITERS[suffix](path := tmp_path / f"table.{suffix}")
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(DataError, match=f"pip install {package}$"):
        read_table(path)


def test_reading_a_csv_imports_no_optional_reader(tmp_path):
    FRAME.to_csv(path := tmp_path / "table.csv")
    program = "import sys; from mixqr.io import read_table; read_table(sys.argv[1]); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", program, path], capture_output=True, text=True, check=True)
    assert not {"python_calamine", "pyreadstat", "pyarrow.parquet"} & {*run.stdout.split()}


def test_a_table_is_found_below_a_title_and_beside_an_empty_column(workbook):
    assert_is_the_frame(read_table(workbook(Data=[["Trial"], [], *([None, *row] for row in ROWS)])))


def test_a_sheet_of_notes_is_passed_over(workbook):
    notes = [["column", "meaning"], ["id", "the patient"], ["y", "the score"]]
    assert_is_the_frame(read_table(workbook(Notes=notes, Data=ROWS)))


def test_two_tables_give_a_warning_until_a_sheet_is_chosen(workbook):
    path = workbook(Pilot=[["a", "b"], [1, 2], [3, 4]], Main=ROWS)
    with pytest.warns(MixqrWarning, match="'Pilot' was read.*--sheet"):
        assert list(read_table(path)) == ["a", "b"]
    assert_is_the_frame(read_table(path, sheet="Main"))
    assert_is_the_frame(read_table(path, sheet=2))
    with pytest.raises(DataError, match="did you mean 'Main'"):
        read_table(path, sheet="main")


def test_numbers_typed_as_text_join_the_real_ones(workbook):
    path = workbook(Data=[["k", "y"], [1, 1.234], [2, "2,5"], ["3", " NA "]])
    expected = pd.DataFrame({"k": [1, 2, 3], "y": [1.234, 2.5, None]})
    pd.testing.assert_frame_equal(read_table(path), expected)


def test_a_text_id_stays_apart_from_the_number_it_resembles(workbook):
    assert read_table(workbook(Data=[["id", "y"], ["007", 1], [7, 2]]))["id"].tolist() == ["007", "7"]


def test_an_id_merged_over_rows_belongs_to_each(workbook):
    assert_is_the_frame(read_table(workbook(merged="A2:A3", Data=ROWS)))


def test_dates_and_truth_values_are_read_as_in_a_text_file(workbook):
    table = read_table(workbook(Data=[["day", "ok", "y"], [datetime.datetime(2024, 1, 31), True, 1]]))
    assert table.iloc[0].tolist() == ["2024-01-31", True, 1]


def test_parquet_keeps_long_ids_beside_blanks(tmp_path):
    ids = [2**62 + 1, 2**62 + 2, None]
    pl.DataFrame({"id": ids}).write_parquet(path := tmp_path / "ids.parquet")
    assert read_table(path)["id"].dropna().tolist() == ids[:2]


@pytest.mark.parametrize("index", [pd.RangeIndex(1, 3, name="id"), pd.Index(["b", "a"], name="id")])
def test_parquet_keeps_the_order_of_levels_and_a_named_index(tmp_path, index):
    frame = pd.DataFrame({"dose": pd.Categorical(["high", "low"], ["low", "high"])}, index=index)
    frame.to_parquet(path := tmp_path / "levels.parquet")
    table = read_table(path)
    assert table["dose"].cat.categories.tolist() == ["low", "high"]
    assert table["id"].tolist() == index.tolist()


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta])
class TestValueLabels:
    def test_labels_become_levels_in_the_order_of_their_codes(self, tmp_path, write):
        labels = {"arm": {1: "placebo", 2: "low", 3: "high", 9: "unused"}}
        write(pd.DataFrame({"arm": [3, 1, None, 2]}), path := tmp_path / "arms", variable_value_labels=labels)
        arm = read_table(path)["arm"]
        assert arm.cat.categories.tolist() == ["placebo", "low", "high"]
        assert arm.cat.codes.tolist() == [2, 0, -1, 1]
        assert read_table(path, value_labels=False)["arm"].dropna().tolist() == [3, 1, 2]

    def test_two_codes_with_one_label_stay_apart(self, tmp_path, write):
        labels = {"id": {1: "Smith", 2: "Smith"}}
        write(pd.DataFrame({"id": [1, 2]}), path := tmp_path / "ids", variable_value_labels=labels)
        assert read_table(path)["id"].tolist() == ["Smith (1)", "Smith (2)"]

    def test_a_partly_labelled_column_keeps_its_numbers_with_a_warning(self, tmp_path, write):
        labels = {"age": {99: "refused"}}
        write(pd.DataFrame({"age": [31, 99]}), path := tmp_path / "ages", variable_value_labels=labels)
        with pytest.warns(MixqrWarning, match="age: 99 = refused"):
            assert read_table(path)["age"].tolist() == [31, 99]


def test_values_that_spss_declares_missing_are_blank(tmp_path):
    pyreadstat.write_sav(
        pd.DataFrame({"age": [31, 99]}), path := tmp_path / "a.sav", missing_ranges={"age": [99]}
    )
    assert read_table(path)["age"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("write", "form", "unit"),
    [
        (pyreadstat.write_sav, "TIME11", 1),
        (pyreadstat.write_sav, "DTIME14.2", 1),
        (pyreadstat.write_dta, "%tcHH:MM:SS", 1000),
        (pyreadstat.write_xport, "TIME8.", 1),
    ],
)
def test_a_duration_keeps_its_length_past_a_day(tmp_path, write, form, unit):
    seconds = np.array([-60, 3600.5, 90_000, np.nan])
    write(
        pd.DataFrame({"wait": seconds * unit}).assign(k=1),
        path := tmp_path / "waits",
        variable_format={"wait": form},
    )
    np.testing.assert_array_equal(read_table(path).wait, seconds)


DATES = [datetime.date(1899, 12, 30), datetime.date(2024, 2, 29), datetime.date(9999, 12, 31)]
TIMES = [datetime.datetime.combine(day, datetime.time(23, 59, 58)) for day in DATES]
CALENDARS = [
    (pyreadstat.write_sav, "DATE11", DATES, datetime.date(1582, 10, 14), "seconds"),
    (pyreadstat.write_sav, "DATETIME20", TIMES, datetime.datetime(1582, 10, 14), "seconds"),
    (pyreadstat.write_dta, "%td", DATES, datetime.date(1960, 1, 1), "days"),
    (pyreadstat.write_dta, "%tc", TIMES, datetime.datetime(1960, 1, 1), "milliseconds"),
    (pyreadstat.write_xport, "YYMMDD10.", DATES, datetime.date(1960, 1, 1), "days"),
    (pyreadstat.write_xport, "DATETIME20.", TIMES, datetime.datetime(1960, 1, 1), "seconds"),
]


@pytest.mark.parametrize(("write", "form", "moments", "origin", "unit"), CALENDARS)
def test_dates_reach_the_year_9999_and_one_beyond_spoils_only_its_column(
    tmp_path, write, form, moments, origin, unit
):
    stored = [(moment - origin) / datetime.timedelta(**{unit: 1}) for moment in moments]
    frame = pd.DataFrame({"good": [*stored, None], "bad": [9.9e14, *stored[1:], None], "y": [1.0, 2, 3, 6]})
    write(frame, path := tmp_path / "dates", variable_format={"good": form, "bad": form})
    table = read_table(path)
    assert table.good.dropna().tolist() == moments
    assert [text[:15] for text in table.bad.dropna()] == [
        "990000000000000",
        *(each.isoformat()[:15] for each in moments[1:]),
    ]
    assert mixqr.fit("y ~ 1", path, family="gaussian").coef.item() == pytest.approx(3)


def test_a_date_that_pandas_cannot_hold_spoils_only_its_column_of_a_parquet_file(tmp_path):
    table = pa.table({"born": pa.array([0, 2_000_000_000], pa.date32()), "y": [1.5, 2.5]})
    pa.parquet.write_table(table, path := tmp_path / "born.parquet")
    assert (read_table(path).y.tolist(), read_table(path).born[0]) == ([1.5, 2.5], "1970-01-01")


@pytest.mark.parametrize("write", [pyreadstat.write_sav, pyreadstat.write_dta, pyreadstat.write_xport])
def test_text_in_another_encoding_than_the_files_own_spoils_no_number(tmp_path, write):
    write(pd.DataFrame({"note": ["QQ1Q", "QQ2Q"], "y": [1.5, 2.5]}), path := tmp_path / "notes")
    path.write_bytes(path.read_bytes().replace(b"QQ1Q", b"Q\xe9tQ").replace(b"QQ2Q", b"Q\xe8tQ"))
    assert read_table(path).to_dict("list") == {"note": ["QétQ", "QètQ"], "y": [1.5, 2.5]}


def test_a_stata_float_is_the_decimal_that_was_typed(tmp_path):
    doses = [0.1, 0.3, 1234.56, 1e-5]
    pd.DataFrame({"dose": np.float32(doses)}).to_stata(path := tmp_path / "doses.dta")
    assert read_table(path).dose.tolist() == doses


def test_a_yes_with_the_lower_code_still_counts_as_1(tmp_path):
    labels = {"ill": {1: "Yes", 2: "No"}}
    pyreadstat.write_sav(
        pd.DataFrame({"ill": [1, 1, 1, 2]}), path := tmp_path / "ill", variable_value_labels=labels
    )
    assert mixqr.fit("ill ~ 1", path, family="binomial").coef.item() == pytest.approx(np.log(3))


def test_a_transport_file_of_two_data_sets_is_refused(tmp_path):
    WRITERS["old.xpt"](path := tmp_path / "two.xpt")
    path.write_bytes(path.read_bytes() + path.read_bytes()[240:])
    with pytest.raises(DataError, match="several SAS data sets"):
        read_table(path)


def test_an_id_merged_over_rows_of_an_opendocument_sheet_belongs_to_each(tmp_path):
    def cell(value, rows=1):
        kind = (
            f'o:value-type="float" o:value="{value}"'
            if isinstance(value, int | float)
            else 'o:value-type="string"'
        )
        span = f'table:number-rows-spanned="{rows}"'
        return f"<table:table-cell {kind} {span}><text:p>{value}</text:p></table:table-cell>"

    def sheet(name, *rows):
        blanks = '<table:table-row table:number-rows-repeated="2"><table:table-cell/></table:table-row>'
        margin = '<table:table-cell table:number-columns-repeated="2"/>'
        body = "".join(f"<table:table-row>{margin}{''.join(row)}</table:table-row>" for row in rows)
        return f'<table:table table:name="{name}">{blanks}{body}</table:table>'

    covered, blank = "<table:covered-table-cell/>", "<table:table-cell/>"
    sheets = sheet("Other", [cell("a", 4)]) + sheet(
        "Data",
        map(cell, ROWS[0]),
        [cell(1, 2), cell("Genève"), cell(1.234)],
        [covered, cell("Bern", 2), blank],
        [cell(2), covered, cell(2.125)],
    )
    spaces = " ".join(
        f'xmlns:{each}="urn:oasis:names:tc:opendocument:xmlns:{each}:1.0"'
        for each in ("office", "table", "text")
    )
    body = f"<office:body><office:spreadsheet>{sheets.replace(' o:', ' office:')}</office:spreadsheet></office:body>"
    with zipfile.ZipFile(path := tmp_path / "book.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr("content.xml", f"<office:document-content {spaces}>{body}</office:document-content>")
    assert_is_the_frame(read_table(path, sheet="Data"))
