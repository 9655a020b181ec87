"""Quantiles with errors of any shape and spread."""

from dataclasses import dataclass, replace
from functools import cache, cached_property
from numbers import Integral
from typing import Any, ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.model import Parameter, Predictor
from mixqr.numerics import FloatArray
from mixqr.registry.lookup import component
from mixqr_plugins.families.ald import ALD

_FEWEST, _MOST = 3, 31
_SHAPES = 8  # the prior's leading eigenfunctions
_SCORES = np.linspace(-3, 3, 13)


def _prior(a: FloatArray, b: FloatArray) -> FloatArray:
    """The covariance of the log slope at two normal scores: a level, a skew, tails, and what is smooth beyond those."""
    products, distances = np.outer(a, b), np.subtract.outer(a, b)
    return 9 + 0.4**2 * products + 0.15**2 * products**2 + 0.15**2 * np.exp(-((distances / 0.8) ** 2) / 2)


@cache
def _eigenfunctions(z: tuple[float, ...]) -> FloatArray:
    """As (z, shapes), for coefficients that are standard normal."""
    values, vectors = np.linalg.eigh(_prior(_SCORES, _SCORES))
    vectors *= np.sign(vectors[-1])
    return _prior(np.array(z), _SCORES) @ (vectors / np.sqrt(values))[:, : -_SHAPES - 1 : -1]


class _SmoothErrors:
    """Errors with any smooth quantile function, whose scale, skew and tails are linear in the covariates."""

    # The shapes are counted in their largest effects on the log slope, so that each matters on a scale near 1.
    _sds: ClassVar = np.abs(_eigenfunctions(tuple(_SCORES))).max(axis=0)

    parameters: ClassVar = (
        Parameter("spread", 1.0, -np.inf),
        Parameter("skew", 0.0, -np.inf),
        Parameter("tails", 0.0, -np.inf),
        *(Parameter(f"shape{k}", 0.0, -np.inf) for k in range(_SHAPES)),
    )
    predictors: ClassVar = (
        Predictor("spread", 0.0, 1.0),
        Predictor("skew", 0.0, 0.2),
        Predictor("tails", 0.0, 0.1),
        *(Predictor(f"shape{k}", float(sd), 0.0) for k, sd in enumerate(_sds)),
    )
    effect_slope_sd: ClassVar = 0.2

    def profiles(self, z: FloatArray) -> FloatArray:
        return np.array([np.ones(z.size), np.tanh(0.8 * z), np.minimum(z * z, 5) / 2 - 0.3])

    def log_slopes(self, z: FloatArray, params: FloatArray) -> FloatArray:
        return _eigenfunctions(tuple(z)) @ (params / self._sds)


@dataclass(frozen=True)
class Flexible(ALD):
    """Quantiles given the group, for errors of any shape whose scale may follow the covariates and the groups.

    A working model, fitted once for all tau, says what the data know of each group's effects. Each quantile is then
    solved for. That model's errors are a mixture of normal `components`, by default as many as the data call for.
    They take any smooth shape, or that of the family `errors`, such as 't'.
    """

    components: int | None = None
    errors: Any = None

    name: ClassVar = "flexible"

    def __post_init__(self) -> None:
        super().__post_init__()
        size = self.components
        if not (size is None or (isinstance(size, Integral) and _FEWEST <= size <= _MOST)):
            raise MixqrError(f"components must be a whole number from {_FEWEST} to {_MOST}, not {size!r}")

    @cached_property
    def working_model(self) -> Any:
        return _SmoothErrors() if self.errors is None else component("family", self.errors)

    def at_tau(self, tau: float) -> "Flexible":
        return replace(self, tau=tau)
