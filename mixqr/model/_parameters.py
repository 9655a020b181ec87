"""A point in the parameter space."""

from dataclasses import dataclass, field

import numpy as np

from mixqr.model._group_spread import GroupSpread
from mixqr.model._working import WorkingFit
from mixqr.numerics._arrays import FloatArray

SMALLEST_SCALE = 1e-7
"""The floor under a family's scale, in standardised units. Below it, curvatures are lost to rounding."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients, the family's parameters, each random-effects term's (q, q) covariance, and the law's shape.

    An estimate that was reached in two stages also has the `working` model of the first. `spread` is there if
    each group has its own.
    """

    beta: FloatArray
    family: FloatArray
    Psi: tuple[FloatArray, ...] = ()
    law: FloatArray = field(default_factory=lambda: np.zeros(0))
    working: WorkingFit | None = field(default=None, repr=False)
    spread: GroupSpread | None = field(default=None, repr=False)
