"""Plots of how an estimate was reached: a penalty's path, a sampler's chains, a random engine's iterations."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mixqr.model._record import Record
from mixqr.report._plots._layout import ACCENT, GREY, INK, Request, detail, literal, panels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_COLOURS, _LAGS = 12, 10, 40
_SAMPLER = "a sampled fit, as from engine='smcmc'"


def path(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """The coefficients and the criterion against lam. The largest of those that were kept have a colour."""
    table, record = detail(records, "path", "path", "a penalised fit").sort_index(), records[0]
    # A coefficient may itself be called criterion; it then comes first.
    table, measures = (table.loc[:, ~table.columns.duplicated(keep)] for keep in ("first", "last"))
    sizes = dict(zip(record.labels.columns, np.nan_to_num(np.abs(record.beta)), strict=True))
    names = [name for name in sizes if name in table and (name != "Intercept" or request.terms)]
    names = sorted(request.chosen(figure, names, len(names)), key=lambda name: -sizes[name])
    named = [name for name in names if sizes[name] or request.terms][:_MOST_COLOURS]
    has_criterion, lam = (
        "criterion" in table and table["criterion"].notna().any(),
        table.index.to_numpy(float),
    )
    left, *right = every = panels(figure, ["Coefficients", "Criterion"][: 1 + has_criterion])
    figure.set_figwidth(figure.get_figwidth() + 1.8)
    marker = "o" if lam.size < 10 else ""
    if others := [name for name in names if name not in named]:
        left.plot(lam, table[others].to_numpy(), color=GREY, linewidth=0.6, alpha=0.6, marker=marker)
    lines = [left.plot(lam, table[name].to_numpy(), marker=marker)[0] for name in named]
    for axes in right:
        axes.plot(lam, values := measures["criterion"].to_numpy(), "o-", color=INK, markersize=3)
        if "criterion_se" in table:
            se = measures["criterion_se"].to_numpy()
            axes.fill_between(lam, values - se, values + se, color=INK, alpha=0.2, linewidth=0)
    for axes in every:
        chosen = axes.axvline(
            float(str(record.details.get("lam", "nan"))), color="black", linestyle="--", linewidth=0.8
        )
        if lam.min() > 0:
            axes.set_xscale("log")
        axes.set_xlabel("lam")
    texts = [" " + literal(name) for name in (*named, "chosen lam")]  # a leading underscore would hide a name
    figure.legend([*lines, chosen], texts, loc="outside right center", frameon=False, fontsize="small")


def trace(figure: Figure, records: Sequence[Record], request: Request) -> None:
    draws = detail(records, "trace", "draws", _SAMPLER)
    names = request.chosen(figure, list(draws), _MOST_PANELS)
    for axes, name in zip(panels(figure, names, 2.0), names, strict=True):
        for _, chain in draws[name].groupby(level=0):
            axes.plot(chain.to_numpy(), linewidth=0.4, alpha=0.7)
    figure.supxlabel("draw; a colour for each chain", fontsize="medium")


def autocorrelation(figure: Figure, records: Sequence[Record], request: Request) -> None:
    draws = detail(records, "autocorrelation", "draws", _SAMPLER)
    names = request.chosen(figure, list(draws), _MOST_PANELS)
    for axes, name in zip(panels(figure, names, 2.0, share=True), names, strict=True):
        for _, chain in draws[name].groupby(level=0):
            x = (chain - chain.mean()).to_numpy()
            sums = np.array([x[lag:] @ x[: x.size - lag] for lag in range(min(_LAGS + 1, x.size))])
            axes.plot(sums / (sums[0] or np.nan), linewidth=1)
        axes.axhline(0, color=GREY, linewidth=0.8)
    figure.supxlabel("lag; a colour for each chain", fontsize="medium")
    figure.supylabel("autocorrelation", fontsize="medium")


def history(figure: Figure, records: Sequence[Record], request: Request) -> None:
    table, record = detail(records, "history", "history", "a fit by mcem or saem"), records[0]
    names = request.chosen(figure, list(table), _MOST_PANELS)
    final = {**dict(zip(record.labels.columns, record.beta, strict=True)), **record.variance_components}
    for axes, name in zip(panels(figure, names, 2.0), names, strict=True):
        axes.plot(table.index.to_numpy(), table[name].to_numpy(), color=INK, linewidth=1)
        if name in final:
            axes.axhline(final[name], color=ACCENT, linewidth=0.8, linestyle="--")
    figure.supxlabel("iteration; dashed, the estimate", fontsize="medium")
