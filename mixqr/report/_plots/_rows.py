"""Plots that show the fitted rows."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from mixqr.formula._new_rows import code_rows
from mixqr.model._record import Record
from mixqr.predict._marginal import predicts_quantile
from mixqr.report._plots._layout import ACCENT, INK, Request, detail, literal, panels, scatter
from mixqr.report._plots._marks import marked, row_kinds

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOW_WEIGHT = 0.1


def residuals(figure: Figure, records: Sequence[Record], request: Request) -> None:
    """Against the fitted values, with the residuals' own quantile or mean in bins, which should stay near zero."""
    records[0].labels.require_rows("the plot 'residuals'")
    titles = ["" if record.tau is None and len(records) == 1 else str(record.setting) for record in records]
    kinds, W = row_kinds(records[0]), None
    if records[0].model.scale_coef is not None and records[0].labels.form != "counts":
        W = code_rows(records[0].labels, None, slopes=False, groups=False, widths=[], scale=True).W
    for axes, record in zip(panels(figure, titles, share=True), records, strict=True):
        scales = record.model.row_scales(W)
        residuals = (
            record.residuals if scales is None else record.residuals / (record.model.scale * scales.factors)
        )
        marked(axes, record.fitted, residuals, kinds)
        axes.axhline(0, color=INK, linewidth=0.8)
        bins = np.array_split(np.argsort(record.fitted), int(np.clip(record.nobs // 40, 1, 20)))
        tau = record.tau if predicts_quantile(record) else None
        centres = [
            residuals[rows].mean() if tau is None else np.quantile(residuals[rows], tau) for rows in bins
        ]
        axes.plot([record.fitted[rows].mean() for rows in bins], centres, "o-", color=ACCENT, markersize=3)
        axes.set(xlabel="fitted", ylabel="residual" if W is None else "residual over its row's scale")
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
