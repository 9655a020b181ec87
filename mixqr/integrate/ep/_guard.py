"""Keeping expectation propagation near the mode, where its sweeps would overshoot.

A factor with a kink is straight everywhere else, so the sites of a group that is far from its mode have no curvature.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from mixqr.integrate._sites import Posterior, with_normal_law
from mixqr.numerics._arrays import FloatArray

_MOST_HALVINGS = 12
_MOST_BOUNDS = 200


def near_the_mode(posterior: Posterior) -> Posterior:
    """A start: under a normal law, each row's check loss is bounded by a parabola in turn, which can only climb."""
    part, point = posterior.part, posterior.point
    if (form := part.rows.linear) is None:
        return posterior
    y, rate = part.rows.numbers, part.rows.weights * (form.kink / part.rows.scales(point.family))
    sites = with_normal_law(part, posterior.sites)
    height: FloatArray | float = -np.inf
    for _ in range(_MOST_BOUNDS):
        precision = rate / (2 * np.sqrt((y - posterior.mean) ** 2 + posterior.variance + 1e-5 / rate**2))
        sites = replace(sites, precision=precision, shift=precision * y + rate * (form.tau - 0.5))
        posterior = Posterior(part, point, sites)
        before, height = height, _heights(posterior)
        if not np.any(height - before > 0.05):
            break
    return posterior


class Guard:
    """Halves a cluster's step until its mean is about as probable as the best so far.

    A log-concave law's mean is at most as many nats below its mode as it has dimensions.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._best = _heights(posterior)
        self._allowance = 1 + posterior.part.over_effects(np.ones(posterior.u.size))

    def __call__(self, step: Callable[[FloatArray], Posterior], damping: FloatArray) -> Posterior:
        damping = damping.copy()
        for _ in range(_MOST_HALVINGS):
            heights = _heights(posterior := step(damping))
            if not (fallen := ~(heights >= self._best - self._allowance)).any():
                break
            damping[fallen] /= 2
        self._best = np.fmax(self._best, heights)
        return posterior


def _heights(posterior: Posterior) -> FloatArray:
    """Each cluster's log joint density at the mean of its effects."""
    part, point = posterior.part, posterior.point
    heights = part.over_rows(part.rows.log_density(posterior.mean, point.family))
    u, owners = part.pattern.by_factor(posterior.u), part.pattern.by_factor(part.owners)
    if point.series is not None:  # its law is normal
        return heights - part.over_effects(posterior.u * part.pull(point, posterior.u)) / 2
    for block in part.layout.blocks:
        log_law = part.laws.log_density(u[block.factor][:, block.within], block.columns, point.law)
        heights += np.bincount(owners[block.factor][:, 0], log_law, heights.size)
    return heights
