"""The t law."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import gammaln, logsumexp

from mixqr import MixqrError
from mixqr.numerics import FloatArray

_MOST_DF = 1e6


@dataclass(frozen=True)
class StudentTLaw:
    """Student's t random effects: a few groups far out. With `df` above 2 they are scaled to variance 1."""

    df: float = 5
    name: ClassVar = "t"
    parameters: ClassVar = ()

    def __post_init__(self) -> None:
        if isinstance(self.df, bool) or not (isinstance(self.df, Real) and 1 <= self.df <= _MOST_DF):
            raise MixqrError(f"df must be a number from 1 to a million, not {self.df!r}")

    @property
    def has_variance(self) -> bool:
        return self.df > 2

    @property
    def _width(self) -> float:
        return self.df - 2 if self.has_variance else self.df

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        df, q = self.df, u.shape[-1]
        constant = gammaln((df + q) / 2) - gammaln(df / 2) - q / 2 * np.log(self._width * np.pi)
        return constant - (df + q) / 2 * np.log1p(np.sum(u * u, axis=-1) / self._width)

    def mixture(self, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The trapezoid rule in the logarithm of the gamma precision."""
        shape = self.df / 2
        logs = np.linspace(-14 / shape - 5 / np.sqrt(shape), np.log1p(6 / np.sqrt(shape) + 10 / shape), 61)
        log_weights = shape * (logs - np.expm1(logs))
        return log_weights - logsumexp(log_weights), self._width / self.df * np.exp(-logs)

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.sqrt(self._width / rng.chisquare(self.df, (shape[0], 1))) * rng.standard_normal(shape)
