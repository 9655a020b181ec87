"""What a summary says, for one fit or for several quantiles side by side."""

import math
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real

import pandas as pd

from mixqr._wording import count
from mixqr.inference._wald import coefficient_table
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.report._numbers import aligned, p_value, places, significant, written
from mixqr.report._summary import Grid, Summary

_NOT_ESTIMABLE = "not estimable"


def summarize(records: Sequence[Record], level: float) -> Summary:
    first = records[0]
    if len(records) == 1:
        grids = [_coefficients(first, level), _variances(first)]
        footing = ["   ".join(f"{name} {value}" for name, value in _measures(first).items())]
    else:
        taus = [f"tau = {record.tau:g}" for record in records]
        grids = [
            _coefficients_beside(records, taus, level),
            _beside(["Variance components", *taus], [_spreads(record) for record in records]),
            _beside(["Fit", *taus], [_measures(record) for record in records]),
        ]
        footing = [f"In brackets: {100 * level:g}% intervals."] if first.uncertainty else []
    footing.append(_inference(first))
    if methods := {record.approximation for record in records if record.loglik is not None} - {None}:
        footing.append(f"The log-likelihood is an approximation, by {methods.pop()}.")
    notes = [note.text for note in merged_notes(records)]
    return Summary(_title(records), _heading(first), [grid for grid in grids if grid.rows], footing, notes)


def merged_notes(records: Sequence[Record]) -> list[Note]:
    """The notes on the data, then those on the estimates, each with the quantiles that it is about."""
    taus: dict[Note, list[str]] = {}
    for record in records:
        for note in record.notes:
            taus.setdefault(note, []).append(f"{record.tau or 0:g}")
    return [*records[0].labels.notes] + [
        note
        if len(where) == len(records)
        else replace(note, text=f"At tau = {', '.join(where)}: {note.text}")
        for note, where in taus.items()
    ]


def _title(records: Sequence[Record]) -> str:
    first = records[0]
    if first.tau is None:
        kind = "Mixed model" if first.terms else "Regression"
    else:
        kind = "Quantile mixed model" if first.terms else "Quantile regression"
        kind += f" at tau = {first.tau:g}" if len(records) == 1 else ""
    return f"{kind}: {first.labels.formula}"


def _heading(record: Record) -> list[str]:
    groups = [f"{count(len(labels), 'group')} ({name})" for name, labels in record.labels.groups.items()]
    parts = [f"{kind} {label}" for kind, label in record.components.items() if kind != "law" or record.terms]
    return [f"{', '.join([count(record.nobs, 'row'), *groups])}; {', '.join(parts)}"]


def _inference(record: Record) -> str:
    if (known := record.uncertainty) is None:
        return "Standard errors were not asked for."
    quantiles = "normal quantiles" if math.isinf(known.df) else f"t with {known.df:,.0f} df"
    return f"Standard errors: {known.method}; {quantiles}."


def _interval(lower: float, upper: float, decimals: int) -> str:
    return f"[{written(lower, decimals)}, {written(upper, decimals)}]"


def _coefficients(record: Record, level: float) -> Grid:
    table = coefficient_table(record, level)
    decimals = aligned(
        [places(row.estimate, row.std_error) for row in table.dropna(subset="estimate").itertuples()]
    )
    rows, remaining = [], iter(decimals)
    for name, estimate, se, statistic, p, lower, upper in table.itertuples():
        if math.isnan(estimate):
            rows.append([name, _NOT_ESTIMABLE, "", "", "", ""])
            continue
        d = next(remaining)
        test = [written(statistic, 2) if abs(statistic) < 1e5 else f"{statistic:.2e}", p_value(p)]
        rows.append([name, written(estimate, d), written(se, d), _interval(lower, upper, d), *test])
    if (known := record.uncertainty) is None:
        return Grid(["Coefficient", "Estimate"], [row[:2] for row in rows])
    statistic_name = "z" if math.isinf(known.df) else "t"
    header = ["Coefficient", "Estimate", "SE", f"{100 * level:g}% interval", statistic_name, "p"]
    for name, values in record.details.items():  # those that have a value for each coefficient
        if isinstance(values, pd.Series) and values.index.equals(table.index):
            header.append(name.capitalize())
            rows = [[*row, written(value, 2)] for row, value in zip(rows, values, strict=True)]
    return Grid(header, rows)


def _coefficients_beside(records: Sequence[Record], taus: Sequence[str], level: float) -> Grid:
    tables = [coefficient_table(record, level).dropna(subset="estimate") for record in records]
    wanted = [[places(row.estimate, row.std_error) for row in table.itertuples()] for table in tables]
    decimals = dict(
        zip(
            tables[0].index,
            aligned([sorted(row)[len(row) // 2] for row in zip(*wanted, strict=True)]),
            strict=True,
        )
    )

    def cell(name: str, at: int) -> str:
        if name not in decimals:
            return _NOT_ESTIMABLE
        row, d = tables[at].loc[name], decimals[name]
        interval = [_interval(row.lower, row.upper, d)] if records[at].uncertainty else []
        return "\n".join([written(row.estimate, d), *interval])

    rows = [[name, *(cell(name, at) for at in range(len(records)))] for name in records[0].labels.columns]
    return Grid(["Coefficient", *taus], rows)


def _beside(header: Sequence[str], columns: Sequence[dict[str, str]]) -> Grid:
    names = dict.fromkeys(name for column in columns for name in column)
    return Grid(header, [[name, *(column.get(name, "") for column in columns)] for name in names])


def _spreads(record: Record) -> dict[str, str]:
    return {name: _spread(name, value) for name, value in record.spreads.items()}


def _spread(name: str, value: float) -> str:
    return written(value, 3) if name.startswith("cor(") else significant(value)


def _variances(record: Record) -> Grid:
    if (known := record.uncertainty) is None:
        return _beside(["Variance components", "Estimate"], [_spreads(record)])
    errors = {name: written(se, places(se, se)) for name, se in known.spreads.items()}
    return _beside(["Variance components", "Estimate", "SE"], [_spreads(record), errors])


def _measures(record: Record) -> dict[str, str]:
    criteria = {"Log-likelihood": record.loglik, "AIC": record.aic, "BIC": record.bic}
    measures = {name: f"{value:.2f}" for name, value in criteria.items() if value is not None}
    measures = measures or {"Objective": significant(record.objective)}
    for name, value in record.details.items():
        if isinstance(value, str | int):
            measures[name] = str(value)
        elif isinstance(value, Real):
            measures[name] = significant(float(value))
    return measures
