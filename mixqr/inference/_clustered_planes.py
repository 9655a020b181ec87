"""Cluster-robust covariances of quantiles that were fitted in two stages."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from mixqr.fitting.quantiles._first_stage import FirstStage
from mixqr.fitting.quantiles._planes import Equation, Equations
from mixqr.integrate.mixture._pieces import equation_pieces
from mixqr.model._design import Clustering
from mixqr.model._pieces import Pieces
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents


class PlanePieces:
    """The planes' equations, and the first stage's scores, in the terms of the caller's clusters."""

    def __init__(self, first: FirstStage, equations: Equations) -> None:
        self._first, self._equations, self._design = first, equations, first.problem.design

    def of_plane(self, at: int, equation: Equation) -> Pieces:
        """A row has its own part in the equation's slope, and an effect has none."""
        densities = np.concatenate(equation.densities)
        if self._design.terms:
            rows, factors, by_plane = self._dealt_out
            scores, densities = by_plane[at], np.where(factors < 0, densities[self._order.argsort()][rows], 0)
        else:
            rows, factors, scores = self._order, np.full(self._order.size, -1), equation.parts
        X = self._design.X[rows]
        return Pieces(rows, factors, scores, X, X * densities[:, None], np.zeros((*scores.shape, 0)))

    def summed_scores(self, ways: Sequence[Clustering]) -> tuple[FloatArray, bool]:
        """The first stage's scores, with a row for each cluster of each way; and whether it is so, or left as it was.

        They count in the first way that holds the model's independent units whole. Crossed factors have none.
        """
        scores, outer = self._equations.scores, self._design.outermost
        if outer is None and self._design.terms:
            return scores, False
        sums = [np.zeros((way.n_groups, scores.shape[1])) for way in ways]
        for way, total in zip(ways, sums, strict=True):
            codes = group_parents(outer.codes, outer.n_groups, way.codes) if outer else way.codes[self._order]
            if codes is not None:
                np.add.at(total, codes, scores * np.sqrt(way.n_groups / (way.n_groups - 1)))
                break
        return np.vstack(sums), True

    @cached_property
    def _order(self) -> IntArray:
        every = np.arange(len(self._design.y))
        return np.concatenate([every[block.rows] for block in self._first.blocks])

    @cached_property
    def _dealt_out(self) -> tuple[IntArray, IntArray, FloatArray]:
        first, equations = self._first, self._equations
        H = (equations.curvature + equations.curvature.T) / 2
        return equation_pieces(
            first.problem, first.estimate.parameters, equations.wide, equations.responses, H
        )
