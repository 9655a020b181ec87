"""Plots of the coefficients and of the predicted effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixqr.errors import MixqrError
from mixqr.inference._wald import coefficient_table, critical_values, exponentiated
from mixqr.model._indicators import shown
from mixqr.model._record import Record
from mixqr.report._cells import smooth_of
from mixqr.report._frames import random_effects, random_effects_sd
from mixqr.report._plots._canvas import Canvas, literal
from mixqr.report._plots._layout import (
    ACCENT,
    GREY,
    INK,
    Request,
    band,
    key,
    look,
    scatter,
    single,
)
from mixqr.report._summarize import dropped_by_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_NAMED, _MOST_GROUPS_NAMED = 40, 100


def coefficients(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Each coefficient against tau with its band, and a fit without a list of tau as a level line across it.

    Where no fit has a list, each coefficient stands with its interval.
    """
    fits = {"": records}
    if request.beside is not None:
        fits = {name: list(map(shown, fit._records)) for name, fit in request.fits().items()}
    tables = {name: _estimates(own, request) for name, own in fits.items()}
    everything = [record for own in fits.values() for record in own]
    hidden = {*dropped_by_all(everything), *smooth_of(everything)} if request.terms is None else set()
    names = [name for name in pd.concat(tables.values()).index.unique() if name not in hidden]
    words = "ratio" if request.exponentiate else "estimate"
    if records[0].uncertainty:
        words += f", with {100 * request.level:g}% intervals"
    if axis := next((own[0].setting.name for own in fits.values() if len(own) > 1), None):
        names = request.chosen(canvas, names, 16)
        for axes, name in zip(canvas.panels(names), names, strict=True):
            _against_tau(axes, [table.loc[table.index == name] for table in tables.values()])
            if name != "Intercept":
                axes.axhline(float(request.exponentiate), color=GREY, linewidth=0.8)
            axes.set_xlabel(axis)
        canvas.ylabel(words)
        styles = [look(at) if len(own) > 1 else _level_line(at) for at, own in enumerate(fits.values())]
    else:
        names = request.chosen(canvas, names, _MOST_NAMED)
        title = "" if records[0].tau is None or len(fits) > 1 else str(records[0].setting)
        (axes,) = canvas.panels([title], (0.15 + 0.1 * len(fits)) * len(names))
        axes.axvline(float(request.exponentiate), color=GREY, linewidth=0.8)
        _forest(axes, [table.reindex(names) for table in tables.values()])
        axes.set_yticks(np.arange(len(names)), list(map(canvas.text, names)))
        axes.set(ylim=(len(names) - 0.5, -0.5), xlabel=words)
        styles = list(map(look, range(len(fits))))
    if len(fits) > 1:
        canvas.legend({name: key(**style) for name, style in zip(fits, styles, strict=True)})


def _estimates(records: Sequence[Record], request: Request) -> pd.DataFrame:
    """The estimable coefficients, by name, in the order of their `setting`."""
    tables = [
        coefficient_table(record, request.level).assign(setting=record.setting.value)
        for record in sorted(records, key=lambda record: record.setting)
    ]
    table = pd.concat(tables).dropna(subset="estimate")
    return exponentiated(table) if request.exponentiate else table


def _against_tau(axes: Axes, tables: Sequence[pd.DataFrame]) -> None:
    for at, table in enumerate(tables):
        colour = look(at)["color"]
        if len(table) > 1:
            band(axes, table["setting"], table, colour)
            axes.plot(table["setting"].to_numpy(), table["estimate"].to_numpy(), markersize=3.5, **look(at))
        for row in table.to_dict("records") if len(table) == 1 else ():
            axes.axhline(row["estimate"], **_level_line(at))
            for end in (row["lower"], row["upper"]):
                axes.axhline(end, color=colour, linestyle=":", linewidth=0.9)


def _level_line(at: int) -> dict[str, Any]:
    return {"color": look(at)["color"], "linestyle": "--", "linewidth": 1.3}


def _forest(axes: Axes, tables: Sequence[pd.DataFrame]) -> None:
    for at, table in enumerate(tables):
        places = np.arange(len(table)) + 0.6 * (at - (len(tables) - 1) / 2) / len(tables)
        axes.hlines(places, table["lower"], table["upper"], color=look(at)["color"])
        axes.plot(table["estimate"].to_numpy(), places, linestyle="", markersize=5, **look(at))


def _each_effect(
    canvas: Canvas, records: Sequence[Record], request: Request, kind: str
) -> dict[str, pd.DataFrame]:
    """The groups' means and standard deviations, in order of the mean."""
    if not (record := single(records, kind)).terms:
        raise MixqrError(f"the plot '{kind}' needs a random-effects term such as (1|id)")
    sds = random_effects_sd(record)
    tables = {
        f"{group}:{name}": pd.DataFrame({"mean": values, "sd": sds[group][name]}).sort_values("mean")
        for group, means in random_effects(record).items()
        for name, values in means.items()
    }
    return {name: tables[name] for name in request.chosen(canvas, list(tables), 12)}


def effects(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    tables, critical = (
        _each_effect(canvas, records, request, "effects"),
        critical_values(np.inf, request.level),
    )
    height = max(
        0.16 * len(table) + 0.8 if len(table) <= _MOST_GROUPS_NAMED else 5.0 for table in tables.values()
    )
    for axes, table in zip(canvas.panels(list(tables), height), tables.values(), strict=True):
        places, reach, is_named = (
            np.arange(1, len(table) + 1),
            critical * table["sd"],
            len(table) <= _MOST_GROUPS_NAMED,
        )
        axes.axvline(0, color=GREY, linewidth=0.8)
        ends = table["mean"] - reach, table["mean"] + reach
        axes.hlines(places, *ends, color=INK, alpha=0.8 if is_named else 0.3, rasterized=len(table) > 5000)
        axes.plot(table["mean"].to_numpy(), places, "o", color=INK, markersize=4 if is_named else 1.5)
        if is_named:
            axes.set_yticks(places, list(map(literal, table.index)), fontsize="small")
            axes.set(ylabel=literal(table.index.name), ylim=(0, len(table) + 1))
        else:
            axes.set_ylabel(f"groups of {literal(table.index.name)}, in order")
            _name_extremes(axes, table["mean"])
    canvas.xlabel(f"predicted effect, with its {100 * request.level:g}% interval")


def _name_extremes(axes: Axes, means: pd.Series) -> None:
    """The five lowest and the five highest, in the corners that the rising curve leaves empty."""
    lowest, highest = (
        "\n".join(map(literal, some.index[::-1])) for some in (means.iloc[:5], means.iloc[-5:])
    )
    axes.text(0.03, 0.98, f"highest:\n{highest}", va="top", fontsize="small", transform=axes.transAxes)
    axes.text(0.97, 0.02, f"lowest:\n{lowest}", ha="right", fontsize="small", transform=axes.transAxes)


def effects_qq(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Against normal quantiles, with the line through the quartiles."""
    tables = _each_effect(canvas, records, request, "qq")
    for axes, table in zip(canvas.panels(list(tables)), tables.values(), strict=True):
        normal, (low, high) = (
            ndtri((np.arange(len(table)) + 0.5) / len(table)),
            table["mean"].quantile([0.25, 0.75]),
        )
        axes.plot(
            normal, (low + high) / 2 + normal * (high - low) / (2 * ndtri(0.75)), color=ACCENT, linewidth=1
        )
        scatter(axes, normal, table["mean"].to_numpy(), INK)
        axes.set(xlabel="normal quantile", ylabel="predicted effect")
