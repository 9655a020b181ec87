"""What was seen of each row, a value or only its bounds, under a family with one scale and no weights."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import log_ndtr

from mixqr.model._bounds import Bounds
from mixqr.model._capabilities import Cumulative, Derivatives, LogTail, Tilted, offered
from mixqr.model._components import Family
from mixqr.model._parameter import Parameter, bounded, starting_values, unbounded
from mixqr.model._response import Response
from mixqr.model._traits import has_location_scale, linear_form, normal_form, piecewise_form, scale_of
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._groups import take_rows

_NARROW = 1e-5  # in scales: an interval whose chance is its density times its width

Pair = tuple[FloatArray, FloatArray]
Moments = tuple[FloatArray, FloatArray, FloatArray]


def parameter_slopes(
    function: Callable[[FloatArray], FloatArray], parameters: Sequence[Parameter], values: FloatArray
) -> list[FloatArray]:
    """The derivative of `function(values)` in each parameter's unbounded coordinate."""
    free, step = unbounded(parameters, values), 1e-3
    return [
        (function(bounded(parameters, free + h)) - function(bounded(parameters, free - h))) / (2 * step)
        for h in step * np.eye(free.size)
    ]


def five_point(log_density: Callable[[FloatArray], FloatArray], eta: FloatArray, h: float) -> Pair:
    """The first derivative in eta and minus the second, by differences."""
    a, b, c, d, e = (log_density(eta + k * h) for k in (-2, -1, 0, 1, 2))
    return (a - e + 8 * (d - b)) / (12 * h), (a + e - 16 * (b + d) + 30 * c) / (12 * h * h)


def has_distribution(family: Family) -> bool:
    """Whether the family's distribution function is known."""
    return any(
        (normal_form(family), linear_form(family), offered(family, LogTail), offered(family, Cumulative))
    )


def is_discrete(family: Family) -> bool:
    """Whether the family's draws are whole numbers."""
    if has_location_scale(family):
        return False
    draws = family.sample(np.ones(50), starting_values(family.parameters), np.random.default_rng(0))
    return bool(np.all(draws == np.rint(draws)))


def count_limits(bounds: Bounds) -> Pair:
    """The a and b of `a < count <= b`. Bounds include their ends, but for a time that was outlived."""
    lower = np.floor(bounds.lower) if bounds.form == "Surv" else np.ceil(bounds.lower) - 1
    upper = np.floor(bounds.upper)
    return np.where(bounds.is_exact, bounds.lower, lower), np.where(bounds.is_exact, bounds.upper, upper)


def stand_ins(family: Family, bounds: Bounds) -> FloatArray:
    """A value within each row's bounds that the family can take.

    An interval that holds no count keeps its middle, which a family of counts then refuses.
    """
    if not is_discrete(family):
        return bounds.stand_ins
    lower, upper = count_limits(bounds)
    inside = np.clip(np.rint(bounds.stand_ins), np.maximum(lower + 1, 0), upper)
    return np.where(lower < upper, inside, bounds.stand_ins)


@dataclass(frozen=True, eq=False)
class Points:
    """Rows whose response `y` was seen. It may have several columns, if the family reads those."""

    family: Family
    y: FloatArray

    def __getitem__(self, rows: IntArray | slice) -> "Points":
        return Points(self.family, take_rows(self.y, rows))

    def over(self, sizes: FloatArray) -> "Points":
        """In other units for each row."""
        return Points(self.family, Response(self.family, self.y).moved(0.0, sizes).y)

    @cached_property
    def has_density(self) -> BoolArray:
        """Which rows' likelihoods change with the units."""
        return Response(self.family, self.y).has_density

    @property
    def is_smooth(self) -> bool:
        """Whether the log density has two derivatives in closed form."""
        return bool(normal_form(self.family) or offered(self.family, Derivatives))

    def log_density(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.family.log_density(self.y, eta, params)

    def derivatives(self, eta: FloatArray, params: FloatArray, step: float = 0.1) -> Pair:
        """By differences of that `step`, if the family has no closed form."""
        if family := offered(self.family, Derivatives):
            return family.derivatives(self.y, eta, params)
        if (form := piecewise_form(self.family)) is None:
            return five_point(lambda moved: self.log_density(moved, params), eta, step)
        scale = scale_of(self.family, params)
        u = (self.y - eta) / scale
        first = (form.precision * u + np.where(u > 0, form.right, -form.left)) / scale
        return first, np.full(u.shape, form.precision / scale**2)

    def tilted(self, mean: FloatArray, variance: FloatArray, params: FloatArray) -> Moments | None:
        family = offered(self.family, Tilted)
        return family.tilted(self.y, mean, variance, params) if family else None


@dataclass(frozen=True, eq=False)
class Intervals:
    """Rows whose likelihood is `F(upper) - F(lower)`, or the density at `y` where the two are equal."""

    family: Family
    y: FloatArray
    lower: FloatArray
    upper: FloatArray
    are_counts: bool = False

    @staticmethod
    def of(family: Family, y: FloatArray, bounds: Bounds) -> "Intervals":
        if is_discrete(family):
            return Intervals(family, y, *count_limits(bounds), are_counts=True)
        return Intervals(family, y, bounds.lower, bounds.upper)

    def __getitem__(self, rows: IntArray | slice) -> "Intervals":
        y, lower, upper = (take_rows(each, rows) for each in (self.y, self.lower, self.upper))
        return Intervals(self.family, y, lower, upper, self.are_counts)

    def over(self, sizes: FloatArray) -> "Intervals":
        return Intervals(self.family, self.y / sizes, self.lower / sizes, self.upper / sizes)

    @property
    def has_density(self) -> BoolArray:
        return self.lower == self.upper

    @property
    def is_smooth(self) -> bool:
        return has_location_scale(self.family) and Points(self.family, self.y).is_smooth

    def log_density(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        eta = self._by_row(eta)
        points, spans = self._points_and_spans(params)
        widths = (self.upper - self.lower)[points]
        found = np.empty(eta.shape)
        densities = self.family.log_density(self.y[points], eta[..., points], params)
        found[..., points] = densities + np.log(np.where(widths > 0, widths, 1.0))
        found[..., spans] = self[spans]._log_chances(eta[..., spans], params)
        return found

    def derivatives(self, eta: FloatArray, params: FloatArray) -> Pair:
        """For smooth rows. Moving eta moves the errors' density past the two bounds."""
        eta = self._by_row(eta)
        points, spans = self._points_and_spans(params)
        first, second = np.zeros((2, *eta.shape))
        exact = Points(self.family, self.y[points])
        first[..., points], second[..., points] = exact.derivatives(eta[..., points], params)
        log_chances = self[spans]._log_chances(eta[..., spans], params)
        for limits, sign in ((self.lower, 1), (self.upper, -1)):
            is_closed = np.isfinite(limits[spans])
            rows = spans[is_closed]
            ends, there = Points(self.family, limits[rows]), eta[..., rows]
            ratios = sign * np.exp(ends.log_density(there, params) - log_chances[..., is_closed])
            first[..., rows] += ratios
            second[..., rows] -= ratios * ends.derivatives(there, params)[0]
        second[..., spans] += first[..., spans] ** 2
        return first, second

    def tilted(self, mean: FloatArray, variance: FloatArray, params: FloatArray) -> Moments | None:
        """A normal eta only widens normal errors."""
        if (form := normal_form(self.family)) is None:
            return None
        wider = np.sqrt(1 + variance * form.precision / scale_of(self.family, params) ** 2)
        rows = self.over(wider)
        first, second = rows.derivatives(mean / wider, params)
        log_z = rows.log_density(mean / wider, params) - self.has_density * np.log(wider)
        return log_z, first / wider, second / wider**2

    def _by_row(self, eta: FloatArray) -> FloatArray:
        return np.broadcast_to(eta, np.broadcast_shapes(np.shape(eta), self.y.shape))

    def _points_and_spans(self, params: FloatArray) -> tuple[IntArray, IntArray]:
        narrow = _NARROW * scale_of(self.family, params) if has_location_scale(self.family) else 0
        is_point = self.upper - self.lower <= narrow
        return np.flatnonzero(is_point), np.flatnonzero(~is_point)

    def _log_chances(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        """A difference of two tails, on the side where they are small."""
        lower, upper = self.lower, self.upper
        centre = eta if has_location_scale(self.family) else self.family.predict(eta, params)
        above = np.isinf(upper) | (np.isfinite(lower) & (self.y > centre))
        found = self._log_tail(np.where(above, lower, upper), eta, params, above)
        if (both := np.flatnonzero(np.isfinite(upper - lower))).size:
            above = above[..., both]
            beyond = self._log_tail(np.where(above, upper[both], lower[both]), eta[..., both], params, above)
            found[..., both] += np.log(-np.expm1(np.fmin(beyond - found[..., both], -1e-300)))
        return found

    def _log_tail(
        self, values: FloatArray, eta: FloatArray, params: FloatArray, above: BoolArray
    ) -> FloatArray:
        family = self.family
        if precise := offered(family, LogTail):
            return precise.log_tail(values, eta, params, above)
        if form := normal_form(family):
            errors = (values - eta) * (np.sqrt(form.precision) / scale_of(family, params))
            return log_ndtr(np.where(above, -errors, errors))
        if form := linear_form(family):
            errors = (values - eta) / scale_of(family, params)
            outer = np.where(
                errors > 0, np.log1p(-form.tau) - form.right * errors, np.log(form.tau) + form.left * errors
            )
            return np.where(above == (errors > 0), outer, np.log1p(-np.exp(outer)))
        able = offered(family, Cumulative)
        assert able is not None
        is_possible = (values >= 0) | (not self.are_counts)
        below = is_possible * able.cumulative(np.where(is_possible, values, 0.0), eta, params)
        return np.log(np.maximum(np.where(above, 1 - below, below), 1e-300))
