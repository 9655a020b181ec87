"""The normal law."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.model import PiecewiseForm
from mixqr.numerics import FloatArray


@dataclass(frozen=True)
class NormalLaw:
    """Normal random effects."""

    parameters: ClassVar = ()
    name: ClassVar = "normal"
    piecewise: ClassVar = PiecewiseForm(-np.log(2 * np.pi) / 2, precision=1.0)

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        return u.shape[-1] * self.piecewise.constant - np.einsum("...i,...i->...", u, u) / 2

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return rng.standard_normal(shape)
