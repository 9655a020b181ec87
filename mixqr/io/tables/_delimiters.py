"""The first rows of a text table, and the mark that separates their fields.

The mark is not left to a sniffer. clevercsv splits a single column at its decimal commas, and finds no dialect where
every line also has a semicolon inside a field; the standard library's is misled by titles, comments and footnotes.
"""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice

from mixqr.io.tables._cells import tidy
from mixqr.io.tables._layout import SAMPLE_ROWS, Row, likely_header
from mixqr.io.tables._numerals import is_numeral
from mixqr.io.tables._reading import DELIMITERS, Reading

_EXCEL_HINT = re.compile(rb'"?sep=([,;\t|])"?[,;\t]*\r?\n', re.IGNORECASE)


def rows_of(content: bytes, delimiter: str) -> Iterator[Row]:
    """Raises csv.Error at a field of more than 128 kB, which as a rule is an unclosed quote."""
    lines: Iterator[str] = (line.decode() for line in io.BytesIO(content))
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    number = 1
    for cells in reader:
        if any(cells := [tidy(cell) for cell in cells]):
            yield Row(number, cells)
        number = reader.line_num + 1


def choose_delimiter(content: bytes, reading: Reading) -> tuple[bytes, str]:
    """Also blanks a first line such as `sep=;`, with which Excel is told the delimiter."""
    if hint := _EXCEL_HINT.match(content):
        return b"\n" + content[hint.end() :], reading.options.separator or hint[1].decode()
    if reading.options.separator is not None:
        return content, reading.options.separator
    ranks = {name: rank for name, mark in DELIMITERS.items() if (rank := _rank(content, mark, reading))}
    if not ranks:
        return content, "\t"  # a single column, whose commas may be decimal marks
    best = min(ranks, key=ranks.__getitem__)
    if best != "comma":
        reading.chose(f"{best}s between fields", "delimiter")
    return content, DELIMITERS[best]


def _rank(content: bytes, delimiter: str, reading: Reading) -> tuple[bool, int, bool] | None:
    """Lower is better: a header that the next rows follow, then an early one, then numbers below it."""
    first = reading.options.header_row
    try:
        rows = list(
            islice((row for row in rows_of(content, delimiter) if row.number >= (first or 1)), SAMPLE_ROWS)
        )
    except csv.Error:
        return None
    if not rows:
        return None
    at = 0 if first else likely_header(rows)
    header, widths = rows[at], [len(row.cells) for row in rows[at + 1 :]]
    if len(header.cells) < 2 or 2 * widths.count(1) > len(widths):
        return None
    if at > 0 and all(map(is_numeral, header.filled)):
        return None
    lacks_numbers = not any(is_numeral(cell) for row in rows[at + 1 :] for cell in row.cells)
    if delimiter == " ":
        # Spaces also stand between words, so they must do better than any other mark.
        has_marks = any(mark in cell for cell in header.cells for mark in ",;|")
        if has_marks or any(cell.endswith((",", ";")) for row in rows[at + 1 : at + 3] for cell in row.cells):
            return None
        is_ragged = len(set(widths)) > 1
        return at > 0 or is_ragged, header.number + SAMPLE_ROWS * is_ragged, lacks_numbers
    return 1 in widths[:-1][:3], header.number, lacks_numbers
