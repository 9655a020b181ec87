"""From cells to numbers, truth values or text. A column changes type only if all its values agree."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixqr.io.tables._cells import Cells, Column
from mixqr.io.tables._numerals import NUMBERED, NUMERALS, in_ascii, in_python
from mixqr.io.tables._reading import Reading, remedy
from mixqr.numerics._arrays import FloatArray, IntArray

# Not pandas' own list, which would take a level called "None" or "null" for a blank.
_MISSING = (".", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "<NA>")
_MISSING_AMONG_NUMBERS = frozenset(["NULL", "null", "\\N", "na", "n.a.", "#NULL!"])
_TRUTH = {"true": True, "false": False}
_EXACT_BELOW = 2.0**53
_GROUPED = {".": re.compile(r"[, ']"), ",": re.compile(r"[. ']")}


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
        blanks = missing_codes(reading) | (_MISSING_AMONG_NUMBERS if options.na is None else set())
        self._texts = {
            at: in_ascii(value)
            for at, value in enumerate(self._values)
            if isinstance(value, str) and value not in blanks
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
    """Whole numbers without blanks as integers."""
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


def _words(column: Cells, blanks: frozenset[str]) -> pd.api.extensions.ExtensionArray | np.ndarray:
    words = [None if value in blanks else str(value) for value in column.values]
    if all(word is None or word.lower() in _TRUTH for word in words):
        return pd.array([None if word is None else _TRUTH[word.lower()] for word in words], dtype="boolean")
    return np.array(words, dtype=object)
