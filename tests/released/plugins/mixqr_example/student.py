"""A law with an option."""

from dataclasses import dataclass
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import gammaln

from mixqr import MixqrError
from mixqr.numerics import FloatArray


@dataclass(frozen=True)
class StudentLaw:
    """Student's t random effects, scaled to variance 1."""

    df: float = 5
    name: ClassVar = "student"
    parameters: ClassVar = ()

    def __post_init__(self) -> None:
        if not (isinstance(self.df, Real) and 2 < self.df < np.inf):
            raise MixqrError(f"df must be a number above 2, not {self.df!r}")

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        df, q = self.df, u.shape[-1]
        constant = gammaln((df + q) / 2) - gammaln(df / 2) - q / 2 * np.log((df - 2) * np.pi)
        return constant - (df + q) / 2 * np.log1p(np.sum(u * u, axis=-1) / (df - 2))

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return np.sqrt((self.df - 2) / rng.chisquare(self.df, (shape[0], 1))) * rng.standard_normal(shape)
