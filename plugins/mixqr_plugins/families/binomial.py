"""The binomial family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from scipy.special import betainc, expit, gammaln, log_ndtr, logit, ndtr, ndtri

from mixqr import DataError, MixqrError
from mixqr.model import Note, check_counts, count_support
from mixqr.numerics import FloatArray

_LINKS = ("logit", "probit")


@dataclass(frozen=True)
class Binomial:
    """Yes or no, or `cbind(successes, failures)`, with a logit or a probit link."""

    link: str = "logit"
    parameters: ClassVar = ()
    name: ClassVar = "binomial"
    two_levels: ClassVar = True
    eta_range: ClassVar = (-40.0, 40.0)

    def __post_init__(self) -> None:
        if self.link not in _LINKS:
            raise MixqrError(f"link must be 'logit' or 'probit', not {self.link!r}")

    def with_columns(self) -> "Binomial":
        return _BinomialTrials(self.link)

    def check_response(self, y: FloatArray) -> list[Note]:
        check_counts(y)
        successes, failures = self._counts(y)
        if failures.min() < 0:
            raise DataError("it has values above 1; for counts, write cbind(successes, failures)")
        if not (successes.any() and failures.any()):
            raise DataError("every outcome is the same, so there is no probability to model")
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self._log_probability((2 * y - 1) * eta)

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        first, second = self._slopes((sign := 2 * y - 1) * eta)
        return sign * first, second

    def tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        if self.link != "probit" or y.ndim > 1:
            return None
        shrink = 1 / np.sqrt(1 + variance)
        first, second = self.derivatives(y, mean * shrink, params)
        return self.log_density(y, mean * shrink, params), first * shrink, second * shrink**2

    def row_information(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        information = (np.add(*self._counts(y)) * self._slopes(eta)[0] * self._slopes(-eta)[0])[None, None]
        return information, information

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        successes, failures = self._counts(y)
        return np.where(failures > 0, betainc(failures, successes + 1, self.predict(-eta, params)), 1.0)

    def rough_eta(self, y: FloatArray) -> FloatArray:
        successes, failures = self._counts(y)
        return (logit if self.link == "logit" else ndtri)((successes + 0.5) / (successes + failures + 1))

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        return np.arange(2.0).reshape(2, *[1] * eta.ndim), np.ones(1)

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """One trial for each eta."""
        return (rng.random(eta.shape) < self.predict(eta, params)).astype(float)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return (expit if self.link == "logit" else ndtr)(eta)

    def dispersion(self, params: FloatArray) -> float:
        return 1.0

    def _counts(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return y, 1 - y

    def _log_probability(self, x: FloatArray) -> FloatArray:
        return np.minimum(x, 0) - np.log1p(np.exp(-np.abs(x))) if self.link == "logit" else log_ndtr(x)

    def _slopes(self, x: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The first derivative of the log probability, and minus the second."""
        if self.link == "logit":
            first = 1 / (1 + np.exp(np.minimum(x, 700)))
            return first, first * (1 - first)
        first = np.exp(-x * x / 2 - log_ndtr(x)) / np.sqrt(2 * np.pi)
        return first, first * (first + x)


class _BinomialTrials(Binomial):
    """For a response whose last axis holds successes and failures."""

    def check_response(self, y: FloatArray) -> list[Note]:
        if y.shape[1] != 2:
            raise DataError(f"it has {y.shape[1]} columns; write cbind(successes, failures)")
        if empty := np.count_nonzero(~y.any(axis=1)):
            raise DataError(f"it has no trials in {empty:,} of its rows; remove them")
        return super().check_response(y)

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        k, m = self._counts(y)
        ways = gammaln(k + m + 1) - gammaln(k + 1) - gammaln(m + 1)
        return k * self._log_probability(eta) + m * self._log_probability(-eta) + ways

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        (k, m), up, down = self._counts(y), self._slopes(eta), self._slopes(-eta)
        return k * up[0] - m * down[0], k * up[1] + m * down[1]

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        trials, p = y.sum(axis=-1), self.predict(eta, params)
        k, weights = count_support(trials * p, np.sqrt(trials * p * (1 - p)), trials)
        return np.stack([k, trials - k], axis=-1), weights

    def observed(self, y: FloatArray) -> FloatArray:
        return y[:, 0] / y.sum(axis=1)

    def sample_like(
        self, y: FloatArray, eta: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        successes = rng.binomial((trials := y.sum(axis=1)).astype(np.int64), self.predict(eta, params))
        return np.column_stack([successes, trials - successes])

    def _counts(self, y: FloatArray) -> tuple[FloatArray, FloatArray]:
        return y[..., 0], y[..., 1]
