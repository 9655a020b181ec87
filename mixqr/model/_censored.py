"""Names that have moved."""

import numpy as np

from mixqr.model._bounds import Bounds
from mixqr.model._components import Family
from mixqr.model._observations import Intervals
from mixqr.numerics._arrays import FloatArray


class Censored:
    def __init__(self, family: Family) -> None:
        self._family = family

    def columns(self, bounds: Bounds) -> FloatArray:
        rows = Intervals.of(self._family, bounds.stand_ins, bounds)
        return np.column_stack([rows.y, rows.lower, rows.upper])
