"""The lines along which the sampler moves the effects, and what a drifting law adds to them.

The rows are cut into cells: a factor's groups or, where factors cross, also the whole table. All the groups of a
factor that lie in one cell move by the same vector, so cells do not interact. The vectors are the columns of an
inverse Cholesky factor of the cell's precision. An outer effect therefore moves against those inside it, and
crossed factors against each other, which the data leave them free to do.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.integrate._parts import Layout
from mixqr.linalg._blocks import BlockPattern
from mixqr.model._components import Law
from mixqr.model._drift import BlockLaws, DriftingLaw
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents


@dataclass(frozen=True, eq=False)
class EffectCells:
    """Row j is in cell `codes[j]`. The factors that lie within the cells have these `columns` among all Q.

    Their `blocks` are in the cells `owners`, and `sizes` (cells, columns) counts their groups. Moves start at
    column `first`, since finer cells serve the earlier ones.
    """

    codes: IntArray
    columns: IntArray
    blocks: IntArray
    owners: IntArray
    sizes: FloatArray
    first: int


@dataclass(frozen=True, eq=False)
class Move:
    """A unit step adds `direction` to the effects of a cell, and `slopes` to the eta of its rows."""

    cells: EffectCells
    direction: FloatArray
    slopes: FloatArray


def law_blocks(layout: Layout, pattern: BlockPattern) -> IntArray:
    """(first, q) for each set of effects that the law ties together."""
    numbers = pattern.by_factor(np.arange(pattern.size))
    owns = [numbers[place.factor][:, place.within] for place in layout.blocks]
    return np.concatenate(
        [np.column_stack([effects[:, 0], np.full(len(effects), effects.shape[1])]) for effects in owns]
    )


def cut_into_cells(pattern: BlockPattern, blocks: IntArray) -> list[EffectCells]:
    factors = pattern.factors
    factor_of = np.repeat(np.arange(len(factors)), [factor.size for factor in factors])

    def cells(codes: IntArray, count: int, inner: Sequence[int], moving: Sequence[int]) -> EffectCells:
        columns = np.concatenate([np.flatnonzero(factor_of == at) for at in [*inner, *moving]])
        owners = np.full(pattern.size, -1)
        owners[pattern.index[columns]] = codes
        by_factor = pattern.by_factor(owners)
        sizes = np.column_stack(
            [np.bincount(by_factor[at][:, 0], minlength=count) for at in factor_of[columns]]
        )
        inside = blocks[owners[blocks[:, 0]] >= 0]
        first = sum(factors[at].size for at in inner)
        return EffectCells(codes, columns, inside, owners[inside[:, 0]], sizes.astype(float), first)

    def is_within(inner: int, outer: int) -> bool:
        return group_parents(factors[inner].codes, factors[inner].groups, factors[outer].codes) is not None

    found, everything = [], range(len(factors))
    for at, factor in enumerate(factors):
        codes, inner = (
            np.array(factor.codes, np.intp),
            [k for k in everything if k != at and is_within(k, at)],
        )
        found.append(cells(codes, factor.groups, inner, [at]))
        if not all(is_within(inner[0], other) for other in inner[1:]):
            found.append(cells(codes, factor.groups, inner[:1], inner[1:]))
    if all(each.columns.size < factor_of.size for each in found):
        found.append(cells(np.zeros_like(pattern.index[0]), 1, [0], everything[1:]))
    return found


def whitened_moves(
    cells: EffectCells, pattern: BlockPattern, Z: FloatArray, curvatures: FloatArray
) -> list[Move]:
    """Moves whose unit is about one standard deviation, given Z (Q, n) with L in it and the rows' curvatures."""
    Z, (count, size) = Z[cells.columns], cells.sizes.shape
    precision = np.zeros((count, size, size))
    for a in range(size):
        for b in range(a + 1):
            precision[:, a, b] = precision[:, b, a] = np.bincount(
                cells.codes, curvatures * Z[a] * Z[b], count
            )
        precision[:, a, a] += cells.sizes[:, a] + 1e-13 * precision[:, a, a]
    vectors = precision**-0.5 if size == 1 else np.linalg.inv(np.linalg.cholesky(precision))
    moves = []
    for a in range(cells.first, size):
        by_row, direction = vectors[:, a].T.take(cells.codes, axis=1), np.zeros(pattern.size)
        direction[pattern.index[cells.columns]] = by_row
        moves.append(Move(cells, direction, np.einsum("aj,aj->j", Z, by_row)))
    return moves


class DriftingBlocks:
    """`numbers` has the effects (groups, q) of each such block. The kernels take their law as flat."""

    def __init__(self, law: Law, layout: Layout, pattern: BlockPattern) -> None:
        self._laws = BlockLaws(law, [place.columns for place in layout.blocks])
        self.places = [place for place in layout.blocks if place.columns in self._laws.drifting]
        by_factor, self._own = pattern.by_factor(np.arange(pattern.size)), np.zeros(len(law.parameters))
        self.numbers = [by_factor[place.factor][:, place.within] for place in self.places]

    def __bool__(self) -> bool:
        return bool(self.places)

    def laws(self, L: FloatArray) -> list[DriftingLaw]:
        params = self._laws.params(self._own, L)
        return [self._laws.of(place.columns, params)[0] for place in self.places]

    def log_densities(self, laws: list[DriftingLaw], u: FloatArray) -> FloatArray:
        """For draws (m, effects), as (m, blocks)."""
        return np.hstack(
            [law.log_density(u[:, at], self._own) for law, at in zip(laws, self.numbers, strict=True)]
        )

    def of_blocks(self, by_effect: FloatArray) -> FloatArray:
        return np.concatenate([by_effect[at[:, 0]] for at in self.numbers])

    def add_pulls(self, laws: list[DriftingLaw], u: FloatArray, pulls: FloatArray) -> None:
        for law, at in zip(laws, self.numbers, strict=True):
            pulls[:, at] += law.pull(u[:, at])

    def gains(self, laws: list[DriftingLaw], u: FloatArray, move: Move, steps: FloatArray) -> FloatArray:
        """What each cell's blocks gain in log density by its step."""
        owners, gains = np.full(u.size, steps.size), np.zeros(steps.size + 1)
        owners[move.cells.blocks[:, 0]] = move.cells.owners
        for law, at in zip(laws, self.numbers, strict=True):
            cells, here = owners[at[:, 0]], u[at]
            there = here + np.append(steps, 0)[cells, None] * move.direction[at]
            before, after = law.log_density(np.array([here, there]), self._own)
            gains += np.bincount(cells, after - before, gains.size)
        return gains[:-1]
