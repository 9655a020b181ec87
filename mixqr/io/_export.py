"""Tables and reports for other programs to read. In each format, a name stays the text that it is."""

import json
import math
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import accumulate, chain, islice, zip_longest
from numbers import Number
from typing import Any

import pandas as pd

from mixqr.io._writing import write_whole

_LATEX_HEAD = 4  # lines before the first row: the environment, and the header between two rules
_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*`"}  # after a line break, a bare bracket or star is an option
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "\n": " ", "\r": " "}
)
_NEGATIVE = re.compile(r"-(?:[0-9]+[.,]?[0-9]*|[.,][0-9]+)(?:[eE][-+]?[0-9]+)?")
# A spreadsheet that splits at semicolons or tabs pays no heed to our quotes, so a cell may begin after any of these.
_FORMULA_START = re.compile(r"""(?:\A|(?<=[;\t\r\n]))(?=[ "]*[-=+@\uff0d\uff1d\uff0b\uff20])|\A(?=[\t\r])""")
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;", "\n": " ", "\r": " "}


@dataclass(frozen=True)
class TextTable:
    """Cells of text. The first column names the rows; a cell may hold several lines.

    A table for a journal has `blocks`, the numbers of rows between its rules, and its numbers are centred.
    """

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    blocks: Sequence[int] = ()

    @property
    def side(self) -> str:
        return "center" if self.blocks else "right"

    def printed(self) -> list[list[Sequence[str]]]:
        """The rows of each block. In a table for a journal, each line of a cell has a row of its own."""
        if not self.blocks:
            return [list(self.rows)]
        lines = (zip_longest(*(cell.split("\n") for cell in row), fillvalue="") for row in self.rows)
        return [list(chain(*islice(lines, size))) for size in self.blocks]


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_whole(path, text.encode())
    return text


def as_csv(table: pd.DataFrame) -> str:
    """An apostrophe stands before any text that a spreadsheet could run as a formula."""

    def guarded(cell: Any) -> object:
        if isinstance(cell, Number) or pd.isna(cell) is True or _NEGATIVE.fullmatch(str(cell)):
            return cell
        return _FORMULA_START.sub("'", str(cell))

    safe = table.copy()
    for at, kind in enumerate(table.dtypes):
        if kind.kind in "OU":
            safe.isetitem(at, table.iloc[:, at].astype(object).map(guarded).array)
    # The writer quotes a carriage return only if lines end with one. Every other part lies outside the quotes.
    parts = safe.rename(columns=guarded).to_csv(index=False, lineterminator="\r\n").split('"')
    parts[::2] = [part.replace("\r\n", "\n") for part in parts[::2]]
    return '"'.join(parts)


def as_markdown(
    title: str, heading: Sequence[str], tables: Sequence[TextTable], footing: Sequence[str]
) -> str:
    def text(words: str) -> str:
        return re.sub(r"[\\`*_\[\]|~$<>&\n\r]", lambda mark: _ENTITIES.get(mark[0], "\\" + mark[0]), words)

    def paragraph(words: str) -> str:
        """A fit's name may open one, and must not make it a heading or a list."""
        return re.sub(r"^ *(\d*)(#+|[-+.)])(?= )", r"\1\\\2", text(words))

    def table(grid: TextTable) -> str:
        rows = [grid.header, *chain(*grid.printed())]
        return _laid_out([[text(cell) for cell in row] for row in rows], "pipe", grid.side)

    parts = [
        title and f"**{text(title)}**",
        *map(paragraph, heading),
        *map(table, tables),
        *map(paragraph, footing),
    ]
    return "\n\n".join(filter(None, parts)) + "\n"


def as_latex(title: str, heading: Sequence[str], tables: Sequence[TextTable], footing: Sequence[str]) -> str:
    def text(words: str) -> str:
        return re.sub("-(?=-)", "-{}", words.translate(_LATEX))  # or two hyphens become a dash

    def number(cell: str) -> str:
        if not (found := re.fullmatch(r"([-+\d.e\[\], \n]*)(\**)", cell)):
            return text(cell)
        # Stars take no room, so that the numbers stay above one another.
        return text(found[1]).replace("-", "$-$") + (found[2] and rf"\rlap{{$^{{{found[2]}}}$}}")

    def table(grid: TextTable) -> str:
        blocks = grid.printed()
        rows = [[text(name), *map(number, rest)] for name, *rest in chain(*blocks)]
        lines = _laid_out([list(map(text, grid.header)), *rows], "latex_raw", grid.side).split("\n")
        for end in reversed(list(accumulate(map(len, blocks[:-1])))):
            lines.insert(_LATEX_HEAD + end, r"\hline")
        return "\n".join(line.removeprefix(" ") for line in lines)

    parts = [
        title and rf"\textbf{{{text(title)}}}",
        *map(text, heading),
        *map(table, tables),
        *map(text, footing),
    ]
    return "\n\n".join(rf"\medskip\noindent {part}" for part in parts if part) + "\n"


def _laid_out(cells: Sequence[Sequence[str]], style: str, side: str) -> str:
    """Names to the left and numbers to `side`. Without a row, tabulate would not know the columns."""
    from tabulate import tabulate

    header, *rows = cells
    sides = ["left", *[side] * (len(header) - 1)]
    return tabulate(rows or [[""] * len(header)], header, style, disable_numparse=True, colalign=sides)


def as_json(table: pd.DataFrame) -> str:
    """A list with one object a row, at full precision, with null for what is not finite."""
    rows = [
        {
            key: None if pd.isna(value) or (isinstance(value, float) and math.isinf(value)) else value
            for key, value in row.items()
        }
        for row in table.to_dict("records")
    ]
    return json.dumps(rows, indent=2, default=str) + "\n"
