"""What all plots share: the request, the colours, the horizontal axis, and how rows and intervals are drawn."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._wording import count, suggestion
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor
from mixqr.formula._new_rows import fitted_bounds, parsed_again
from mixqr.model._bounds import ROW_KINDS
from mixqr.model._record import Labels, Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.report._cells import significant
from mixqr.report._plots._canvas import Canvas

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.transforms import Transform

INK, ACCENT, GREY = "#1f5f99", "#c8452d", "#8a8a8a"
_APART = ("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#000000")  # Okabe and Ito's
MOST_PANELS = 12
_MOST_VISITS = 12


@dataclass(frozen=True)
class Request:
    """The options of `plot`. `fit` is the result that is drawn, and `beside` are any others."""

    x: str | None = None
    by: str | None = None
    terms: Sequence[str] | None = None
    level: float = 0.95
    effects: str | None = None
    type: str | None = None
    centiles: Sequence[float] | None = None
    groups: Any = None
    history: Any = None
    data: Any = None
    fit: Any = None
    ax: Any = None
    beside: Any = None
    exponentiate: bool = False
    adjust: str | None = None
    labels: Mapping[Any, str] | None = None

    def chosen(self, canvas: Canvas, names: Sequence[str], most: int) -> list[str]:
        """The names asked for; or else the first `most`, and the figure says if there are more."""
        if self.terms is None:
            if len(names) > most:
                canvas.title(f"The first {most} of {len(names):,}; choose others with terms=")
            wanted = list(names[:most])
        else:
            wanted = [self.terms] if isinstance(self.terms, str) else list(self.terms)
        if unknown := [name for name in wanted if name not in names]:
            raise MixqrError(f"this plot has no '{unknown[0]}'; {suggestion(unknown[0], names)}")
        if not wanted:
            raise MixqrError("there is no coefficient to plot")
        return wanted

    def fits(self) -> dict[str, Any]:
        """The result and those beside it, under the caller's names, or else under what they estimate."""
        given: Any = [] if self.beside is None else self.beside
        if isinstance(given, dict):
            named = [(str(name), fit) for name, fit in given.items()]
        else:
            named = [("", fit) for fit in (given if isinstance(given, list | tuple) else [given])]
        if not all(hasattr(fit, "_records") for _, fit in named):
            raise MixqrError("beside takes a result of fit, a list of them, or a dict from names to them")
        if not any(fit is self.fit for _, fit in named):
            named.insert(0, ("", self.fit))
        names = [name or _estimand(fit._records) for name, fit in named]
        return {
            name if names.count(name) == 1 else f"{name} ({number})": fit
            for number, (name, (_, fit)) in enumerate(zip(names, named, strict=True), 1)
        }


def _estimand(records: Sequence[Record]) -> str:
    if records[0].tau is None:
        return "mean" if len(records) == 1 else "means"
    return str(records[0].setting) if len(records) == 1 else "quantiles"


def single(records: Sequence[Record], kind: str) -> Record:
    if len(records) > 1:
        raise MixqrError(
            f"the plot '{kind}' shows one fit; choose it, as in results[{records[0].setting.value:g}].plot('{kind}')"
        )
    return records[0]


def detail(records: Sequence[Record], kind: str, name: str, needs: str) -> Any:
    if (value := single(records, kind).details.get(name)) is None:
        raise MixqrError(f"the plot '{kind}' needs {needs}")
    return value


def colours(number: int) -> list[Any]:
    """Ordered colours, as for quantiles."""
    from matplotlib import colormaps

    return [INK] if number == 1 else list(colormaps["viridis"](np.linspace(0, 0.85, number)))


def look(at: int) -> dict[str, Any]:
    """For things in no order, such as arms or fits. The markers keep them apart in grey too."""
    return {"color": _APART[at % len(_APART)], "marker": "os^DvP*"[at % 7]}


def key(**style: Any) -> Artist:
    from matplotlib.lines import Line2D

    return Line2D([], [], **style)


@dataclass(frozen=True)
class Along:
    """A covariate as the horizontal axis. `values` are where to predict, and `places` where those are drawn.

    It `is_discrete` if it has few values, such as visits, and then has a tick at each.
    """

    name: str
    values: Any
    places: FloatArray
    is_discrete: bool
    is_text: bool

    @classmethod
    def of(cls, labels: Labels, column: pd.Series, points: int | None = None) -> Along:
        """With `points`, a number that the formula takes as such has that many values, however few the rows have."""
        name, coding = str(column.name), labels.coding
        if name not in coding.numeric:
            levels = coding.levels.get(name, as_factor(column).cat.categories)
            return cls(name, list(levels), np.arange(float(len(levels))), True, True)
        factors = [factor for term in parsed_again(labels).fixed for factor in term]
        is_factor = any(name in factor.columns and factor.label in coding.levels for factor in factors)
        values = np.unique(column)
        is_discrete = values.size <= _MOST_VISITS
        if not is_factor and (points or not is_discrete):
            values = np.linspace(values[0], values[-1], points or 25)
        return cls(name, values, values.astype(float), is_discrete, False)

    def place(self, column: pd.Series) -> FloatArray:
        if self.is_text:
            return pd.Index(self.values).get_indexer(pd.Index(column)).astype(float)
        return column.to_numpy(float)

    def mark(self, canvas: Canvas, axes: Axes, column: pd.Series) -> None:
        """Name the axis, and put its ticks at the visits unless they would touch."""
        axes.set_xlabel(canvas.text(self.name))
        if self.is_text:
            names = list(map(canvas.text, self.values))
            axes.set_xticks(self.places, names, rotation=90 * (sum(map(len, names)) > 30))
        elif self.is_discrete:
            visits = np.unique(column).astype(float)
            axes.set_xticks(visits, _spaced(visits))


def _spaced(places: FloatArray) -> list[str]:
    """Their numbers, less those that are too near the last one that was written."""
    texts, last = [], -np.inf
    for place in places:
        text = f"{place:.6g}".replace("-", "\N{MINUS SIGN}")
        has_room = place - last >= 0.042 * (len(text) + 0.5) * np.ptp(places)
        texts.append(text if has_room else "")
        last = place if has_room else last
    return texts


def dodged(axes: Axes, at: int, number: int, points: float = 6.0) -> Transform:
    """Moves one of several series a little aside on the page, so that none hides another."""
    from matplotlib.transforms import ScaledTranslation

    inches = (at - (number - 1) / 2) * points / 72
    return axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans)


def with_bars(axes: Axes, x: Any, table: pd.DataFrame, at: int, number: int, line: str = "-") -> None:
    """The estimates and intervals of one of several series, at a few places."""
    style, moved = look(at), dodged(axes, at, number, min(6.0, 100 / (number * max(len(x), 1))))
    ends = table[["lower", "upper"]].to_numpy()
    axes.update_datalim(np.column_stack([np.repeat(x, 2), ends.ravel()]), updatex=True, updatey=True)
    axes.vlines(x, *ends.T, color=style["color"], linewidth=1.3, transform=moved)
    axes.plot(
        x, table["estimate"].to_numpy(), linestyle=line, linewidth=1, markersize=5, transform=moved, **style
    )
    axes.margins(x=0.1)


def band(axes: Axes, x: Any, table: pd.DataFrame, colour: Any) -> None:
    axes.fill_between(x, table["lower"], table["upper"], color=colour, alpha=0.2, linewidth=0, zorder=2.5)


def scatter(axes: Axes, x: Any, y: Any, colour: str = GREY, crowd: int | None = None, **style: Any) -> None:
    """Points that fade as they crowd, and that stay a small picture inside a PDF."""
    crowd = crowd or max(len(x), 1)
    alpha = float(np.clip(10 / math.sqrt(crowd), 0.04, 0.7))
    axes.plot(
        x,
        y,
        ".",
        color=colour,
        alpha=alpha,
        markeredgewidth=0,
        markersize=7,
        rasterized=crowd > 5000,
        **style,
    )


def row_kinds(record: Record) -> IntArray:
    """Each row's place in `ROW_KINDS`. Where every row has a grain, none stands out."""
    if record.labels.form in (None, "rounded", "counts"):
        return np.zeros(record.nobs, np.intp)
    return fitted_bounds(record.labels).kinds


def marked(
    axes: Axes,
    x: FloatArray,
    y: FloatArray,
    kinds: IntArray,
    colour: str = GREY,
    crowd: int | None = None,
    **style: Any,
) -> None:
    """A censored row is drawn at its limit and points to where its value lies; an interval is a bar at its middle."""
    scatter(axes, x[kinds == 0], y[kinds == 0], colour, crowd, **style)
    for kind in np.unique(kinds[kinds > 0]):
        rows, shape = kinds == kind, _censored(kind, INK if colour == GREY else colour)
        axes.plot(x[rows], y[rows], label=ROW_KINDS[kind], rasterized=rows.sum() > 5000, **shape, **style)


def censored_keys(kinds: IntArray) -> dict[str, Artist]:
    return {ROW_KINDS[kind]: key(**_censored(kind, INK)) for kind in np.unique(kinds[kinds > 0])}


def _censored(kind: int, colour: str) -> dict[str, Any]:
    shape = {"marker": " v^|"[kind], "markerfacecolor": "none", "markersize": 4}
    return shape | {"linestyle": "", "color": colour, "alpha": 0.6}


def without_outliers(all_axes: Sequence[Axes], rows: Sequence[FloatArray], lines: FloatArray) -> None:
    """Keeps a few far rows from flattening the `lines`, and says in each panel how many of its rows are beyond it."""
    every, lines = np.concatenate(rows), lines[np.isfinite(lines)]
    if not (every := every[np.isfinite(every)]).size:
        return
    bulk = np.concatenate([np.quantile(every, [0.02, 0.98], method="nearest"), lines])
    reach = 0.25 * np.ptp(bulk)
    near = np.concatenate([every[(every >= bulk.min() - reach) & (every <= bulk.max() + reach)], lines])
    if reach == 0 or np.ptp(every) <= 1.25 * np.ptp(near):
        return
    low, high = near.min() - 0.04 * np.ptp(near), near.max() + 0.06 * np.ptp(near)
    for axes, y in zip(all_axes, rows, strict=True):
        axes.set_ylim(low, high)
        above, below = y[y > high], y[y < low]
        style: dict[str, Any] = {
            "transform": axes.transAxes,
            "ha": "center",
            "fontsize": "x-small",
            "color": "#555555",
        }
        if above.size:
            axes.text(
                0.5,
                1,
                f"{count(above.size, 'row')} above, up to {significant(above.max())}",
                va="top",
                **style,
            )
        if below.size:
            axes.text(
                0.5, 0.01, f"{count(below.size, 'row')} below, down to {significant(below.min())}", **style
            )
