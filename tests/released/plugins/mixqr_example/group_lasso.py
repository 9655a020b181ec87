"""A penalty that needs to know which columns belong together."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.model import Design
from mixqr.numerics import FloatArray, IntArray


@dataclass(frozen=True)
class GroupLasso:
    """Keeps or drops all the columns of a term, such as a factor, together."""

    # mixqr itself reads these three, and checks them.
    lam: float | str | Sequence[float] = "bic"
    standardize: bool = True
    exclude: Sequence[str] = ()
    name: ClassVar = "group_lasso"

    def bind(self, design: Design) -> "_Groups":
        return _Groups(np.unique(design.column_terms, return_inverse=True)[1])


@dataclass(frozen=True, eq=False)
class _Groups:
    """`lam sum_g sqrt(columns in g) |beta_g|`, where column j is in the group `codes[j]`."""

    codes: IntArray

    def value(self, beta: FloatArray, lam: float) -> float:
        return float(lam * np.sqrt(np.bincount(self.codes) * np.bincount(self.codes, beta**2)).sum())

    def proximal(self, beta: FloatArray, lam: float, step: float) -> FloatArray:
        lengths = np.sqrt(np.bincount(self.codes, beta**2))
        kept = np.maximum(lengths - step * lam * np.sqrt(np.bincount(self.codes)), 0)
        return beta * (kept / np.where(lengths > 0, lengths, 1))[self.codes]
