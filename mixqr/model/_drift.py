"""Correlated effects that are skewed: a normal law whose mean and covariance share one exponential w for the group.

    u = w d + sqrt(w) N(0, I - d d')        b = L u

u has covariance I, so Psi is still that of b. With `L d = drift sd(b)`, each single effect has the law of one effect
alone, whatever the order of the columns. So d follows L, unlike anything else about a law.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from mixqr.model._capabilities import Drift, offered, stated
from mixqr.model._components import Law
from mixqr.model._parameter import Parameter
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power

# Of `1 - d'd`, as shares of what one effect has: down to the first it is exact, and it never passes the second.
_EXACT, _LEAST = 0.1, 0.03


def drifts(law: Law) -> bool:
    return offered(law, Drift) is not None


def _direction(drift: float, L: FloatArray) -> FloatArray:
    """d. The shared w makes effects rise together; if L correlates them less than that alone would, d is shortened.

    The first effect keeps its drift even then. Otherwise a slope of no size could take away the intercept's.
    """
    C = L / np.maximum(np.linalg.norm(L, axis=1, keepdims=True), 1e-300)
    d = drift * np.linalg.solve(C @ C.T + 1e-12 * np.eye(len(L)), np.ones(len(L))) @ C
    first, others = drift * C[0], d - (d @ C[0]) * C[0]
    room, (knee, least) = 1 - first @ first, (1 - drift**2) * np.array([_EXACT, _LEAST])
    if (rest := room - others @ others) < knee:
        others *= np.sqrt((room - least - (knee - least) ** 2 / (2 * knee - least - rest)) / (room - rest))
    return first + others


def effect_drifts(law: Law, Psi: FloatArray) -> FloatArray:
    """The means of a correlated term's effects."""
    sd = np.sqrt(np.diag(Psi))
    units = np.where(sd > 0, sd, 1.0)
    C = clipped_power(Psi / np.outer(units, units), 0.5) * (sd > 0)[:, None]
    return sd * (C @ _direction(stated(law, Drift, 0.0), C))


@dataclass(frozen=True, eq=False)
class DriftingLaw:
    """The law of u at one d."""

    d: FloatArray
    parameters = ()

    @property
    def _rest(self) -> float:
        return max(1 - float(self.d @ self.d), 1e-12)

    @property
    def root(self) -> FloatArray:
        """The symmetric root of `I - d d'`."""
        return np.eye(self.d.size) - np.outer(self.d, self.d) / (1 + np.sqrt(self._rest))

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        (tilt, length, rate), q = self._polar(u), self.d.size
        order, constant = 1 - q / 2, np.log(2 / np.sqrt(self._rest * (2 * np.pi) ** q))
        return (
            constant + tilt - rate * length + np.log(_bessel(order, rate * length) * (length / rate) ** order)
        )

    def pull(self, u: FloatArray) -> FloatArray:
        """Minus the log density's gradient."""
        (tilt, length, rate), order = self._polar(u), 1 - self.d.size / 2
        slope = rate * _bessel(order - 1, rate * length) / (_bessel(order, rate * length) * length)
        return slope[..., None] * (u + tilt[..., None] * self.d) - self.d / self._rest

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        w = rng.standard_exponential((shape[0], 1))
        return w * self.d + np.sqrt(w) * rng.standard_normal(shape) @ self.root

    def mixing(self) -> tuple[FloatArray, FloatArray]:
        """Log weights and values of w. Far out they are even in its root, and their normal laws overlap."""
        width, step = float(np.fmin(np.fmax(2 * np.sqrt(self._rest), 0.02), 1)), 0.25
        x = np.arange(-7, 9 / width, step)
        root = width * np.logaddexp(0, x)
        return np.log(2 * root * width * special.expit(x) * step) - root**2, root**2

    def _polar(self, u: FloatArray) -> tuple[FloatArray, FloatArray, float]:
        """The linear part of the log density, the length of u given w = 1, and the rate of decay along that."""
        along = u @ self.d
        length = np.sqrt(np.einsum("...a,...a->...", u, u) + along**2 / self._rest)
        return along / self._rest, np.maximum(length, 1e-30), np.sqrt(1 + 1 / self._rest)


def _bessel(order: float, x: FloatArray) -> FloatArray:
    """`exp(x) K(order, x)`. The general function is ten times as slow."""
    if abs(order) == 0.5:
        return np.sqrt(np.pi / (2 * x))
    return special.k0e(x) if order == 0 else special.k1e(x) if abs(order) == 1 else special.kve(order, x)


class BlockLaws:
    """The law of each block, a set of the Q columns of effects that the law ties together.

    If any are `drifting`, the `parameters` are the law's own and then one for each column, which follows L.
    Those are `d / sqrt(1 - d'd)`, so that no step in them can make d too long.
    """

    def __init__(self, law: Law, blocks: Sequence[slice]) -> None:
        self._law, self._drift, self._own = law, stated(law, Drift, 0.0), len(law.parameters)
        self.drifting = [block for block in blocks if block.stop - block.start > 1 and drifts(law)]
        self._size = max(block.stop for block in blocks) if self.drifting else 0
        self.parameters = (*law.parameters, *[Parameter("drift", 0.0, -np.inf)] * self._size)

    def params(self, own: FloatArray, L: FloatArray) -> FloatArray:
        if not self.drifting:
            return own
        free = np.zeros(self._size)
        for block in self.drifting:
            d = _direction(self._drift, L[block, block])
            free[block] = d / np.sqrt(1 - d @ d)
        return np.concatenate([own, free])

    def slopes(self, L: FloatArray, tangents: FloatArray) -> FloatArray:
        """The derivatives (k, Q) of the last Q parameters along changes (k, Q, Q) in L."""
        none, step = np.zeros(0), 1e-6
        return np.array([self.params(none, L + h) - self.params(none, L - h) for h in step * tangents]) / (
            2 * step
        )

    def of(self, block: slice, params: FloatArray) -> tuple[Any, FloatArray]:
        """The block's law, and its parameters."""
        if block not in self.drifting:
            return self._law, params[: self._own]
        free = params[self._own :][block]
        return DriftingLaw(free / np.sqrt(1 + free @ free)), params[: self._own]

    def log_density(self, u: FloatArray, block: slice, params: FloatArray) -> FloatArray:
        law, own = self.of(block, params)
        return law.log_density(u, own)
