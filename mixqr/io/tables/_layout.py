"""Where a table lies among the titles, units, totals and empty cells around it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import median_low

import numpy as np

from mixqr._wording import count, listing
from mixqr.io.tables._reading import Reading, remedy
from mixqr.io.tables._values import Cells, Column, cell_text, is_empty, is_numeral, missing_codes

SAMPLE_ROWS = 200
_MOST_FOOTER_ROWS = 10
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|sum|summe|gesamt|mean|average"
    r"|итого|всего|合计|合計|جمع( کل)?|مجموع) ?:?",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Row:
    """A row that is not empty, with its `number` as an editor or a spreadsheet shows it."""

    number: int
    cells: list[str]

    @property
    def filled(self) -> list[str]:
        return [cell for cell in self.cells if cell]

    @property
    def is_remark(self) -> bool:
        return self.filled[0].startswith("# ") or self.filled[0].endswith(":")


def likely_header(rows: Sequence[Row]) -> int:
    """The position of the fullest row above the first ordinary row of data."""
    usual = median_low(len(row.filled) for row in rows[len(rows) // 2 :])
    plain = [at for at, row in enumerate(rows) if not row.is_remark]
    has_data = (at for at in plain if len(rows[at].filled) >= usual and any(map(is_numeral, rows[at].filled)))
    first_data = next(has_data, len(rows))
    above = [at for at in plain if at < first_data] or range(first_data)

    has_first = any(row.cells[0] for row in rows[first_data:])

    def fullness(at: int) -> int:
        """A row of group names repeats itself, and a column of row names has no name."""
        return min(len(set(rows[at].filled)) + (has_first and not rows[at].cells[0]), usual)

    best = max(above, key=fullness, default=first_data)
    is_title = first_data < len(rows) and 2 * fullness(best) <= usual
    return first_data if is_title else best  # names may be numbers, such as years


def locate(rows: Sequence[Row], reading: Reading) -> tuple[int, int]:
    """The positions of the header and of the first row of data."""
    if not rows:
        raise reading.error("it is empty")
    if (wanted := reading.options.header_row) is not None:
        at = next((at for at, row in enumerate(rows) if row.number == wanted), None)
        if at is None:
            raise reading.error(f"row {wanted} is empty, so it cannot be the header")
        return at, at + 1
    at = likely_header(rows)
    header = rows[at]
    if all(map(is_numeral, header.filled)):
        raise reading.error(
            f"it has no header: row {header.number} holds only numbers. Add a row of column names, "
            f"or say which row has them with {remedy('header_row')}"
        )
    if at > 0:
        reading.chose(f"the header in row {header.number}", "header_row")
    if units := _units(rows[at + 1 :], reading):
        reading.doubt(
            f"row {rows[at + 1].number} was left out, since it holds {listing(dict.fromkeys(units), 3)} "
            "above columns of numbers",
            "header_row",
        )
    return at, at + 1 + bool(units)


def _units(rows: Sequence[Row], reading: Reading) -> list[str]:
    """The words of the first row, if it has no number and they head two or more columns of numbers."""
    if len(rows) < 3 or any(map(is_numeral, rows[0].filled)):
        return []
    codes, words = missing_codes(reading), []
    for at, cell in enumerate(rows[0].cells):
        below = [row.cells[at] for row in rows[1:] if at < len(row.cells) and row.cells[at] not in codes]
        if cell not in codes and below and sum(map(is_numeral, below)) >= 0.9 * len(below):
            if re.match(r"[<>≤≥]", cell):  # a reading beyond a limit is data
                return []
            words.append(cell)
    return words if len(words) > 1 else []


def trim(names: Sequence[str], columns: Sequence[Column], reading: Reading) -> list[tuple[str, Column]]:
    """The named columns, without empty rows and without the rows below the table."""
    empty = [is_empty(column) for column in columns]
    if unnamed := [str(at + 1) for at, name in enumerate(names) if not name and not empty[at].all()]:
        reading.chose(f"no use of column {', '.join(unnamed)}, for want of a name")
    named = [(name, column) for name, column in zip(names, columns, strict=True) if name]
    keep = ~np.logical_and.reduce([mask for name, mask in zip(names, empty, strict=True) if name])
    rows = np.flatnonzero(keep)
    footer = reading.options.footer_rows
    if footer is None:
        footer = _footer_rows(columns, rows[: -_MOST_FOOTER_ROWS - 1 : -1].tolist(), reading)
    if footer >= len(rows):
        raise reading.error("it has a header, but no rows of data")
    keep[rows[len(rows) - footer :]] = False
    return named if keep.all() else [(name, column[keep]) for name, column in named]


def _footer_rows(columns: Sequence[Column], upwards: Sequence[int], reading: Reading) -> int:
    """How many of the last rows are footnotes or totals."""
    labels, has_totals = [], False
    for row in upwards:
        filled = [(column, text) for column in columns if (text := cell_text(column, row))]
        totals = [text for column, text in filled if _TOTAL.fullmatch(text) and _is_unique(column, row)]
        column, text = filled[0]
        is_footnote = (
            len(filled) == 1 and len(columns) > 2 and not is_numeral(text) and _is_unique(column, row)
        )
        if not (totals or is_footnote):
            break
        labels.append((totals or [text])[0][:40])
        has_totals |= bool(totals)
    rows = f"{count(len(labels), 'row')} at the end ({listing(reversed(labels), 3)})"
    if has_totals:
        reading.doubt(f"{rows} seemed to sum up the table, and did not count as data", "footer_rows")
    elif labels:
        reading.chose(f"{rows} left out", "footer_rows")
    return len(labels)


def _is_unique(column: Column, row: int) -> bool:
    return isinstance(column, Cells) and bool(np.count_nonzero(column.codes == column.codes[row]) == 1)
