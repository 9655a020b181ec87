"""Tables and reports for other programs to read. In each format, a name stays the text that it is."""

import json
import math
import os
import re
from collections.abc import Sequence

import pandas as pd

from mixqr.io._writing import write_whole

Cells = Sequence[Sequence[str]]
"""A header and the rows below it."""

_LATEX = str.maketrans(
    {mark: "\\" + mark for mark in "&%$#_{}"}
    | {mark: f"{{{mark}}}" for mark in "[]*`"}  # after a line break, a bare bracket or star is an option
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "\n": " "}
)
_RUNS = re.compile(r"(?!-[0-9.,]+(?:[eE][-+]?[0-9]+)?\Z)[-=+@\t\r]")  # a negative number is no formula
_ENTITIES = {"<": "&lt;", ">": "&gt;", "&": "&amp;", "\n": " ", "\r": " "}


def written(text: str, path: str | os.PathLike[str] | None) -> str:
    if path is not None:
        write_whole(path, text.encode())
    return text


def as_csv(table: pd.DataFrame) -> str:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def guarded(cell: object) -> object:
        return f"'{cell}" if isinstance(cell, str) and _RUNS.match(cell) else cell

    safe = table.copy()
    for name, values in table.items():
        if values.dtype.kind in "OU":
            safe[name] = values.map(guarded)
    return safe.rename(columns=guarded).to_csv(index=False, lineterminator="\n")


def as_markdown(title: str, heading: Sequence[str], tables: Sequence[Cells], footing: Sequence[str]) -> str:
    def text(words: str) -> str:
        return re.sub(r"[\\`*_\[\]|~$<>&\n\r]", lambda mark: _ENTITIES.get(mark[0], "\\" + mark[0]), words)

    def table(cells: Cells) -> str:
        return _laid_out([[text(cell) for cell in row] for row in cells], "pipe")

    return (
        "\n\n".join([f"**{text(title)}**", *map(text, heading), *map(table, tables), *map(text, footing)])
        + "\n"
    )


def as_latex(title: str, heading: Sequence[str], tables: Sequence[Cells], footing: Sequence[str]) -> str:
    def text(words: str) -> str:
        return words.translate(_LATEX)

    def number(cell: str) -> str:
        return text(cell).replace("-", "$-$") if re.fullmatch(r"[-+\d.e\[\], \n]*", cell) else text(cell)

    def table(cells: Cells) -> str:
        rows = [[text(name), *map(number, rest)] for name, *rest in cells[1:]]
        return _laid_out([list(map(text, cells[0])), *rows], "latex_raw").replace("\n ", "\n")

    parts = [rf"\textbf{{{text(title)}}}", *map(text, heading), *map(table, tables), *map(text, footing)]
    return "\n\n".join(rf"\medskip\noindent {part}" for part in parts) + "\n"


def _laid_out(cells: Cells, style: str) -> str:
    """Names to the left and numbers to the right. Without a row, tabulate would not know the columns."""
    from tabulate import tabulate

    header, *rows = cells
    sides = ["left", *["right"] * (len(header) - 1)]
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
