"""Metropolis proposals whose sizes are tuned during the warm-up, and then held."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from mixqr.numerics import FloatArray

_WALK_ACCEPTANCE, _LANGEVIN_ACCEPTANCE = 0.33, 0.6
_HUMP = 0.95  # where a walk's two humps lie, in standard deviations: a step near zero would be wasted
_LONGEST_DRIFT = 3.0  # in standard deviations for each dimension; a steep wall would throw a chain far off


@dataclass
class Proposals:
    """`gain` is how fast sizes adapt; at zero every step leaves its target as it is."""

    rng: np.random.Generator
    gain: float = 0.0
    sizes: dict[object, FloatArray] = field(default_factory=dict)

    def walk(self, key: object, first_size: float, change: Callable[[float], float]) -> float | None:
        """A step along a line, if it is accepted. `change(t)` is the rise in the log target."""
        rng, size = self.rng, self.sizes.get(key, np.array(first_size))
        t = float(size) * (
            np.sqrt(1 - _HUMP**2) * rng.standard_normal() + (_HUMP if rng.random() < 0.5 else -_HUMP)
        )
        is_accepted = bool(-rng.standard_exponential() < change(t) < np.inf)
        self.sizes[key] = size * np.exp(self.gain * (is_accepted - _WALK_ACCEPTANCE))
        return t if is_accepted else None

    def langevin(
        self,
        key: object,
        precision: FloatArray,
        gradient: FloatArray,
        trial: Callable[[FloatArray], tuple[FloatArray, FloatArray]],
    ) -> tuple[FloatArray, np.ndarray]:
        """Steps (m, q) for m independent blocks, and which of them are accepted.

        `trial(steps)` gives each block's rise in the log target, and its gradient there. At size 1 the proposal
        is the normal law that Newton's method sees, which is exact for a normal target.
        """
        root = precision**-0.5 if gradient.shape[1] == 1 else np.linalg.inv(np.linalg.cholesky(precision))
        size = self.sizes.get(key, np.ones(len(gradient)))
        h, noise = size[:, None], self.rng.standard_normal(gradient.shape)
        sd = np.sqrt(h * (2 - h))
        white = h * _drift(root, gradient) + sd * noise
        steps = np.einsum("gab,ga->gb", root, white)
        rise, there = trial(steps)
        back = (white + h * _drift(root, there)) / sd
        rise = rise + (noise * noise - back * back).sum(axis=1) / 2
        accepted = (-self.rng.standard_exponential(len(steps)) < rise) & (rise < np.inf)
        if self.gain:
            self.sizes[key] = np.minimum(size * np.exp(self.gain * (accepted - _LANGEVIN_ACCEPTANCE)), 1)
        return steps, accepted


def _drift(root: FloatArray, gradient: FloatArray) -> FloatArray:
    drift = np.einsum("gab,gb->ga", root, gradient)
    drift[~np.isfinite(drift)] = 0
    return drift / np.maximum(np.sqrt((drift * drift).mean(axis=1, keepdims=True)) / _LONGEST_DRIFT, 1)
