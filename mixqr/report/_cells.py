"""What the cells of a report say: numbers with the digits that they deserve, smooths, and measures of fit."""

import math
import re
from collections.abc import Sequence
from itertools import combinations
from numbers import Integral, Real
from statistics import median_high
from typing import Any

from mixqr.errors import MixqrError
from mixqr.inference._contrasts import wald
from mixqr.io._export import TextTable
from mixqr.model._record import Record

NOT_ESTIMABLE = "not estimable"
MANY_FITS = 5  # from so many on, a table saves room
_LONGEST_CELL = 24  # a longer detail gets a line of its own
_UNTESTED = "too few groups or rows"


def places(estimate: float, se: float) -> int:
    """The decimals that give a standard error three digits, or an estimate without one four."""
    size = abs(estimate) if math.isfinite(estimate) else 0.0
    if math.isfinite(se) and se > 1e-7 * size and se > 0:
        return 2 - math.floor(math.log10(se))
    if size == 0:
        return 0
    return (6 if math.isfinite(se) else 3) - math.floor(math.log10(size))


def aligned(wanted: Sequence[int]) -> list[int]:
    """The same decimals for all rows whose needs are alike, so that their points line up."""
    usual = [number for number in wanted if -3 < number < 8]
    common = max((number for number in usual if number <= min(usual) + 3), default=0)
    return [max(number, common) if number in usual else number for number in wanted]


def shared_places(tables: Sequence[dict[Any, Any]], names: Sequence[str]) -> dict[str, int]:
    """The decimals of each row of several fits, whose coefficients' rows are given by name.

    The middle row's standard error gets three digits, or two among many fits. The other rows take its decimals, so
    that their points line up, unless that gives their own standard error fewer than two or more than five.
    """
    wanted = {}
    for name in names:
        rows = [table[name] for table in tables if name in table]
        needs = [
            places(row.estimate, row.std_error) for row in rows if abs(row.estimate) > 0 or row.std_error > 0
        ]
        if needs:
            wanted[name] = median_high(needs)
    common = median_high(wanted.values() or [0]) - (len(tables) >= MANY_FITS)
    own = {name: wanted.get(name, common) for name in names}
    return {
        name: max(common, need - 1) if need >= common - 2 and common < 8 else need
        for name, need in own.items()
    }


def cell_places(row: Any, shared: int) -> int:
    """The row's `shared` decimals, unless this fit is on so small a scale that it would round to zero."""
    needed = places(row.estimate, row.std_error)
    return needed if needed >= shared + 3 else shared


def written(value: float, decimals: int) -> str:
    """`value` to that many decimals, with an exponent where that would take many zeros."""
    if math.isnan(value):
        return ""
    if value == 0:
        return "0"
    if math.isfinite(value) and not -6 < decimals < 8:
        return f"{value:.{min(max(math.floor(math.log10(abs(value))) + decimals, 1), 12)}e}"
    return f"{value:z.{max(decimals, 0)}f}"


def fixed(value: float, decimals: int) -> str:
    """Exactly that many decimals; after an exponent, for a value with more digits than a float knows."""
    return f"{value:z.{decimals}{'f' if abs(value) < 1e15 else 'e'}}"


def significant(value: float) -> str:
    """Four significant digits."""
    return written(value, places(value, math.nan))


def interval(lower: float, upper: float, decimals: int) -> str:
    return "" if math.isnan(lower) else f"[{written(lower, decimals)}, {written(upper, decimals)}]"


def statistic_cell(value: float) -> str:
    return f"{value:.2e}" if abs(value) >= 1e5 else written(value, 2)


def df_cell(df: float) -> str:
    return ">1e6" if df > 1e6 else written(df, 1 if df < 100 else 0)


def p_value(value: float) -> str:
    return "<0.001" if value < 0.001 else ">0.999" if value > 0.9995 else written(value, 3)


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
        size = statistic_cell(statistic)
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
        shown = re.sub(r"^([<>]?)", lambda sign: f"{sign[1] or '='} ", p_value(p))
        test = "".join("*" for cut in stars if p < cut) if stars or math.isnan(p) else f", p {shown}"
        cells[name] = f"edf {record.edf[name]:.2f}{test}"
    return cells


def shown_components(record: Record, with_scale: bool = False) -> dict[str, float]:
    """The variance components, less those that a term's pattern implies."""
    implied: set[str] = set()
    for term in (term for term in record.terms if term.pattern in ("ar1", "cs")):
        implied.update(f"cor({term.group}:{a},{b})" for a, b in list(combinations(term.names, 2))[1:])
        if term.pattern == "ar1":
            implied.update(f"sd({term.group}:{name})" for name in term.names[1:])
    components = record.variance_components if with_scale else record.plain_components
    return {name: value for name, value in components.items() if name not in implied}


def component_cell(name: str, value: float) -> str:
    return written(value, 3) if name.startswith("cor(") else significant(value)


def is_long(value: object) -> bool:
    return isinstance(value, str) and (len(value) > _LONGEST_CELL or "\n" in value)


def shows_criteria(record: Record) -> bool:
    """A working model's likelihood says nothing of the quantiles, so no table shows it unasked."""
    return record.loglik is not None and record.model.working is None


def criteria(record: Record) -> dict[str, str]:
    values = {"Log-likelihood": record.loglik, "AIC": record.aic, "BIC": record.bic}
    whose = "" if record.model.working is None else " (working model)"
    return {name + whose: f"{value:.2f}" for name, value in values.items() if value is not None}


def measures(record: Record) -> dict[str, str]:
    cells = criteria(record) if shows_criteria(record) else {}
    if record.loglik is None and record.model.working is None and not math.isnan(record.objective):
        cells = {"Objective": significant(record.objective)}
    for name, value in record.details.items():
        if name in record.variance_components or name == "joint_loglik":
            continue
        if isinstance(value, str | Integral) and not is_long(value):
            cells[name] = str(value)
        elif isinstance(value, Real):
            cells[name] = significant(float(value))
    return cells
