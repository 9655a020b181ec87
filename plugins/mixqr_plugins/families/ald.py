"""The asymmetric Laplace family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr import DataError, MixqrWarning
from mixqr.model import Note, Parameter, PiecewiseForm, check_tau
from mixqr.numerics import FloatArray, check_loss


@dataclass(frozen=True)
class ALD:
    """Asymmetric Laplace errors: the linear predictor is the tau-quantile of the response.

    The density is `tau (1 - tau) / sigma * exp(-rho(y - eta) / sigma)`.
    """

    tau: float | None = None
    parameters: ClassVar = (Parameter("scale"),)
    name: ClassVar = "ald"
    stand_in: ClassVar = "flexible"

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_tau(self.tau)

    def at_tau(self, tau: float) -> "ALD":
        return ALD(tau)

    @property
    def piecewise(self) -> PiecewiseForm:
        tau = 0.5 if self.tau is None else self.tau
        return PiecewiseForm(np.log(tau * (1 - tau)), right=tau, left=1 - tau)

    def check_response(self, y: FloatArray) -> list[Note]:
        low, high = y.min(), y.max()
        if low == high:
            raise DataError(f"every value is {low:g}; a constant has no quantiles to model")
        if y.size > 2 and np.all((y == low) | (y == high)):
            text = (
                f"The response takes only the values {low:g} and {high:g}, so its quantiles say little; "
                "it calls for the 'binary' family."
            )
            return [Note(text, MixqrWarning)]
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        form, sigma = self.piecewise, params[0]
        return form.constant - np.log(sigma) - check_loss(y - eta, form.tau) / sigma

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        up, down = rng.standard_exponential((2, *eta.shape))
        return eta + params[0] * (up / self.piecewise.right - down / self.piecewise.left)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return float(params[0])
