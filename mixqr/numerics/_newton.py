"""Newton's method: one loop, and its usual steps within a trust region."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._tolerances import TOLERANCES

_FLAT = 1e-3


@dataclass(frozen=True)
class Evaluation:
    """A function's value at a point, its gradient (`score`) and minus its Hessian (`curvature`)."""

    value: float
    score: FloatArray
    curvature: FloatArray

    def scaled(self, units: FloatArray) -> "Evaluation":
        """The same in the coordinates `theta / units`."""
        return Evaluation(self.value, self.score * units, self.curvature * np.outer(units, units))


@dataclass(frozen=True)
class Maximum:
    """The best point of a search."""

    theta: FloatArray
    evaluation: Evaluation
    converged: bool
    iterations: int


class Steps(Protocol):
    """How a Newton search chooses its steps and judges them."""

    def remaining(self, theta: FloatArray, here: Evaluation) -> tuple[float, bool]:
        """What a full step from here promises, and whether the steps have become too short to gain it."""

    def propose(self) -> FloatArray:
        """The next point to try."""

    def gain(self, there: Evaluation) -> float:
        """What that point gained. The next step's length follows from it."""


def ascend(
    evaluate: Callable[[FloatArray], Evaluation],
    theta: FloatArray,
    steps: Steps,
    *,
    max_iter: int,
    tol: float,
    stop: Callable[[FloatArray], bool] | None,
    rough: float,
) -> Maximum:
    """The loop of every Newton search. `maximize` describes its options."""
    here = evaluate(theta)
    for iteration in range(max_iter + 1):
        if not _is_finite(here):
            break
        remaining, is_stuck = steps.remaining(theta, here)
        if remaining < tol or is_stuck:
            # Rounding hides every gain. Near enough the top, that is as good as convergence gets.
            enough = TOLERANCES.stalled_rough if rough else TOLERANCES.stalled
            return Maximum(theta, here, remaining < max(tol, enough), iteration)
        if iteration == max_iter:
            break
        trial = steps.propose()
        if steps.gain(there := evaluate(trial)) > 0:
            theta, here = trial, there
            if stop is not None and stop(theta):
                return Maximum(theta, here, False, iteration + 1)
        elif rough:
            here = evaluate(theta)
    return Maximum(theta, here, False, iteration)


def maximize(
    evaluate: Callable[[FloatArray], Evaluation],
    theta: FloatArray,
    *,
    max_iter: int,
    tol: float,
    lower: FloatArray | None = None,
    stop: Callable[[FloatArray], bool] | None = None,
    rough: float = 0.0,
) -> Maximum:
    """Maximise from `theta`, whose entries should each matter on a scale near 1.

    The search has converged when a Newton step promises to gain less than `tol`. It keeps to
    `theta >= lower`, and ends, not converged, at the first accepted point for which `stop` is true.

    A `rough` function comes from an approximation with an iteration of its own, so its values disagree with
    its scores by about that much. Short steps are then judged by the scores, and after a failed step the
    point it was taken from is evaluated again.
    """
    lower = np.full(theta.size, -np.inf) if lower is None else lower
    steps = _TrustRegion(lower, rough)
    return ascend(
        evaluate, np.maximum(theta, lower), steps, max_iter=max_iter, tol=tol, stop=stop, rough=rough
    )


class _TrustRegion:
    """The best step of the quadratic within a ball, which grows while the quadratic holds."""

    def __init__(self, lower: FloatArray, rough: float) -> None:
        self._lower, self._rough, self._radius = lower, rough, 1.0

    def remaining(self, theta: FloatArray, here: Evaluation) -> tuple[float, bool]:
        self._theta, self._here, self._free = theta, here, (theta > self._lower) | (here.score > 0)
        values, vectors = np.linalg.eigh(here.curvature[np.ix_(self._free, self._free)])
        slopes = vectors.T @ here.score[self._free]
        if self._rough:  # noise must not pass for a slope or a saddle in a direction that is flat
            slopes = np.where((np.abs(values) < _FLAT) & (np.abs(slopes) < _FLAT), 0.0, slopes)
            values = np.where(values > -_FLAT, np.maximum(values, _FLAT), values)
        self._quadratic = values, vectors, slopes
        return _newton_gain(values, slopes), self._radius < (1e-7 if self._rough else 1e-14)

    def propose(self) -> FloatArray:
        (values, vectors, slopes), step = self._quadratic, np.zeros_like(self._theta)
        step[self._free] = vectors @ _bounded_step(values, slopes, self._radius)
        trial = np.maximum(self._theta + step, self._lower)
        self._step = trial - self._theta
        return trial

    def gain(self, there: Evaluation) -> float:
        here, step = self._here, self._step
        promised, length = here.score @ step - step @ here.curvature @ step / 2, float(np.linalg.norm(step))
        gain = _gain(here, there, step, self._rough * (1 + 4 * np.sqrt(abs(promised))) * (length < 0.5))
        if gain < 0.25 * promised or gain <= 0:
            self._radius = length / (3 if gain > 0 else 4)
        elif gain > 0.75 * promised:
            self._radius = max(self._radius, 2.5 * length)
        return gain


def _is_finite(point: Evaluation) -> bool:
    return bool(np.isfinite(point.value + point.score.sum() + point.curvature.sum()))


def _gain(here: Evaluation, there: Evaluation, step: FloatArray, noise: float) -> float:
    """How much a step gained. Where the two values differ by noise or rounding only, the scores still tell."""
    if not _is_finite(there):
        return -np.inf
    gain = there.value - here.value
    if abs(gain) > noise + 1e-13 * abs(here.value):
        return gain
    return float((here.score + there.score) @ step / 2)


def _newton_gain(values: FloatArray, slopes: FloatArray) -> float:
    """What a Newton step promises, along the curvature's eigenvectors. At a saddle there is no limit."""
    flat = 1e-15 * np.abs(values).max(initial=1.0)
    if values.min(initial=0.0) < -1e-7 - 100 * flat:
        return np.inf
    return float(np.sum(slopes**2 / np.maximum(values, flat)) / 2)


def _bounded_step(values: FloatArray, slopes: FloatArray, radius: float) -> FloatArray:
    """Maximise `slopes'p - sum(values p^2) / 2` over `|p| <= radius` (Moré and Sorensen's iteration)."""
    shifted = values - min(values[0], 0.0) + 1e-15 * np.abs(values).max(initial=1.0)
    step = slopes / shifted
    for _ in range(40):
        length = np.linalg.norm(step)
        if length <= 1.05 * radius:
            break
        shifted = shifted + (length / radius - 1) * length**2 / np.sum(step**2 / shifted)
        step = slopes / shifted
    spare = radius**2 - step[1:] @ step[1:]
    if values[0] < 0 and spare > step[0] ** 2:  # at a saddle the slope may be zero where the way up is
        step[0] = np.copysign(np.sqrt(spare), slopes[0])
    return step


def secant_update(curvature: FloatArray, step: FloatArray, fall: FloatArray) -> FloatArray:
    """The BFGS update for a step over which the score fell by `fall`, damped as Powell's to stay positive."""
    pushed = curvature @ step
    if not (expected := float(step @ pushed)) > 1e-12:
        return curvature
    if (seen := float(step @ fall)) < 0.2 * expected:
        share = 0.8 * expected / (expected - seen)
        fall = share * fall + (1 - share) * pushed
    return curvature - np.outer(pushed, pushed) / expected + np.outer(fall, fall) / (step @ fall)
