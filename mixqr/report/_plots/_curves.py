"""Fitted curves with their bands: predictions along a covariate, and each smooth on its own."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor
from mixqr.formula._curves import curve_rows, fitted_curves
from mixqr.formula._inverse import inverse_of
from mixqr.formula._new_rows import needed_columns, parsed_again, training_table
from mixqr.inference._smooths import smooth_estimate
from mixqr.inference._wald import check_level, wald_table
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._marginal import reads_scale
from mixqr.predict._predict import Target, confidence_interval, predict, predict_quantiles, rows_for
from mixqr.report._plots._layout import GREY, Request, colours, literal, panels
from mixqr.report._plots._marks import marked, row_kinds

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_PANELS, _MOST_OVERLAID, _MOST_BANDS, _MOST_TICKS = 12, 4, 9, 400
_ARMS = ("#0072b2", "#d55e00", "#009e73", "#cc79a7")  # Okabe and Ito's
_DASHES = ("-", "--", ":", "-.")


def curves(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Predictions along one covariate, with the others at their medians or commonest levels.

    A few arms of one fit share a panel. Several tau have a panel for each arm.
    """
    check_level(request.level)
    records, labels = sorted(records, key=lambda record: record.setting), records[0].labels
    parsed = parsed_again(labels)
    if (effects := request.effects or "population") not in ("population", "marginal"):
        raise MixqrError(f"the plot 'curves' takes effects='population' or 'marginal', not {effects!r}")
    names = needed_columns(
        parsed, slopes=effects == "marginal", groups=False, scale=reads_scale(records[0], effects)
    )
    table = training_table(labels, "the plot 'curves'")[names].reset_index(drop=True)
    x, by = axis_and_arms(table, labels.coding.numeric, request)
    is_factor = any(x in f.columns and f.label in labels.coding.levels for t in parsed.fixed for f in t)
    grid = np.unique(table[x]) if is_factor else np.linspace(table[x].min(), table[x].max(), 100)
    held = {name: typical(table[name]) for name in names if name not in (x, by)}
    arms = [None] if by is None else list(as_factor(table[by]).cat.categories)
    is_overlaid = by is not None and len(arms) <= _MOST_OVERLAID and len(records) * len(arms) <= _MOST_BANDS
    titles = [""] if by is None or is_overlaid else [f"{by} = {arm}" for arm in arms]
    all_axes, y = panels(figure, titles, share=True), records[0].fitted + records[0].residuals
    target, name = Target(effects, request.type or "response"), labels.response
    if target.type == "original":
        y, name = (inverse := inverse_of(labels))(y), inverse.name
    has_bands = len(records) <= _MOST_BANDS and all(record.uncertainty for record in records)
    kinds = row_kinds(records[0])
    for at, arm in enumerate(arms):
        axes, in_arm = (
            all_axes[at % len(all_axes)],
            slice(None) if by is None else (table[by] == arm).to_numpy(bool),
        )
        marked(
            axes,
            table[x].to_numpy(float)[in_arm],
            y[in_arm],
            kinds[in_arm],
            _ARMS[at] if is_overlaid else GREY,
        )
        data = pd.DataFrame({x: grid, **held, **({} if by is None else {by: arm})})
        rows, _ = rows_for(records[0], data, target)
        if len(records) == 1:
            values = predict(records[0], rows, target).to_frame()
        else:
            values = predict_quantiles(records, rows, target, noncrossing=True)
        for record, (_, line), look in zip(
            records, values.items(), _looks(records, at, is_overlaid), strict=True
        ):
            axes.plot(grid, line.to_numpy(), **look)
            if has_bands:
                _band(axes, grid, confidence_interval(record, rows, target, request.level), look["color"])
        axes.set_xlabel(literal(x))
    figure.supylabel(literal(name), fontsize="medium")
    keys = _tau_keys(records, _looks(records, None, is_overlaid))
    if is_overlaid:
        keys = {literal(f"{by} = {arm}"): {"color": _ARMS[at]} for at, arm in enumerate(arms)} | {
            f"{records[0].setting.name} = {value}": look for value, look in keys.items()
        }
    _legend(figure, keys, None if is_overlaid else records[0].setting.name)
    bands = f", with {100 * request.level:g}% bands" if has_bands else ""
    figure.suptitle(
        f"{effects.capitalize() if records[0].terms else 'Fitted'} curves{held_text(held)}{bands}",
        fontsize="medium",
    )


def _looks(records: Sequence[Record], arm: int | None, is_overlaid: bool) -> list[dict[str, Any]]:
    """Colour tells the tau apart; or it tells overlaid arms apart, and dashes the tau, the middle one solid."""
    if not is_overlaid:
        return [{"color": colour} for colour in colours(len(records))]
    ranks = np.argsort(np.argsort([abs((record.tau or 0) - 0.5) for record in records], kind="stable"))
    return [{"color": "black" if arm is None else _ARMS[arm], "linestyle": _DASHES[rank]} for rank in ranks]


def _tau_keys(records: Sequence[Record], looks: Sequence[dict[str, Any]]) -> dict[str, dict[str, Any]]:
    if records[0].tau is None and len(records) == 1:
        return {}
    return {f"{each.setting.value:g}": look for each, look in zip(records[::-1], looks[::-1], strict=True)}


def _legend(figure: Figure, keys: dict[str, dict[str, Any]], title: str | None) -> None:
    from matplotlib.lines import Line2D

    if keys:
        lines = [Line2D([], [], **look) for look in keys.values()]
        figure.legend(
            lines, keys, title=title, loc="outside right center", frameon=False, ncols=1 + len(keys) // 14
        )


def _band(axes: Axes, grid: FloatArray, table: pd.DataFrame, colour: Any) -> None:
    axes.fill_between(grid, table["lower"], table["upper"], color=colour, alpha=0.22, linewidth=0, zorder=2)


def axis_and_arms(table: pd.DataFrame, numeric: Sequence[str], request: Request) -> tuple[str, str | None]:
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
        raise MixqrError("this plot needs a numeric covariate as x, other than by")
    by = request.by or next((name for name in sizes if name != x and 1 < sizes[name] <= 4), None)
    if by is not None and sizes[by] > _MOST_PANELS:
        raise MixqrError(f"'{by}' has {sizes[by]:,} values, and by takes at most {_MOST_PANELS}")
    return x, by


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


def smooths(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Each smooth's partial effect on the linear predictor, with ticks where the rows are."""
    check_level(request.level)
    records, labels = sorted(records, key=lambda record: record.setting), records[0].labels
    if not (found := fitted_curves(labels)):
        raise MixqrError("the plot 'smooths' needs a term such as s(x); for other curves, use plot('curves')")
    names, looks = request.chosen(figure, list(found), _MOST_PANELS), _looks(records, None, False)
    has_bands = len(records) <= _MOST_BANDS and all(record.uncertainty for record in records)
    titles = [f"{name}, edf {records[0].edf[name]:.1f}" if len(records) == 1 else name for name in names]
    for axes, name in zip(panels(figure, titles), names, strict=True):
        curve = found[name]
        low, high = curve.state["low"], curve.state["high"]
        grid = np.linspace(low, max(high, low + (curve.state["period"] or 0)), 200)
        axes.axhline(0, color=GREY, linewidth=0.8)
        for record, look in zip(records, looks, strict=True):
            table = _curve_table(record, name, curve.columns(grid), request.level)
            axes.plot(grid, table["estimate"].to_numpy(), **look)
            if has_bands:
                _band(axes, grid, table, look["color"])
        if labels.variables is not None:
            x, factors = curve_rows(labels, curve)
            ticks = np.unique(np.quantile(x[factors != 0], np.linspace(0, 1, _MOST_TICKS), method="nearest"))
            axes.vlines(ticks, 0, 0.025, transform=axes.get_xaxis_transform(), color=GREY, linewidth=0.5)
        axes.set_xlabel(literal(curve.variable.label))
    bands = f", with its {100 * request.level:g}% band" if has_bands else ""
    figure.supylabel(f"partial effect{bands}", fontsize="medium")
    _legend(figure, _tau_keys(records, looks), records[0].setting.name)


def _curve_table(record: Record, name: str, X: FloatArray, level: float) -> pd.DataFrame:
    coef, cov, samples = smooth_estimate(record, [f"{name}[{at + 1}]" for at in range(X.shape[1])])
    variances = np.full(len(X), np.nan) if cov is None else np.einsum("jp,jp->j", X @ cov, X)
    samples = None if samples is None else samples @ X.T
    return wald_table([""] * len(X), X @ coef, variances, samples, record.uncertainty, level)
