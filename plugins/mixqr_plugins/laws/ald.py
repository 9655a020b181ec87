"""The asymmetric Laplace law."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr import IncompatibleError
from mixqr.model import PiecewiseForm, check_tau
from mixqr.numerics import FloatArray, check_loss


@dataclass(frozen=True)
class ALDLaw:
    """Skewed random effects whose tau-quantile is zero; tau is the model's unless given.

    `u ~ ALD(0, phi, tau)`, with the `phi` that makes its variance 1. Its mean is not zero. Correlated effects
    each have that law, and are normal given one exponential variable for the group, as `drift` declares.
    """

    tau: float | None = None
    parameters: ClassVar = ()
    name: ClassVar = "ald"
    correlated: ClassVar = False

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_tau(self.tau)

    def at_tau(self, tau: float) -> "ALDLaw":
        return ALDLaw(tau)

    @property
    def drift(self) -> float | None:
        return None if (tau := self.tau) is None else (1 - 2 * tau) / (1 - 2 * tau * (1 - tau)) ** 0.5

    @property
    def piecewise(self) -> PiecewiseForm:
        if (tau := self.tau) is None:
            raise IncompatibleError("the law 'ald' has no tau yet; give it one, as in ald(tau=0.25)")
        phi = tau * (1 - tau) / np.sqrt(1 - 2 * tau * (1 - tau))
        return PiecewiseForm(np.log(tau * (1 - tau) / phi), right=tau / phi, left=(1 - tau) / phi)

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        form = self.piecewise
        return np.sum(form.constant - form.kink * check_loss(u, form.tau), axis=-1)

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        up, down = rng.standard_exponential((2, *shape))
        return up / self.piecewise.right - down / self.piecewise.left
