"""Censored rows, told apart from the others."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np

from mixqr.formula._new_rows import fitted_bounds
from mixqr.model._bounds import ROW_KINDS
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.report._plots._layout import GREY, INK, scatter

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def row_kinds(record: Record) -> IntArray:
    """Each row's place in `ROW_KINDS`. Where every row has a grain, none stands out."""
    if record.labels.form in (None, "rounded", "counts"):
        return np.zeros(record.nobs, np.intp)
    return fitted_bounds(record.labels).kinds


def marked(axes: Axes, x: FloatArray, y: FloatArray, kinds: IntArray, colour: str = GREY) -> None:
    """A censored row is drawn at its limit and points to where its value lies; an interval is a bar at its middle."""
    scatter(axes, x[kinds == 0], y[kinds == 0], colour)
    for kind in np.unique(kinds[kinds > 0]):
        rows = kinds == kind
        style: dict[str, Any] = {
            "markerfacecolor": "none",
            "markersize": 4,
            "alpha": 0.6,
            "rasterized": rows.sum() > 5000,
        }
        axes.plot(
            x[rows],
            y[rows],
            " v^|"[kind],
            color=INK if colour == GREY else colour,
            label=ROW_KINDS[kind],
            **style,
        )
    if kinds.any():
        keys = {line.get_label(): line for line in axes.lines if line.get_label() in ROW_KINDS}
        axes.legend(keys.values(), map(str, keys), loc="upper left", frameon=False, fontsize="small")
