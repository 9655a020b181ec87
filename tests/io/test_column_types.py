"""A format that loses a column's type gives the data frame's fit, or names the cause."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyreadstat
import pytest
import python_calamine

import mixqr
from mixqr import DataError, MixqrWarning
from mixqr.io import read_table

DATA = pd.DataFrame({"DOSE": [1, 2, 5] * 4, "Y": np.arange(12.0) ** 2 % 7})


def coef(data):
    return mixqr.fit("Y ~ DOSE", data, family="gaussian").coef


def workbook(path, rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(path)
    return path


@pytest.mark.parametrize("labels", [DATA.DOSE, DATA.DOSE / 2, pd.to_datetime(DATA.DOSE, unit="D")])
def test_a_factor_that_is_not_text_is_a_factor_in_parquet(labels, tmp_path):
    (data := DATA.assign(DOSE=pd.Categorical(labels))).to_parquet(tmp_path / "table")
    pd.testing.assert_series_equal(coef(tmp_path / "table"), coef(data))


def test_polars_longest_integers_are_numbers_and_in_a_file_are_named(tmp_path):
    data = pl.from_dict(DATA.to_dict("list")).cast({"DOSE": pl.Int128})
    pd.testing.assert_series_equal(coef(data), coef(DATA))
    data.write_parquet(tmp_path / "table")
    with pytest.raises(DataError, match="pyarrow cannot read .Integers with more than 64 bits"):
        read_table(tmp_path / "table")


def test_a_portable_spss_file_is_read(tmp_path):
    pyreadstat.write_por(DATA, str(tmp_path / "table"))
    pd.testing.assert_series_equal(coef(tmp_path / "table"), coef(DATA))


def test_a_workbooks_durations_are_seconds(tmp_path):
    waits = [datetime.timedelta(hours=27), datetime.timedelta(minutes=1.5), datetime.time(2)]
    path = workbook(tmp_path / "book", [["wait", "y"], *([wait, 1] for wait in waits)])
    assert read_table(path).wait.tolist() == [97_200, 90, 7200]


@pytest.mark.parametrize("stored", [b"<v />", b"<v>0</v>"], ids=["openpyxl", "XlsxWriter"])
def test_formulas_that_were_never_computed_are_missing_and_named(stored, tmp_path):
    path = workbook(tmp_path / "book", [["x", "twice"], [1, "=2*A2"], [2, "=2*A3"], [3, 6]])
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(tmp_path / "other", "w") as new:
        for name in old.namelist():
            new.writestr(name, old.read(name).replace(b"<v />", stored).replace(b"<v></v>", stored))
    with pytest.warns(MixqrWarning, match="formulas of 2 cells .'B2' and 'B3'. have no stored result"):
        np.testing.assert_array_equal(read_table(tmp_path / "other").twice, [np.nan, np.nan, 6])


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (TypeError("unexpected keyword"), r"python-calamine \d.* failed on it .TypeError.*may be sound"),
        (python_calamine.XmlError("bad tag"), "is damaged .bad tag"),
        (python_calamine.PasswordError(), "locked with a password"),
    ],
)
def test_a_message_blames_the_file_only_when_the_reader_does(error, message, tmp_path, monkeypatch):
    class Failing:
        def from_filelike(file):
            raise error

    monkeypatch.setattr(python_calamine, "CalamineWorkbook", Failing)
    with pytest.raises(DataError, match=message):
        read_table(workbook(tmp_path / "book", [["x"], [1]]))
