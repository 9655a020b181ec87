"""Delimited text, in the spellings that people and their programs give it."""

import bz2
import gzip
import lzma
import zipfile

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr import DataError, MixqrError, MixqrWarning
from mixqr.io import read_table

CLEAN = "id,site,dose,y\n1,Genève,0.5,1250.75\n1,New York,-1.25,7.5\n2,Zürich,,12.0\n2,Genève,3.0,2000.5\n"
EXPECTED = {
    "id": [1, 1, 2, 2],
    "site": ["Genève", "New York", "Zürich", "Genève"],
    "dose": [0.5, -1.25, None, 3.0],
    "y": [1250.75, 7.5, 12.0, 2000.5],
}
HEADER, BODY = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";")
EUROPEAN = SEMICOLONS.replace(".", ",")


def values(table):
    return {name: [None if pd.isna(cell) else cell for cell in table[name]] for name in table}


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return values(read_table(path, **options))

    return read


SPELLINGS = {
    "clean": CLEAN,
    "semicolons": SEMICOLONS,
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "aligned with spaces": CLEAN.replace(",,", ",NA,").replace(",", "   ").replace("New York", '"New York"'),
    "decimal commas": EUROPEAN,
    "decimal commas and tabs": EUROPEAN.replace(";", "\t"),
    "quoted decimal commas": "".join(
        '"' + line.replace(";", '","') + '"\n' for line in EUROPEAN.splitlines()
    ),
    "thousands commas": CLEAN.replace("1250.75", '"1,250.75"'),
    "thousands points": EUROPEAN.replace("1250,75", "1.250,75"),
    "thousands spaces": EUROPEAN.replace("1250,75", "1\u202f250,75"),
    "thousands apostrophes": SEMICOLONS.replace("1250.75", "1'250.75"),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "exponents": CLEAN.replace("1250.75", "1.25075E+03"),
    "Persian digits": CLEAN.translate(str.maketrans("0123456789.", "۰۱۲۳۴۵۶۷۸۹\u066b")),
    "Arabic digits": CLEAN.translate(str.maketrans("0123456789", "٠١٢٣٤٥٦٧٨٩")),
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "UTF-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "UTF-16 without a mark": CLEAN.encode("utf-16-be"),
    "UTF-32": CLEAN.encode("utf-32"),
    "decomposed accents": CLEAN.replace("è", "e\u0300", 1),
    "Windows line ends": CLEAN.replace("\n", "\r\n"),
    "doubled carriage returns": CLEAN.replace("\n", "\r\r\n"),
    "old Mac line ends": CLEAN.replace("\n", "\r"),
    "padding": CLEAN + "\0" * 40,
    "an end-of-file mark": CLEAN + "\x1a",
    "no last line end": CLEAN.rstrip(),
    "title": "Pain trial, spring 2024\n\n" + CLEAN,
    "padded title": "Pain trial,,,\n,,,\n" + CLEAN,
    "title with commas over semicolons": "Trial, phase 2\nSpring, 2024\n" + EUROPEAN,
    "export details": "Exported,2024-03-01\nRows,4\n" + CLEAN,
    "comments": "# one, two, three, four, five\n" + CLEAN,
    "group names above": "who,who,what,what\n" + CLEAN,
    "hint for Excel": "sep=;\n" + SEMICOLONS,
    "blank lines": "\n" + CLEAN.replace("\n", "\n  \n"),
    "rows of bare delimiters": CLEAN.replace("7.5\n", "7.5\n,,,\n") + ",,,\n",
    "footnote": CLEAN + "\nSource: the clinic\n",
    "spaces": CLEAN.replace(",", " , ").replace("\n", " \n"),
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter below the header": HEADER + "\n" + BODY.replace("\n", ",\n"),
    "pandas' index": "".join(f"{at or ''},{line}\n" for at, line in enumerate(CLEAN.splitlines())),
    "R's row names": "\n".join(
        [HEADER, *(f'"{at}",{line}' for at, line in enumerate(BODY.splitlines()))]
    ).replace(",", "\t"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "bzip2": bz2.compress(CLEAN.encode()),
    "xz": lzma.compress(CLEAN.encode()),
    **{f"missing as {code}": CLEAN.replace(",,", f",{code},") for code in ("NA", "N/A", ".", "NULL", " NA ")},
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_clean_table_without_a_warning(read, spelling):
    assert read(SPELLINGS[spelling]) == EXPECTED


@pytest.mark.parametrize("rows", [1, 10])
@pytest.mark.parametrize(
    "labels",
    [
        "Tromsø Bodø",
        "£5 £10",
        "Málaga Logroño",
        "Genève Zürich",
        "Forlì Cantù",
        "Sí No",
        "m² m³",
        "µg °C",
        "Ñ É",
    ],
)
def test_western_labels_are_read_and_their_code_page_is_named(read, labels, rows):
    words = labels.split() * rows
    content = ("site;y\n" + "".join(f"{word};{at}\n" for at, word in enumerate(words))).encode("cp1252")
    with pytest.warns(MixqrWarning, match="read as cp1252.*encoding="):
        assert read(content)["site"] == words
    assert read(content, encoding="cp1252")["site"] == words


@pytest.mark.parametrize(
    ("encoding", "words"),
    [
        ("cp1256", ["تهران", "اصفهان", "مشهد", "کرمانشاه", "بندر عباس", "همدان"]),
        ("cp1250", ["Łódź", "Wrocław", "Gdańsk", "Białystok", "Częstochowa"]),
        ("cp1251", ["Москва", "Казань", "Новосибирск", "Екатеринбург", "Самара", "Пермь"]),
    ],
)
def test_another_alphabets_code_page_must_be_named(read, encoding, words):
    content = ("city,y\n" + "".join(f"{word},{at}\n" for at, word in enumerate(words))).encode(encoding)
    with pytest.raises((MixqrWarning, DataError), match="cp1252.*--encoding"):
        read(content)
    assert read(content, encoding=encoding)["city"] == words


@pytest.mark.parametrize(
    "ids",
    [
        ["007", "7", "07"],
        ["1234567890123456789", "1234567890123456788", "1"],
        ["1234567890123456789", "1234567890123456788", ""],
        ["9934567890123456789", "9934567890123456788", "1"],
        ["1234567890123456789012345", "1234567890123456789012346", "1"],
        ["1.1", "1.10", "2.1"],
        ["1E2", "10E1", "2E2"],
        ["1_0", "10", "None"],
    ],
)
@pytest.mark.parametrize("filler", [0, 500])
def test_ids_that_differ_in_the_file_stay_different_however_late_they_come(read, ids, filler):
    ids = [ids[-1] or "1"] * filler + ids
    column = read("id,y\n" + "".join(f"{id_},0.5\n" for id_ in ids))["id"]
    assert ["" if cell is None else str(cell) for cell in column] == ids


def test_padded_numbers_are_numbers_where_nothing_merges(read):
    assert read("month,y\n01,1.0\n02,1.00\n10,1.50\n10,1.5\n") == {
        "month": [1, 2, 10, 10],
        "y": [1, 1, 1.5, 1.5],
    }


@pytest.mark.parametrize(("late", "value"), [("<5", "<5"), ("", None), ("2.5", 2.5), ("\u22124", -4)])
def test_a_late_value_of_another_kind_is_read_as_an_early_one_would_be(read, late, value):
    assert read("k,y\n" + "3,0.5\n" * 1000 + f"{late},0.5\n")["k"][-1] == value


def test_a_late_thousands_point_among_integers_follows_the_decimal_commas(read):
    assert read("k;y\n" + "3;0,5\n" * 1000 + "1.000;0,5\n")["k"][-1] == 1000


def test_floats_survive_the_trip_through_a_large_file(tmp_path):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": rng.integers(0, 500, 20_000), "x": rng.normal(size=20_000) * 1e-3})
    frame.to_csv(tmp_path / "large.csv", index=False)
    pd.testing.assert_frame_equal(read_table(tmp_path / "large.csv"), frame, rtol=1e-12, atol=0)


def test_a_clean_file_is_parsed_once_and_its_numbers_never_as_text(read, monkeypatch):
    as_text, read_csv = [], pd.read_csv

    def watched(*arguments, **options):
        as_text.append(list(options["dtype"]))
        return read_csv(*arguments, **options)

    monkeypatch.setattr(pd, "read_csv", watched)
    rows = (f"{at // 4},{at / 7 + 1:.3f},a,{at / 3 if at % 9 else ''}\n" for at in range(1000))
    assert len(read("id,x,f,y\n" + "".join(rows))["y"]) == 1000
    assert as_text == [[2]]


def test_a_tiny_number_written_in_full_keeps_its_digits(read):
    assert read("x,y\n0.00000000000000000123,1\n0.5,2\n")["x"] == [1.23e-18, 0.5]


def test_truth_values_in_any_case_are_truth_values(read):
    assert read("t,y\nTRUE,1\nfalse,2\n,3\n")["t"] == [True, False, None]


def test_levels_called_none_and_null_are_not_missing(read):
    assert read("drug,y\nNone,1\nnull,2\nA,3\n")["drug"] == ["None", "null", "A"]


def test_missing_codes_can_be_replaced(read):
    content = "country,x,k\nNA,-999.0,1\nDE,1.5,-999\n"
    with pytest.warns(MixqrWarning, match="column 'country' keeps 'NA'"):
        assert read(content, na=-999) == {"country": ["NA", "DE"], "x": [None, 1.5], "k": [1, None]}
    assert read(content, na=["NA", -999])["country"] == [None, "DE"]
    assert read(content, na="")["country"] == ["NA", "DE"]


@pytest.mark.parametrize("content", ["x;k\n1.234;1\n2.500;2\n", "x\tk\n1,234\t1\n2,500\t2\n"])
def test_a_number_that_reads_in_two_ways_is_refused_until_the_mark_is_given(read, content):
    with pytest.raises(DataError, match=r"column 'x' may be 1\.?234 or 1\.?234.*--decimal"):
        read(content)
    both = sorted(read(content, decimal=mark)["x"] for mark in ".,")
    assert both == [[1.234, 2.5], [1234, 2500]]


def test_three_decimals_in_a_comma_separated_file_are_decimals(read):
    assert read("x,k\n1.234,1\n2.500,2\n")["x"] == [1.234, 2.5]


def test_other_columns_settle_an_ambiguous_one(read):
    assert read("x;y\n1.234;0,5\n2.500;1,25\n")["x"] == [1234, 2500]
    assert read("x;y\n1.234;0.5\n2.500;1.25\n")["x"] == [1.234, 2.5]


def test_a_column_that_mixes_decimal_marks_stays_text(read):
    assert read("x;k\n1,5;1\n2.5;2\n")["x"] == ["1,5", "2.5"]


def test_columns_that_disagree_on_the_decimal_mark_give_a_warning(read):
    with pytest.warns(MixqrWarning, match="--decimal"):
        assert read("x;y\n1,5;0.5\n2,5;1.5\n") == {"x": [1.5, 2.5], "y": [0.5, 1.5]}


def test_a_single_column_may_have_decimal_commas(read):
    assert read("y\n1,5\n2,25\n") == {"y": [1.5, 2.25]}


def test_a_header_may_lack_its_first_name_and_a_title_may_be_indented(read):
    assert read(",y\n0,1.5\n1,2.5\n") == {"y": [1.5, 2.5]}
    assert read(",Title,\n,k,y\n,1,1.5\n,2,2.5\n") == {"k": [1, 2], "y": [1.5, 2.5]}


def test_semicolons_inside_the_fields_of_every_line_are_not_the_delimiter(read):
    assert read("y,a;b\n1.5,u;v\n2.5,v;w\n") == {"y": [1.5, 2.5], "a;b": ["u;v", "v;w"]}


def test_years_may_be_column_names(read):
    assert read("Yields\nfarm,2019,2020\nA,1,2\nB,3,4\n") == {
        "farm": ["A", "B"],
        "2019": [1, 3],
        "2020": [2, 4],
    }


def test_a_row_of_units_is_left_out_with_a_warning_unless_the_header_is_given(read):
    content = f"{HEADER}\n,,mg,points\n{BODY}"
    with pytest.warns(MixqrWarning, match="row 2 was left out.*'mg'.*--header-row"):
        assert read(content) == EXPECTED
    assert read(content, header_row=1)["y"][0] == "points"


def test_a_first_row_of_readings_below_a_limit_is_data(read):
    assert read("id,a,b\nx,<5,<5\ny,6,7\nz,8,9\n")["a"] == ["<5", "6", "8"]


def test_a_row_of_totals_is_left_out_with_a_warning_unless_the_footer_is_given(read):
    content = CLEAN + "Total,,2.25,3270.75\n"
    with pytest.warns(MixqrWarning, match="'Total'.*--footer-rows"):
        assert read(content) == EXPECTED
    assert read(content, footer_rows=1) == EXPECTED
    assert read(content, footer_rows=0)["y"][-1] == 3270.75


def test_a_level_called_total_is_data(read):
    assert read("surgery,y\nTotal,1\nPartial,2\nTotal,3\n")["y"] == [1, 2, 3]


def test_options_override_the_guesses(read):
    assert read("a,b\n1,2\nx:y\n3:4\n", delimiter=":", header_row=3) == {"x": [3], "y": [4]}


@pytest.mark.parametrize("filler", [0, 500])
def test_a_line_with_too_many_fields_is_named(read, filler):
    with pytest.raises(DataError, match=f"line {filler + 3} has 3 fields and the header has 2"):
        read("x,y\n" + "1,2\n" * (filler + 1) + "3,4,5\n6,7\n")


def test_unquoted_decimal_commas_in_a_comma_separated_file_are_refused(read):
    with pytest.raises(DataError, match="line 2 has 3 fields"):
        read("id,y\n1,2,5\n2,3,5\n3,1,25\n")


def test_a_line_with_too_few_fields_gives_a_warning(read):
    with pytest.warns(MixqrWarning, match="fewer fields.*line 3"):
        assert read("a,b,c\n1,2,3\n4,5\n6,7,8\n")["c"] == [3, None, 8]


def test_quoted_delimiters_and_line_breaks_are_text(read):
    assert read('note,y\n"a, b",1\n"two\nlines",\n') == {"note": ["a, b", "two\nlines"], "y": [1, None]}


def test_stray_quotes_that_swallow_rows_give_a_warning(read):
    with pytest.warns(MixqrWarning, match="stray quote"):
        read('k,note,y\n1,"big,1\n2,small,2\n3,big",3\n4,small,4\n')


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "it is empty"),
        ("x,y\n", "no rows of data"),
        ("1,2\n3,4\n", "no header"),
        ('x,y\n1,2\n3,"4\n5,6\n', "never closed"),
        (bytes(range(256)), "not text"),
        ("<!DOCTYPE html>\n<html>", "HTML"),
        (gzip.compress(b"X\n\0\0\0\3", mtime=0), "write.csv"),
        (gzip.compress(CLEAN.encode(), mtime=0)[:30], "damaged"),
    ],
)
def test_a_file_without_a_table_is_refused_with_the_cause(read, content, message):
    with pytest.raises(DataError, match=message):
        read(content)


@pytest.mark.parametrize(
    "options",
    [{"delimiter": "ab"}, {"decimal": ";"}, {"encoding": "klingon"}, {"header_row": 0}, {"sheet": "A"}],
)
def test_an_option_that_cannot_apply_is_refused(read, options):
    with pytest.raises(MixqrError):
        read(CLEAN, **options)


def test_a_zip_archive_is_read_if_it_holds_one_file(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "data.zip", "w") as archive:
        archive.writestr("a.csv", CLEAN)
    assert values(read_table(path)) == EXPECTED
    with zipfile.ZipFile(path, "a") as archive:
        archive.writestr("b.csv", CLEAN)
    with pytest.raises(DataError, match="'a.csv' and 'b.csv'"):
        read_table(path)


def test_a_repeated_name_matters_only_to_a_formula_that_uses_it(tmp_path):
    (path := tmp_path / "twice.csv").write_text("y,note,note\n" + "".join(f"{y},a,b\n" for y in range(11)))
    assert mixqr.fit("y ~ 1", path, se=None).coef["Intercept"] == pytest.approx(5)
    with pytest.raises(DataError, match="2 columns are called 'note'"):
        mixqr.fit("y ~ note", path)


def test_a_path_to_a_european_file_gives_the_fit_of_the_frame(tmp_path):
    data = mixqr.datasets.load("Orthodont")
    data.to_csv(path := tmp_path / "growth.csv", sep=";", decimal=",", encoding="utf-16")
    formula = "distance ~ age + Sex + (1|Subject)"
    pd.testing.assert_series_equal(
        mixqr.fit(formula, path, family="ald").coef, mixqr.fit(formula, data, family="ald").coef
    )


def test_rs_row_names_between_commas(read):
    assert read('"x","y"\n"1",0.5,2\n"2",1.5,3\n') == {"x": [0.5, 1.5], "y": [2, 3]}


def test_an_open_file_is_refused_by_name(tmp_path):
    with (tmp_path / "table.csv").open("w") as file, pytest.raises(DataError, match="file's path"):
        read_table(file)


@pytest.mark.filterwarnings("ignore:.*not UTF-8")
@pytest.mark.parametrize("encoding", ["utf-8", "cp1252"])
def test_an_accent_far_into_a_file_is_read(read, encoding):
    content = "site,y\n" + "Bern,1\n" * 50_000 + "São Paulo,2\nBogotá,3\n"
    assert read(content.encode(encoding))["site"][-2:] == ["São Paulo", "Bogotá"]
