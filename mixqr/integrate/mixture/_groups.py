"""A working model's likelihood on some whole groups. All that a fit needs is a sum over such partitions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np

from mixqr.integrate._random_scale import ScalePosterior, ScaleRule, SpreadCoordinates, copied
from mixqr.integrate.mixture._rows import (
    Effort,
    Expected,
    MixtureRows,
    component_scores,
    error_mixtures,
    stretched,
)
from mixqr.model._coordinates import Coordinates
from mixqr.model._design import Design
from mixqr.model._forms import MixtureForm, NormalMixtures
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Problem
from mixqr.model._working import TiedComponents, positive_part
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_order, group_parents, group_starts, group_sums

_OUTLIERS, _OUTLIERS_WIDTH = 1e-3, 2.5  # their share, and their width in the components' mean sd
_MOST_MOVES = 4


class GroupMethod(Protocol):
    """Integrates over the effects of rows that are sorted by group. Its theta has their parameters and the law's."""

    @property
    def coordinates(self) -> Coordinates: ...

    @property
    def approximation(self) -> str | None: ...

    @property
    def is_settled(self) -> bool: ...

    def integrate(
        self, theta: FloatArray, fixed: FloatArray, rows: MixtureRows, factors: FloatArray, effort: Effort
    ) -> Any:
        """Something that has each group's log-likelihood as `values`. The `factors` multiply each row's z."""

    def expected(self, found: Any) -> Expected: ...

    def term_effects(self, found: Any) -> list[Effects]:
        """Without the `factors`."""


MethodKind = Callable[[Problem, Parameters, IntArray, FloatArray | None], GroupMethod]


def sorted_rows(design: Design) -> tuple[IntArray, IntArray]:
    """The rows in the order of their independent units, and where each unit starts. Crossed factors make one unit."""
    every = np.arange(len(design.y))
    if (outer := design.outermost) is None:
        return every, np.array([0, every.size]) if design.terms else np.arange(every.size + 1)
    starts = group_starts(outer.codes, outer.n_groups)
    return every[group_order(outer.codes, starts)], starts


def bounds_from(design: Design) -> FloatArray | None:
    """Any bounds, as distances (2, rows) from y. They are zero in an exact row."""
    if (bounds := design.bounds) is None:
        return None
    return np.where(bounds.is_exact, 0.0, [bounds.lower - design.y, bounds.upper - design.y])


def method_for(
    kind: MethodKind, problem: Problem, reference: Parameters, starts: IntArray, copies: int = 1
) -> GroupMethod:
    """For that many copies of a problem's sorted rows. It knows nothing of their predictor or their family."""
    design = replace(problem.design, X=problem.design.X[:, :0], columns=(), column_terms=(), smooths=())
    design, n = copied(design, copies) if copies > 1 else design, len(design.y)
    bare = replace(
        problem, design=replace(design, bounds=None, scale=None), family=_NO_FAMILY, shrinkage=None
    )
    starts = np.append(np.add.outer(n * np.arange(copies), starts[:-1]), copies * n)
    return kind(bare, replace(reference, beta=np.zeros(0), family=np.zeros(0)), starts, bounds_from(design))


class _NoFamily:
    parameters = ()


_NO_FAMILY: Any = _NoFamily()


def with_outliers(
    shares: FloatArray, means: FloatArray, sds: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """A normal mixture's shares (components,), means and sds, with the outliers' component after them."""
    width = _OUTLIERS_WIDTH * shares @ sds
    shares = np.append((1 - _OUTLIERS) * shares, _OUTLIERS)
    return shares, np.vstack([means, 0 * width]), np.vstack([sds, width])


class WorkingPoint:
    """One theta, as every partition reads it."""

    def __init__(self, family: WorkingFamily, where: Coordinates, theta: FloatArray) -> None:
        self.family, self.theta, self.params = family, theta, theta[where.family]
        self.beta, self.of_effects = theta[where.beta], theta[where.effects.start : where.law.stop]
        self.components, self.table = family.components(self.params)
        self.omega, self.links = 0.0, np.zeros(0)
        if isinstance(where, SpreadCoordinates):
            self.omega, self.links = float(theta[where.omega]), theta[where.links]
        form: MixtureForm = family.form
        self.shares, self.to_means, self.to_sds = with_outliers(
            form.shares, form.to_means, form.width * np.eye(form.size)
        )

    @cached_property
    def shape_slopes(self) -> FloatArray:
        """Those of the components' log slopes, (shape's parameters, components)."""
        family, params = self.family, self.family.coefficients(self.params)[len(self.table) :, 0]
        steps = 1e-3 * np.eye(params.size)
        ends = [[family.log_slopes(params + side * h) for side in (1, -1)] for h in steps]
        return np.reshape([(up - down) / 2e-3 for up, down in ends], (params.size, family.form.size))

    def errors(self, W: FloatArray) -> NormalMixtures:
        components: TiedComponents = self.components
        return components.errors(self.table @ W.T)


class Partition:
    """Some whole units, whose rows are at `index` in the whole design. Unit i has the rows `starts[i]:starts[i + 1]`.

    Without effects each row is a unit, and its weight is the unit's.
    """

    def __init__(
        self,
        problem: Problem,
        where: Coordinates,
        reference: Parameters,
        kind: MethodKind,
        index: IntArray,
        starts: IntArray,
        copies: int,
    ) -> None:
        family, whole = problem.family, problem.design
        assert isinstance(family, WorkingFamily)
        self.index, self.starts, self.design = index, starts, whole.with_rows(index)
        design, units = self.design, starts.size - 1
        self.codes, self.W = (
            np.repeat(np.arange(units), np.diff(starts)),
            family.covariates(design.spread_columns),
        )
        self.weights, self.unit_weights = design.weights, np.ones(units)
        if not design.terms:
            self.weights, self.unit_weights = self.unit_weights, design.weights
        elif whole.group_weights is not None and whole.outermost is not None:
            self.unit_weights = whole.group_weights[whole.outermost.codes[index[starts[:-1]]]]
        self.linked = np.zeros((index.size, 0))
        if isinstance(where, SpreadCoordinates):
            self.linked = where.linked_columns(design)
        self.scale_rule = ScaleRule(units, copies, 0.4)
        reference = SpreadCoordinates.given_spread(reference)
        self.method = method_for(kind, replace(problem, design=design), reference, starts, copies)

    @cached_property
    def total_weights(self) -> FloatArray:
        return self.weights * self.unit_weights[self.codes]

    def integrate(self, point: WorkingPoint, effort: Effort) -> "Integral":
        components, design = point.components, self.design
        positive, log_slope = positive_part(components.profiles.T @ (point.table @ self.W.T))
        slopes = components.shape[:, None] * positive
        means, sds = point.to_means @ slopes, point.to_sds @ slopes
        factors = np.exp(np.clip(self.W @ point.family.effect_slopes(point.params), -5, 5))
        fixed, links = design.X @ point.beta, factors * (self.linked @ point.links)

        def given(c: FloatArray) -> tuple[FloatArray, tuple[Any, FloatArray]]:
            by_row = c[:, self.codes]
            stretches, moved = np.exp(np.clip(point.omega * by_row, -12, 12)), fixed + by_row * links
            arrays = stretched(means, sds, components.floor, stretches)
            rows = MixtureRows(
                (design.y - moved).ravel(), *arrays, point.shares, np.tile(self.weights, len(c))
            )
            found = self.method.integrate(
                point.of_effects, moved.ravel(), rows, np.tile(factors, len(c)), effort
            )
            return found.values, (found, stretches)

        scales, (found, stretches) = self.scale_rule.integrate(given, _MOST_MOVES * effort.moves_nodes)
        return Integral(self, point, scales, found, stretches, slopes, log_slope, sds, factors)


@dataclass(frozen=True, eq=False)
class Integral:
    """A partition at one point. `found` is its method's, for the copies that have the `stretches` (copies, rows).

    `slopes` (components, rows) are those of the rows' quantile functions, and `log_slope` the derivative of their
    logs in their linear predictors.
    """

    partition: Partition
    point: WorkingPoint
    scales: ScalePosterior
    found: Any
    stretches: FloatArray
    slopes: FloatArray
    log_slope: FloatArray
    sds: FloatArray
    factors: FloatArray

    @property
    def value(self) -> float:
        return float(self.partition.unit_weights @ self.scales.values)

    @cached_property
    def expected(self) -> Expected:
        return self.partition.method.expected(self.found)

    @cached_property
    def _shares(self) -> FloatArray:
        return self.scales.shares.take(self.partition.codes, axis=1)

    @cached_property
    def scores(self) -> FloatArray:
        """Each unit's, before its weight."""
        part, point, expected, shape = self.partition, self.point, self.expected, self.stretches.shape
        of_rows, by_stretch = self.row_scores(expected, part.starts)
        columns = [of_rows]
        moved = np.zeros(shape[1])
        if point.family.has_random_scale:
            c = self.scales.c.take(part.codes, axis=1)
            moved = self.factors * np.einsum("hj,hj->j", self._shares * c, expected.location.reshape(shape))
            by_omega = np.add.reduceat(np.einsum("hj,hj->j", c, by_stretch), part.starts[:-1])
            last = [by_omega, group_sums(part.starts, part.linked, moved)]
        if (axes := point.family.effect_axes).size:
            by_factor = self._mean(expected.by_factor) + moved * (part.linked @ point.links)
            columns.append(group_sums(part.starts, part.W, by_factor) @ axes)
        columns.append(self.scales.mean(expected.by_group.reshape(*self.scales.c.shape, -1)))
        return np.column_stack(columns + (last if point.family.has_random_scale else []))

    def row_scores(self, expected: Expected, starts: IntArray) -> tuple[FloatArray, FloatArray]:
        """The scores in beta and in the shape's table, summed from each of the `starts`; and those in the stretches."""
        part, point, profiles = self.partition, self.point, self.point.components.profiles
        by_mean, by_log_sd, by_stretch = component_scores(
            self.found.rows, expected.moments, point.components.floor, self.stretches, self._shares
        )
        by_log_slope = self.slopes * (point.to_means.T @ by_mean + point.to_sds.T @ (by_log_sd / self.sds))
        rows, columns = point.family.places
        sums = [group_sums(starts, part.design.X, self._mean(expected.location))]
        for at, by_linear in enumerate(profiles @ (by_log_slope * self.log_slope)):
            if (own := columns[rows == at]).size:
                sums.append(group_sums(starts, part.W, by_linear)[:, own])
        by_shape = point.shape_slopes[rows[rows >= len(profiles)] - len(profiles)] @ by_log_slope
        return np.hstack([*sums, np.add.reduceat(by_shape, starts[:-1], axis=1).T]), by_stretch

    def error_mixtures(self, bandwidth: float, expected: Expected | None = None) -> NormalMixtures:
        """Each row's `y - z' b` given the data, plus noise of `bandwidth` times its errors' width."""
        part, point = self.partition, self.point
        bandwidths = bandwidth * error_widths(point, self.slopes) * self.stretches
        shares, means, sds = error_mixtures(
            self.found.rows, expected or self.expected, bandwidths, self._shares
        )
        return NormalMixtures(shares, means + part.design.X @ point.beta, sds)

    def effects(self, links: Sequence[FloatArray] | None) -> list[Effects]:
        design = self.partition.design
        found = self.partition.method.term_effects(self.found)
        if links is not None:
            found = self.scales.effects(design, links, found)
        if self.point.family.effect_axes.size:
            factors = self.factors[self.partition.starts[:-1]]
            owners = [group_parents(term.codes, term.n_groups, self.partition.codes) for term in design.terms]
            pairs = zip(found, (factors[each] for each in owners), strict=True)
            found = [Effects(b.mean * f[:, None], b.cov * f[:, None, None] ** 2) for b, f in pairs]
        return found

    def _mean(self, by_copy: FloatArray) -> FloatArray:
        if len(self.stretches) == 1:
            return by_copy
        return np.einsum("hj,hj->j", self._shares, by_copy.reshape(self.stretches.shape))


def error_widths(point: WorkingPoint, slopes: FloatArray) -> FloatArray:
    """Each row's mean slope of its quantile function, which is the sd of normal errors."""
    return np.sqrt((point.family.form.shares @ slopes) ** 2 + point.components.floor**2)
