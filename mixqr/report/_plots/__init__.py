"""Pictures of a fit. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import io
import os
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING, cast

from mixqr._wording import listing, suggestion
from mixqr.errors import MixqrError
from mixqr.io._writing import check_writable, write_whole
from mixqr.model._indicators import shown
from mixqr.model._record import Record
from mixqr.report._plots import _centiles, _curves, _diagnostics, _differences, _estimates
from mixqr.report._plots._canvas import Canvas
from mixqr.report._plots._layout import Request

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["OF_RANGES", "Request", "check_plot", "plot"]

_KINDS: dict[str, Callable[[Canvas, Sequence[Record], Request], None]] = {
    "coefficients": _estimates.coefficients,
    "effects": _estimates.effects,
    "qq": _estimates.effects_qq,
    "curves": _curves.curves,
    "differences": _differences.differences,
    "event": _differences.event,
    "smooths": _curves.smooths,
    "centiles": _centiles.chart,
    "calibration": _centiles.calibration,
    "residuals": _diagnostics.residuals,
    "weights": _diagnostics.weights,
    "path": _diagnostics.path,
    "trace": _diagnostics.trace,
    "autocorrelation": _diagnostics.autocorrelation,
    "history": _diagnostics.history,
}
OF_RANGES = ("centiles", "calibration")
_OWNERS = {
    "x": ("curves", "differences", "event", *OF_RANGES),
    **dict.fromkeys(("by", "type"), ("curves", "differences", "centiles")),
    "effects": ("curves", "differences"),
    **dict.fromkeys(("centiles", "groups", "history"), ("centiles",)),
    "data": ("differences", *OF_RANGES),
    **dict.fromkeys(("beside", "exponentiate"), ("coefficients", "differences", "event")),
    "adjust": ("differences", "event"),
}
_SUITED = {"draws": "trace", "path": "path", "history": "history", "robust_weights": "weights"}
_FORMATS = ("png", "pdf", "svg", "eps", "jpg", "jpeg", "tif", "tiff")


def check_plot(kind: str | None, path: str | os.PathLike[str] | None) -> None:
    if kind is not None and str(kind) not in _KINDS:
        raise MixqrError(f"{kind!r} is not a kind of plot; {suggestion(kind, _KINDS)}")
    if path is not None:
        check_writable(path)
        if _format(path) not in _FORMATS:
            raise MixqrError(
                f"the name of a plot's file ends in one of {listing(_FORMATS)}, unlike '{os.fspath(path)}'"
            )
    if find_spec("matplotlib") is None:
        raise MixqrError("plots need matplotlib: pip install matplotlib")


def _format(path: str | os.PathLike[str]) -> str:
    return Path(path).suffix[1:].lower()


def plot(
    records: Sequence[Record], kind: str | None, path: str | os.PathLike[str] | None, request: Request
) -> Figure:
    check_plot(kind, path)
    kind = kind or ("curves" if request.x or request.by or request.effects else _suited(records, request))
    for option, owners in _OWNERS.items():
        if (value := getattr(request, option)) is not None and value is not False and kind not in owners:
            raise MixqrError(
                f"{option} belongs to the plot {' or '.join(map(repr, owners))}, not to '{kind}'"
            )
    if request.type not in (None, "response", "original"):
        raise MixqrError(f"a plot takes type='response' or 'original', not {request.type!r}")
    if kind in ("coefficients", "effects", "qq"):
        records = list(map(shown, records))
    from matplotlib.figure import Figure

    if request.ax is not None:
        canvas = Canvas(request.ax, request.labels)
        _KINDS[kind](canvas, records, request)
        figure = cast(Figure, canvas.figure.figure)  # of a subfigure, the whole
    elif path is not None:  # pyplot would keep the figure, and may look for a screen
        _draw_alone(figure := Figure(layout="constrained"), kind, records, request)
    else:
        from matplotlib import pyplot

        figure = pyplot.figure(layout="constrained")
        try:
            _draw_alone(figure, kind, records, request)
        except BaseException:
            pyplot.close(figure)
            raise
    if path is not None:
        figure.savefig(picture := io.BytesIO(), format=_format(path), dpi=150)
        write_whole(path, picture.getvalue())
    return figure


def _draw_alone(figure: Figure, kind: str, records: Sequence[Record], request: Request) -> None:
    _KINDS[kind](canvas := Canvas(figure, request.labels), records, request)
    figure.set_size_inches(canvas.size)


def _suited(records: Sequence[Record], request: Request) -> str:
    if request.beside is not None:
        return "coefficients"
    details = records[0].details if len(records) == 1 else {}
    shown = (kind for name, kind in _SUITED.items() if len(getattr(details.get(name), "index", ())) > 1)
    return next(shown, "smooths" if records[0].smooths else "coefficients")
