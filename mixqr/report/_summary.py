"""A report made of text and grids, and how it is shown in a terminal, as plain text and as HTML."""

import io
import os
import re
import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from html import escape
from itertools import accumulate

import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console, ConsoleOptions, JustifyMethod, RenderResult
from rich.table import Table
from rich.text import Text

from mixqr.io import _export
from mixqr.io._export import TextTable

_GAP = 2
_CONTROLS = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")
_RULE = box.Box("    \n    \n ── \n    \n ── \n    \n    \n    \n")
_PLAIN_RULE = box.Box("    \n    \n -- \n    \n -- \n    \n    \n    \n", ascii=True)
_JOURNAL_STYLES = (
    ' style="border-collapse:collapse;border-top:2px solid;border-bottom:2px solid"',
    ";padding:0.1em 0.8em",
    ";border-top:1px solid",
)


@dataclass(frozen=True, repr=False, eq=False)
class Summary:
    """A fit's report: a rich renderable that also prints as plain text and shows as HTML in a notebook."""

    _title: str
    _heading: Sequence[str]
    _grids: Sequence[TextTable]
    _footing: Sequence[str]
    _notes: Sequence[str]
    _table: pd.DataFrame

    def tidy(self) -> pd.DataFrame:
        """The coefficients at full precision, one to a row."""
        return self._table.copy()

    def to_csv(self, path: str | os.PathLike[str] | None = None) -> str:
        """`tidy()` as text. Like the other exports, it is also written to `path`, in UTF-8, if one is given."""
        return _export.written(_export.as_csv(self._table), path)

    def to_json(self, path: str | os.PathLike[str] | None = None) -> str:
        """`tidy()` as a list of objects."""
        return _export.written(_export.as_json(self._table), path)

    def to_markdown(self, path: str | os.PathLike[str] | None = None) -> str:
        """The whole report, with pipe tables."""
        return _export.written(_export.as_markdown(*self._parts()), path)

    def to_latex(self, path: str | os.PathLike[str] | None = None) -> str:
        """The whole report, as a fragment that needs no package."""
        return _export.written(_export.as_latex(*self._parts()), path)

    def to_html(self, path: str | os.PathLike[str] | None = None) -> str:
        """The whole report, as a fragment in ASCII, so that it reads the same in a page of any encoding."""
        return _export.written(self._repr_html_().encode("ascii", "xmlcharrefreplace").decode() + "\n", path)

    def _parts(self) -> tuple[str, Sequence[str], Sequence[TextTable], list[str]]:
        notes = [f"Note: {note}" for note in self._notes]
        return self._title, self._heading, self._grids, [*self._footing, *notes]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        if self._title:
            yield from (plain(self._title, "bold"), *map(plain, self._heading), Text())
        for grid in self._grids:
            for table in _tables(grid, options):
                yield from (table, Text())
        yield from map(plain, self._footing)
        if self._notes:
            notes = Table.grid(padding=(0, 1))
            notes.add_column()
            notes.add_column(overflow="fold")
            for note in self._notes:
                notes.add_row("-", plain(note))
            yield from (Text(), plain("Notes", "bold yellow"), notes)

    def __repr__(self) -> str:
        console = Console(file=(text := io.StringIO()), color_system=None, force_jupyter=False)
        if (
            sys.stdout is None or not sys.stdout.isatty()
        ):  # a file has no edge, so a journal's table stays whole
            console.width = max(
                [console.width, *(natural_width(grid) for grid in self._grids if grid.blocks)]
            )
        console.print(self)
        return "\n".join(line.rstrip() for line in text.getvalue().splitlines())

    def _repr_html_(self) -> str:
        def lines(texts: Sequence[str]) -> str:
            return "<br>".join(map(escape, texts))

        def row(cells: Sequence[str], tag: str, side: str, style: str = "") -> str:
            sides = ["left", *[side] * (len(cells) - 1)]
            return "<tr>{}</tr>".format(
                "".join(
                    f'<{tag} style="text-align:{side}{style}">{lines(cell.splitlines())}</{tag}>'
                    for cell, side in zip(cells, sides, strict=True)
                )
            )

        parts = (
            [f"<p><strong>{escape(self._title)}</strong><br>{lines(self._heading)}</p>"]
            if self._title
            else []
        )
        for grid in self._grids:
            frame, padding, rule = _JOURNAL_STYLES if grid.blocks else ("", "", "")
            body = "".join(
                row(cells, "td", grid.side, padding + ("" if at else rule))
                for block in grid.printed()
                for at, cells in enumerate(block)
            )
            head = row(grid.header, "th", grid.side, padding)
            parts.append(f"<table{frame}><thead>{head}</thead><tbody>{body}</tbody></table>")
        parts.append(f"<p>{lines(self._footing)}</p>")
        if self._notes:
            parts.append(f"<ul>{''.join(f'<li>{escape(note)}</li>' for note in self._notes)}</ul>")
        # The class keeps a notebook from reading two dollar signs in names as mathematics.
        return f'<div class="mixqr tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def plain(text: str, style: str = "") -> Text:
    """Text that rich will not read as markup or emoji, nor a terminal as a command."""
    return Text(_CONTROLS.sub("?", text), style=style, overflow="fold")


def _widths(grid: TextTable) -> list[int]:
    columns = zip(grid.header, *grid.rows, strict=True)
    return [max(cell_len(line) for cell in column for line in cell.split("\n")) for column in columns]


def natural_width(grid: TextTable) -> int:
    return sum(width + _GAP for width in _widths(_on_points(grid) if grid.blocks else grid)) - _GAP


def _tables(grid: TextTable, options: ConsoleOptions) -> Iterator[Table]:
    """The grid as one table, or as several with the names repeated, so that no number is ever cut."""
    grid = _on_points(grid) if grid.blocks else grid
    widths, ends = _widths(grid), set(accumulate(grid.blocks))
    room = options.max_width
    names = min(widths[0], max(room - sum(widths[1:]) - _GAP * len(widths[1:]), room // 2))
    names = max(min(names, room - max(widths[1:]) - _GAP), 1)
    blocks: list[list[int]] = [[]]
    for at in range(1, len(widths)):
        if blocks[-1] and names + sum(widths[column] + _GAP for column in [*blocks[-1], at]) > room:
            blocks.append([])
        blocks[-1].append(at)
    for block in blocks:
        rule = _PLAIN_RULE if options.ascii_only else _RULE
        table = Table(
            box=rule, show_edge=False, pad_edge=False, padding=(0, 0, 0, _GAP - 1), border_style="dim"
        )
        table.add_column(plain(grid.header[0]), width=names, overflow="fold")
        for at in block:
            justify: JustifyMethod = "left" if grid.blocks else "right"
            table.add_column(plain(grid.header[at]), justify=justify, overflow="fold")
        for number, row in enumerate(grid.rows, 1):
            table.add_row(*(plain(row[at]) for at in [0, *block]), end_section=number in ends)
        yield table


def _on_points(grid: TextTable) -> TextTable:
    """Cells indented so that a column's decimal points, and the middles of its other text, lie on one line."""

    def before(line: str) -> int:
        number = re.fullmatch(r"(\(?-?[\d,]+)[-+.e\d]*[*)]*", line)
        return len(number[1]) if number else cell_len(line) // 2

    rows = [list(row) for row in (grid.header, *grid.rows)]
    for at in range(1, len(grid.header)):
        point = max(before(line) for row in rows for line in row[at].split("\n"))
        for row in rows:
            row[at] = "\n".join(" " * (point - before(line)) + line for line in row[at].split("\n"))
    return replace(grid, header=rows[0], rows=rows[1:])
