"""Delimited text: its encoding, its delimiter and its columns.

The first rows show the layout and which columns hold plain numbers. pandas reads those at full speed; the
others are read as text, and so is any column that turns out to hold more than its first rows promised.

The delimiter is not left to a sniffer. clevercsv splits a single column at its decimal commas, and finds no dialect
where every line also has a semicolon inside a field; the standard library's is misled by titles and footnotes.
"""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Iterator, Sequence
from itertools import islice
from typing import Any

import chardet
import numpy as np
import pandas as pd

from mixqr._wording import count
from mixqr.errors import DataError
from mixqr.io.tables._layout import SAMPLE_ROWS, Row, likely_header, locate, trim
from mixqr.io.tables._reading import DELIMITERS, Reading, remedy
from mixqr.io.tables._values import (
    NUMBERED,
    NUMERALS,
    Cells,
    Column,
    is_empty,
    is_numeral,
    missing_codes,
    tidy,
    typed_table,
)

_EXCEL_HINT = re.compile(rb'"?sep=([,;\t|])"?[,;\t]*\r?\n', re.IGNORECASE)
_INTEGER = re.compile(r"-?(?:0|[1-9][0-9]*)")
_DECIMAL = re.compile(r"-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_BLOCK = 1 << 18
# Before 3.1, pandas keeps 17 digits of a number, among them the zeros after the point.
_COUNTS_ZEROS_AS_DIGITS = tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1)
_UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A table has few words to go by. Given any other code page to choose, the detector takes Western labels for it.
_WESTERN = "cp1252"
_FOREIGN_WORD = re.compile(r"\w{0,15}[^\0-\x7f]\w{0,15}")


def read_text(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("text", "delimiter", "decimal", "encoding", "header_row", "footer_rows", "na")
    content = as_utf8(content, reading)
    if re.match(rb'\s*(<[!?a-zA-Z][^,;\t\n]*>|\[\s*\{|\{\s*")', content):
        raise reading.error("it holds HTML, XML or JSON, not a table; save it as CSV")
    content, delimiter = choose_delimiter(content, reading)
    try:
        rows = list(islice(rows_of(content, delimiter), SAMPLE_ROWS + (reading.options.header_row or 0)))
        at, first = locate(rows, reading)
        if first == len(rows):
            raise reading.error("it has a header, but no rows of data")
        is_quoted = f'\n"{rows[first].cells[0]}",'.encode() in content[:_BLOCK]
        names = _names(rows[at], rows[first:], delimiter, is_quoted)
        body = _Body(content, delimiter, names, rows[first:], reading)
        columns = body.columns()
    except csv.Error:
        raise reading.error('a field is too long; is a quote (") never closed?') from None
    return typed_table(trim(body.names, columns, reading), delimiter, reading)


def as_utf8(content: bytes, reading: Reading) -> bytes:
    """Also free of a byte-order mark, of padding NULs and of bare carriage returns."""
    encoding = reading.options.encoding or _detected(content, reading)
    try:
        text = content.decode(encoding)
    except UnicodeError:
        raise reading.error(f"it is not {encoding} text; set {remedy('encoding')}") from None
    if reading.options.encoding is None and encoding not in _UNICODE and (word := _FOREIGN_WORD.search(text)):
        reading.doubt(
            f"the text is not UTF-8 and was read as {encoding}, which gives '{word[0]}'", "encoding"
        )
    content = text.encode().removeprefix(codecs.BOM_UTF8).removesuffix(b"\x1a").replace(b"\0", b"")
    if b"\r" in content and content.count(b"\r") != content.count(b"\r\n"):
        content = re.sub(rb"\r+\n|\r", b"\n", content)
    return content


def _detected(content: bytes, reading: Reading) -> str:
    found = chardet.detect(
        content.rstrip(b"\0\x1a"), max_bytes=len(content) + 1, include_encodings=(*_UNICODE, _WESTERN)
    )["encoding"]
    if found is None:
        raise reading.error(
            "it is not text in Unicode or cp1252, nor an Excel, Parquet, SAS, Stata or SPSS file; "
            f"set {remedy('encoding')}, or save it as CSV"
        )
    return codecs.lookup(found).name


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


def _names(header: Row, sample: Sequence[Row], delimiter: str, is_quoted: bool) -> list[str]:
    """R's `write.table` starts each row with its name, and gives that column no field in the header."""
    has_row_names = (
        (delimiter != "," or is_quoted)  # else a field too many is more likely a decimal comma
        and all(len(row.cells) == len(header.cells) + 1 for row in sample)
        and any(row.cells[-1] for row in sample)
        and len({row.cells[0] for row in sample}) == len(sample)
    )
    return ["", *header.cells] if has_row_names else header.cells


class _Body:
    """The rows below the header, of which `sample` holds the first."""

    def __init__(
        self, content: bytes, delimiter: str, names: list[str], sample: Sequence[Row], reading: Reading
    ) -> None:
        self._content, self._delimiter, self._sample, self._reading = content, delimiter, sample, reading
        self.names = names
        self._has_quotes = b'"' in content
        self._has_only_bare_commas = delimiter == "," and not self._has_quotes  # so none is a decimal mark
        self._needed = max(at for at, name in enumerate(names) if name) + 1
        self._start = sum(map(len, islice(io.BytesIO(content), sample[0].number - 1)))
        self._width = max(len(names), *(len(row.cells) for row in sample))

    def columns(self) -> list[Column]:
        kinds = {at: self._plain_kind(at) for at in range(self._width)}
        try:
            columns = self._parse(kinds)
        except (pd.errors.ParserError, pd.errors.ParserWarning):
            self._width = max(self._width, self._check_lengths())
            try:
                columns = self._parse(dict.fromkeys(range(self._width), "O"))
            except (pd.errors.ParserError, pd.errors.ParserWarning):
                raise self._reading.error('a quote (") opens a field and is never closed') from None
        else:
            has_surplus = not all(is_empty(column).all() for column in columns[len(self.names) :])
            if has_surplus or (is_empty(columns[self._needed - 1]).any() and not self._is_rectangle(columns)):
                self._check_lengths()
        self._check_quotes(columns)
        return columns[: len(self.names)]

    def _plain_kind(self, at: int) -> str:
        """NumPy's letter for what pandas may make of a column: integers, floats or objects."""
        cells = [row.cells[at] if at < len(row.cells) else "" for row in self._sample]
        codes = missing_codes(self._reading)
        known = [cell for cell in cells if cell not in codes]
        if len(known) == len(cells) and all(map(_INTEGER.fullmatch, known)):
            return "i"
        points = [cell for cell in known if "." in cell]
        shows_point = not all(map(NUMERALS[","].fullmatch, points)) or (points and self._has_only_bare_commas)
        is_plain = all(map(_DECIMAL.fullmatch, known)) and not all(map(NUMBERED.fullmatch, known))
        return "f" if shows_point and is_plain and self._reading.options.decimal != "," else "O"

    def _parse(self, kinds: dict[int, str]) -> list[Column]:
        frame = self._read(kinds)
        again = {at for at, kind in kinds.items() if frame[at].dtype.kind != kind}
        if "i" in kinds.values() and self._has_leading_zeros():
            again |= {at for at, kind in kinds.items() if kind == "i"}
        if set(kinds.values()) == {"f"} and frame.isna().all(axis=1).any():  # empty rows, or rows of NA?
            again.add(0)
        if again:
            text = self._read(dict.fromkeys(again, "O"), sorted(again))
            for at in again:
                frame[at] = text[at]
        return [
            Cells.of(frame[at].to_numpy()) if kind == "O" or at in again else frame[at].to_numpy()
            for at, kind in kinds.items()
        ]

    def _read(self, kinds: dict[int, str], only: list[int] | None = None) -> pd.DataFrame:
        # pandas takes the width from the first line, so it is given a header as wide as any row.
        header = self._delimiter.join(map(str, range(self._width))).encode() + b"\n"
        codes: dict[Any, list[str]] = {
            at: list(missing_codes(self._reading)) for at in kinds if kinds[at] != "O"
        }
        is_at_risk = _COUNTS_ZEROS_AS_DIGITS and b"0.000000" in self._content
        precision: dict[str, Any] = {"float_precision": "round_trip"} if is_at_risk else {}
        with warnings.catch_warnings(action="error", category=pd.errors.ParserWarning):
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)
            return pd.read_csv(
                io.BytesIO(b"".join([header, memoryview(self._content)[self._start :]])),
                sep=r"\s+" if self._delimiter == " " else self._delimiter,
                header=0,
                names=range(self._width),
                index_col=False,
                usecols=only,
                dtype={at: object for at, kind in kinds.items() if kind == "O"},
                keep_default_na=False,
                na_values=codes,
                skipinitialspace=True,
                **precision,
            )

    def _has_leading_zeros(self) -> bool:
        """Whether any field starts like `007`."""
        everything = np.frombuffer(self._content, np.uint8)
        for start in range(self._start - 1, everything.size, _BLOCK):
            block = everything[start : start + _BLOCK + 2]
            before, zero, after = block[:-2], block[1:-1], block[2:]
            opens = (before <= ord(",")) | (before == ord(self._delimiter))
            if (opens & (zero == ord("0")) & (after - np.uint8(ord("0")) < 10)).any():
                return True
        return False

    def _is_rectangle(self, columns: Sequence[Column]) -> bool:
        """A quick proof that no row is short, where no delimiter hides in a quoted field."""
        if self._delimiter == " ":
            return False
        quoted = sum(
            int(np.array([str(value).count(self._delimiter) for value in column.values])[column.codes].sum())
            for column in columns
            if isinstance(column, Cells) and self._has_quotes
        )
        marks = self._content.count(self._delimiter.encode(), self._start) - quoted
        return marks == len(columns[0]) * (self._width - 1)

    def _check_lengths(self) -> int:
        """Refuse a row with too many values, and point out short ones. Returns the most fields in a row."""
        widest, short = 0, []
        for row in rows_of(self._content, self._delimiter):
            if row.number < self._sample[0].number:
                continue
            widest = max(widest, len(row.cells))
            is_short = 1 < len(row.cells) < self._needed
            if any(row.cells[len(self.names) :]) or (is_short and self._delimiter == " "):
                raise self._mismatch(row)
            if is_short:
                short.append(row.number)
        if short:
            self._reading.doubt(
                f"{count(len(short), 'line')} had fewer fields than the header, starting with line "
                f"{short[0]}; the last columns were taken as missing there"
            )
        return widest

    def _mismatch(self, row: Row) -> DataError:
        return self._reading.error(
            f"line {row.number} has {count(len(row.cells), 'field')} and the header has {len(self.names)}. "
            f"A value with {self._delimiter!r} in it needs quotes; or set {remedy('delimiter')} or "
            f"{remedy('header_row')}"
        )

    def _check_quotes(self, columns: Sequence[Column]) -> None:
        """Two stray quotes make one value of all the rows between them."""
        if not self._has_quotes:
            return
        for name, column in zip(self.names, columns, strict=False):
            for value in column.values if isinstance(column, Cells) else ():
                if (
                    isinstance(value, str)
                    and "\n" in value
                    and value.count(self._delimiter) >= self._needed - 1
                ):
                    self._reading.doubt(
                        f"a value of column '{name}' that starts {value[:30]!r} seems to hold whole rows; "
                        'look for a stray quote (")'
                    )
                    return
