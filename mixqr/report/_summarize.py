"""What a summary says, for one fit or for several quantiles side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Integral, Real
from typing import Any

import pandas as pd

from mixqr._wording import count, listing
from mixqr.inference._wald import coefficient_table, scale_table
from mixqr.io._export import TextTable
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.report._frames import tidy
from mixqr.report._numbers import aligned, p_value, places, significant, written
from mixqr.report._smooths import smooth_cells, smooth_of, smooths_grid
from mixqr.report._summary import Summary

NOT_ESTIMABLE = "not estimable"
_PATTERNS = {
    "ar1": "all times have the sd shown, and the correlation falls as a power of the steps between them",
    "cs": "all pairs of effects have the correlation shown",
}
_LONGEST_CELL = 24  # a longer detail gets a line of its own


def summarize(records: Sequence[Record], level: float) -> Summary:
    first = records[0]
    if len(records) == 1:
        grids = [
            _coefficients(first, level),
            smooths_grid(first),
            *_scale_alone(first, level),
            _variances(first),
        ]
        footing = ["   ".join(f"{name} {value}" for name, value in measures(first).items())]
    else:
        taus = [str(record.setting) for record in records]
        grids = grids_beside(records, taus, level)
        footing = [f"In brackets: {100 * level:g}% intervals."] if first.uncertainty else []
    footing[:0] = _dropped(records)
    footing += _methods(records)
    notes = [note.text for note in merged_notes(records)]
    grids = [grid for grid in grids if grid.rows]
    return Summary(title(records), [heading(first)], grids, footing, notes, tidy(records, level))


def remarks(records: Sequence[Record]) -> list[str]:
    """What is said below the tables, however they are laid out."""
    return [*_dropped(records), *_methods(records)]


def _dropped(records: Sequence[Record]) -> list[str]:
    return dropped_line(records, "" if len(records) == 1 else f" at every {records[0].setting.name}")


def _methods(records: Sequence[Record]) -> list[str]:
    lines = []
    for sentences in (list(map(long_details, records)), [[inference(record)] for record in records]):
        lines += [note.text for note in _merged(records, [list(map(Note, each)) for each in sentences])]
    if methods := {record.approximation for record in records if record.loglik is not None} - {None}:
        lines.append(f"The log-likelihood is an approximation, by {min(map(str, methods))}.")
    return lines


def grids_beside(records: Sequence[Record], names: Sequence[str], level: float) -> list[TextTable]:
    return [
        _coefficients_beside(records, names, level),
        _beside(["Smooth", *names], [smooth_cells(record) for record in records]),
        *_scales_beside(records, names, level),
        _beside(["Variance components", *names], [_spreads(record) for record in records]),
        _beside(["Fit", *names], [measures(record) for record in records]),
    ]


def dropped_by_all(records: Sequence[Record]) -> list[str]:
    """The coefficients that a penalty has set to zero in every one of the fits."""
    zeros = [
        [name for name, value in zip(record.labels.columns, record.beta, strict=True) if value == 0]
        if "penalty" in record.components
        else []
        for record in records
    ]
    common = set(zeros[0]).intersection(*zeros).difference(smooth_of(records))
    return [name for name in zeros[0] if name in common]


def dropped_line(records: Sequence[Record], where: str) -> list[str]:
    dropped = dropped_by_all(records)
    return (
        [f"Set to zero by the penalty{where} ({len(dropped):,}): {listing(dropped, 12)}."] if dropped else []
    )


def long_details(record: Record) -> list[str]:
    lines = [f"{name}: {value}" for name, value in record.details.items() if _is_long(value)]
    return lines + [
        f"{term.pattern}({term.group}): {_PATTERNS[term.pattern]}." for term in record.terms if term.pattern
    ]


def _is_long(value: object) -> bool:
    return isinstance(value, str) and (len(value) > _LONGEST_CELL or "\n" in value)


def merged_notes(records: Sequence[Record]) -> list[Note]:
    """The notes on the data, then those on the estimates, each with the quantiles that it is about."""
    return [*records[0].labels.notes, *_merged(records, [record.notes for record in records])]


def _merged(records: Sequence[Record], notes: Sequence[Sequence[Note]]) -> list[Note]:
    taus: dict[Note, list[str]] = {}
    for record, said in zip(records, notes, strict=True):
        for note in dict.fromkeys(said):
            taus.setdefault(note, []).append(f"{record.setting.value:g}")
    return [
        note
        if len(where) == len(records)
        else replace(note, text=f"At {records[0].setting.name} = {', '.join(where)}: {note.text}")
        for note, where in taus.items()
    ]


def title(records: Sequence[Record]) -> str:
    first = records[0]
    if first.tau is None:
        kind = "Mixed model" if first.terms else "Regression"
    else:
        kind = "Quantile mixed model" if first.terms else "Quantile regression"
        kind += f" at tau = {first.tau:g}" if len(records) == 1 else ""
    return f"{kind}: {first.labels.formula}"


def heading(record: Record) -> str:
    groups = [f"{count(len(labels), 'group')} ({name})" for name, labels in record.labels.groups.items()]
    parts = [f"{kind} {label}" for kind, label in record.components.items() if kind != "law" or record.terms]
    if record.labels.scale is not None:
        parts.append(f"scale {record.labels.scale}")
    kinds = ", ".join(f"{rows:,} {kind}" for kind, rows in record.labels.row_kinds.items() if rows)
    rows = count(record.nobs, "row") + (f" ({kinds})" if kinds else "")
    return f"{', '.join([rows, *groups])}; {', '.join(parts)}"


def inference(record: Record) -> str:
    if (known := record.uncertainty) is None:
        if "failed_replicates" in record.details:
            return "No standard errors: too few replicates could be fitted."
        if "penalty" in record.components and "draws" not in record.details:
            return (
                "No standard errors or p-values: they would ignore the selection. refit() fits the kept columns "
                "without the penalty, and se='bootstrap' gives intervals."
            )
        return "Standard errors were not asked for."
    if not known.testable:
        return f"Standard errors: {known.method}; no p-values, which would ignore the selection."
    quantiles = "normal quantiles" if math.isinf(known.df) else f"t with {known.df:,.0f} df"
    return f"Standard errors: {known.method}; {'' if known.samples is None else 'p from '}{quantiles}."


def _interval(lower: float, upper: float, decimals: int) -> str:
    return f"[{written(lower, decimals)}, {written(upper, decimals)}]"


def _coefficients(record: Record, level: float) -> TextTable:
    whole = coefficient_table(record, level)
    table = whole.drop([*dropped_by_all([record]), *smooth_of([record])], errors="ignore")
    tests = _tests(table, record, "Coefficient", level)
    header, rows = list(tests.header), tests.rows
    for name, values in record.details.items():  # those that have a number for each coefficient
        if isinstance(values, pd.Series) and values.dtype.kind in "iuf" and values.index.equals(whole.index):
            header.append(
                name.capitalize() if name.isalpha() and name.islower() else name.replace("mc_", "MC ")
            )
            rows = [[*row, _brief(value)] for row, value in zip(rows, values[table.index], strict=True)]
    return TextTable(header, rows)


def _scale_alone(record: Record, level: float) -> list[TextTable]:
    table = _plain_scale_table(record, level) if record.labels.scale else None
    return [] if table is None else [_tests(table, record, _scale_title(record), level)]


def _plain_scale_table(record: Record, level: float) -> pd.DataFrame | None:
    table, smooths = scale_table(record, level), smooth_of([record])
    return None if table is None else table[[name not in smooths for name in record.scale_names]]


def _scale_title(record: Record) -> str:
    return "Log scale" if record.model.working is None else "Spread"


def _tests(table: pd.DataFrame, record: Record, title: str, level: float) -> TextTable:
    estimable = table.dropna(subset="estimate")
    decimals = aligned(list(map(places, estimable.estimate, estimable.std_error)))
    rows, remaining = [], iter(decimals)
    for name, estimate, se, statistic, p, lower, upper, _ in table.itertuples():
        if math.isnan(estimate):
            rows.append([name, NOT_ESTIMABLE, "", "", "", ""])
            continue
        d = next(remaining)
        test = [written(statistic, 2) if abs(statistic) < 1e5 else f"{statistic:.2e}", p_value(p)]
        rows.append([name, written(estimate, d), written(se, d), _interval(lower, upper, d), *test])
    known = record.uncertainty
    statistic_name = "z" if known is None or math.isinf(known.df) else "t"
    width = 2 if known is None else 6 if known.testable else 4
    header = [title, "Estimate", "SE", f"{100 * level:g}% interval", statistic_name, "p"][:width]
    return TextTable(header, [row[:width] for row in rows])


def _brief(value: float) -> str:
    """Two decimals; more for a small value, and none for a large one."""
    return written(value, places(value, math.nan) - 2 if abs(value) < 0.1 else 2 if abs(value) < 100 else 0)


def shared_places(tables: Sequence[dict[Any, Any]], names: Sequence[str]) -> dict[str, int]:
    """The decimals of each row of several fits, whose coefficients' rows are given by name."""

    def usual_places(name: str) -> int:
        rows = [table[name] for table in tables if name in table]
        wanted = sorted(
            places(row.estimate, row.std_error) for row in rows if abs(row.estimate) > 0 or row.std_error > 0
        )
        return wanted[len(wanted) // 2] if wanted else 99  # so far out that it sets no one's decimals

    return dict(zip(names, aligned(list(map(usual_places, names))), strict=True))


def _coefficients_beside(records: Sequence[Record], heads: Sequence[str], level: float) -> TextTable:
    frames = [coefficient_table(record, level) for record in records]
    return _estimates_beside(
        frames, records, ["Coefficient", *heads], {*dropped_by_all(records), *smooth_of(records)}
    )


def _scales_beside(records: Sequence[Record], heads: Sequence[str], level: float) -> list[TextTable]:
    titles = [_scale_title(record) if record.labels.scale else None for record in records]
    return [
        _estimates_beside(
            [
                _plain_scale_table(record, level) if its == title else None
                for record, its in zip(records, titles, strict=True)
            ],
            records,
            [title, *heads],
            set(),
        )
        for title in dict.fromkeys(filter(None, titles))
    ]


def _estimates_beside(
    frames: Sequence[pd.DataFrame | None], records: Sequence[Record], header: Sequence[str], dropped: set[str]
) -> TextTable:
    """A fit that lacks a coefficient has an empty cell."""
    tables: list[dict[Any, Any]] = [
        {} if frame is None else {row.Index: row for row in frame.itertuples()} for frame in frames
    ]
    names = [
        name for name in dict.fromkeys(name for table in tables for name in table) if name not in dropped
    ]
    decimals = shared_places(tables, names)

    def cell(name: str, at: int) -> str:
        if (row := tables[at].get(name)) is None:
            return ""
        if math.isnan(row.estimate):
            return NOT_ESTIMABLE
        needed = places(row.estimate, row.std_error)  # a fit on a smaller scale must not round to zero
        shown = needed if needed >= decimals[name] + 2 else decimals[name]
        interval = [_interval(row.lower, row.upper, shown)] if records[at].uncertainty else []
        return "\n".join([written(row.estimate, shown), *interval])

    return TextTable(header, [[name, *(cell(name, at) for at in range(len(records)))] for name in names])


def _beside(header: Sequence[str], columns: Sequence[dict[str, str]]) -> TextTable:
    names = dict.fromkeys(name for column in columns for name in column)
    return TextTable(header, [[name, *(column.get(name, "") for column in columns)] for name in names])


def _spreads(record: Record) -> dict[str, str]:
    return {name: spread(name, value) for name, value in shown_components(record).items()}


def shown_components(record: Record, with_scale: bool = False) -> dict[str, float]:
    """The variance components, less those that a term's pattern implies."""
    implied: set[str] = set()
    for term in (term for term in record.terms if term.pattern):
        implied.update(f"cor({term.group}:{a},{b})" for a, b in list(combinations(term.names, 2))[1:])
        if term.pattern == "ar1":
            implied.update(f"sd({term.group}:{name})" for name in term.names[1:])
    components = record.variance_components if with_scale else record.plain_components
    return {name: value for name, value in components.items() if name not in implied}


def spread(name: str, value: float) -> str:
    return written(value, 3) if name.startswith("cor(") else significant(value)


def _variances(record: Record) -> TextTable:
    if (known := record.uncertainty) is None:
        return _beside(["Variance components", "Estimate"], [_spreads(record)])
    shown = shown_components(record)
    errors = {
        name: written(se, places(se, se)) for name, se in known.component_errors.items() if name in shown
    }
    return _beside(["Variance components", "Estimate", "SE"], [_spreads(record), errors])


def measures(record: Record) -> dict[str, str]:
    criteria = {"Log-likelihood": record.loglik, "AIC": record.aic, "BIC": record.bic}
    whose = "" if record.model.working is None else " (working model)"
    cells = {name + whose: f"{value:.2f}" for name, value in criteria.items() if value is not None}
    if not cells and not math.isnan(record.objective):
        cells = {"Objective": significant(record.objective)}
    for name, value in record.details.items():
        if name in record.variance_components or name == "joint_loglik":
            continue
        if isinstance(value, str | Integral) and not _is_long(value):
            cells[name] = str(value)
        elif isinstance(value, Real):
            cells[name] = significant(float(value))
    return cells
