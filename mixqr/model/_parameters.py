"""A point in the parameter space."""

from dataclasses import dataclass, field

import numpy as np

from mixqr.numerics._arrays import FloatArray

SMALLEST_SCALE = 1e-7
"""The floor under a family's scale, in standardised units. Below it, curvatures are lost to rounding."""


@dataclass(frozen=True, eq=False)
class Parameters:
    """The coefficients, the family's parameters, each bar term's (q, q) covariance, and the law's shape."""

    beta: FloatArray
    family: FloatArray
    Psi: tuple[FloatArray, ...] = ()
    law: FloatArray = field(default_factory=lambda: np.zeros(0))
