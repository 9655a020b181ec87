"""What all plots share."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.model._record import Record

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

INK, ACCENT, GREY = "#1f5f99", "#c8452d", "#8a8a8a"


@dataclass(frozen=True)
class Request:
    """The options of `plot`."""

    x: str | None
    by: str | None
    terms: Sequence[str] | None
    level: float
    effects: str | None = None
    type: str | None = None
    centiles: Sequence[float] | None = None
    groups: Any = None
    history: Any = None
    data: Any = None

    def chosen(self, figure: Figure, names: Sequence[str], most: int) -> list[str]:
        """The names asked for; or else the first `most`, and the figure says if there are more."""
        if self.terms is None:
            if len(names) > most:
                figure.suptitle(
                    f"The first {most} of {len(names):,}; choose others with terms=", fontsize="medium"
                )
            wanted = list(names[:most])
        else:
            wanted = [self.terms] if isinstance(self.terms, str) else list(self.terms)
        if unknown := [name for name in wanted if name not in names]:
            raise MixqrError(f"this plot has no '{unknown[0]}'; {suggestion(unknown[0], names)}")
        if not wanted:
            raise MixqrError("there is no coefficient to plot")
        return wanted


def literal(name: object) -> str:
    """Text that matplotlib will not read as mathematics, on lines that fit a panel."""
    return textwrap.fill(str(name), 36).replace("$", r"\$")


def panels(figure: Figure, titles: Sequence[str], height: float = 2.7, share: bool = False) -> list[Axes]:
    columns = len(titles) if len(titles) < 4 else 2 if len(titles) == 4 else 3 if len(titles) < 10 else 4
    rows = math.ceil(len(titles) / columns)
    figure.set_size_inches(max(3.6 * columns, 6.0), max(height * rows + 0.5, 4.0))
    made: list[Axes] = []
    for at, title in enumerate(titles, 1):
        other = made[0] if share and made else None
        axes = figure.add_subplot(rows, columns, at, sharex=other, sharey=other)
        axes.set_title(literal(title), fontsize="medium")
        axes.spines[["top", "right"]].set_visible(False)
        made.append(axes)
    return made


def colours(number: int) -> list[Any]:
    """Ordered colours, as for quantiles."""
    from matplotlib import colormaps

    return [INK] if number == 1 else list(colormaps["viridis"](np.linspace(0, 0.85, number)))


def scatter(axes: Axes, x: Any, y: Any, colour: str = GREY) -> None:
    """Points that fade as they crowd, and that stay a small picture inside a PDF."""
    alpha = float(np.clip(15 / math.sqrt(max(len(x), 1)), 0.04, 0.7))
    axes.plot(x, y, ".", color=colour, alpha=alpha, markeredgewidth=0, markersize=7, rasterized=len(x) > 5000)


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
