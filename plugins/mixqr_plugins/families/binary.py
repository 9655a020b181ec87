"""Binary quantile regression."""

from dataclasses import dataclass, replace
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import log_ndtr

from mixqr import DataError, MixqrError
from mixqr.model import Note, Parameter, PiecewiseForm, check_tau
from mixqr.numerics import FloatArray

_LEAST, _MOST = 1e-3, 1e3


@dataclass(frozen=True)
class Binary:
    """Yes or no by the sign of a latent response, whose tau-quantile is the linear predictor.

    `y = [eta + e > 0]` with `e ~ ALD(0, scale, tau)`. The data cannot tell the scale, which only sets the unit of
    beta and the effects. It is a fixed number, or `"sampled"` under a prior.
    A row with y = 0 is one with y = 1 at `-eta` and `1 - tau`, so the formulas are written for y = 1.
    """

    tau: float | None = None
    scale: float | str = 1.0
    name: ClassVar = "binary"
    two_levels: ClassVar = True

    def __post_init__(self) -> None:
        if self.tau is not None:
            check_tau(self.tau)
        is_number = isinstance(self.scale, Real) and not isinstance(self.scale, bool)
        if not (_LEAST <= float(self.scale) <= _MOST if is_number else self.scale == "sampled"):
            raise MixqrError(
                f"scale must be 'sampled' or a number from {_LEAST:g} to {_MOST:g}, not {self.scale!r}"
            )

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(map(Parameter, self.unidentified))

    @property
    def unidentified(self) -> tuple[str, ...]:
        return ("scale",) if self.scale == "sampled" else ()

    def at_tau(self, tau: float) -> "Binary":
        return replace(self, tau=tau)

    @property
    def latent_error(self) -> PiecewiseForm:
        """The law of e, for a sampler that draws the latent response."""
        tau, scale = 0.5 if self.tau is None else self.tau, self._scale(np.ones(1))
        return PiecewiseForm(np.log(tau * (1 - tau) / scale), right=tau / scale, left=(1 - tau) / scale)

    def check_response(self, y: FloatArray) -> list[Note]:
        if not np.array_equal(np.unique(y), [0, 1]):
            raise DataError("it must take two values")
        text = (
            "The data tell only the coefficients' ratios to the sampled scale. Their sizes come from the priors, "
            "whose spread widens the standard errors; to test a coefficient, fix the scale."
        )
        return [Note(text)] if self.unidentified else []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        sign, tau = self._mirror(y, params)
        x = sign * eta
        return np.log1p(-tau * np.exp((tau - 1) * np.maximum(x, 0))) + tau * np.minimum(x, 0)

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        sign, tau = self._mirror(y, params)
        miss = tau * np.exp((tau - 1) * np.maximum(x := sign * eta, 0))
        first = (1 - tau) * miss / (1 - miss)
        return sign * first, sign**2 * (x > 0) * first * (first + 1 - tau)

    def tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """With A and B the normal means of the two exponential branches, `Z = (1 - tau) A + P(x > 0) - tau B`."""
        (sign, tau), sd = self._mirror(y, params), np.sqrt(variance / self._scale(params) ** 2 + 1e-20)
        t, a, c = sign * mean / sd, tau * sd, (1 - tau) * sd
        logs = np.array([a * (t + a / 2) + log_ndtr(-t - a), c * (c / 2 - t) + log_ndtr(t - c), log_ndtr(t)])
        A, B, above = np.exp(logs - (top := logs.max(axis=0)))
        Z = (1 - tau) * A + above - tau * B
        first, second = tau * (1 - tau) * (A + B) / Z, tau * (1 - tau) * (tau * A - (1 - tau) * B) / Z
        return top + np.log(Z), sign * first, sign**2 * (first**2 - second)

    def rough_eta(self, y: FloatArray) -> FloatArray:
        """Where the observed response is halfway to certain from eta = 0."""
        sign, tau = self._mirror(y, np.ones(1))
        return np.log(2) / (sign * (1 - tau))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return (rng.random(eta.shape) < self.predict(eta, params)).astype(float)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        """P(y = 1). The predicted class is 1 where this exceeds `1 - tau`."""
        return np.exp(self.log_density(np.ones(1), eta, params))

    def dispersion(self, params: FloatArray) -> float:
        return self._scale(params)

    def _scale(self, params: FloatArray) -> float:
        return params[0] if self.unidentified else float(self.scale)

    def _mirror(self, y: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """Each row's sign over the scale, and its tau."""
        tau = 0.5 if self.tau is None else self.tau
        return (2 * y - 1) / self._scale(params), np.where(y == 1, tau, 1 - tau)
