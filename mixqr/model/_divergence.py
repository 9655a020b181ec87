"""The robust version of any family, by minimum density power divergence."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Real
from typing import Any

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model._capabilities import EtaRange, Observed, Support, WithColumns, offered, stated
from mixqr.model._components import Family
from mixqr.model._note import Note
from mixqr.model._observations import Points, parameter_slopes
from mixqr.model._parameter import Parameter
from mixqr.model._traits import has_location_scale, name_of, scale_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._roots import differenced, tabulated

_ALPHAS = (0.0, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 1.0)
_PASSED_ON = ("two_levels", "rough_eta", "observed", "sample_like", "measured_columns", "support")
_BATCH = 2000


@dataclass(frozen=True)
class Divergence:
    """A family whose rows count less the less probable they are; `alpha = 0` is maximum likelihood.

    `base` must offer `support(y, eta, params)`: values of y with weights, along a new first axis, that sum or
    integrate a power of its density f. Up to a constant, a row's log density is replaced by

        q = f(y)^alpha / alpha - sum_y f^(1 + alpha) / (1 + alpha)

    `alpha="auto"` chooses from 0 to 1 by Warwick and Jones's rule, and a list gives a fit for each.
    """

    base: Any
    alpha: Any = 0.3

    def __post_init__(self) -> None:
        if is_list := isinstance(self.alpha, list | tuple) or np.ndim(self.alpha) == 1:
            object.__setattr__(self, "alpha", tuple(self.alpha))
        values = self.alpha if is_list else [self.alpha]
        are_numbers = all(
            isinstance(x, Real) and not isinstance(x, bool) and 0 <= float(x) <= 3 for x in values
        )
        is_auto = isinstance(self.alpha, str) and self.alpha == "auto"
        if not (is_auto or (are_numbers and 0 < len(values) == len(set(values)))):
            raise MixqrError(
                "alpha must be 'auto' or a number from 0 to 3 (usually up to 1), or a list of different numbers, "
                f"not {self.alpha!r}"
            )
        if not offered(self.base, Support):
            raise MixqrError("a robust version needs a family that offers `support`")

    def __getattr__(self, name: str) -> Any:
        if name in _PASSED_ON:
            return getattr(self.base, name)
        raise AttributeError(name)

    @property
    def name(self) -> str:
        return f"{name_of(self.base)}_mdpde"

    @property
    def parameters(self) -> Sequence[Parameter]:
        return self.base.parameters

    @property
    def location_scale(self) -> bool:
        return has_location_scale(self.base)

    @property
    def likelihood(self) -> Family:
        """The family whose likelihood this one stands in for."""
        return self.base

    @property
    def is_robust(self) -> bool:
        return bool(self.alpha != 0)

    @property
    def details(self) -> dict[str, object]:
        return {"alpha": float(self.alpha)}

    def with_columns(self) -> "Divergence | None":
        return replace(self, base=self.base.with_columns()) if offered(self.base, WithColumns) else None

    @property
    def each_alpha(self) -> list["Divergence"] | None:
        is_list = isinstance(self.alpha, tuple)
        return [replace(self, alpha=float(f"{alpha:.14g}")) for alpha in self.alpha] if is_list else None

    def candidates(self) -> list["Divergence"]:
        """The families that `alpha="auto"` chooses among, from the most efficient to the most robust."""
        return [replace(self, alpha=alpha) for alpha in _ALPHAS] if self.alpha == "auto" else [self]

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        return self.base.check_response(y)

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return self.base.sample(eta, params, rng)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.base.predict(eta, params)

    def dispersion(self, params: FloatArray) -> float:
        return self.base.dispersion(params)

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """q, with the constant that makes it tend to log f as alpha goes to zero."""
        if (alpha := self.alpha) == 0:
            return self.base.log_density(y, eta, params)
        log_f = self.base.log_density(y, self._within_range(eta), params)
        return np.expm1(alpha * log_f) / alpha - (self._powers(y, eta, params, 1)[0] - 1) / (1 + alpha)

    @property
    def constant(self) -> float:
        """What `log_density` lacks of q. The published objective is `-(1 + alpha)` times the sum of q."""
        return float(1 / self.alpha - 1 / (1 + self.alpha))

    def in_units(self, q: FloatArray, logs: FloatArray) -> FloatArray:
        """`log_density` for a scale that is `exp(logs)` times as large, from its value q in units of that."""
        if self.alpha == 0:
            return q - logs
        return q * np.exp(-self.alpha * logs) + self.constant * np.expm1(-self.alpha * logs)

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        log_f, first, second = self._base(y, self._within_range(eta) if self.alpha else eta, params)
        if (alpha := self.alpha) == 0:
            return first, second
        power, (_, slope, bend) = np.exp(alpha * log_f), self._powers(y, eta, params, 3) / (1 + alpha)
        first, second = (np.where(power > 0, values, 0.0) for values in (first, second))
        return power * first - slope, power * (second - alpha * first**2) + bend

    def row_information(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        """J and K, (m, m, n): the expected curvature and the score's variance, in eta and the parameters."""
        found, eta = [], self._within_range(eta)
        for some in (slice(at, at + _BATCH) for at in range(0, eta.size, _BATCH)):
            values, weights = self.base.support(y[some], eta[some], params)
            log_f, first, _ = self._base(values, eta[some], params)
            others = parameter_slopes(
                partial(self.base.log_density, values, eta[some]), self.parameters, params
            )
            u, power = np.array([first, *others]), np.exp(self.alpha * log_f)
            weighted = u * (weights * np.exp(log_f) * power)
            J, K = (np.einsum("asn,bsn->abn", weighted, right) for right in (u, u * power))
            found.append((J, K - (mean := weighted.sum(axis=1))[:, None] * mean))
        J, K = (np.concatenate(each, axis=2) for each in zip(*found, strict=True))
        return J, K

    def working_weights(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """J / K, the factor that gives q as much information about an effect as it really has."""
        J, K = self.row_information(y, eta, params)
        return np.where(K[0, 0] > 1e-100, J[0, 0], 1) / np.where(K[0, 0] > 1e-100, K[0, 0], 1)

    def robust_weights(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """`f(y)^alpha`, relative to its value at the mode."""
        eta = self._within_range(eta)
        log_f, tops = self.base.log_density(y, eta, params), []
        for some in (slice(at, at + _BATCH) for at in range(0, eta.size, _BATCH)):
            values, _ = self.base.support(y[some], eta[some], params)
            tops.append(self.base.log_density(values, eta[some], params).max(axis=0))
        return np.exp(self.alpha * np.clip(log_f - np.concatenate(tops), -1e300, 0))

    def _within_range(self, eta: FloatArray) -> FloatArray:
        return np.clip(eta, *stated(self.base, EtaRange))

    def _base(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        rows = Points(self.base, y)
        step = 0.01 * (scale_of(self.base, params) if self.location_scale else 1)
        return rows.log_density(eta, params), *rows.derivatives(eta, params, step)

    def _powers(self, y: FloatArray, eta: FloatArray, params: FloatArray, orders: int) -> FloatArray:
        """`sum_y f^(1 + alpha)` and, up to `orders` in all, its derivatives in eta."""

        def direct(y: FloatArray, eta: FloatArray) -> FloatArray:
            values, weights = self.base.support(y, eta, params)
            return np.sum(
                weights * np.exp((1 + self.alpha) * self.base.log_density(values, eta, params)), axis=0
            )

        if self.location_scale and not offered(self.base, Observed):
            return np.append(direct(np.zeros(1), np.zeros(1)), [0, 0])
        eta = self._within_range(eta)
        if not offered(self.base, Observed):  # then the support is the same for every row
            return tabulated(partial(direct, np.zeros(1)), eta, orders, key=(self, *params))
        lines = [differenced(partial(direct, y), line, orders) for line in np.atleast_2d(eta)]
        return np.stack(lines, axis=1).reshape(orders, *eta.shape)
