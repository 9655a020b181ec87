"""The law's part for blocks of effects that drift, which the kernels' table by length cannot hold."""

import numpy as np

from mixqr.integrate._parts import Layout
from mixqr.integrate.sampling._moves import Move
from mixqr.linalg._blocks import BlockPattern
from mixqr.model._components import Law
from mixqr.model._drift import BlockLaws, DriftingLaw
from mixqr.numerics._arrays import FloatArray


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
