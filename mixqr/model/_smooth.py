"""A penalised curve among the columns of X, and the penalty of all such curves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray

FAINT = 0.01  # the weight that stands in for a smooth's before any is estimated, for rows of weight 1
_MOST_SWITCHES = 30


@dataclass(frozen=True, eq=False)
class Smooth:
    """A curve whose `straight` columns go free, and whose `bent` ones cost `lam / 2` times their coefficients' squares.

    The bent columns come smoothest first. `lam` is in units of the standardised loss, and the coefficients in those
    of the standardised response. A monotone curve keeps `rises @ coefficients >= 0`, by a wall of that `firmness`.
    `ratio` is the scores' variance over the curvature, and `edf` the effective degrees of freedom.
    """

    name: str
    straight: tuple[str, ...]
    bent: tuple[str, ...]
    rises: FloatArray | None = None
    lam: float = FAINT
    firmness: float = 0.0
    ratio: float = 1.0
    edf: float = np.nan

    @property
    def columns(self) -> tuple[str, ...]:
        return self.straight + self.bent


@dataclass(frozen=True, eq=False)
class Roughness:
    """`|root @ [beta, 1]|^2 / 2 + |min(walls @ [beta, 1], 0)|^2 / 2`. It is convex, and quadratic in pieces."""

    root: FloatArray
    walls: FloatArray

    def value(self, beta: FloatArray) -> float:
        return float(np.sum((self.rows(beta) @ np.append(beta, 1)) ** 2) / 2)

    def gradient(self, beta: FloatArray) -> FloatArray:
        rows = self.rows(beta)
        return rows @ np.append(beta, 1) @ rows[:, :-1]

    @property
    def curvature(self) -> FloatArray:
        """Away from the walls."""
        return self.root[:, :-1].T @ self.root[:, :-1]

    def on(self, columns: np.ndarray) -> "Roughness":
        """With the other coefficients at zero."""
        return Roughness(self.root[:, np.append(columns, -1)], self.walls[:, np.append(columns, -1)])

    def scaled(self, weight: float) -> "Roughness":
        return Roughness(self.root * np.sqrt(weight), self.walls * np.sqrt(weight))

    def solve(
        self,
        H: FloatArray,
        score: FloatArray,
        beta: FloatArray,
        inner: Callable[[FloatArray, FloatArray], FloatArray],
    ) -> FloatArray:
        """The minimum of a quadratic about beta plus this. `inner(H, score)` finds one with any other penalty."""
        here = np.append(beta, 1)

        def added(rows: FloatArray) -> tuple[FloatArray, FloatArray]:
            return H + rows[:, :-1].T @ rows[:, :-1], score - rows @ here @ rows[:, :-1]

        curvature, slope = added(self.root)
        found = inner(curvature, slope)
        if not (self.walls @ np.append(found, 1) < 0).any():
            return found
        is_hit = wall_forces(self.walls, np.linalg.inv(curvature).astype(float), found, softness=1.0) > 0
        for _ in range(_MOST_SWITCHES):  # one pass is exact unless `inner` has a penalty
            found = inner(*added(np.vstack([self.root, self.walls[is_hit]])))
            before, is_hit = is_hit, self.walls @ np.append(found, 1) < 0
            if np.array_equal(before, is_hit):
                break
        return found

    def rows(self, beta: FloatArray) -> FloatArray:
        """The root of the piece that beta is in."""
        return np.vstack([self.root, self.walls[self.walls @ np.append(beta, 1) < 0]])


def wall_forces(walls: FloatArray, cov: FloatArray, beta: FloatArray, softness: float) -> FloatArray:
    """The f >= 0 for which `beta + cov @ f @ walls[:, :-1]` is the nearest point within the walls, as `cov` measures.

    A wall gives way by `softness` times its force.
    """
    from scipy.optimize import nnls

    gram = walls[:, :-1] @ cov @ walls[:, :-1].T + softness * np.eye(len(walls))
    values, vectors = np.linalg.eigh(gram)
    roots = np.sqrt(np.maximum(values, 1e-14 * values[-1]))
    gaps = vectors.T @ (walls @ np.append(beta, 1))
    return nnls((vectors * roots).T, -gaps / roots, maxiter=100 * len(walls))[0]
