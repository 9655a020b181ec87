"""Plots that check a fit: its residuals and weights, a penalty's path, a sampler's chains, an engine's iterations."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from mixqr.formula._new_rows import code_rows
from mixqr.model._record import Record
from mixqr.predict._marginal import predicts_quantile
from mixqr.report._plots._canvas import Canvas, literal
from mixqr.report._plots._layout import (
    ACCENT,
    GREY,
    INK,
    MOST_PANELS,
    Request,
    censored_keys,
    detail,
    marked,
    row_kinds,
    scatter,
    without_outliers,
)

_LOW_WEIGHT = 0.1


def residuals(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Against the fitted values, with the residuals' own quantile or mean in bins, which should stay near zero."""
    records[0].labels.require_rows("the plot 'residuals'")
    titles = ["" if record.tau is None and len(records) == 1 else str(record.setting) for record in records]
    kinds, W = row_kinds(records[0]), None
    if records[0].model.scale_coef is not None and records[0].labels.form != "counts":
        W = code_rows(records[0].labels, None, slopes=False, groups=False, widths=[], scale=True).W
    all_axes, drawn = canvas.panels(titles, share=True), []
    for axes, record in zip(all_axes, records, strict=True):
        scales = record.model.row_scales(W)
        residuals = (
            record.residuals if scales is None else record.residuals / (record.model.scale * scales.factors)
        )
        marked(axes, record.fitted, residuals, kinds)
        drawn.append(residuals)
        axes.axhline(0, color=INK, linewidth=0.8)
        bins = np.array_split(np.argsort(record.fitted), int(np.clip(record.nobs // 40, 1, 20)))
        tau = record.tau if predicts_quantile(record) else None
        centres = [
            residuals[rows].mean() if tau is None else np.quantile(residuals[rows], tau) for rows in bins
        ]
        axes.plot([record.fitted[rows].mean() for rows in bins], centres, "o-", color=ACCENT, markersize=3)
        axes.set(xlabel="fitted", ylabel="residual" if W is None else "residual over its row's scale")
    without_outliers(all_axes, drawn, np.zeros(1))
    canvas.legend(censored_keys(kinds))
    canvas.title(f"In red: the residuals' {'mean' if tau is None else 'tau-quantile'} in bins")


def weights(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Each row's robust weight, with the five lowest named by their index."""
    records[0].labels.require_rows("the plot 'weights'")
    values = detail(records, "weights", "robust_weights", "a robust family, such as poisson_mdpde")
    (axes,) = canvas.panels(["Robust weights"])
    places, heights = np.arange(len(values)), values.to_numpy()
    low = heights < _LOW_WEIGHT
    scatter(axes, places[~low], heights[~low], INK)
    scatter(axes, places[low], heights[low], ACCENT)
    for rank, at in enumerate(sorted(np.argsort(heights)[: min(int(low.sum()), 5)])):
        offset = (0, -11 - 9 * (rank % 2))
        name = literal(values.index[at])
        axes.annotate(
            name, (at, heights[at]), offset, textcoords="offset points", ha="center", fontsize="small"
        )
    axes.set(xlabel="row", ylabel="weight, relative to that at the mode", ylim=(-0.12, 1.04))


_MOST_COLOURS = 10
_LAGS = 40
_SAMPLER = "a sampled fit, as from engine='smcmc'"


def path(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """The coefficients and the criterion against lam. The largest of those that were kept have a colour."""
    table, record = detail(records, "path", "path", "a penalised fit").sort_index(), records[0]
    # A coefficient may itself be called criterion; it then comes first.
    table, measures = (table.loc[:, ~table.columns.duplicated(keep)] for keep in ("first", "last"))
    sizes = dict(zip(record.labels.columns, np.nan_to_num(np.abs(record.beta)), strict=True))
    names = [name for name in sizes if name in table and (name != "Intercept" or request.terms)]
    names = sorted(request.chosen(canvas, names, len(names)), key=lambda name: -sizes[name])
    named = [name for name in names if sizes[name] or request.terms][:_MOST_COLOURS]
    has_criterion, lam = (
        "criterion" in table and table["criterion"].notna().any(),
        table.index.to_numpy(float),
    )
    left, *right = every = canvas.panels(["Coefficients", "Criterion"][: 1 + has_criterion])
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
    canvas.legend(dict(zip([*map(canvas.named, named), "chosen lam"], [*lines, chosen], strict=True)))


def trace(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    draws = detail(records, "trace", "draws", _SAMPLER)
    names = request.chosen(canvas, list(draws), MOST_PANELS)
    for axes, name in zip(canvas.panels(names, 2.0), names, strict=True):
        for _, chain in draws[name].groupby(level=0):
            axes.plot(chain.to_numpy(), linewidth=0.4, alpha=0.7)
    canvas.xlabel("draw; a colour for each chain")


def autocorrelation(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    draws = detail(records, "autocorrelation", "draws", _SAMPLER)
    names = request.chosen(canvas, list(draws), MOST_PANELS)
    for axes, name in zip(canvas.panels(names, 2.0, share=True), names, strict=True):
        for _, chain in draws[name].groupby(level=0):
            x = (chain - chain.mean()).to_numpy()
            sums = np.array([x[lag:] @ x[: x.size - lag] for lag in range(min(_LAGS + 1, x.size))])
            axes.plot(sums / (sums[0] or np.nan), linewidth=1)
        axes.axhline(0, color=GREY, linewidth=0.8)
    canvas.xlabel("lag; a colour for each chain")
    canvas.ylabel("autocorrelation")


def history(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    table, record = detail(records, "history", "history", "a fit by mcem or saem"), records[0]
    names = request.chosen(canvas, list(table), MOST_PANELS)
    final = {**dict(zip(record.labels.columns, record.beta, strict=True)), **record.variance_components}
    for axes, name in zip(canvas.panels(names, 2.0), names, strict=True):
        axes.plot(table.index.to_numpy(), table[name].to_numpy(), color=INK, linewidth=1)
        if name in final:
            axes.axhline(final[name], color=ACCENT, linewidth=0.8, linestyle="--")
    canvas.xlabel("iteration; dashed, the estimate")
