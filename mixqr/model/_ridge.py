"""A quadratic penalty on a block of coefficients."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Ridge:
    """`lam sum_j strengths_j x_j^2 / 2` over the `entries` of a vector: a normal prior, or a smooth's roughness.

    Any quadratic form is diagonal in its eigenvectors, so whoever makes the block's columns turns them that way.
    Where `lam` was estimated, the block has `edf` effective degrees of freedom.
    """

    entries: IntArray
    lam: float
    strengths: FloatArray | float = 1.0
    edf: float = np.nan


def ridge_precisions(ridges: Sequence[Ridge], size: int) -> FloatArray:
    """The diagonal of all the blocks' summed curvature."""
    precisions = np.zeros(size)
    for ridge in ridges:
        precisions[ridge.entries] += ridge.lam * ridge.strengths
    return precisions
