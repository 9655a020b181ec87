"""Predictions and effects averaged over the rows of a grid, with intervals by the delta method."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixqr.errors import MixqrError
from mixqr.formula._new_rows import NewRows
from mixqr.inference._contrasts import gradient_cov
from mixqr.inference._wald import wald_table
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._grid import Effect, Grid
from mixqr.predict._predict import RowPredictor, for_target
from mixqr.predict._variance_error import added_variance, widening


class Averages:
    """Those of several fits of one model.

    An average has a row for each fit: its value, its gradient in beta, and then that in the variance components.
    """

    def __init__(self, records: Sequence[Record], grid: Grid) -> None:
        self._records, self._grid = [for_target(record, grid.target) for record in records], grid
        self._gradients: list[FloatArray] = []

    def estimates(self, level: float) -> list[pd.DataFrame]:
        """A table for each fit."""
        points = self._grid.points()
        tables = self._tables([self._at(point) for point in points], level)
        for record, table in zip(self._records, tables, strict=True) if self._grid.is_transformed else ():
            reaches = table[["lower", "upper"]].to_numpy() - table[["estimate"]].to_numpy()
            ends = [self._transformed_ends(record, *each) for each in zip(points, reaches, strict=True)]
            table["lower"], table["upper"] = np.transpose(ends)
        labels = pd.DataFrame(points)
        return [pd.concat([labels, table.drop(columns=["statistic", "p_value"])], axis=1) for table in tables]

    def effects(self, effects: Sequence[Effect], level: float) -> list[pd.DataFrame]:
        """A table for each fit."""
        known: dict[tuple[Any, ...], FloatArray] = {}

        def at(point: Mapping[str, Any]) -> FloatArray:
            if (key := tuple(point.items())) not in known:
                known[key] = _logarithm(self._at(point)) if self._grid.takes_ratios else self._at(point)
            return known[key]

        averages = [
            self._slope(each) if each.levels is None else np.subtract(*map(at, each.points))
            for each in effects
        ]
        labels = pd.DataFrame([effect.labels for effect in effects])
        return [pd.concat([labels, table], axis=1) for table in self._tables(averages, level)]

    def cov(self) -> FloatArray:
        """That of all the last tables' rows, through beta."""
        return gradient_cov(self._records, block_diag(*self._gradients))

    def _at(self, point: Mapping[str, Any]) -> FloatArray:
        return self._sums(self._grid.coded(point), self._grid.shares[None])

    def _slope(self, effect: Effect) -> FloatArray:
        """For a ratio, that of the average's logarithm."""
        slope = self._sums(*self._grid.tangent(effect))
        if not self._grid.takes_ratios:
            return slope
        average = self._at(effect.point)
        found = (slope - slope[:, :1] * _logarithm(average)) / average[:, :1]
        found[:, 0] = slope[:, 0] / average[:, 0]
        return found

    def _sums(self, rows: NewRows, factors: FloatArray) -> FloatArray:
        """Each fit's sum of the rows' predictions times their factors. These have a line for each copy of the rows."""
        found = []
        for record in self._records:
            predictor = RowPredictor(record, rows, self._grid.target)
            slopes = np.ones(factors.size) if self._grid.is_linear else predictor.slopes()
            parts = np.column_stack(
                [predictor(predictor.eta), slopes[:, None] * rows.X, predictor.component_slopes()]
            )
            # Copies meet first, so that what cancels does so exactly.
            found.append((factors[..., None] * parts.reshape(*factors.shape, -1)).sum(axis=0).sum(axis=0))
        longest = max(map(len, found))
        return np.array([np.pad(each, (0, longest - each.size)) for each in found])

    def _transformed_ends(self, record: Record, point: Mapping[str, Any], reaches: FloatArray) -> FloatArray:
        """The average after the moves of eta that a straight line would turn into these reaches."""
        predictor, shares = (
            RowPredictor(record, self._grid.coded(point), self._grid.target),
            self._grid.shares,
        )
        slope = shares @ predictor.slopes()
        moves = reaches / slope if slope else 0 * reaches
        return np.array([shares @ predictor(predictor.eta + move) for move in moves])

    def _tables(self, averages: Sequence[FloatArray], level: float) -> list[pd.DataFrame]:
        by_fit = np.stack(averages, axis=1)
        self._gradients = list(by_fit[..., 1 : 1 + self._records[0].beta.size])
        return [_table(record, each, level) for record, each in zip(self._records, by_fit, strict=True)]


def _logarithm(averages: FloatArray) -> FloatArray:
    if (averages[:, 0] <= 0).any():
        raise MixqrError(
            f"a ratio needs positive averages, and one is {averages[:, 0].min():g}; leave exponentiate out"
        )
    return np.column_stack([np.log(averages[:, 0]), averages[:, 1:] / averages[:, :1]])


def _table(record: Record, averages: FloatArray, level: float) -> pd.DataFrame:
    known, estimates = record.uncertainty, averages[:, 0]
    gradients, in_components = np.hsplit(averages[:, 1:], [record.beta.size])
    variances, samples, df = estimates * np.nan, None, None
    if known is not None:
        variances = np.einsum("ip,ip->i", gradients @ np.nan_to_num(known.cov), gradients)
        added = added_variance(known, gradients, in_components)
        if known.samples is not None:
            moves = np.nan_to_num(known.samples - record.beta) @ gradients.T
            samples = estimates + moves * widening(variances, added)
        variances, df = np.where(np.isnan(estimates), np.nan, variances + added), known.df_of(gradients)
    return wald_table([""] * len(estimates), estimates, variances, samples, known, level, df).reset_index(
        drop=True
    )
