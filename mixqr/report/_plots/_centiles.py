"""A reference chart, and how often prediction intervals cover. The record is the one that gives them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import reduce
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.optimize import isotonic_regression
from scipy.special import ndtr, ndtri

from mixqr._wording import count, listing
from mixqr.errors import MixqrError
from mixqr.formula._columns import as_factor
from mixqr.formula._matching import match_labels
from mixqr.formula._new_rows import NewRows, has_group_columns, needed_columns, parsed_again, used_columns
from mixqr.inference._wald import check_level
from mixqr.model._record import Record
from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.predict import _ranges
from mixqr.predict._ranges import Question
from mixqr.report._plots._canvas import Canvas, literal
from mixqr.report._plots._curves import arms_of, axis_and_arms, held_text, typical
from mixqr.report._plots._layout import (
    ACCENT,
    GREY,
    INK,
    Along,
    Request,
    key,
    scatter,
    without_outliers,
)

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_CENTILES, _MOST_CENTILES = (0.03, 0.1, 0.25, 0.5, 0.75, 0.9, 0.97), 21
_TRACKS = (ACCENT, "#009e73", "#e69f00", "#7b3294", "#000000", "#cc79a7")
_MARKS, _MOST_COVARIATES, _ROWS_IN_A_BIN = "os^D", 5, 60


class _Observed:
    """A table's rows that have a response: its values on the chart's scale, and their covariates."""

    def __init__(self, record: Record, data: Any, type: str, groups: bool) -> None:
        self.y, self.rows = _ranges.observed(record, Question(data, type=type), groups)
        self.table = _covariates(record, data, self.rows)

    def tracks(self, term: int) -> pd.Series:
        """Each row's group, as text."""
        first, *others = (values.astype(str) for values in self.rows.group_labels[term])
        return reduce(lambda a, b: a + ":" + b, others, first)


def _covariates(record: Record, data: Any, rows: NewRows) -> pd.DataFrame:
    if not len(rows.X):
        raise MixqrError("there is nothing to plot: every row has a missing value")
    names = needed_columns(parsed_again(record.labels), slopes=True, groups=False, scale=True)
    return used_columns(record.labels, data, names, rows)


def chart(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """The marginal centiles along one covariate, with the others at their medians or commonest levels."""
    (record,), shares = records, _shares(request.centiles)
    labels, type = record.labels, request.type or _ranges.natural_type(record)
    if labels.coding.has_trials or labels.coding.response_levels is not None:
        raise MixqrError(
            "a response of categories, or a share of trials, has no centile chart; use plot('curves')"
        )
    if request.data is None:
        labels.require_rows("without data, the plot 'centiles'")
    seen = _Observed(record, request.data, type, request.groups is not None)
    x, by = axis_and_arms(seen.table, labels, request)
    if x not in labels.coding.numeric:
        raise MixqrError("a centile chart needs a numeric covariate as x, other than by")
    tracks = _tracks(record, seen, request, type)
    held = {str(name): typical(values) for name, values in seen.table.items() if name not in (x, by)}
    arms = arms_of(canvas, seen.table, by)
    all_axes = canvas.panels(list(arms), 5.0, share=True)
    canvas.widen(2.0)
    members = [_inside(seen.table, arm) for arm in arms.values()]
    ends, drawn = [], [y for _, _, y in tracks]
    for axes, arm, inside in zip(all_axes, arms.values(), members, strict=True):
        along = Along.of(labels, seen.table[x][inside], points=150)
        question = Question(pd.DataFrame({x: along.values, **held, **arm}), "marginal", type=type)
        lines = _ranges.quantiles(record, question, ndtri(shares), shares)[0].to_numpy()
        scatter(axes, along.place(seen.table[x][inside]), seen.y[inside])
        _draw_centiles(axes, along.places, lines.T, shares)
        for at, (name, table, y) in enumerate(tracks):
            if (mine := np.flatnonzero(_inside(table, arm))).size:
                mine = mine[np.argsort(along.place(table[x])[mine], kind="stable")]
                axes.plot(along.place(table[x])[mine], y[mine], **_track_look(at), label=f" {literal(name)}")
        along.mark(canvas, axes, seen.table[x])
        ends.append((along.places[-1], lines[-1]))
        drawn.append(lines.ravel())
    without_outliers(all_axes, [seen.y[inside] for inside in members], np.concatenate(drawn))
    for axes, (low, high) in [(axes, axes.get_xlim()) for axes in all_axes]:
        axes.set_xlim(low, high + 0.1 * (high - low))
    for axes, (place, heights) in zip(all_axes, ends, strict=True):
        _name_lines(axes, place, heights, shares)
    canvas.legend({name: key(**_track_look(at)) for at, (name, _, _) in enumerate(tracks)})
    canvas.ylabel(canvas.text(Question(type=type).inverse(record).name))
    canvas.title(f"{'Calibrated centiles' if record.calibration else 'Centiles'}{held_text(held)}")


def _track_look(at: int) -> dict[str, Any]:
    return {
        "color": _TRACKS[at % len(_TRACKS)],
        "marker": _MARKS[at // len(_TRACKS) % len(_MARKS)],
        "markersize": 4,
    }


def _inside(table: pd.DataFrame, arm: Mapping[str, object]) -> BoolArray:
    inside = np.ones(len(table), bool)
    for name, level in arm.items():
        inside &= match_labels(table[name], pd.Index([level]), f"'{name}'") == 0
    return inside


def _shares(given: Any) -> list[float]:
    shares = list(_CENTILES if given is None else np.ravel(np.array(given, object)))
    if not 0 < len(shares) <= _MOST_CENTILES or not all(
        isinstance(s, Real) and 0 < float(s) < 1 for s in shares
    ):
        raise MixqrError(
            f"centiles takes up to {_MOST_CENTILES} numbers between 0 and 1, such as [0.03, 0.5, 0.97], not {given!r}"
        )
    return sorted(set(map(float, shares)))


def _tracks(
    record: Record, seen: _Observed, request: Request, type: str
) -> list[tuple[str, pd.DataFrame, FloatArray]]:
    """The name and the rows of each chosen group, and of each group of the history."""
    if request.groups is None and request.history is None:
        return []
    if not record.terms:
        raise MixqrError("a track is a group's, and this model has no random-effects term such as (1|id)")
    term = max(range(len(record.terms)), key=lambda at: len(record.terms[at].means))
    group, found = record.terms[term].group, []
    if request.groups is not None:
        wanted, names = pd.Series(list(np.ravel(np.array(request.groups, object)))), seen.tracks(term)
        codes, distinct = names.factorize()
        places = match_labels(wanted, pd.Index(distinct), "groups")
        if (places < 0).any():
            raise MixqrError(
                f"'{group}' has no group {listing(wanted[places < 0])}; it has {listing(distinct, 5)}"
            )
        found += [(label, seen, codes == place) for label, place in zip(wanted, places, strict=True)]
    if request.history is not None:
        new = _Observed(record, request.history, type, True)
        codes, distinct = new.tracks(term).factorize()
        found += [(label, new, codes == place) for place, label in enumerate(distinct)]
    if len(found) > (most := len(_TRACKS) * len(_MARKS)):
        raise MixqrError(f"{count(len(found), 'track')} are too many to tell apart; the limit is {most}")
    return [(f"{group} {label}", rows.table[mine], rows.y[mine]) for label, rows, mine in found]


def _draw_centiles(axes: Axes, grid: FloatArray, lines: FloatArray, shares: Sequence[float]) -> None:
    for at in range(len(shares) // 2):
        axes.fill_between(grid, lines[at], lines[-1 - at], color=INK, alpha=0.06, linewidth=0)
    for line, share in zip(lines, shares, strict=True):
        axes.plot(grid, line, color=INK, linewidth=1.9 if share == 0.5 else 0.9, gid=f"centile {share:g}")
    axes.minorticks_on()
    axes.grid(color="#d9d9d9", linewidth=0.6)
    axes.grid(which="minor", color="#f0f0f0", linewidth=0.4)
    axes.set_axisbelow(True)


def _name_lines(axes: Axes, place: float, heights: FloatArray, shares: Sequence[float]) -> None:
    """At the lines' ends. Where those are close the names move apart, and a stroke leads from each to its line."""
    low, high = axes.get_ylim()
    ends, steps = np.clip(np.nan_to_num(heights), low, high), 0.032 * (high - low) * np.arange(len(shares))
    spaced = isotonic_regression(ends - steps).x + steps  # the least moves that leave room
    stroke = {
        "arrowstyle": "-",
        "color": INK,
        "linewidth": 0.5,
        "shrinkA": 0,
        "shrinkB": 1,
        "relpos": (0, 0.5),
    }
    for end, height, share in zip(ends, spaced, shares, strict=True):
        at = place + 0.035 * np.ptp(axes.get_xlim()), height
        axes.annotate(
            _ordinal(share), (place, end), at, va="center", color=INK, fontsize="small", arrowprops=stroke
        )


def _ordinal(share: float) -> str:
    number = f"{100 * share:g}"
    if "." in number or number[-2:-1] == "1":
        return f"{number}th"
    return number + {"1": "st", "2": "nd", "3": "rd"}.get(number[-1], "th")


def calibration(canvas: Canvas, records: Sequence[Record], request: Request) -> None:
    """The share of rows that prediction intervals cover, by level; and at one level, along each covariate."""
    (record,), data, level = records, request.data, request.level
    check_level(level)
    kinds = {"marginal": ("marginal", INK)}
    if record.terms and has_group_columns(record.labels, data):
        kinds["group"] = ("given the group", ACCENT)
    all_axes, levels = list["Axes"](), np.append(np.arange(0.05, 0.96, 0.05), 0.99)
    for effects, (label, colour) in kinds.items():
        steps, rows, _ = _ranges.steps(record, Question(data, effects))
        is_in = ~np.isnan(steps[0])
        table, chances = _covariates(record, data, rows)[is_in], ndtr(steps[:, is_in])
        given = record.labels.weights if data is None else None
        weights = np.ones(len(table)) if given is None else given[is_in]
        if not all_axes:
            names = [
                name
                for name in table
                if name == request.x or (request.x is None and table[name].nunique() > 1)
            ]
            if request.x is not None and not names:
                raise MixqrError(
                    f"'{request.x}' is not a covariate of the model; they are {listing(table.columns)}"
                )
            names = names[:_MOST_COVARIATES]
            all_axes = canvas.panels(["By level", *[f"{100 * level:g}% intervals"] * len(names)], 3.2)
        shares = [100 * np.average(_covered(chances, each), weights=weights) for each in levels]
        all_axes[0].plot(100 * levels, shares, "o-", color=colour, markersize=3, label=label)
        for axes, name in zip(all_axes[1:], names, strict=True):
            is_number = name in record.labels.coding.numeric
            _along(axes, table[name], is_number, _covered(chances, level), weights, colour)
    all_axes[0].plot([0, 100], [0, 100], color=GREY, linewidth=0.8, zorder=0)
    all_axes[0].set(xlabel="level (%)", xlim=(0, 100), ylim=(0, 100))
    canvas.legend({label: key(color=colour, marker="o", markersize=3) for label, colour in kinds.values()})
    bottom = min([100 * level - 10, *(axes.get_ylim()[0] for axes in all_axes[1:])])
    for axes, name in zip(all_axes[1:], names, strict=True):
        axes.axhline(100 * level, color=GREY, linewidth=0.8, zorder=0)
        axes.set(xlabel=canvas.text(name), ylim=(max(bottom, -1), 101))
    canvas.ylabel("rows covered (%)")
    whose = "the fitted rows, each left out of its group" if len(kinds) > 1 else "the fitted rows"
    canvas.title(f"How often prediction intervals cover {whose if data is None else 'the given rows'}")


def _covered(chances: FloatArray, level: float) -> FloatArray:
    """The share of each row's step that lies in the central range; 0 or 1 if it has no height."""
    (low, high), first, last = chances, (1 - level) / 2, (1 + level) / 2
    overlap = np.maximum(np.minimum(high, last) - np.maximum(low, first), 0)
    return np.where(
        high - low > 1e-12, overlap / np.maximum(high - low, 1e-12), (first <= high) & (high <= last)
    )


def _along(
    axes: Axes, values: pd.Series, is_number: bool, covered: FloatArray, weights: FloatArray, colour: str
) -> None:
    """For a number, in bins of about equal size that keep ties together; for a factor, at its commonest levels."""
    if is_number:
        x = values.to_numpy(float)
        size = int(np.clip(x.size // _ROWS_IN_A_BIN, 3, 10))
        edges = np.quantile(x, np.arange(1, size) / size) if np.unique(x).size > size else np.unique(x)
        bins = np.unique(np.searchsorted(edges, x), return_inverse=True)[1]
        places = np.bincount(bins, weights * x) / np.bincount(bins, weights)
    else:
        bins = np.asarray(as_factor(values).cat.codes, np.intp)
        places = np.array(list(map(literal, as_factor(values).cat.categories)))
    shown = np.sort(np.argsort(-np.bincount(bins), kind="stable")[:12])
    shares = 100 * np.bincount(bins, weights * covered) / np.bincount(bins, weights)
    axes.plot(places[shown], shares[shown], "o-" if is_number else "o", color=colour, markersize=4)
    if not is_number and sum(map(len, places[shown])) > 30:
        axes.tick_params("x", labelrotation=90)
