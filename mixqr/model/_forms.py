"""Densities as data, which compiled code can read."""

from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr

from mixqr.numerics._arrays import FloatArray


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
    """Errors from a mixture of `size` normal laws, in units in which a typical error is near 1.

    The family's parameters have no bounds. They are a spread s; then each component's shift m, each one's log sd l,
    and each one's logit. With `sigma = knee softplus(s / knee)`, a component has the mean `sigma m` and the sd
    `hypot(sigma exp(l), floor)`. A share `wild` of the responses is Cauchy about zero, whatever eta is.
    """

    size: int = 3
    knee: float = 0.1
    floor: float = 0.05
    wild: float = 1e-4
    wild_width: float = 30.0

    def split(self, params: FloatArray) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        """s, and the components' m, l and logits."""
        k = self.size
        return params[0], params[1 : k + 1], params[k + 1 : 2 * k + 1], params[2 * k + 1 :]

    def sigma(self, spread: FloatArray) -> FloatArray:
        bend = self.knee * np.log1p(np.exp(-np.minimum(np.abs(spread) / self.knee, 40)))
        return np.maximum(spread, 0) + bend

    def errors(self, params: FloatArray) -> NormalMixtures:
        """The law of the errors that are not wild. `params` is (parameters, rows)."""
        spread, shifts, log_sds, logits = self.split(params)
        sigma, odds = self.sigma(spread), np.exp(logits - logits.max(axis=0))
        free = sigma * np.exp(np.minimum(log_sds, 100))
        return NormalMixtures(odds / odds.sum(axis=0), sigma * shifts, np.sqrt(free * free + self.floor**2))

    def wild_density(self, y: FloatArray) -> FloatArray:
        """The wild share times its density. It has a floor, so that no response is too far out to compute with."""
        far = np.minimum(np.abs(y) / self.wild_width, 1e6)
        return self.wild / (np.pi * self.wild_width * (1 + far * far))

    def wild_chance(self, lower: FloatArray, upper: FloatArray) -> FloatArray:
        """The wild share times its chance of lying between bounds, with a like floor."""
        angle = np.arctan(upper / self.wild_width) - np.arctan(lower / self.wild_width)
        return self.wild * np.maximum(angle / np.pi, 1e-14)
