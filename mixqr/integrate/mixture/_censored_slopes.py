"""How censored rows' parts in the planes' equations move with theta, on a grid.

Their laws follow theta both directly and through the nodes' masses, so the slopes are differences. Those are taken on a
sample of the rows, which favours rows of high leverage and does not depend on their order.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.integrate.mixture._censored_laws import EffectNodes, sliced_laws
from mixqr.integrate.mixture._integrator import Plane
from mixqr.integrate.mixture._rows import MixtureRows
from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Design
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import map_threads

_MOST_ROWS, _STEP = 3000, 1e-4


def sample_weights(design: Design) -> FloatArray:
    """How many censored rows each row stands for, which is 0 outside the sample. X is orthonormal."""
    assert design.bounds is not None
    X, y = design.X, design.y[:, 0]
    rows, weights = np.flatnonzero(~design.bounds.is_exact), np.zeros(len(y))
    sizes = 1 + np.einsum("np,np->n", X[rows], X[rows])
    sizes *= design.total_weights[rows]
    chances = (
        np.minimum(sizes / sizes.sum() * _MOST_ROWS, 1) if rows.size > _MOST_ROWS else np.ones(rows.size)
    )
    order = np.lexsort((sizes.astype(np.float32), y[rows].astype(np.float32)))
    taken = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
    weights[rows[taken]] = 1 / chances[taken]
    return weights


@dataclass(frozen=True, eq=False)
class CensoredSample:
    """Rows that have `sizes` nodes each. `moves` (k, nodes) are the slopes of the `masses` in theta."""

    index: IntArray
    weights: FloatArray
    z: FloatArray
    sizes: IntArray
    nodes: FloatArray
    masses: FloatArray
    moves: FloatArray

    @staticmethod
    def joined(samples: Sequence["CensoredSample"]) -> "CensoredSample":
        columns = zip(*(vars(sample).values() for sample in samples), strict=True)
        return CensoredSample(*(np.concatenate(column, axis=-1) for column in columns))

    def slopes(
        self, rows: MixtureRows, where: Coordinates, theta: FloatArray, planes: Sequence[Plane], threads: int
    ) -> FloatArray:
        """As (planes, p, k). `rows` are those of the sample."""
        X, last, everyone = rows.X, np.cumsum(self.sizes), np.arange(self.sizes.size)
        widths = rows.at(X @ theta[where.beta], theta[where.family]).errors.width

        def shares(step: FloatArray) -> FloatArray:
            assert rows.ends is not None
            moved, masses = theta + step, self.masses + step @ self.moves
            values = rows.at(fixed := X @ moved[where.beta], moved[where.family])
            b = EffectNodes(
                moved[where.effects].sum() * self.z, 0 * self.z, last - self.sizes, last, self.nodes, masses
            )
            laws = sliced_laws(values, rows.ends, fixed, values.residuals, b, everyone)
            return np.array(
                [(self.weights * laws.at(X @ each.beta, each.blur * widths).below) @ X for each in planes]
            )

        here, *moved = map_threads(shares, list(_STEP * np.eye(theta.size + 1, theta.size, -1)), threads)
        return np.stack([here - each for each in moved], axis=-1) / _STEP
