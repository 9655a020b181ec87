"""Effects along time: a trial's differences between arms at each visit, and an event study's coefficients."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._wording import listing, suggestion
from mixqr.errors import MixqrError
from mixqr.formula._inverse import inverse_of
from mixqr.formula._new_rows import needed_columns, parsed_again, training_table
from mixqr.formula._table import Table
from mixqr.inference._contrasts import gradient_cov
from mixqr.inference._wald import coefficient_table
from mixqr.model._record import Labels, Record
from mixqr.predict._ranges import natural_type
from mixqr.report._comparisons import comparisons
from mixqr.report._plots._canvas import Canvas, literal
from mixqr.report._plots._curves import axis_and_arms
from mixqr.report._plots._layout import GREY, Along, Request, band, key, look, with_bars

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LEVEL = re.compile(r"\[(?:T\.)?(-?\d+(?:\.\d+)?)\]")


def differences(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """`average_effects` of `by` at each value of `x`, with a panel for each tau of each fit."""
    labels = records[0].labels
    names = needed_columns(parsed_again(labels), slopes=False, groups=False, scale=False)
    if request.data is None:
        rows = training_table(labels, "without data, the plot 'differences'")[names]
    else:
        rows = pd.DataFrame({name: Table(request.data).column(name) for name in names}).dropna()
    x, by = axis_and_arms(rows, labels, request)
    if by is None:
        raise MixqrError(
            "the plot 'differences' needs the arms, as in plot('differences', x='visit', by='arm')"
        )
    along = Along.of(labels, rows[x])
    options = {"effects": request.effects or "population", "type": request.type or "response"}
    found = {
        name: fit.average_effects(
            by,
            {x: list(along.values)},
            request.data,
            level=request.level,
            exponentiate=request.exponentiate,
            adjust=request.adjust,
            **options,
        )
        for name, fit in request.fits().items()
    }
    tables = _by_panel(request, found)
    effects = list(dict.fromkeys(next(iter(tables.values()))["effect"]))
    for axes, table in zip(canvas.panels(list(tables), share=True), tables.values(), strict=True):
        _no_effect(axes, request)
        for at, effect in enumerate(effects):
            own = table[table["effect"] == effect]
            places = along.place(own[x])
            if along.is_discrete:
                with_bars(axes, places, own, at, len(effects))
            else:
                axes.plot(places, own["estimate"].to_numpy(), color=look(at)["color"])
                band(axes, places, own, look(at)["color"])
        along.mark(canvas, axes, rows[x])
    is_undone = request.type == "original" or (
        request.exponentiate and natural_type(records[0]) == "original"
    )
    response = canvas.named(inverse_of(labels).name if is_undone else labels.response)
    named = [canvas.named(effect) for effect in effects]
    if len(effects) > 1:
        canvas.legend({name: key(**look(at)) for at, name in enumerate(named)})
    canvas.ylabel(literal(f"{'Ratio of' if request.exponentiate else 'Difference in'} {response}", 50))
    canvas.title(
        literal(f"{named[0] if len(effects) == 1 else canvas.named(by)}{_intervals(records, request)}", 80)
    )


def event(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """The coefficients of a factor of times since treatment, with its reference period at no effect."""
    found, periods = {}, {}
    for name, fit in request.fits().items():
        x, times, references = _event_times(fit._records[0].labels, request.x)
        found[name] = _event_table(fit._records, times, request)
        periods[name] = references
    tables = _by_panel(request, found)
    references = sorted(set().union(*periods.values()))
    for axes, table in zip(canvas.panels(list(tables), share=True), tables.values(), strict=True):
        _no_effect(axes, request)
        axes.axvline(-0.5 * _step(table["time"]), color=GREY, linewidth=0.8, linestyle=":")
        with_bars(axes, table["time"].to_numpy(), table, 0, 1, line="")
        null = [float(request.exponentiate)] * len(references)
        axes.plot(references, null, linestyle="", markerfacecolor="white", markersize=5, zorder=3, **look(0))
        axes.margins(x=0.04)
        axes.locator_params("x", integer=bool((table["time"] % 1 == 0).all()))
        axes.set_xlabel(canvas.text(x))
    response = canvas.named(records[0].labels.response)
    canvas.ylabel("Ratio" if request.exponentiate else literal(f"Effect on {response}", 50))
    canvas.title(f"Against the reference period (hollow){_intervals(records, request)}")


def _event_times(labels: Labels, x: str | None) -> tuple[str, dict[str, float], list[float]]:
    """The column of times, the time of each of its coefficients, and the times that have none."""
    factors = {
        next(iter(factor.columns)): factor.label
        for term in parsed_again(labels).fixed
        for factor in term
        if factor.label in labels.coding.levels and len(factor.columns) == 1
    }
    numbers = {
        column: pd.to_numeric(pd.Series(list(labels.coding.levels[label])), errors="coerce").dropna()
        for column, label in factors.items()
    }
    likely = [column for column, times in numbers.items() if times.min() < 0 <= times.max()]
    if x is None and len(likely) != 1:
        raise MixqrError("the plot 'event' needs the times since treatment, as x='since' for a term C(since)")
    if (x := x or likely[0]) not in factors or numbers[x].empty:
        raise MixqrError(
            f"'{x}' is not a factor of numbered times in the fixed terms; {suggestion(x, factors)}"
        )
    by_term: dict[str, dict[str, float]] = {}
    for name in labels.columns:
        if level := _LEVEL.match(name.partition(factors[x])[2]):
            by_term.setdefault(_LEVEL.sub("", name), {})[name] = float(level[1])
    if len(by_term) != 1:
        raise MixqrError(
            f"the plot 'event' needs '{x}' in one term, and it is in {listing(by_term) or 'none'}"
        )
    (times,) = by_term.values()
    return x, times, [time for time in numbers[x] if time not in times.values()]


def _event_table(records: Sequence[Record], times: dict[str, float], request: Request) -> pd.DataFrame:
    tables, columns = [], pd.Index(records[0].labels.columns)
    for record in records:
        table = coefficient_table(record, request.level).loc[list(times)].reset_index(drop=True)
        tables.append(table.assign(time=list(times.values()), **{record.setting.name: record.setting.value}))
    picks: Any = np.kron(
        np.eye(len(records)), np.eye(columns.size)[columns.get_indexer(pd.Index(list(times)))]
    )
    table = pd.concat(tables, ignore_index=True)
    return comparisons(
        table, lambda: gradient_cov(records, picks), request.level, request.exponentiate, request.adjust
    )


def _step(times: pd.Series) -> float:
    """From the last time before treatment to zero."""
    return float(min(-times[times < 0].max(), 1)) if (times < 0).any() else 1.0


def _by_panel(request: Request, tables: dict[str, pd.DataFrame]) -> dict[str, pd.DataFrame]:
    """Each fit's table, cut into one for each tau."""
    panels, fits = {}, request.fits()
    lists = [name for name, fit in fits.items() if len(fit._records) > 1]
    for name, table in tables.items():
        if name not in lists:
            panels["" if len(fits) == 1 and name == "mean" else name] = table
            continue
        for setting in sorted(record.setting for record in fits[name]._records):
            title = f"{name}, {setting}" if len(lists) > 1 else str(setting)
            panels[title] = table[table[setting.name] == setting.value]
    return panels


def _no_effect(axes: Axes, request: Request) -> None:
    axes.axhline(float(request.exponentiate), color=GREY, linewidth=0.8)


def _intervals(records: Sequence[Record], request: Request) -> str:
    kind = "simultaneous " if request.adjust else ""
    return f", with {kind}{100 * request.level:g}% intervals" if records[0].uncertainty else ""
