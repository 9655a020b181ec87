"""Fitted curves with their bands: predictions along a covariate, and each smooth on its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor
from mixqr.formula._inverse import inverse_of
from mixqr.formula._new_rows import curve_rows, fitted_curves, needed_columns, parsed_again, training_table
from mixqr.inference._smooths import smooth_estimate
from mixqr.inference._wald import check_level, wald_table
from mixqr.model._record import Labels, Record
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.predict._marginal import reads_scale
from mixqr.predict._predict import Target, confidence_interval, predict, predict_quantiles, rows_for
from mixqr.report._plots._canvas import Canvas, literal
from mixqr.report._plots._layout import (
    GREY,
    MOST_PANELS,
    Along,
    Request,
    band,
    censored_keys,
    colours,
    dodged,
    key,
    look,
    marked,
    row_kinds,
    without_outliers,
)

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_BANDS = 4  # in one panel
_MOST_TICKS = 400
_LAYERS = 10


def curves(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Predictions along one covariate, with the others at their medians or commonest levels.

    A few arms of one fit share a panel. Several tau have a panel for each arm.
    """
    check_level(request.level)
    records, labels = sorted(records, key=lambda record: record.setting), records[0].labels
    if (effects := request.effects or "population") not in ("population", "marginal"):
        raise MixqrError(f"the plot 'curves' takes effects='population' or 'marginal', not {effects!r}")
    names = needed_columns(
        parsed_again(labels),
        slopes=effects == "marginal",
        groups=False,
        scale=reads_scale(records[0], effects),
    )
    table = training_table(labels, "the plot 'curves'")[names].reset_index(drop=True)
    x, by = axis_and_arms(table, labels, request)
    along = Along.of(labels, table[x], points=100)
    held = {name: typical(table[name]) for name in names if name not in (x, by)}
    arms = arms_of(canvas, table, by)
    is_overlaid = len(records) == 1 and 1 < len(arms) <= _MOST_BANDS
    all_axes = canvas.panels([""] if is_overlaid else list(arms), share=True)
    target, name = Target(effects, request.type or "response"), labels.response
    y, kinds = records[0].fitted + records[0].residuals, row_kinds(records[0])
    if target.type == "original":
        y, name = (inverse := inverse_of(labels))(y), inverse.name
    members = [
        np.ones(len(table), bool) if by is None else (table[by] == arm[by]).to_numpy(bool)
        for arm in arms.values()
    ]
    panel_members = [members] if is_overlaid else [[inside] for inside in members]
    for axes, own in zip(all_axes, panel_members, strict=True):
        _draw_rows(axes, along.place(table[x]), y, kinds, own, along.is_discrete)
        along.mark(canvas, axes, table[x])
    has_bands = len(records) <= _MOST_BANDS and all(record.uncertainty for record in records)
    lines = []
    for at, arm in enumerate(arms.values()):
        axes = all_axes[at % len(all_axes)]
        rows, _ = rows_for(records[0], pd.DataFrame({x: along.values, **held, **arm}), target)
        if len(records) == 1:
            values = predict(records[0], rows, target).to_frame()
        else:
            values = predict_quantiles(records, rows, target, noncrossing=True)
        shades = [look(at)["color"]] if is_overlaid else colours(len(records))
        for record, (_, line), colour in zip(records, values.items(), shades, strict=True):
            axes.plot(along.places, line.to_numpy(), color=colour, zorder=3)
            if has_bands:
                band(axes, along.places, confidence_interval(record, rows, target, request.level), colour)
        lines.append(values.to_numpy())
    without_outliers(all_axes, [y[np.any(own, axis=0)] for own in panel_members], np.ravel(lines))
    arm_keys = {title: key(color=look(at)["color"]) for at, title in enumerate(arms)}
    canvas.legend((arm_keys if is_overlaid else tau_keys(records)) | censored_keys(kinds))
    canvas.ylabel(canvas.text(name))
    which = f"{effects.capitalize() if records[0].terms else 'Fitted'} curves"
    if len(records) == 1 and records[0].tau is not None:
        which += f" for {records[0].setting}"
    bands = f", with {100 * request.level:g}% bands" if has_bands else ""
    canvas.title(which + held_text(held) + bands)


def _draw_rows(
    axes: Axes, x: FloatArray, y: FloatArray, kinds: IntArray, arms: Sequence[BoolArray], is_discrete: bool
) -> None:
    """No arm hides another. At visits they stand side by side, and elsewhere they are drawn in turns."""
    axes.update_datalim(np.column_stack([x, y])[np.any(arms, axis=0)])
    layers = 1 if is_discrete or len(arms) == 1 else _LAYERS
    for layer, (at, inside) in product(range(layers), enumerate(arms)):
        rows = np.flatnonzero(inside)[layer::layers]
        colour = GREY if len(arms) == 1 else look(at)["color"]
        style = {"transform": dodged(axes, at, len(arms))} if is_discrete and len(arms) > 1 else {}
        marked(axes, x[rows], y[rows], kinds[rows], colour, int(np.sum(arms)), **style)


def tau_keys(records: Sequence[Record]) -> dict[str, Artist]:
    """The highest first, as the lines lie."""
    pairs = list(zip(records, colours(len(records)), strict=True))
    return {str(record.setting): key(color=colour) for record, colour in pairs[::-1] if len(records) > 1}


def arms_of(canvas: Canvas, table: pd.DataFrame, by: str | None) -> dict[str, dict[str, Any]]:
    """Each arm's title, and its value of the covariate."""
    if by is None:
        return {"": {}}
    return {canvas.level(by, level): {by: level} for level in as_factor(table[by]).cat.categories}


def axis_and_arms(table: pd.DataFrame, labels: Labels, request: Request) -> tuple[str, str | None]:
    """By default, the number with most values, and the first other covariate with at most four."""
    sizes = {str(name): size for name, size in table.nunique().items()}
    for name in (request.x, request.by):
        if name is not None and name not in table:
            raise MixqrError(
                f"'{name}' is not a covariate of the fixed terms; {suggestion(name, table.columns)}"
            )
    others = [name for name in sizes if name != request.by]
    x = request.x or max(others, key=lambda name: (name in labels.coding.numeric, sizes[name]), default=None)
    if x not in others:
        raise MixqrError("this plot needs a covariate as x, other than by")
    by = request.by or next((name for name in sizes if name != x and 1 < sizes[name] <= 4), None)
    if by is not None and sizes[by] > MOST_PANELS:
        raise MixqrError(f"'{by}' has {sizes[by]:,} values, and by takes at most {MOST_PANELS}")
    return str(x), by


def held_text(held: Mapping[str, Any]) -> str:
    fixed = [
        literal(f"{name} = {value:.4g}" if isinstance(value, float) else f"{name} = {value}")
        for name, value in held.items()
    ]
    return f" at {', '.join(fixed[:3])}{', ...' if len(fixed) > 3 else ''}" if fixed else ""


def typical(values: pd.Series) -> Any:
    """A value that occurs, since the formula may take a number as a factor."""
    return (
        values.sort_values().iloc[len(values) // 2] if values.dtype.kind in "iuf" else values.mode().iloc[0]
    )


def smooths(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """Each smooth's partial effect on the linear predictor, with ticks where the rows are."""
    check_level(request.level)
    records, labels = sorted(records, key=lambda record: record.setting), records[0].labels
    if not (found := fitted_curves(labels)):
        raise MixqrError("the plot 'smooths' needs a term such as s(x); for other curves, use plot('curves')")
    names = request.chosen(canvas, list(found), MOST_PANELS)
    has_bands = len(records) <= _MOST_BANDS and all(record.uncertainty for record in records)
    titles = [f"{name}, edf {records[0].edf[name]:.1f}" if len(records) == 1 else name for name in names]
    for axes, name in zip(canvas.panels(titles), names, strict=True):
        curve = found[name]
        low, high = curve.state["low"], curve.state["high"]
        grid = np.linspace(low, max(high, low + (curve.state["period"] or 0)), 200)
        axes.axhline(0, color=GREY, linewidth=0.8)
        for record, colour in zip(records, colours(len(records)), strict=True):
            table = _curve_table(record, name, curve.columns(grid), request.level)
            axes.plot(grid, table["estimate"].to_numpy(), color=colour)
            if has_bands:
                band(axes, grid, table, colour)
        if labels.variables is not None:
            x, factors = curve_rows(labels, curve)
            ticks = np.unique(np.quantile(x[factors != 0], np.linspace(0, 1, _MOST_TICKS), method="nearest"))
            axes.vlines(ticks, 0, 0.025, transform=axes.get_xaxis_transform(), color=GREY, linewidth=0.5)
        axes.set_xlabel(canvas.text(curve.variable.label))
    bands = f", with its {100 * request.level:g}% band" if has_bands else ""
    canvas.ylabel(f"partial effect{bands}")
    canvas.legend(tau_keys(records))


def _curve_table(record: Record, name: str, X: FloatArray, level: float) -> pd.DataFrame:
    columns = [f"{name}[{at + 1}]" for at in range(X.shape[1])]
    coef, cov, samples = smooth_estimate(record, columns)
    variances = np.full(len(X), np.nan) if cov is None else np.einsum("jp,jp->j", X @ cov, X)
    samples = None if samples is None else samples @ X.T
    df = None
    if record.uncertainty is not None and name in record.smooths:
        weights = pd.DataFrame(X, columns=columns).reindex(
            columns=list(record.labels.columns), fill_value=0.0
        )
        df = record.uncertainty.df_of(weights.to_numpy())
    return wald_table([""] * len(X), X @ coef, variances, samples, record.uncertainty, level, df)
