"""Plots of the coefficients and of the predicted effects."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from scipy.special import ndtri

from mixqr.errors import MixqrError
from mixqr.inference._wald import coefficient_table, critical_value
from mixqr.model._record import Record
from mixqr.report._frames import random_effects, random_effects_sd
from mixqr.report._plots._layout import ACCENT, GREY, INK, Request, literal, panels, scatter, single
from mixqr.report._smooths import smooth_of
from mixqr.report._summarize import dropped_by_all

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_NAMED, _MOST_GROUPS_NAMED = 40, 100


def coefficients(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Each coefficient against tau, with its band; for one fit, each with its interval."""
    records = sorted(records, key=lambda record: record.setting)
    tables = [coefficient_table(record, request.level).dropna(subset="estimate") for record in records]
    hidden = [*dropped_by_all(records), *smooth_of(records)]
    names = list(tables[0].index.drop(hidden if request.terms is None else [], errors="ignore"))
    intervals = f", with {100 * request.level:g}% intervals" if records[0].uncertainty else ""
    if len(records) == 1:
        table = tables[0].loc[request.chosen(figure, names, _MOST_NAMED)]
        (axes,) = panels(
            figure, ["" if records[0].tau is None else f"tau = {records[0].tau:g}"], 0.25 * len(table)
        )
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(places := np.arange(len(table)), table["lower"], table["upper"], color=INK)
        axes.plot(table["estimate"], places, "o", color=INK)
        axes.set_yticks(places, list(map(literal, table.index)))
        axes.set(ylim=(len(table) - 0.5, -0.5), xlabel=f"estimate{intervals}")
        return
    taus, names = [record.setting.value for record in records], request.chosen(figure, names, 16)
    for axes, name in zip(panels(figure, names), names, strict=True):
        table = pd.DataFrame([each.loc[name] for each in tables])
        axes.fill_between(taus, table["lower"], table["upper"], color=INK, alpha=0.2, linewidth=0)
        axes.plot(taus, table["estimate"].to_numpy(), "o-", color=INK, markersize=3.5)
        if name != "Intercept":
            axes.axhline(0, color=GREY, linewidth=0.8)
        axes.set_xlabel(records[0].setting.name)
    figure.supylabel(f"estimate{intervals}", fontsize="medium")


def _each_effect(
    figure: Figure, records: Sequence[Record], request: Request, kind: str
) -> dict[str, pd.DataFrame]:
    """The groups' means and standard deviations, in order of the mean."""
    if not (record := single(records, kind)).terms:
        raise MixqrError(f"the plot '{kind}' needs a bar term such as (1|id)")
    sds = random_effects_sd(record)
    tables = {
        f"{group}:{name}": pd.DataFrame({"mean": values, "sd": sds[group][name]}).sort_values("mean")
        for group, means in random_effects(record).items()
        for name, values in means.items()
    }
    return {name: tables[name] for name in request.chosen(figure, list(tables), 12)}


def effects(figure: Figure, records: Sequence[Record], request: Request) -> None:
    tables, critical = _each_effect(figure, records, request, "effects"), critical_value(None, request.level)
    height = max(
        0.16 * len(table) + 0.8 if len(table) <= _MOST_GROUPS_NAMED else 5.0 for table in tables.values()
    )
    for axes, table in zip(panels(figure, list(tables), height), tables.values(), strict=True):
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
    figure.supxlabel(f"predicted effect, with its {100 * request.level:g}% interval", fontsize="medium")


def _name_extremes(axes: Axes, means: pd.Series) -> None:
    """The five lowest and the five highest, in the corners that the rising curve leaves empty."""
    lowest, highest = (
        "\n".join(map(literal, some.index[::-1])) for some in (means.iloc[:5], means.iloc[-5:])
    )
    axes.text(0.03, 0.98, f"highest:\n{highest}", va="top", fontsize="small", transform=axes.transAxes)
    axes.text(0.97, 0.02, f"lowest:\n{lowest}", ha="right", fontsize="small", transform=axes.transAxes)


def effects_qq(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Against normal quantiles, with the line through the quartiles."""
    tables = _each_effect(figure, records, request, "qq")
    for axes, table in zip(panels(figure, list(tables)), tables.values(), strict=True):
        normal, (low, high) = (
            ndtri((np.arange(len(table)) + 0.5) / len(table)),
            table["mean"].quantile([0.25, 0.75]),
        )
        axes.plot(
            normal, (low + high) / 2 + normal * (high - low) / (2 * ndtri(0.75)), color=ACCENT, linewidth=1
        )
        scatter(axes, normal, table["mean"].to_numpy(), INK)
        axes.set(xlabel="normal quantile", ylabel="predicted effect")
