"""Where a plot is drawn: a figure of its own, or the caller's figure or axes."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from mixqr._wording import count
from mixqr.errors import MixqrError

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import FigureBase


def literal(name: object, width: int = 36) -> str:
    """Text that matplotlib will not read as mathematics, on lines that fit a panel."""
    return textwrap.fill(str(name), width).replace("$", r"\$")


class Canvas:
    """Lays out panels, and puts around them the words that they share.

    The panels fill a figure or a subfigure; or they are the given axes, one for each; or they share the place of
    one axes. `size` is in inches what they would like, and is used only for a figure that mixqr made.
    """

    def __init__(self, target: Any, labels: Mapping[Any, str] | None) -> None:
        from matplotlib.axes import Axes
        from matplotlib.figure import FigureBase

        self._given: list[Axes] = [] if isinstance(target, FigureBase) else list(np.ravel([target]))
        if not isinstance(target, FigureBase) and {isinstance(each, Axes) for each in self._given} != {True}:
            raise MixqrError(
                f"ax takes matplotlib's axes, a list of them or a figure, not {type(target).__name__}"
            )
        if not isinstance(labels, Mapping | None):
            raise MixqrError(f"labels must map names to text, as in {{'age': 'Age (years)'}}, not {labels!r}")
        self.figure: FigureBase = self._given[0].figure if self._given else target
        self.size = (6.0, 4.0)
        self._labels = {str(name): text for name, text in (labels or {}).items()}
        self._panels: list[Axes] = []
        self._columns = 1
        self._titles: list[str] = []

    def named(self, name: object) -> str:
        """The caller's label for a coefficient, a column or a level; or else its name."""
        return str(self._labels.get(str(name), name))

    def text(self, name: object) -> str:
        return literal(self.named(name))

    def level(self, column: str, level: object) -> str:
        """`arm = drug`, unless the level has a label."""
        return self._labels.get(str(level), f"{self.named(column)} = {level}")

    def panels(self, titles: Sequence[str], height: float = 2.7, share: bool = False) -> list[Axes]:
        size = len(titles)
        self._columns = size if size < 5 else 3 if size < 10 else 4
        if size == 4 and not share:
            self._columns = 2
        rows = math.ceil(size / self._columns)
        self.size = max((3.0 if share else 3.6) * self._columns, 6.0), max(height * rows + 0.5, 4.0)
        self._panels = self._axes(size, rows)
        for axes, title in zip(self._panels, titles, strict=True):
            if share and axes is not self._panels[0] and len(self._given) < 2:
                axes.sharex(self._panels[0])
                axes.sharey(self._panels[0])
            axes.set_title(self.text(title), fontsize="medium")
            axes.spines[["top", "right"]].set_visible(False)
        return self._panels

    def _axes(self, size: int, rows: int) -> list[Axes]:
        if len(self._given) == size:
            return self._given
        if not self._given:
            grid: Any = self.figure.add_gridspec(rows, self._columns)
        elif len(self._given) == 1 and (place := self._given[0].get_subplotspec()) is not None:
            grid = place.subgridspec(rows, self._columns)
            self._given[0].set_axis_off()
        else:
            raise MixqrError(
                f"this plot has {count(size, 'panel')}, and ax has {len(self._given)}; give as many, or a figure"
            )
        return [self.figure.add_subplot(grid[at]) for at in range(size)]

    def widen(self, inches: float) -> None:
        self.size = self.size[0] + inches, self.size[1]

    def title(self, text: str) -> None:
        """A line above the panels. Among the caller's axes it is left out, unless one panel has room for it."""
        self._titles.append(text)
        if not self._given:
            self.figure.suptitle("\n".join(self._titles), fontsize="medium")
        elif len(self._panels) == 1 and not self._panels[0].get_title():
            self._panels[0].set_title(text, fontsize="medium", wrap=True)

    def xlabel(self, text: str) -> None:
        if self._given:
            for axes in self._panels[-self._columns :]:
                axes.set_xlabel(textwrap.fill(text, 36))
        else:
            self.figure.supxlabel(text, fontsize="medium")

    def ylabel(self, text: str) -> None:
        if self._given:
            for axes in self._panels[:: self._columns]:
                axes.set_ylabel(textwrap.fill(text, 36))
        else:
            self.figure.supylabel(text, fontsize="medium")

    def legend(self, keys: Mapping[str, Artist], title: str | None = None) -> None:
        """Outside the panels, where no key can pass for an observation."""
        if not keys:
            return
        texts = [" " + literal(text, 24) for text in keys]  # a leading underscore would hide a name
        style: dict[str, Any] = {
            "title": title,
            "frameon": False,
            "fontsize": "small",
            "ncols": 1 + len(keys) // 16,
        }
        axes = self._panels[-1 if len(self._given) > 1 else self._columns - 1]
        axes.legend(keys.values(), texts, loc="upper left", bbox_to_anchor=(1.02, 1), **style)
        self.widen(1.3)
