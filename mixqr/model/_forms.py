"""Densities as data, which compiled code can read."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True)
class PiecewiseForm:
    """The log density `constant - precision u^2 / 2 - right max(u, 0) - left max(-u, 0)`.

    For a law, `u` is one standardised effect. For a family it is `(y - eta) / scale`, and `scale` is
    the family's only parameter.
    """

    constant: float
    precision: float = 0.0
    right: float = 0.0
    left: float = 0.0

    @property
    def kink(self) -> float:
        """The fall in slope at zero."""
        return self.right + self.left

    @property
    def tau(self) -> float:
        """The quantile whose check loss, times `kink`, is the linear part."""
        return self.right / self.kink


@dataclass(frozen=True, eq=False)
class NormalMixtures:
    """A mixture of normal laws for each row. The arrays are (components, rows), or broadcast to that."""

    shares: FloatArray
    means: FloatArray
    sds: FloatArray

    @property
    def mean(self) -> FloatArray:
        return np.sum(self.shares * self.means, axis=0)

    @property
    def variance(self) -> FloatArray:
        return np.sum(self.shares * (self.sds**2 + (self.means - self.mean) ** 2), axis=0)

    @property
    def width(self) -> FloatArray:
        """Like the sd, but less moved by a rare component that lies far out."""
        return np.sum(self.shares * np.sqrt(self.sds**2 + (self.means - self.mean) ** 2), axis=0)

    def take(self, rows: IntArray) -> "NormalMixtures":
        parts = self.shares, self.means, self.sds
        return NormalMixtures(*(each if each.shape[1] == 1 else each.take(rows, axis=1) for each in parts))

    def plus(
        self, other: "NormalMixtures", stretches: FloatArray | None = None, floor: float = 0.0
    ) -> "NormalMixtures":
        """The law of a sum. With each of the other's components, these may be stretched, but for an sd of `floor`."""
        means, variances = self.means[:, None], self.sds[:, None] ** 2
        if stretches is not None:
            means, variances = means * stretches, (variances - floor**2) * stretches**2 + floor**2
        parts = self.shares[:, None] * other.shares, means + other.means, np.sqrt(variances + other.sds**2)
        return NormalMixtures(*(each.reshape(len(self.means) * len(other.means), -1) for each in parts))

    def quantile(self, tau: float) -> FloatArray:
        """By Newton's method, kept within a bracket."""
        low, high = np.min(self.means - 9 * self.sds, axis=0), np.max(self.means + 9 * self.sds, axis=0)
        point = self.mean
        for _ in range(100):
            t = (point - self.means) / self.sds
            excess = np.sum(self.shares * ndtr(t), axis=0) - tau
            if not (is_off := np.abs(excess) > 1e-12).any():
                break
            low, high = np.where(excess < 0, point, low), np.where(excess > 0, point, high)
            density = np.sum(self.shares * np.exp(-t * t / 2) / self.sds, axis=0) / np.sqrt(2 * np.pi)
            step = point - excess / (density + 1e-200)
            point = np.where(is_off, np.where((low < step) & (step < high), step, (low + high) / 2), point)
        return point

    def sample(self, rng: np.random.Generator) -> FloatArray:
        """One draw for each row."""
        edges = np.cumsum(np.broadcast_to(self.shares, self.means.shape), axis=0)[:-1]
        chosen = np.sum(rng.random(self.means.shape[1:]) > edges, axis=0)[None]
        return rng.normal(*(np.take_along_axis(values, chosen, 0)[0] for values in (self.means, self.sds)))


@dataclass(frozen=True)
class MixtureForm:
    """`size` normal components that are tied to a quantile function, so that they cannot swap or merge.

    Component k stands for the normal scores near `z[k]`. With t the slope of the quantile function against that score,
    its mean is the integral of t from zero, and its sd is in proportion to t. The shares do not depend on t.
    """

    size: int = 7

    @property
    def step(self) -> float:
        return min(0.9 * (6 / (self.size - 1)) ** 0.85, 1.3)

    @property
    def width(self) -> float:
        """A component's sd, in normal scores."""
        return 0.6 * self.step

    @cached_property
    def z(self) -> FloatArray:
        return self.step * (np.arange(self.size) - (self.size - 1) / 2)

    @cached_property
    def shares(self) -> FloatArray:
        odds = np.exp(-(self.z**2) / (2 * (1 - self.width**2)))
        return odds / odds.sum()

    @cached_property
    def to_means(self) -> FloatArray:
        """The trapezoid rule, as a matrix."""
        sums = self.step * (np.tri(self.size) - np.eye(self.size) / 2)
        return sums - (sums[self.size // 2] + sums[(self.size - 1) // 2]) / 2
