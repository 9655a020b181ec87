"""A smooth in a report: one line, in place of its coefficients."""

import math
from collections.abc import Sequence

from mixqr.errors import MixqrError
from mixqr.inference._contrasts import wald
from mixqr.io._export import TextTable
from mixqr.model._record import Record
from mixqr.report._numbers import p_value, written

_UNTESTED = "too few groups or rows"


def _both(record: Record) -> dict[str, list[str]]:
    return record.smooths | record.scale_smooths


def smooth_of(records: Sequence[Record]) -> dict[str, str]:
    """From each column of a smooth to its name."""
    return {
        column: name for record in records for name, columns in _both(record).items() for column in columns
    }


def smooth_test(record: Record, name: str) -> tuple[float, float, float]:
    """F, its degrees of freedom and p, that the curve is zero. NaN without errors, or with too few groups."""
    try:
        found = wald([record], [name])
    except MixqrError:
        return math.nan, math.nan, math.nan
    return found["statistic"], found["df"], found["p_value"]


def smooths_grid(record: Record) -> TextTable:
    rows, is_testable = [], record.uncertainty is not None and record.uncertainty.testable
    for name in _both(record):
        statistic, df, p = smooth_test(record, name)
        size = written(statistic, 2) if statistic < 1e5 else f"{statistic:.2e}"
        rows.append(
            [
                name,
                f"{record.edf[name]:.2f}",
                *(["", "", _UNTESTED * is_testable] if math.isnan(p) else [size, f"{df:.0f}", p_value(p)]),
            ]
        )
    width = 5 if any(row[-1] for row in rows) else 2
    return TextTable(["Smooth", "edf", "F", "df", "p"][:width], [row[:width] for row in rows])


def smooth_cells(record: Record, stars: Sequence[float] = ()) -> dict[str, str]:
    """For a table with one column for each fit."""
    cells = {}
    for name in _both(record):
        p = smooth_test(record, name)[2]
        shown = p_value(p).replace("<", "< ") if p_value(p).startswith("<") else f"= {p_value(p)}"
        test = "".join("*" for cut in stars if p < cut) if stars or math.isnan(p) else f", p {shown}"
        cells[name] = f"edf {record.edf[name]:.2f}{test}"
    return cells
