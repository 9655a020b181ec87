"""The adaptive Laplace law."""

from dataclasses import dataclass
from math import factorial
from typing import ClassVar

import numpy as np
from scipy.special import erfcx

from mixqr.numerics import FloatArray, VarianceMixture

_FAR = 25.0  # beyond, the closed form loses digits and the series has none to lose
_SERIES = [(-1) ** n * factorial(2 * n + 2) / factorial(n) for n in range(10)]


@dataclass(frozen=True)
class AdaptiveLaplaceLaw:
    """Laplace random effects with a rate for each group: most are shrunk hard, and large ones hardly at all.

    `u` is Laplace with rate `nu`, and `nu^2 ~ Exp(1)`. Its density `int nu^2 exp(-nu^2 - nu |u|) d nu` falls
    like `2 / |u|^3`, so the variance is infinite and `L` is a scale: half of the effects lie within 0.87 L.
    """

    parameters: ClassVar = ()
    name: ClassVar = "adaptive_laplace"
    correlated: ClassVar = False
    has_variance: ClassVar = False
    variance_mixture: ClassVar = VarianceMixture(rate=0.5, shape=1.0)

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        size = np.abs(u)
        near = np.minimum(size, _FAR)
        values = np.log(np.sqrt(np.pi) / 8 * (2 + near**2) * erfcx(near / 2) - near / 4)
        if (is_far := size > _FAR).any():
            far = size[is_far]
            values[is_far] = np.log(np.polynomial.polynomial.polyval(far**-2.0, _SERIES)) - 3 * np.log(far)
        return np.sum(values, axis=-1)

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return rng.laplace(size=shape) / np.sqrt(rng.standard_exponential(shape))
