"""The Laplace law."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr.model import PiecewiseForm
from mixqr.numerics import FloatArray, VarianceMixture


@dataclass(frozen=True)
class LaplaceLaw:
    """Laplace random effects: most groups near zero, a few far out.

    `u = sqrt(w) N(0, I)` with one `w ~ Exp(1)` for the group, so each effect has variance 1.
    """

    parameters: ClassVar = ()
    name: ClassVar = "laplace"
    piecewise: ClassVar = PiecewiseForm(-np.log(2) / 2, right=np.sqrt(2), left=np.sqrt(2))
    variance_mixture: ClassVar = VarianceMixture(rate=1.0)

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        q, reach = u.shape[-1], np.sqrt(2 * np.sum(u * u, axis=-1))
        if q == 1:
            return self.piecewise.constant - reach
        from scipy.special import kve

        order, reach = 1 - q / 2, np.maximum(reach, 1e-30)  # the density is infinite at zero
        return np.log(2 * kve(order, reach)) - reach + order * np.log(reach / 2) - q / 2 * np.log(2 * np.pi)

    def mixture(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The trapezoid rule in log w."""
        log_w, step = np.linspace(-14, 4.4, 47, retstep=True)
        return log_w - np.exp(log_w) + np.log(step), np.exp(log_w)

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.sqrt(rng.standard_exponential((shape[0], 1))) * rng.standard_normal(shape)
