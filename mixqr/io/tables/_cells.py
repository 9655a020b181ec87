"""Columns as a file holds them, before their values are given a type."""

import unicodedata
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Cells:
    """Row j holds `values[codes[j]]`: text, or a float that a workbook stores as one."""

    codes: IntArray
    values: list[str | float]

    @classmethod
    def of(cls, cells: NDArray[np.object_]) -> "Cells":
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return cls(
            codes,
            [tidy(cell) if isinstance(cell, str) else cell if cell == cell else "" for cell in distinct],
        )

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: BoolArray) -> "Cells":
        codes, kept = pd.factorize(self.codes[rows])
        return Cells(codes, [self.values[at] for at in kept])


Column = Cells | FloatArray | IntArray
"""An array where the parser has already read plain numbers."""


def tidy(text: str) -> str:
    """Without the spaces and invisible marks around it, and with accents in their composed form."""
    if text.isascii():
        return text.strip()
    return unicodedata.normalize("NFC", text.strip().strip("\ufeff\u200b\u200e\u200f").strip())


def is_empty(column: Column) -> BoolArray:
    if isinstance(column, Cells):
        return np.array([value == "" for value in column.values], dtype=bool)[column.codes]
    return np.isnan(column)


def cell_text(column: Column, row: int) -> str:
    if isinstance(column, Cells):
        return str(column.values[column.codes[row]])
    return "" if np.isnan(column[row]) else str(column[row])
