"""The Poisson family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, pdtr

from mixqr import DataError
from mixqr.model import Note, check_counts, count_support
from mixqr.numerics import FloatArray

_LOG_FACTORIALS = gammaln(np.arange(1.0, 2000))


@dataclass(frozen=True)
class Poisson:
    """Counts whose mean is exp(eta)."""

    parameters: ClassVar = ()
    name: ClassVar = "poisson"
    absorbs_by_totals: ClassVar = True
    eta_range: ClassVar = (-40.0, 40.0)  # beyond, floats cannot resolve the counts around the mean

    def check_response(self, y: FloatArray) -> list[Note]:
        check_counts(y)
        if not y.any():
            raise DataError("every count is 0, so there is no rate to model")
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        if np.max(y, initial=0) < _LOG_FACTORIALS.size and np.array_equal(
            whole := np.asarray(y).astype(np.intp), y
        ):
            return y * eta - np.exp(eta) - _LOG_FACTORIALS[whole]
        # Measured from log y, so that counts in the millions lose no digits.
        size = np.maximum(y, 1)
        gap = eta - (log_size := np.log(size))
        stirling = (1 / (360 * size**2) - 1 / 12) / size - (log_size + np.log(2 * np.pi)) / 2
        at_peak = np.where(y < 200, y * log_size - size - gammaln(np.minimum(y, 200) + 1), stirling)
        return y * gap - size * np.expm1(gap) + at_peak

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(eta)
        return y - mean, mean

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return pdtr(y, np.exp(eta))

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return np.log(y + 0.5)

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        mean = np.exp(np.minimum(eta, 41))
        return count_support(mean, np.sqrt(mean))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.asarray(rng.poisson(np.exp(eta)), float)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return np.exp(eta)

    def dispersion(self, params: FloatArray) -> float:
        return 1.0
