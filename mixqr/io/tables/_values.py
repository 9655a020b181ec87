"""From a file's cells to numbers, truth values or text. A column changes type only if all its values agree."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixqr.io.tables._reading import Reading, remedy
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray

_ASCII = {zero + digit: str(digit) for zero in (0x0660, 0x06F0, 0x0966, 0xFF10) for digit in range(10)}
_ASCII |= dict.fromkeys((0x2212, 0x2013, 0xFF0D), "-") | {0xFF0E: ".", 0xFF0C: ",", 0x060C: ","}
_ASCII |= dict.fromkeys((0xA0, 0x202F, 0x2009, 0x066C, 0x2019), " ")
_ASCII |= dict.fromkeys((0x200E, 0x200F, 0x061C), "")  # marks of writing direction
_PERSIAN_POINT = "\u066b"
# Not pandas' own list, which would take a level called "None" or "null" for a missing value.
_MISSING = (".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>")
_MISSING_AMONG_NUMBERS = frozenset(["NULL", "null", "\\N", "na", "n.a.", "#NULL!"])
_TRUTH = {"true": True, "false": False}
_EXACT_BELOW = 2.0**53
_GROUPED = {".": re.compile(r"[, ']"), ",": re.compile(r"[. ']")}


@dataclass(frozen=True, eq=False)
class Cells:
    """Row j holds `values[codes[j]]`: text, or a float that a workbook stores as one."""

    codes: IntArray
    values: list[str | float]

    @classmethod
    def of(cls, cells: NDArray[np.object_]) -> "Cells":
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(
            codes,
            [tidy(cell) if isinstance(cell, str) else cell if cell == cell else "" for cell in distinct],
        )

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: BoolArray) -> "Cells":
        codes, kept = pd.factorize(self.codes[rows])
        return Cells(codes, [self.values[at] for at in kept])


Column = Cells | FloatArray | IntArray
"""An array where the parser has already read plain numbers."""


def tidy(text: str) -> str:
    """Without the spaces and invisible marks around it, and with accents in their composed form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b\u200e\u200f").strip())


def is_empty(column: Column) -> BoolArray:
    if isinstance(column, Cells):
        return np.array([value == "" for value in column.values], dtype=bool)[column.codes]
    return np.isnan(column)


def cell_text(column: Column, row: int) -> str:
    if isinstance(column, Cells):
        return str(column.values[column.codes[row]])
    return "" if np.isnan(column[row]) else str(column[row])


def _numeral(decimal: str, group: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+)"
    mark = f"[{decimal}{_PERSIAN_POINT}]"
    return re.compile(
        rf"[-+]?(?:(?:{whole}(?:{mark}\d*)?|{mark}\d+)(?:e[-+]?\d+)?|inf|infinity)", re.ASCII | re.IGNORECASE
    )


NUMERALS = {".": _numeral(".", ","), ",": _numeral(",", ".")}
"""What a number looks like, for each decimal mark."""

_TO_PYTHON = {
    ".": str.maketrans(_PERSIAN_POINT, ".", ", '"),
    ",": str.maketrans(_PERSIAN_POINT + ",", "..", ". '"),
}

NUMBERED = re.compile(r"\d+\.[1-9]\d*|\d+[eE]\d+", re.ASCII)
"""Ids that look like numbers: member 10 of family 1 is `1.10`, and a well on a plate is `1E2`."""


def in_ascii(text: str) -> str:
    return text if text.isascii() else text.translate(_ASCII)


def is_numeral(text: str) -> bool:
    text = in_ascii(text)
    return any(pattern.fullmatch(text) for pattern in NUMERALS.values())


def in_python(numeral: str, decimal: str) -> str:
    """The spelling that `float` takes."""
    return numeral.translate(_TO_PYTHON[decimal])


def missing_codes(reading: Reading) -> frozenset[str]:
    return frozenset(["", *(_MISSING if reading.options.na is None else reading.options.na)])


def typed_table(named: Sequence[tuple[str, Column]], delimiter: str | None, reading: Reading) -> pd.DataFrame:
    """A repeated name stays, and is an error only for a formula that uses it."""
    numerals = {
        at: _Numerals(column, reading) for at, (_, column) in enumerate(named) if isinstance(column, Cells)
    }
    shown = {found.marks[0] for found in numerals.values() if len(found.marks) == 1 and found.marked}
    if any(not isinstance(column, Cells) and column.dtype.kind == "f" for _, column in named):
        shown.add(".")
    if len(shown) > 1:
        reading.doubt("some columns were read with decimal points and others with decimal commas", "decimal")
    columns = {}
    for at, (name, column) in enumerate(named):
        if not isinstance(column, Cells):
            columns[at] = pd.Series(_narrowed(column), copy=False)
            continue
        found, values = numerals[at], None
        if found.marks and name not in reading.as_text:
            values = found.numbers(_decimal_mark(name, found, shown, delimiter, reading), reading)
        if values is None:
            values = _words(column, missing_codes(reading))
            _check_usual_codes(name, column, reading)
        columns[at] = pd.Series(values.take(column.codes), dtype=values.dtype, copy=False)
    table = pd.DataFrame(columns, copy=False)
    table.columns = pd.Index([name for name, _ in named])
    return table


class _Numerals:
    """The distinct values of a column, and the decimal `marks` under which all of them are numbers."""

    def __init__(self, column: Cells, reading: Reading) -> None:
        self._values, options = column.values, reading.options
        codes = missing_codes(reading) | (_MISSING_AMONG_NUMBERS if options.na is None else set())
        self._texts = {
            at: in_ascii(value)
            for at, value in enumerate(self._values)
            if isinstance(value, str) and value not in codes
        }
        texts = self._texts.values()
        self.marks = [mark for mark in options.decimal or ".," if all(map(NUMERALS[mark].fullmatch, texts))]
        self.marked = next((text for text in texts if "." in text or "," in text), "") if self.marks else ""

    def numbers(
        self, mark: str, reading: Reading
    ) -> pd.api.extensions.ExtensionArray | FloatArray | IntArray | None:
        """None if, as numbers, two ids would become one."""
        plain = {at: in_python(text, mark) for at, text in self._texts.items()}
        numbers = np.array(
            [np.nan if isinstance(value, str) else value for value in self._values], dtype=float
        )
        numbers[list(plain)] = list(map(float, plain.values()))
        for code in reading.options.na or ():
            if NUMERALS[mark].fullmatch(code):
                numbers[numbers == float(in_python(code, mark))] = np.nan
        whole = {
            at: text
            for at, text in plain.items()
            if text.lstrip("+-").isdigit() and numbers[at] == numbers[at]
        }
        if len(whole) == np.count_nonzero(~np.isnan(numbers)) and (np.abs(numbers) >= _EXACT_BELOW).any():
            return _long_integers(whole, len(numbers))
        if _merges_ids(set(self._texts.values())):
            return None
        if reading.options.decimal is None:
            if mark == "," and self.marked:
                reading.chose("decimal commas", "decimal")
            if grouped := _GROUPED[mark].search("".join(self._texts.values())):
                reading.chose(f"'{grouped[0]}' between thousands", "decimal")
        return _narrowed(numbers)


def _merges_ids(texts: set[str]) -> bool:
    """Whether `007` stands beside `7`, or `1.10` beside `1.1` in a column of such labels."""
    if all(map(NUMBERED.fullmatch, texts)):
        return len(set(map(float, texts))) < len(texts)
    digits = list(filter(str.isdigit, texts))
    return len({text.lstrip("0") for text in digits}) < len(digits)


def _long_integers(texts: dict[int, str], size: int) -> pd.api.extensions.ExtensionArray | None:
    """Integers that floats would round; None if they do not fit in 64 bits either."""
    if any(len(text) > 20 for text in texts.values()):
        return None
    integers = {at: int(text) for at, text in texts.items()}
    if max(map(abs, integers.values())) >= 2**63 or len(set(integers.values())) < len(set(texts.values())):
        return None
    return pd.array([integers.get(at) for at in range(size)], dtype="Int64")


def _narrowed(numbers: FloatArray | IntArray) -> FloatArray | IntArray:
    """Whole numbers without missing values as integers."""
    if numbers.dtype.kind == "i":
        return numbers
    for part in (numbers[:100], numbers):
        if not ((part == np.rint(part)) & (np.abs(part) < _EXACT_BELOW)).all():
            return numbers
    return numbers.astype(np.int64)


def _decimal_mark(
    name: str, found: _Numerals, shown: set[str], delimiter: str | None, reading: Reading
) -> str:
    """A column of values such as `1.234` follows the mark that the other columns have `shown`."""
    if len(found.marks) == 1 or not found.marked:
        return found.marks[0]
    has_points = "." in found.marked
    if has_points and delimiter == ",":
        if shown != {","}:
            return "."
    elif len(shown) == 1:
        return next(iter(shown))
    elif has_points and not shown and delimiter != ";":
        reading.doubt(
            f"the point in '{found.marked}' of column '{name}' was read as a decimal point", "decimal"
        )
        return "."
    raise reading.error(
        f"'{found.marked}' in column '{name}' may be {in_python(found.marked, '.')} or "
        f"{in_python(found.marked, ',')}; say whether the decimal mark is '.' or ',' with {remedy('decimal')}"
    )


def _check_usual_codes(name: str, column: Cells, reading: Reading) -> None:
    """Who adds a code such as -999 may not mean to give up NA. Who gives only the empty code does."""
    codes = reading.options.na or ()
    if any(codes) and (kept := [code for code in _MISSING if code not in codes and code in column.values]):
        reading.doubt(
            f"column '{name}' keeps '{kept[0]}' as a value, since it is not among the codes given", "na"
        )


def _words(column: Cells, codes: frozenset[str]) -> pd.api.extensions.ExtensionArray | np.ndarray:
    words = [None if value in codes else str(value) for value in column.values]
    if all(word is None or word.lower() in _TRUTH for word in words):
        return pd.array([None if word is None else _TRUTH[word.lower()] for word in words], dtype="boolean")
    return np.array(words, dtype=object)
