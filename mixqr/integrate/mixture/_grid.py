"""A normal mixture with one scalar effect, on a grid; or with none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.mixture import _grid_kernels as kernels
from mixqr.integrate.mixture._error_laws import ErrorLaws, MixedLaws, TabledLaws, tabulate
from mixqr.integrate.mixture._grid_derivatives import derivatives, group_scores
from mixqr.integrate.mixture._integrator import Block, Linearization, MixtureIntegrator, Plane
from mixqr.integrate.mixture._rows import SD, MixtureRows, RowValues
from mixqr.model._derivatives import parameter_slopes
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import group_chunks, map_threads
from mixqr.numerics._groups import group_order, group_starts, take_rows
from mixqr.numerics._newton import Evaluation

_NODES = 64  # about four times a group's, so that a chunk's deviations stay in the processor's cache


@dataclass(frozen=True, eq=False)
class _Chunk:
    """Some groups. Without bar terms each row is one, with a single node at zero."""

    index: IntArray | slice
    rows: MixtureRows
    z: FloatArray
    starts: IntArray
    group_weights: FloatArray

    @property
    def codes(self) -> IntArray:
        return np.repeat(np.arange(self.starts.size - 1), np.diff(self.starts))


@dataclass(frozen=True, eq=False)
class _Grid:
    """A chunk at one theta: what `posteriors` gives, and the sum of its weighted log-likelihoods."""

    value: float
    bounds: IntArray
    nodes: FloatArray
    masses: FloatArray

    def moments(self) -> tuple[FloatArray, FloatArray]:
        """Each group's mean and variance of u."""
        mean = np.add.reduceat(self.masses * self.nodes, self.bounds[:-1])
        away = self.nodes - np.repeat(mean, np.diff(self.bounds))
        return mean, np.add.reduceat(self.masses * away * away, self.bounds[:-1])


class MixtureGridIntegrator(MixtureIntegrator):
    """The trapezoid rule for a working model with at most one scalar effect, with exact derivatives."""

    @staticmethod
    def fits(problem: Problem) -> bool:
        """Whether the problem has at most one scalar effect."""
        return sum(len(term.names) for term in problem.design.terms) <= 1

    def __init__(self, problem: Problem, reference: Parameters, coarsely: bool | None = None) -> None:
        super().__init__(problem, reference, coarsely)
        design, where, n = problem.design, self.coordinates, len(problem.design.y)
        self._has_effect = bool(design.terms)
        starts, z = np.arange(n + 1), np.zeros(n)
        order: IntArray | slice = slice(None)
        if self._has_effect:
            (term,) = design.terms
            starts, z = group_starts(term.codes, term.n_groups), term.Z[:, 0] * where.bases[0].item()
            order = group_order(term.codes, starts)
        weights = np.ones(starts.size - 1) if design.group_weights is None else design.group_weights

        def chunk(groups: slice) -> _Chunk:
            bounds = starts[groups.start : groups.stop + 1]
            index = (
                slice(bounds[0], bounds[-1]) if isinstance(order, slice) else order[bounds[0] : bounds[-1]]
            )
            rows = MixtureRows(
                problem.family, *(take_rows(each, index) for each in (design.X, design.y, design.weights))
            )
            return _Chunk(index, rows, take_rows(z, index), bounds - bounds[0], take_rows(weights, groups))

        floats = where.size * (_NODES if self._has_effect else 4)
        self._chunks = map_threads(chunk, group_chunks(starts, floats, fewest=1200), problem.threads)
        rows, extra = self._chunks[0].rows, int(self._has_effect)
        self._channels = np.append(rows.channels, np.full(extra, SD))
        self._columns = np.append(rows.columns, np.full(extra, design.X.shape[1]))
        self._table = None if where.law.stop > where.law.start else self._law_table(reference.law)
        self._last: tuple[FloatArray, list[_Grid]] | None = None

    def _evaluate(self, theta: FloatArray, fully: bool) -> Evaluation:
        law = self._law_table(self.coordinates.unpack(theta).law) if self._table is None else self._table

        def summed(chunk: _Chunk) -> tuple[_Grid, FloatArray, FloatArray]:
            grid = self._integrate(chunk, rows := self._rows(chunk, theta), theta, law)
            scores, deviations, curvature = self._derivatives(chunk, rows, grid, theta)
            return grid, scores.sum(axis=0), curvature - deviations @ deviations.T

        if self._before is not None and np.array_equal(theta, self._before[0]):  # as after a failed step
            return self._before[1]
        self._last = None
        grids, scores, curvatures = zip(*self._map(summed, self._chunks), strict=True)
        found = self._with_prior(
            theta, sum(grid.value for grid in grids), np.sum(scores, axis=0), sum(curvatures)
        )
        self._last = theta.copy(), list(grids)
        if self._before is None or found.value > self._before[1].value - 0.01:
            self._before = theta.copy(), found
        return found

    def _squared_scores(self, theta: FloatArray, fully: bool) -> tuple[float, FloatArray, FloatArray, int]:
        law = self._table or self._law_table(self.coordinates.unpack(theta).law)

        def summed(chunk: _Chunk) -> tuple[_Grid, FloatArray, FloatArray, int]:
            grid = self._integrate(chunk, rows := self._rows(chunk, theta), theta, law)
            scores = self._scores(chunk, rows, grid, theta)
            return grid, scores.sum(axis=0), scores.T @ scores, len(scores)

        self._last = None
        grids, scores, squares, units = zip(*self._map(summed, self._chunks), strict=True)
        self._last = theta.copy(), list(grids)
        return sum(grid.value for grid in grids), np.sum(scores, axis=0), np.sum(squares, axis=0), sum(units)

    def _value(self, theta: FloatArray) -> float:
        return sum(grid.value for grid in self._grids(theta))

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        if not self._has_effect:
            return ()
        theta = self.coordinates.pack(parameters)
        mean, variance = map(np.concatenate, zip(*self._map(_Grid.moments, self._grids(theta)), strict=True))
        return (Effects(mean[:, None], variance[:, None, None]).mapped(self.coordinates.roots(theta)[0]),)

    def blocks(self, parameters: Parameters) -> list[Block]:
        theta = self.coordinates.pack(parameters)
        pairs = list(zip(self._chunks, self._grids(theta), strict=True))
        return self._map(lambda pair: self._block(pair[0], pair[1], self._rows(pair[0], theta), theta), pairs)

    def linearize(self, parameters: Parameters, planes: Sequence[Plane]) -> Linearization:
        theta, p = self.coordinates.pack(parameters), parameters.beta.size
        grids = self._grids(theta)

        def linearized(pair: tuple[_Chunk, _Grid]) -> tuple[FloatArray, FloatArray, FloatArray]:
            (chunk, grid), slopes = pair, np.zeros((len(planes), p, theta.size))
            rows = self._rows(chunk, theta)
            scores, deviations, curvature = self._derivatives(chunk, rows, grid, theta)
            curvature -= deviations @ deviations.T
            block = self._block(chunk, grid, rows, theta)
            if not isinstance(laws := block.laws, TabledLaws):
                return scores, curvature, slopes
            # A change in the sd moves each error as well as the masses, by as much as its u where it meets the plane.
            X, mean = chunk.rows.X, grid.moments()[0][laws.codes]
            roots = np.sqrt(grid.masses * np.repeat(chunk.group_weights, np.diff(grid.bounds)))
            deviations *= roots
            for slope, plane in zip(slopes, planes, strict=True):
                q, least = X @ plane.beta, plane.blur * block.widths
                slope -= (deviations @ laws.responses(q, least, X, rows.weights, roots.size)).T
                narrowing = laws.sds / np.maximum(laws.sds, least)
                moves = chunk.z * mean + (laws.means - q) * narrowing / (self._sd(theta) or np.inf)
                slope[:, self.coordinates.effects.start] -= (
                    block.weights * laws.at(q, least).density * moves
                ) @ X
            return scores, curvature, slopes

        scores, curvatures, slopes = zip(
            *self._map(linearized, list(zip(self._chunks, grids, strict=True))), strict=True
        )
        return self._linearization(np.sum(curvatures, axis=0), np.concatenate(scores), np.sum(slopes, axis=0))

    def _map(self, function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
        def quietly(item: Any) -> Any:
            with np.errstate(all="ignore"):
                return function(item)

        return map_threads(quietly, items, self.problem.threads)

    def _rows(self, chunk: _Chunk, theta: FloatArray) -> RowValues:
        return chunk.rows.at(chunk.rows.X @ theta[self.coordinates.beta], theta[self.coordinates.family])

    def _sd(self, theta: FloatArray) -> float:
        """The effects' entry of theta. Its unit is in each chunk's z."""
        return float(theta[self.coordinates.effects].sum())

    def _law_table(self, params: FloatArray) -> tuple[FloatArray, float]:
        """The law's log density at the kernels' points, and the fall of its slope at zero."""
        law = self.problem.law
        if normal_form(law) or not self._has_effect:
            return np.zeros(0), 0.0
        with np.errstate(all="ignore"):
            table = np.fmax(law.log_density(kernels.table_points()[:, None], params), -1e30)
            left, peak, right = law.log_density(np.array([[-1e-5], [0.0], [1e-5]]), params)
        return np.fmin(table, table[np.isfinite(table)].max()), float(
            np.nan_to_num(2 * peak - left - right) / 1e-5
        )

    def _grids(self, theta: FloatArray) -> list[_Grid]:
        if self._last is None or np.abs(theta - self._last[0]).max() > 1e-13:
            law = self._table or self._law_table(self.coordinates.unpack(theta).law)
            grids = self._map(
                lambda chunk: self._integrate(chunk, self._rows(chunk, theta), theta, law), self._chunks
            )
            self._last = theta.copy(), grids
        return self._last[1]

    def _integrate(
        self, chunk: _Chunk, rows: RowValues, theta: FloatArray, law: tuple[FloatArray, float]
    ) -> _Grid:
        if self._has_effect:
            values, bounds, nodes, masses = kernels.posteriors(
                rows, chunk.rows.ends, self._sd(theta) * chunk.z, chunk.starts, *law
            )
            return _Grid(float(chunk.group_weights @ values), bounds, nodes, masses)
        bells = np.exp(-(((rows.residuals - rows.means) * rows.inverse_sds) ** 2) / 2) * rows.inverse_sds
        densities = rows.wild + rows.tame / np.sqrt(2 * np.pi) * rows.shares @ bells
        return _Grid(float(rows.weights @ np.log(densities)), chunk.starts, chunk.z, np.ones(chunk.z.size))

    def _scores(self, chunk: _Chunk, rows: RowValues, grid: _Grid, theta: FloatArray) -> FloatArray:
        """The groups' weighted scores."""
        if self._table is None:
            return self._derivatives(chunk, rows, grid, theta)[0]
        layout = chunk.rows.covariates, self._channels, self._columns, chunk.starts
        return chunk.group_weights[:, None] * group_scores(
            rows, chunk.rows.ends, chunk.z, self._sd(theta), *layout, grid.bounds, grid.nodes, grid.masses
        )

    def _derivatives(
        self, chunk: _Chunk, rows: RowValues, grid: _Grid, theta: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The groups' scores, the nodes' deviations and the complete-data curvature, with any shape of the law's."""
        layout = chunk.rows.covariates, self._channels, self._columns, chunk.starts, chunk.group_weights
        scores, deviations, lower = derivatives(
            rows, chunk.rows.ends, chunk.z, self._sd(theta), *layout, grid.bounds, grid.nodes, grid.masses
        )
        curvature, law = lower + np.tril(lower, -1).T, self.problem.law
        if not (params := self.coordinates.unpack(theta).law if self._table is None else np.zeros(0)).size:
            return scores, deviations, curvature

        def slopes(params: FloatArray) -> FloatArray:
            return np.array(
                parameter_slopes(partial(law.log_density, grid.nodes[:, None]), law.parameters, params)
            )

        sizes, by_node = np.diff(grid.bounds), slopes(params)
        masses = grid.masses * np.repeat(chunk.group_weights, sizes)
        means = np.add.reduceat(grid.masses * by_node, grid.bounds[:-1], axis=1)
        bends = -np.array(parameter_slopes(lambda moved: slopes(moved) @ masses, law.parameters, params))
        return (
            np.hstack([scores, (means * chunk.group_weights).T]),
            np.vstack([deviations, (by_node - np.repeat(means, sizes, axis=1)) * np.sqrt(masses)]),
            block_diag(curvature, (bends + bends.T) / 2),
        )

    def _block(self, chunk: _Chunk, grid: _Grid, rows: RowValues, theta: FloatArray) -> Block:
        codes, y = chunk.codes, chunk.rows.y
        laws: ErrorLaws = MixedLaws(np.ones((1, y.size)), y[None], np.zeros((1, y.size)))
        if self._has_effect:
            (mean, variance), z, first = grid.moments(), self._sd(theta) * chunk.z, grid.bounds[:-1]
            spacing = grid.nodes[first + 1] - grid.nodes[first]
            sds = np.abs(z) * np.sqrt(variance)[codes]
            laws = TabledLaws(
                y - z * mean[codes], sds, z * spacing[codes], codes, *tabulate(grid.bounds, grid.masses)
            )
        return Block(
            chunk.index, chunk.starts, laws, rows.weights * chunk.group_weights[codes], rows.errors.width
        )
