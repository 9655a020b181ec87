"""A normal mixture with one scalar effect, on a grid; or with none."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.mixture import _grid_kernels as kernels
from mixqr.integrate.mixture._censored_laws import EffectNodes, with_censored
from mixqr.integrate.mixture._censored_slopes import CensoredSample, sample_weights
from mixqr.integrate.mixture._error_laws import ErrorLaws, MixedLaws, TabledLaws, tabulate
from mixqr.integrate.mixture._grid_derivatives import derivatives, group_scores
from mixqr.integrate.mixture._integrator import Block, Linearization, MixtureIntegrator, Plane
from mixqr.integrate.mixture._rows import SD, MixtureRows, RowValues
from mixqr.integrate.mixture._tilt_kernels import tilt
from mixqr.model._derivatives import parameter_slopes
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._chunks import group_chunks, map_threads
from mixqr.numerics._groups import group_order, group_starts, take_rows
from mixqr.numerics._newton import Evaluation

_NODES = 32  # about twice a group's, so that a chunk's deviations stay in the processor's cache
_WHOLE_LAW = 7.0  # in sds of the effects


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
    values: FloatArray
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
            rows = MixtureRows(problem.family, design, index)
            return _Chunk(index, rows, take_rows(z, index), bounds - bounds[0], take_rows(weights, groups))

        floats = where.size * (_NODES if self._has_effect else 4)
        self._chunks = map_threads(chunk, group_chunks(starts, floats, fewest=1200), problem.threads)
        rows, extra = self._chunks[0].rows, int(self._has_effect)
        self._channels = np.append(rows.channels, np.full(extra, SD))
        self._columns = np.append(rows.columns, np.full(extra, design.X.shape[1]))
        self._table = None if where.law.stop > where.law.start else self._law_table(reference.law)
        self._lifts: tuple[FloatArray, FloatArray] | None = None
        self._last: tuple[FloatArray, list[_Grid]] | None = None
        self._span = 0.0

    def soften_kinks(self) -> None:
        """A peak that the nodes find at one theta and miss at the next makes the value jump."""
        self._span, self._last, self._before = _WHOLE_LAW, None, None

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
        return self._linearization(*self._expand(self._chunks, self.coordinates.pack(parameters), planes))

    def lift(self, shifts: FloatArray, multipliers: FloatArray) -> None:
        self._last, self._lifts = None, (shifts, multipliers)
        for chunk in self._chunks:
            chunk.rows.lift(shifts, multipliers)

    def group_values(self, theta: FloatArray, fully: bool) -> FloatArray:
        return np.concatenate([grid.values for grid in self._grids(theta)])

    def group_scores(self, theta: FloatArray) -> FloatArray:
        pairs = list(zip(self._chunks, self._grids(theta), strict=True))
        return np.concatenate(
            self._map(lambda pair: self._scores(pair[0], self._rows(pair[0], theta), pair[1], theta), pairs)
        )

    def expansion(
        self, theta: FloatArray, planes: Sequence[Plane], weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        ends = np.cumsum([chunk.group_weights.size for chunk in self._chunks])
        pairs = zip(self._chunks, np.split(np.maximum(weights, 1e-200), ends[:-1]), strict=True)
        curvature, _, slopes = self._expand(
            [replace(chunk, group_weights=own) for chunk, own in pairs], theta, planes
        )
        return curvature, slopes

    def _expand(
        self, chunks: Sequence[_Chunk], theta: FloatArray, planes: Sequence[Plane]
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The curvature, the groups' scores, and the slopes of the planes' equations."""
        design, where = self.problem.design, self.coordinates
        picks = sample_weights(design) if design.bounds and planes else None

        def expanded(pair: tuple[_Chunk, _Grid]) -> tuple[Any, ...]:
            (chunk, grid), rows = pair, self._rows(pair[0], theta)
            scores, deviations, curvature = self._derivatives(chunk, rows, grid, theta)
            curvature -= deviations @ deviations.T
            group_weights = np.repeat(chunk.group_weights, np.diff(grid.bounds))
            deviations *= np.sqrt(grid.masses * group_weights)  # and so the weighted masses' slopes
            sample = None if picks is None else _sample(chunk, grid, picks, deviations / group_weights)
            return (
                curvature,
                scores,
                self._observed_slopes(chunk, grid, rows, theta, planes, deviations),
                sample,
            )

        pairs = list(zip(chunks, self._grids(theta), strict=True))
        curvatures, scores, by_chunk, samples = zip(*self._map(expanded, pairs), strict=True)
        slopes = np.sum(by_chunk, axis=0)
        if picks is not None and (sample := CensoredSample.joined(samples)).index.size:
            rows = MixtureRows(self.problem.family, design, sample.index)
            if self._lifts is not None:
                rows.lift(*self._lifts)
            slopes += sample.slopes(rows, where, theta, planes, self.problem.threads)
        return np.sum(curvatures, axis=0), np.concatenate(scores), slopes

    def _observed_slopes(
        self,
        chunk: _Chunk,
        grid: _Grid,
        rows: RowValues,
        theta: FloatArray,
        planes: Sequence[Plane],
        moves: FloatArray,
    ) -> FloatArray:
        """A change in the sd moves each error as well as the masses, by as much as its u where it meets the plane."""
        X, ends, laws = chunk.rows.X, chunk.rows.ends, self._observed_laws(chunk, grid, theta)
        slopes = np.zeros((len(planes), X.shape[1], theta.size))
        if not isinstance(laws, TabledLaws):
            return slopes
        mean, widths = grid.moments()[0][laws.codes], rows.errors.width
        weights = rows.weights if ends is None else rows.weights * (ends[0] == ends[1])
        counted, centres, sd = weights * chunk.group_weights[laws.codes], chunk.z * mean, self._sd(theta)
        for slope, plane in zip(slopes, planes, strict=True):
            q, least = X @ plane.beta, plane.blur * widths
            slope -= (moves @ laws.responses(q, least, X, weights, grid.nodes.size)).T
            shifts = centres + (laws.means - q) * laws.sds / (np.maximum(laws.sds, least) * (sd or np.inf))
            slope[:, self.coordinates.effects.start] -= (counted * laws.at(q, least).density * shifts) @ X
        return slopes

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
                rows, chunk.rows.ends, self._sd(theta) * chunk.z, chunk.starts, *law, self._span
            )
            return _Grid(float(chunk.group_weights @ values), values, bounds, nodes, masses)
        values = rows.weights * np.log(tilt(rows, chunk.rows.ends, rows.residuals, chunk.z)[0][0])
        return _Grid(float(values.sum()), values, chunk.starts, chunk.z, np.ones(chunk.z.size))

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

    def _observed_laws(self, chunk: _Chunk, grid: _Grid, theta: FloatArray) -> ErrorLaws:
        codes, y = chunk.codes, chunk.rows.y
        if not self._has_effect:
            return MixedLaws(np.ones((1, y.size)), y[None], np.zeros((1, y.size)))
        (mean, variance), z, first = grid.moments(), self._sd(theta) * chunk.z, grid.bounds[:-1]
        spacing, sds = grid.nodes[first + 1] - grid.nodes[first], np.abs(z) * np.sqrt(variance)[codes]
        return TabledLaws(
            y - z * mean[codes], sds, z * spacing[codes], codes, *tabulate(grid.bounds, grid.masses)
        )

    def _block(self, chunk: _Chunk, grid: _Grid, rows: RowValues, theta: FloatArray) -> Block:
        codes, z, laws = chunk.codes, self._sd(theta) * chunk.z, self._observed_laws(chunk, grid, theta)
        b = EffectNodes(
            z, np.zeros(z.size), grid.bounds[codes], grid.bounds[codes + 1], grid.nodes, grid.masses
        )
        laws = with_censored(laws, rows, chunk.rows.ends, chunk.rows.y - rows.residuals, rows.residuals, b)
        return Block(
            chunk.index, chunk.starts, laws, rows.weights * chunk.group_weights[codes], rows.errors.width
        )


def _sample(chunk: _Chunk, grid: _Grid, picks: FloatArray, moves: FloatArray) -> CensoredSample:
    rows = np.flatnonzero(picks[chunk.index])
    index = rows + chunk.index.start if isinstance(chunk.index, slice) else chunk.index[rows]
    groups = chunk.codes[rows]
    sizes = np.diff(grid.bounds)[groups]
    at = np.arange(sizes.sum()) + np.repeat(grid.bounds[groups + 1] - np.cumsum(sizes), sizes)
    weights = picks[index] * chunk.rows.weights[rows] * chunk.group_weights[groups]
    return CensoredSample(index, weights, chunk.z[rows], sizes, grid.nodes[at], grid.masses[at], moves[:, at])
