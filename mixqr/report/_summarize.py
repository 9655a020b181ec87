"""What a summary says, for one fit or for several quantiles side by side."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing, without_numbers
from mixqr.inference._wald import coefficient_table, gathers, scale_table
from mixqr.io._export import TextTable
from mixqr.model._note import Note
from mixqr.model._record import Record, Uncertainty
from mixqr.report._cells import (
    MANY_FITS,
    NOT_ESTIMABLE,
    aligned,
    cell_places,
    component_cell,
    interval,
    is_long,
    measures,
    p_value,
    places,
    shared_places,
    shown_components,
    shows_criteria,
    smooth_cells,
    smooth_of,
    smooths_grid,
    statistic_cell,
    written,
)
from mixqr.report._frames import tidy
from mixqr.report._summary import Summary, natural_width

_PAGE_WIDTH = 80
_PATTERNS = {
    "ar1": "all times have the sd shown, and the correlation falls as a power of the steps between them",
    "cs": "all pairs of effects have the correlation shown",
    "us": "with one row for each level, the errors' variance is part of this covariance",
}


def summarize(records: Sequence[Record], level: float) -> Summary:
    first, footing = records[0], dropped_in_list(records)
    if len(records) == 1:
        grids = [_coefficients(first, level), smooths_grid(first)]
    else:
        grids = _estimates_of_each(records, [str(record.setting) for record in records], level)
        if len(records) >= MANY_FITS or natural_width(grids[0]) > _PAGE_WIDTH:
            grids[:] = _coefficients_below(records, level), _across(records, "Smooth", smooth_cells)
        elif first.uncertainty:
            footing.append(f"In brackets: {100 * level:g}% intervals.")
    if all(record.variance_components == first.variance_components for record in records):
        grids += [*_scale_alone(first, level), *_variances(first)]
    else:
        grids += _scales_beside(records, [str(record.setting) for record in records], level)
        grids.append(_across(records, "Variance components", _components))
    if any(measures(record) != measures(first) for record in records):
        grids.append(_across(records, "Fit", measures))
    elif cells := measures(first):
        footing.append("   ".join(f"{name} {value}" for name, value in cells.items()))
    footing += [*method_lines(records), *inference_lines(records)]
    notes = [note.text for note in merged_notes(records)]
    grids = [grid for grid in grids if grid.rows]
    return Summary(title(records), [heading(first)], grids, footing, notes, tidy(records, level))


def dropped_in_list(records: Sequence[Record]) -> list[str]:
    return dropped_line(records, "" if len(records) == 1 else f" at every {records[0].setting.name}")


def method_lines(records: Sequence[Record]) -> list[str]:
    return _said_once(records, list(map(methods, records)))


def inference_lines(records: Sequence[Record]) -> list[str]:
    return _said_once(records, [[inference(record, records)] for record in records])


def _said_once(records: Sequence[Record], sentences: Sequence[Sequence[str]]) -> list[str]:
    return [note.text for note in _merged(records, [list(map(Note, each)) for each in sentences])]


def grids_beside(records: Sequence[Record], names: Sequence[str], level: float) -> list[TextTable]:
    return [
        *_estimates_of_each(records, names, level),
        *_scales_beside(records, names, level),
        _beside(["Variance components", *names], list(map(_components, records))),
        _beside(["Fit", *names], list(map(measures, records))),
    ]


def _estimates_of_each(records: Sequence[Record], names: Sequence[str], level: float) -> list[TextTable]:
    frames = [coefficient_table(record, level) for record in records]
    hidden = {*dropped_by_all(records), *smooth_of(records)}
    return [
        _estimates_beside(frames, records, ["Coefficient", *names], hidden),
        _beside(["Smooth", *names], list(map(smooth_cells, records))),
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


def methods(record: Record) -> list[str]:
    """The details that are too long for a cell, and whatever else must be known to read the tables."""
    lines = [f"{name}: {value}" for name, value in record.details.items() if is_long(value)]
    lines += [
        f"{term.pattern}({term.group}): {_PATTERNS[term.pattern]}."
        for term in record.terms
        if term.pattern in _PATTERNS
    ]
    if record.approximation and shows_criteria(record):
        lines.append(f"The log-likelihood is an approximation, by {record.approximation}.")
    return lines


def merged_notes(records: Sequence[Record]) -> list[Note]:
    """The notes on the data, then those on the estimates, each with the quantiles that it is about."""
    return [*records[0].labels.notes, *_merged(records, [record.notes for record in records])]


def _merged(records: Sequence[Record], notes: Sequence[Sequence[Note]]) -> list[Note]:
    """Notes that differ from one tau to the next in their figures alone are given once, with the first's."""
    kinds: dict[tuple[object, ...], dict[str, Note]] = {}
    for record, said in zip(records, notes, strict=True):
        seen: Counter[str] = Counter()
        for note in dict.fromkeys(said):
            seen[words := without_numbers(note.text)] += 1
            kinds.setdefault((words, seen[words], note.warning), {})[f"{record.setting.value:g}"] = note
    merged = []
    for by_tau in kinds.values():
        first = next(iter(by_tau.values()))
        same = [tau for tau, note in by_tau.items() if note == first]
        alike = ", ".join(tau for tau in by_tau if tau not in same)
        where = f"At {records[0].setting.name} = {', '.join(same)}{alike and f' (and alike at {alike})'}: "
        merged.append(first if len(same) == len(records) else replace(first, text=where + first.text))
    return merged


def absorbed(record: Record) -> list[str]:
    """The factors whose effects are fixed ones."""
    return list(dict.fromkeys(term.group for term in record.terms if term.pattern == "flat"))


def is_mixed(record: Record) -> bool:
    return any(term.pattern != "flat" for term in record.terms)


def title(records: Sequence[Record]) -> str:
    first = records[0]
    if first.tau is None:
        kind = "Mixed model" if is_mixed(first) else "Regression"
    else:
        kind = "Quantile mixed model" if is_mixed(first) else "Quantile regression"
        kind += f" at tau = {first.tau:g}" if len(records) == 1 else ""
    return f"{kind}: {first.labels.formula}"


def heading(record: Record) -> str:
    groups = [
        f"{count(len(labels), 'group')} ({name}{', absorbed' if name in absorbed(record) else ''})"
        for name, labels in record.labels.groups.items()
    ]
    parts = [
        f"{kind} {label}" for kind, label in record.components.items() if kind != "law" or is_mixed(record)
    ]
    if record.labels.scale is not None:
        parts.append(f"scale {record.labels.scale}")
    kinds = ", ".join(f"{rows:,} {kind}" for kind, rows in record.labels.row_kinds.items() if rows)
    rows = count(record.nobs, "row") + (f" ({kinds})" if kinds else "")
    return f"{', '.join([rows, *groups])}; {', '.join(parts)}"


def inference(record: Record, beside: Sequence[Record] = ()) -> str:
    """Which standard errors are shown. The degrees of freedom are given as a range, over the fits `beside` it too."""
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
    quantiles = _quantiles([each.uncertainty for each in beside or [record] if each.uncertainty])
    return f"Standard errors: {known.method}; {'' if known.samples is None else 'p from '}{quantiles}."


def _quantiles(known: Sequence[Uncertainty]) -> str:
    df = np.concatenate([each.coefficient_df for each in known])
    if not np.isfinite(df).any():
        return "normal quantiles"
    least, most = (f"{value:,.0f}" for value in (np.nanmin(df), np.nanmax(df)))
    if least == most:
        return f"t with {least} df"
    return f"t with {least} {'or more' if np.nanmax(df) > 1e6 else f'to {most}'} df"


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
    return "Log scale" if record.model.working is None else "Scale"


def _tests(
    table: pd.DataFrame, record: Record, title: str, level: float, decimals: Sequence[int] | None = None
) -> TextTable:
    if decimals is None:
        estimable = table.dropna(subset="estimate")
        own = iter(aligned(list(map(places, estimable.estimate, estimable.std_error))))
        decimals = [0 if math.isnan(estimate) else next(own) for estimate in table.estimate]
    columns = {
        title: list(table.index),
        "Estimate": [text or NOT_ESTIMABLE for text in map(written, table.estimate, decimals)],
    }
    if (known := record.uncertainty) is not None:
        columns["SE"] = list(map(written, table.std_error, decimals))
        columns[f"{100 * level:g}% interval"] = list(map(interval, table.lower, table.upper, decimals))
    if known is not None and known.testable:
        columns["t" if np.isfinite(table.df).any() else "z"] = list(map(statistic_cell, table.statistic))
        columns["p"] = list(map(p_value, table.p_value))
    return TextTable(list(columns), list(zip(*columns.values(), strict=True)))


def _coefficients_below(records: Sequence[Record], level: float) -> TextTable:
    """For quantiles that do not fit side by side: each coefficient has a row for each."""
    hidden = [*dropped_by_all(records), *smooth_of(records)]
    frames = [coefficient_table(record, level).drop(hidden, errors="ignore") for record in records]
    names = list(frames[0].index)
    tables: list[dict[Any, Any]] = [{row.Index: row for row in frame.itertuples()} for frame in frames]
    shared = shared_places(tables, names)
    rows = [table[name] for name in names for table in tables]
    if not rows:
        return TextTable([], [])
    decimals = [cell_places(row, shared[row.Index]) for row in rows]
    tests = _tests(pd.DataFrame(rows), records[0], "Coefficient", level, decimals)
    cells, lines = iter(tests.rows), list[Sequence[str]]()
    for name in names:
        lines.append([name, *[""] * len(tests.header[1:])])
        lines += [[f"  {record.setting}", *next(cells)[1:]] for record in records]
    return TextTable(tests.header, lines)


def _brief(value: float) -> str:
    """Two decimals; more for a small value, and none for a large one."""
    return written(value, places(value, math.nan) - 2 if abs(value) < 0.1 else 2 if abs(value) < 100 else 0)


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
        shown = cell_places(row, decimals[name])
        below = [interval(row.lower, row.upper, shown)] if records[at].uncertainty else []
        return "\n".join([written(row.estimate, shown), *below])

    return TextTable(header, [[name, *(cell(name, at) for at in range(len(records)))] for name in names])


def _beside(header: Sequence[str], columns: Sequence[dict[str, str]]) -> TextTable:
    names = dict.fromkeys(name for column in columns for name in column)
    return TextTable(header, [[name, *(column.get(name, "") for column in columns)] for name in names])


def _across(records: Sequence[Record], title: str, cells: Callable[[Record], dict[str, str]]) -> TextTable:
    if len(records) >= MANY_FITS:
        return _below(records, title, cells)
    return _beside([title, *(str(record.setting) for record in records)], list(map(cells, records)))


def _below(records: Sequence[Record], title: str, cells: Callable[[Record], dict[str, str]]) -> TextTable:
    """`_beside`, turned so that each fit has a row."""
    turned = _beside([title, *(str(record.setting) for record in records)], list(map(cells, records)))
    header, *rows = zip(turned.header, *turned.rows, strict=True)
    return TextTable(header, rows if turned.rows else [])


def _components(record: Record) -> dict[str, str]:
    return {name: component_cell(name, value) for name, value in shown_components(record).items()}


def _variances(record: Record) -> list[TextTable]:
    """Parameters that a detail gathers under a name of its own, such as thresholds, have a table of their own."""
    cells, known = _components(record), record.uncertainty
    blocks = {
        name.capitalize(): list(values.index)
        for name, values in record.details.items()
        if gathers(values, record)
    }
    gathered = set().union(*blocks.values())
    blocks["Variance components"] = [name for name in cells if name not in gathered]

    def row(name: str) -> list[str]:
        se = [] if known is None else [known.component_errors.get(name, math.nan)]
        return [name, cells[name], *(written(each, places(each, each)) for each in se)]

    header = ["Estimate"] if known is None else ["Estimate", "SE"]
    return [TextTable([title, *header], list(map(row, names))) for title, names in blocks.items()]
