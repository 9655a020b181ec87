"""A family whose log scale follows covariates, as an ordinary one that any engine can fit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from mixqr.model._capabilities import (
    AtTau,
    Derivatives,
    MeasuredColumns,
    Observed,
    Support,
    Tilted,
    offered,
    stated,
)
from mixqr.model._censored import Censored
from mixqr.model._design import ScaleTerms
from mixqr.model._forms import PiecewiseForm
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter, starting_values
from mixqr.model._response import Response
from mixqr.model._row_scales import RowScales, Way
from mixqr.model._scale import scale_index, scale_of
from mixqr.model._traits import has_location_scale, normal_form, piecewise_form
from mixqr.numerics._arrays import FloatArray

SCALE_PREFIX = "scale:"
"""Among the variance components, it marks the coefficients of the scale's formula."""

_PASSED_ON = ("name", "tau", "details", "eta_range")
_FURTHEST = 60.0  # a row's log scale from the centre
_Pair = tuple[FloatArray, FloatArray]


@dataclass(frozen=True, eq=False)
class ScaleBasis:
    """The fitted rows' centred and orthonormal covariates V, for which `[1, V] = W @ to_columns`.

    Any smooths' bends come last, and are only centred, so that their slopes are their coefficients.
    """

    V: FloatArray
    shares: FloatArray
    to_columns: FloatArray
    columns: tuple[str, ...]

    @staticmethod
    def of(scale: ScaleTerms, weights: FloatArray) -> "ScaleBasis":
        free, shares = np.delete(np.arange(len(scale.columns)), scale.bent), weights / weights.sum()
        sizes = np.abs(scale.W[:, free]).max(axis=0)
        roots = np.sqrt(shares)[:, None]
        Q, R = np.linalg.qr(roots * scale.W[:, free] / sizes)
        turn = np.linalg.qr(Q.T @ roots, mode="complete")[0]  # its first column leads to the constant
        to_columns = np.eye(len(scale.columns))[:, [*free, *scale.bent]]
        to_columns[free, : free.size] = (
            np.linalg.solve(R, turn * np.sign(turn[:, 0] @ (Q.T @ roots))) / sizes[:, None]
        )
        to_columns[:, free.size :] -= np.outer(to_columns[:, 0], shares @ scale.W[:, scale.bent])
        return ScaleBasis(scale.W @ to_columns[:, 1:], shares, to_columns, scale.columns)

    def mean_factor(self, slopes: FloatArray) -> FloatArray:
        """The rows' mean of `exp(V slopes)`, for slopes with any leading axes."""
        flat = slopes.reshape(int(np.prod(slopes.shape[:-1])), -1 if slopes.size else 0)
        means = [self.shares @ np.exp(np.clip(self.V @ each, -_FURTHEST, _FURTHEST)) for each in flat]
        return np.reshape(means, slopes.shape[:-1])


@dataclass(frozen=True, eq=False)
class Scaled:
    """Row j has the scale `scale exp(V_j' slopes)`. The response's columns are those of `base`, and then V.

    The parameters are those of `base`, and then the slopes.
    """

    base: Any
    basis: ScaleBasis
    way: Way

    def __getattr__(self, name: str) -> Any:
        if name in _PASSED_ON:
            return getattr(self.base, name)
        raise AttributeError(name)

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        slopes = (Parameter(f"scale[{at + 1}]", 0.0, -np.inf) for at in range(self.basis.V.shape[1]))
        return (*self.base.parameters, *slopes)

    @property
    def form(self) -> PiecewiseForm | None:
        """That of an error over its own row's scale."""
        return piecewise_form(self.base)

    def split(self, y: FloatArray) -> _Pair:
        """The response of `base`, and V."""
        first = y.shape[-1] - self.basis.V.shape[1]
        return y[..., :first] if offered(self.base, Observed) else y[..., 0], y[..., first:]

    def own(self, params: FloatArray) -> FloatArray:
        """The parameters of `base`, at the covariates' means."""
        return params[..., : len(self.base.parameters)]

    def factors(self, y: FloatArray, params: FloatArray) -> FloatArray:
        """Each row's scale over that at the covariates' means."""
        V = self.split(y)[1]
        V = V[(0,) * (V.ndim - 2)]  # the values of a support share their rows' covariates
        return np.exp(np.clip(V @ params[len(self.base.parameters) :], -_FURTHEST, _FURTHEST))

    def rows(self, y: FloatArray, params: FloatArray) -> RowScales:
        return RowScales(self.base, self.own(params), self.factors(y, params), self.way)

    def reported(self, params: FloatArray) -> dict[str, FloatArray]:
        """The parameters of `base` with the rows' mean scale, then the formula's coefficients. Any axes may lead."""
        own, slopes, at = self.own(params), params[..., len(self.base.parameters) :], scale_index(self.base)
        values = {each.name: own[..., place] for place, each in enumerate(self.base.parameters)}
        values[self.base.parameters[at].name] = own[..., at] * self.basis.mean_factor(slopes)
        coef = np.concatenate([np.log(own[..., at, None]), slopes], axis=-1) @ self.basis.to_columns.T
        return values | {
            SCALE_PREFIX + name: coef[..., place] for place, name in enumerate(self.basis.columns)
        }

    @property
    def location_scale(self) -> bool:
        return has_location_scale(self.base)

    @property
    def measured_columns(self) -> Sequence[int] | None:
        return stated(self.base, MeasuredColumns, (0,)) if self.location_scale else None

    @property
    def at_tau(self) -> Callable[[float], "Scaled"] | None:
        base = offered(self.base, AtTau)
        return None if base is None else lambda tau: replace(self, base=base.at_tau(tau))

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        return self.base.check_response(self.split(y)[0])

    def observed(self, y: FloatArray) -> FloatArray:
        return Response(self.base, self.split(y)[0]).numbers

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return Response(self.base, self.split(y)[0]).rough_eta(starting_values(self.base.parameters))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """At the covariates' means, as are `predict` and `dispersion`."""
        return self.base.sample(eta, self.own(params), rng)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.base.predict(eta, self.own(params))

    def dispersion(self, params: FloatArray) -> float:
        return self.base.dispersion(self.own(params))

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        inner = self.split(y)[0]
        return self.rows(y, params).log_density(inner, eta, self._has_density(inner))

    @property
    def derivatives(self) -> Callable[..., _Pair] | None:
        is_smooth = normal_form(self.base) or offered(self.base, Derivatives)
        return self._derivatives if self.way == "units" and is_smooth else None

    def _derivatives(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        rows, inner = self.rows(y, params), self.split(y)[0]
        if form := normal_form(self.base):
            precision = form.precision / (scale_of(self.base, params) * rows.factors) ** 2
            return (first := (inner - eta) * precision), np.broadcast_to(precision, first.shape).copy()
        first, second = self.base.derivatives(rows.in_units(inner), eta / rows.factors, rows.params)
        return first / rows.factors, second / rows.factors**2

    @property
    def tilted(self) -> Callable[..., tuple[FloatArray, FloatArray, FloatArray] | None] | None:
        return self._tilted if self.way == "units" and offered(self.base, Tilted) is not None else None

    def _tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray] | None:
        rows, inner = self.rows(y, params), self.split(y)[0]
        r = rows.factors
        if (found := self.base.tilted(rows.in_units(inner), mean / r, variance / r**2, rows.params)) is None:
            return None
        return found[0] - self._has_density(inner) * np.log(r), found[1] / r, found[2] / r**2

    @property
    def support(self) -> Callable[..., _Pair] | None:
        is_able = (
            self.way == "units"
            and offered(self.base, Support) is not None
            and not offered(self.base, Observed)
        )
        return self._support if is_able else None

    def _support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> _Pair:
        (inner, V), r = self.split(y), self.factors(y, params)
        values, weights = self.base.support(inner / r, eta / r, self.own(params))
        columns = [(values * r)[..., None], np.broadcast_to(V, (*values.shape, V.shape[-1]))]
        return np.concatenate(columns, axis=-1), weights * r

    def _has_density(self, inner: FloatArray) -> Any:
        if not offered(self.base, Observed):
            return True
        return (
            self.base.is_exact(inner)
            if isinstance(self.base, Censored)
            else Response(self.base, inner).has_density
        )
