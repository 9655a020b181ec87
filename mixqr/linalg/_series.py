"""The precision of an autoregression with unit variance, which is tridiagonal.

u_0 = e_0        u_t = a_t u_(t-1) + sqrt(1 - a_t^2) e_t        e standard normal
"""

from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Series:
    """`steps` holds the correlations a of neighbouring times, and `slopes` their derivatives in one parameter.

    The methods take the effects of several independent series, as (series, times, ...).
    """

    steps: FloatArray
    slopes: FloatArray

    @property
    def _innovations(self) -> FloatArray:
        """The variance of each step's new part."""
        return (1 - self.steps) * (1 + self.steps)

    @property
    def diagonal(self) -> FloatArray:
        return np.append(1, 1 / self._innovations) + np.append(self.steps**2 / self._innovations, 0)

    @property
    def below(self) -> FloatArray:
        """The entries under the diagonal."""
        return -self.steps / self._innovations

    @property
    def log_determinants(self) -> FloatArray:
        """Each time's part in the precision's log determinant."""
        return -np.log(np.append(1, self._innovations))

    def pull(self, u: FloatArray) -> FloatArray:
        """The precision times u."""
        pull = u.copy()
        pull[:, 1:] = (u[:, 1:] - self.steps * u[:, :-1]) / self._innovations
        pull[:, :-1] -= self.steps * pull[:, 1:].copy()
        return pull

    def quadratic_slopes(self, squares: FloatArray, products: FloatArray) -> FloatArray:
        """The derivative of `-u' P u / 2` for each series, from the `squares` of u and the `products` of neighbours."""
        a, c = self.steps, self._innovations
        new = squares[:, 1:] - 2 * a * products + a**2 * squares[:, :-1]
        return ((products - a * squares[:, :-1]) / c - a * new / c**2) @ self.slopes

    @property
    def determinant_slope(self) -> float:
        """The derivative of `log|P| / 2`."""
        return float(self.steps / self._innovations @ self.slopes)
