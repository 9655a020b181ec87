"""Users' text in an exported table stays text."""

import csv
import io

import pandas as pd
from hypothesis import given, settings
from hypothesis import strategies as st

from mixqr.io._export import as_csv

LABELS = st.text("=+-@;,\t\r\n\"' a(", min_size=1, max_size=7)


def cells(text, delimiter):
    return list(csv.reader(io.StringIO(text, newline=""), delimiter=delimiter))


@settings(max_examples=300, derandomize=True, deadline=None)
@given(st.lists(LABELS, min_size=6, max_size=6, unique=True), st.sampled_from([object, "string", "category"]))
def test_no_cell_starts_a_formula_under_any_delimiter_and_no_text_is_lost(labels, dtype):
    header, rows = labels[:2], [labels[2:4], labels[4:]]
    table = pd.DataFrame(rows, columns=header).astype(dtype)
    table.insert(1, "estimate", [-1.5, 2.0])
    text = as_csv(table)
    for delimiter in ",;\t":
        starts = {cell.lstrip(" ")[:1] for row in cells(text, delimiter) for cell in row if cell != "-1.5"}
        assert starts.isdisjoint("=+-@")
    written = [cell.replace("'", "") for row in cells(text, ",") for cell in row[::2]]
    assert written == [label.replace("'", "") for label in labels]


def test_ordinary_names_numbers_and_missing_values_are_written_as_they_are():
    table = pd.DataFrame(
        {"term": ["cut(x)[T.(-3,-1]]", "I(a - b)", "-2", None], "estimate": [-1.0, None, 2, 3]}
    )
    assert as_csv(table) == 'term,estimate\n"cut(x)[T.(-3,-1]]",-1.0\nI(a - b),\n-2,2.0\n,3.0\n'
