"""A family whose rows may be known only to lie between bounds, as an ordinary one that any engine can fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np
from scipy.special import log_ndtr

from mixqr.model._bounds import Bounds
from mixqr.model._capabilities import AtTau, Cumulative, Derivatives, LogTail, offered
from mixqr.model._components import Family
from mixqr.model._derivatives import RowLikelihood
from mixqr.model._forms import PiecewiseForm
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter, starting_values
from mixqr.model._response import Response
from mixqr.model._scale import scale_of
from mixqr.model._traits import has_location_scale, linear_form, normal_form
from mixqr.numerics._arrays import BoolArray, FloatArray

_PASSED_ON = ("name", "tau", "details", "eta_range")
_NARROW = 1e-5  # in scales: an interval whose chance is its density times its width
_Pair = tuple[FloatArray, FloatArray]


def has_distribution(family: Family) -> bool:
    """Whether the family's distribution function is known."""
    return any(
        (normal_form(family), linear_form(family), offered(family, LogTail), offered(family, Cumulative))
    )


@dataclass(frozen=True, eq=False)
class Censored:
    """The response's columns are a stand-in and two bounds, and the likelihood is `F(upper) - F(lower)`.

    Where the bounds are equal it is the density of `base`.
    """

    base: Any

    def __getattr__(self, name: str) -> Any:
        if name in _PASSED_ON:
            return getattr(self.base, name)
        raise AttributeError(name)

    def columns(self, bounds: Bounds) -> FloatArray:
        """A count's bounds belong to its range, unless it is a time that was outlived, so the lower moves down."""
        y = np.column_stack([bounds.stand_ins, bounds.lower, bounds.upper])
        if self._is_discrete:
            lower = np.floor(bounds.lower) if bounds.form == "Surv" else np.ceil(bounds.lower) - 1
            upper, rows = np.floor(bounds.upper), ~bounds.is_exact
            inside = np.clip(np.rint(y[:, 0]), np.maximum(lower + 1, 0), upper)
            # An interval that holds no count keeps its stand-in, which the family then refuses.
            y[rows] = np.column_stack([np.where(lower < upper, inside, y[:, 0]), lower, upper])[rows]
        return y

    @cached_property
    def _is_discrete(self) -> bool:
        if self.location_scale:
            return False
        draws = self.base.sample(np.ones(50), starting_values(self.parameters), np.random.default_rng(0))
        return bool(np.all(draws == np.rint(draws)))

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.base.parameters

    @property
    def location_scale(self) -> bool:
        return has_location_scale(self.base)

    @property
    def measured_columns(self) -> Sequence[int] | None:
        return (0, 1, 2) if self.location_scale else None

    @property
    def at_tau(self) -> Callable[[float], "Censored"] | None:
        base = offered(self.base, AtTau)
        return None if base is None else lambda tau: replace(self, base=base.at_tau(tau))

    def is_exact(self, y: FloatArray) -> BoolArray:
        return y[:, 1] == y[:, 2]

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        return self.base.check_response(y[:, 0])

    def observed(self, y: FloatArray) -> FloatArray:
        return y[:, 0]

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return Response(self.base, y[:, 0]).rough_eta(starting_values(self.parameters))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.sample(eta, params, rng)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.base.predict(eta, params)

    def dispersion(self, params: FloatArray) -> float:
        return self.base.dispersion(params)

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        eta, widths = _by_row(eta, y), y[:, 2] - y[:, 1]
        found, (points, spans) = np.empty(eta.shape), self._sorted_out(widths, params)
        narrow = np.where(widths[points] > 0, widths[points], 1.0)
        found[..., points] = self.base.log_density(y[points, 0], eta[..., points], params) + np.log(narrow)
        found[..., spans] = self._log_chances(y[spans], eta[..., spans], params)
        return found

    @property
    def derivatives(self) -> Callable[..., _Pair] | None:
        is_smooth = normal_form(self.base) or offered(self.base, Derivatives)
        return self._derivatives if self.location_scale and is_smooth else None

    def _derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        """Moving eta moves the errors' density past the two bounds."""
        eta = _by_row(eta, y)
        (first, second), (points, spans) = (
            np.zeros((2, *eta.shape)),
            self._sorted_out(y[:, 2] - y[:, 1], params),
        )
        first[..., points], second[..., points] = self._of_points(y[points, 0], eta[..., points], params)
        log_chances = self._log_chances(y[spans], eta[..., spans], params)
        for column, sign in ((1, 1), (2, -1)):
            rows = spans[is_closed := np.isfinite(y[spans, column])]
            ends, there = y[rows, column], eta[..., rows]
            ratios = sign * np.exp(self.base.log_density(ends, there, params) - log_chances[..., is_closed])
            first[..., rows] += ratios
            second[..., rows] -= ratios * self._of_points(ends, there, params)[0]
        second[..., spans] += first[..., spans] ** 2
        return first, second

    @property
    def tilted(self) -> Callable[..., tuple[FloatArray, FloatArray, FloatArray]] | None:
        return self._tilted if normal_form(self.base) else None

    def _tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """A normal eta only widens normal errors."""
        form = cast(PiecewiseForm, normal_form(self.base))
        wider = np.sqrt(1 + variance * form.precision / scale_of(self.base, params) ** 2)
        y, mean = y / wider[:, None], mean / wider
        first, second = self._derivatives(y, mean, params)
        return (
            self.log_density(y, mean, params) - self.is_exact(y) * np.log(wider),
            first / wider,
            second / wider**2,
        )

    def _sorted_out(self, widths: FloatArray, params: FloatArray) -> tuple[np.ndarray, np.ndarray]:
        """The rows that are points, and the others."""
        is_point = widths <= (_NARROW * scale_of(self.base, params) if self.location_scale else 0)
        return np.flatnonzero(is_point), np.flatnonzero(~is_point)

    def _of_points(self, values: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        return RowLikelihood(self.base, values, np.ones(1)).derivatives(eta, params)

    def _log_chances(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """A difference of two tails, on the side where they are small."""
        lower, upper = y[:, 1], y[:, 2]
        centre = eta if self.location_scale else self.base.predict(eta, params)
        above = np.isinf(upper) | (np.isfinite(lower) & (y[:, 0] > centre))
        found = self._log_tail(np.where(above, lower, upper), eta, params, above)
        if (both := np.flatnonzero(np.isfinite(upper - lower))).size:
            above = above[..., both]
            beyond = self._log_tail(np.where(above, upper[both], lower[both]), eta[..., both], params, above)
            found[..., both] += np.log(-np.expm1(np.fmin(beyond - found[..., both], -1e-300)))
        return found

    def _log_tail(
        self, values: FloatArray, eta: FloatArray, params: FloatArray, above: BoolArray
    ) -> FloatArray:
        if able := offered(self.base, LogTail):
            return able.log_tail(values, eta, params, above)
        if form := normal_form(self.base):
            errors = (values - eta) * (np.sqrt(form.precision) / scale_of(self.base, params))
            return log_ndtr(np.where(above, -errors, errors))
        if form := linear_form(self.base):
            errors = (values - eta) / scale_of(self.base, params)
            outer = np.where(
                errors > 0, np.log1p(-form.tau) - form.right * errors, np.log(form.tau) + form.left * errors
            )
            return np.where(above == (errors > 0), outer, np.log1p(-np.exp(outer)))
        is_possible = (values >= 0) | (not self._is_discrete)
        below = is_possible * self.base.cumulative(np.where(is_possible, values, 0.0), eta, params)
        return np.log(np.maximum(np.where(above, 1 - below, below), 1e-300))


def _by_row(eta: FloatArray, y: FloatArray) -> FloatArray:
    return np.broadcast_to(eta, np.broadcast_shapes(np.shape(eta), y.shape[:1]))
