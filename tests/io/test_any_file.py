"""Any file gives a table or a MixqrError, and a table that was written is the one that is read."""

import csv
import io

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from mixqr import MixqrError
from mixqr.io import read_table

quick = settings(derandomize=True, deadline=None, database=None, max_examples=300)
PIECES = [
    *",;\t| \n\r\"'.-#\0\ufeff\x0c\xa0",
    *[
        "\r\n",
        "x",
        "y",
        "1",
        "007",
        "2.5",
        "1,234",
        "1e999",
        "NA",
        "TRUE",
        "Total",
        "é",
        "۴",
        "9" * 20,
        "sep=;\n",
    ],
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=30).map("".join)
STARTS = [
    b"",
    b"x,y\n1,2\n",
    b"x;y;z\n",
    b"x y\n",
    b"\xff\xfe",
    b"PK\x03\x04",
    b"\x1f\x8b",
    b"PAR1\x15",
    b"$FL2@",
]
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "delimiter": st.sampled_from([",", "space", "tab", "."]),
        "decimal": st.sampled_from(".,"),
        "header_row": st.integers(1, 3),
        "footer_rows": st.integers(0, 2),
        "na": st.sampled_from(["1", "x"]),
    },
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "table"


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@quick
@given(st.sampled_from(STARTS), TEXTS.map(str.encode) | st.binary(max_size=40), st.just({}) | OPTIONS)
def test_any_bytes_give_a_table_or_an_error_that_names_the_file(path, start, rest, options):
    path.write_bytes(start + rest)
    try:
        table = read_table(path, **options)
    except MixqrError as error:
        assert str(path) in str(error)
    else:
        assert table.size > 0


@quick
@given(
    st.lists(
        st.tuples(
            st.integers(-(2**62), 2**62),
            st.text('ab ,;|"', max_size=6).map(lambda text: f"a{text}é"),
            st.none() | st.floats(-1e12, 1e12, allow_subnormal=False),
        ),
        max_size=8,
    ),
    st.sampled_from(",;\t|"),
    st.sampled_from(".,"),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    st.sampled_from(["", "Results\r\n\r\n"]),
)
@pytest.mark.filterwarnings("ignore:.*not UTF-8")
def test_a_written_table_is_read_back(path, rows, delimiter, decimal, encoding, quoting, title):
    rows = [*rows, (0, "last", 0.5)]
    writer = csv.writer(text := io.StringIO(), delimiter=delimiter, quoting=quoting)
    writer.writerow(["id", "a label", "x"])
    writer.writerows(
        (id_, label, "" if x is None else repr(x).replace(".", decimal)) for id_, label, x in rows
    )
    path.write_bytes((title + text.getvalue()).encode(encoding))
    table, expected = read_table(path), pd.DataFrame(rows, columns=["id", "a label", "x"])
    assert table["id"].tolist() == expected["id"].tolist()
    pd.testing.assert_frame_equal(table, expected, check_dtype=False, rtol=1e-9, atol=0)
