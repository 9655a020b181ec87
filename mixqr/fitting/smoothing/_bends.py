"""The smooths' weights for a log-likelihood that is taken as quadratic.

They maximise the marginal likelihood of the normal priors that the penalties stand for. That is the fixed point of
Wood and Fasiolo's (2017) update, `lam = (rank - lam tr(V S)) / (beta' S beta)`. It is found here by a search along
each weight in turn, since the update crawls toward a straight line, and may stop at a lower peak.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate, pairwise

import numpy as np

from mixqr.numerics._arrays import FloatArray

_STRAIGHT = 1e3  # the largest weight, over the information of the smoothest bend
_LOOSE = 1e-10  # and the least
_POINTS, _ZOOMS, _MOST_SWEEPS = 61, 4, 30
_PATIENCE = 5  # rounds
_TELLING = 4  # the ratio of variances is a mean over about this many bends, or more


@dataclass(frozen=True, eq=False)
class Bends:
    """What the data say of the penalised coefficients w, once the others are profiled out: `pull' w - w' D w / 2`.

    Each smooth has one of the `blocks`. A score in theta has the part `projection @ score` in w. The
    expansion is about the point `w`.
    """

    D: FloatArray
    pull: FloatArray
    blocks: Sequence[slice]
    projection: FloatArray
    w: FloatArray

    @staticmethod
    def of(H: FloatArray, score: FloatArray, theta: FloatArray, maps: Sequence[FloatArray]) -> "Bends":
        """From the curvature and the score at theta, without the penalties. A smooth's w is its `map @ [theta, 1]`."""
        R = np.vstack(maps)
        back, free = np.linalg.pinv(R[:, :-1], 0.0), np.linalg.svd(R[:, :-1]).Vh[len(R) :].T
        H = (H + H.T) / 2
        projection = (
            back.T - back.T @ H @ free @ np.linalg.pinv(free.T @ H @ free, 1e-12, hermitian=True) @ free.T
        )
        values, vectors = np.linalg.eigh(projection @ H @ projection.T)
        D = (vectors * np.maximum(values, 0)) @ vectors.T
        blocks = [slice(*ends) for ends in pairwise([0, *accumulate(map(len, maps))])]
        w = R @ np.append(theta, 1)
        return Bends(D, projection @ score + D @ w, blocks, projection, w)

    def steadied(self, variance: FloatArray, ratios: FloatArray) -> "Bends":
        """With D raised to half of what the score's variance implies, in any direction where it falls short.

        A curvature that rests on few rows has directions that it does not see, where noise would pass for a bend.
        """
        projection = self.projection / np.sqrt(2 * self._by_bend(ratios))[:, None]
        least = projection @ variance @ projection.T
        sizes = np.sqrt(np.diag(self.D) + np.diag(least))
        sizes = np.outer(*[np.maximum(sizes, 1e-6 * sizes.max() + 1e-150)] * 2)
        values, vectors = np.linalg.eigh((least - self.D) / sizes)
        added = (vectors * np.maximum(values, 0)) @ vectors.T * sizes
        return replace(self, D=self.D + added, pull=self.pull + added @ self.w)

    def freedom(self, lams: FloatArray) -> FloatArray:
        """The effective degrees of freedom of each smooth's bends."""
        return self._traces(np.linalg.solve(self._penalized(lams), self.D))

    def ratios(self, lams: FloatArray, variance: FloatArray, expected: FloatArray) -> FloatArray:
        """For each smooth, how much larger the score's `variance` is than `expected`, in the directions that count."""
        telling = [np.sort(np.diag(self.D)[block])[-_TELLING:][0] for block in self.blocks]
        spread = np.linalg.solve(self._penalized(np.clip(telling, 1e-3 * lams, lams)), self.projection)
        seen, wanted = (self._traces(spread @ each @ self.projection.T) for each in (variance, expected))
        return np.where((seen > 0) & (wanted > 0), seen / np.maximum(wanted, 1e-300), 1.0)

    def best(self, lams: FloatArray, ratios: FloatArray, most: FloatArray) -> FloatArray:
        """From these weights. The log-likelihood counts for one over each smooth's ratio; `most` bounds its freedom."""
        lams = lams.copy()
        for _ in range(_MOST_SWEEPS if lams.size > 1 else 1):
            before = lams.copy()
            for at, block in enumerate(self.blocks):
                lams[at] = _best_alone(*self._alone(block, lams), ratios[at], most[at]) or lams[at]
            if np.abs(np.log(lams / before)).max() < 0.01:
                break
        return lams

    def _alone(self, block: slice, lams: FloatArray) -> tuple[FloatArray, FloatArray]:
        """One smooth's information and pull along its own axes, with the others' bends profiled out too."""
        others = np.delete(np.arange(self.pull.size), block)
        cross = self.D[others, block]
        through = np.linalg.solve(self._penalized(lams)[np.ix_(others, others)], cross).T
        values, vectors = np.linalg.eigh(self.D[block, block] - through @ cross)
        is_seen = values > max(1e-12 * values[-1], 1e-14 * np.diag(self.D).max())
        return values[is_seen], ((self.pull[block] - through @ self.pull[others]) @ vectors)[is_seen]

    def _penalized(self, lams: FloatArray) -> FloatArray:
        return self.D + np.diag(self._by_bend(lams))

    def _by_bend(self, values: FloatArray) -> FloatArray:
        return np.repeat(values, [block.stop - block.start for block in self.blocks])

    def _traces(self, matrix: np.ndarray) -> FloatArray:
        return np.array([np.diag(matrix)[block].sum() for block in self.blocks])


def _best_alone(information: FloatArray, pull: FloatArray, ratio: float, most: float) -> float | None:
    """None if the data say nothing of these bends."""
    if not information.size:
        return None
    low, high = np.log(information.max() * np.array([_LOOSE, _STRAIGHT]))
    for _ in range(_ZOOMS):
        grid = np.linspace(low, high, _POINTS)
        lams = np.exp(grid)[:, None]
        heights = np.sum(pull**2 / (information + lams) / ratio - np.log1p(information / lams), axis=1)
        is_allowed = np.sum(information / (information + lams), axis=1) <= max(most, 0.1)
        at = int(np.argmax(np.where(is_allowed, heights, -np.inf)))
        low, high = grid[max(at - 1, 0)], grid[min(at + 1, _POINTS - 1)]
    return float(lams[at, 0])


class Settling:
    """Takes weights toward each proposal in turn, by ever less if those swing, until the curves stand still.

    What a check loss proposes is a little noisy, so after some rounds the tolerance grows.
    """

    def __init__(self, tol: float) -> None:
        self._tol, self._rounds = tol, 0
        self._share: FloatArray | float = 1.0
        self._last: FloatArray | float = 0.0

    def step(self, bends: Bends, lams: FloatArray, proposal: FloatArray) -> FloatArray | None:
        """The next weights, or None if these will do."""
        self._rounds += 1
        self._tol *= 1.25 if self._rounds > _PATIENCE else 1
        change = np.log(proposal / lams)
        self._share = np.where(change * self._last < 0, self._share / 2, self._share)
        self._last, moved = change, lams * np.exp(self._share * change)
        return None if np.abs(bends.freedom(moved) - bends.freedom(lams)).max() < self._tol else moved
