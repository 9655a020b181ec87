"""Plots that show the fitted rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor
from mixqr.formula._new_rows import needed_columns, parsed_again, training_table
from mixqr.model._record import Record
from mixqr.prediction._marginal import predicts_quantile
from mixqr.prediction._predict import Target, predict, predict_quantiles, rows_for
from mixqr.report._plots._layout import ACCENT, INK, Request, colours, detail, literal, panels, scatter

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS, _LOW_WEIGHT = 12, 0.1


def curves(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Predictions along one covariate, with the others at their medians or commonest levels."""
    records, labels = sorted(records, key=lambda record: record.setting), records[0].labels
    parsed = parsed_again(labels)
    if (effects := request.effects or "population") not in ("population", "marginal"):
        raise MixqrError(f"the plot 'curves' takes effects='population' or 'marginal', not {effects!r}")
    names = needed_columns(parsed, slopes=effects == "marginal", groups=False)
    table = training_table(labels, "the plot 'curves'")[names].reset_index(drop=True)
    x, by = _axis_and_panels(table, labels.coding.numeric, request)
    y = records[0].fitted + records[0].residuals
    if any(x in f.columns and f.label in labels.coding.levels for t in parsed.fixed for f in t):
        grid = np.unique(table[x])
    else:
        grid = np.linspace(table[x].min(), table[x].max(), 100)
    held = {name: _typical(table[name]) for name in names if name not in (x, by)}
    levels = [None] if by is None else list(as_factor(table[by]).cat.categories)
    titles = ["" if by is None else f"{by} = {level}" for level in levels]
    for axes, level in zip(panels(figure, titles, share=True), levels, strict=True):
        in_panel = np.ones(y.size, bool) if by is None else (table[by] == level).to_numpy(bool)
        scatter(axes, table[x].to_numpy(float)[in_panel], y[in_panel])
        data = pd.DataFrame({x: grid, **held, **({} if by is None else {by: level})})
        rows, _ = rows_for(records[0], data, target := Target(effects))
        if len(records) == 1:
            values = predict(records[0], rows, target).to_frame()
        else:
            values = predict_quantiles(records, rows, target, noncrossing=True)
        lines = [
            axes.plot(grid, column.to_numpy(), color=colour)[0]
            for (_, column), colour in zip(values.items(), colours(len(records)), strict=True)
        ]
        axes.set_xlabel(literal(x))
    figure.supylabel(literal(labels.response), fontsize="medium")
    if records[0].tau is not None or len(records) > 1:
        taus = [f"{record.setting.value:g}" for record in reversed(records)]
        figure.legend(
            lines[::-1],
            taus,
            title=records[0].setting.name,
            loc="outside right center",
            frameon=False,
            ncols=1 + len(taus) // 14,
        )
    fixed = [
        literal(f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}")
        for name, value in held.items()
    ]
    where = f" at {', '.join(fixed[:3])}{', ...' if len(fixed) > 3 else ''}" if fixed else ""
    figure.suptitle(
        f"{effects.capitalize() if records[0].terms else 'Fitted'} curves{where}", fontsize="medium"
    )


def _axis_and_panels(table: pd.DataFrame, numeric: Sequence[str], request: Request) -> tuple[str, str | None]:
    """By default, the number with most values, and the first other covariate with at most four."""
    sizes = {str(name): size for name, size in table.nunique().items()}
    for name in (request.x, request.by):
        if name is not None and name not in table:
            raise MixqrError(
                f"'{name}' is not a covariate of the fixed terms; {suggestion(name, table.columns)}"
            )
    numbers = [name for name in sizes if name in numeric and name != request.by]
    x = request.x or max(numbers, key=sizes.__getitem__, default=None)
    if x is None or x not in numbers:
        raise MixqrError("the plot 'curves' needs a numeric covariate as x, other than by")
    by = request.by or next((name for name in sizes if name != x and 1 < sizes[name] <= 4), None)
    if by is not None and sizes[by] > _MOST_PANELS:
        raise MixqrError(f"'{by}' has {sizes[by]:,} values, and by takes at most {_MOST_PANELS}")
    return x, by


def _typical(values: pd.Series) -> Any:
    """A value that occurs, since the formula may take a number as a factor."""
    return (
        values.sort_values().iloc[len(values) // 2] if values.dtype.kind in "iuf" else values.mode().iloc[0]
    )


def residuals(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Against the fitted values, with the residuals' own quantile or mean in bins, which should stay near zero."""
    records[0].labels.require_rows("the plot 'residuals'")
    titles = ["" if record.tau is None and len(records) == 1 else str(record.setting) for record in records]
    for axes, record in zip(panels(figure, titles, share=True), records, strict=True):
        scatter(axes, record.fitted, record.residuals)
        axes.axhline(0, color=INK, linewidth=0.8)
        bins = np.array_split(np.argsort(record.fitted), int(np.clip(record.nobs // 40, 1, 20)))
        tau = record.tau if predicts_quantile(record) else None
        centres = [
            record.residuals[rows].mean() if tau is None else np.quantile(record.residuals[rows], tau)
            for rows in bins
        ]
        axes.plot([record.fitted[rows].mean() for rows in bins], centres, "o-", color=ACCENT, markersize=3)
        axes.set(xlabel="fitted", ylabel="residual")
    figure.suptitle(
        f"In red: the residuals' {'mean' if tau is None else 'tau-quantile'} in bins", fontsize="medium"
    )


def weights(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Each row's robust weight, with the five lowest named by their index."""
    records[0].labels.require_rows("the plot 'weights'")
    values = detail(records, "weights", "robust_weights", "a robust family, such as poisson_mdpde")
    (axes,) = panels(figure, ["Robust weights"])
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
