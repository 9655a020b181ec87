"""What a family, a law and a penalty must offer. `_capabilities` has what it may offer."""

from collections.abc import Sequence
from numbers import Real
from typing import Protocol

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter
from mixqr.numerics._arrays import FloatArray


class Family(Protocol):
    """The law of a response given its linear predictor.

    Methods take whole arrays, which broadcast against each other. `params` holds the values of
    `parameters`, in order.
    """

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The free parameters. One named `scale` becomes `Result.scale`."""

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        """Raise `DataError` for a response that the family cannot describe; return notes on a doubtful one."""

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """log f(y | eta), with all its constants."""

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw one response for each eta."""

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        """The fitted value on the response's scale."""

    def dispersion(self, params: FloatArray) -> float:
        """What the loss is divided by in the log density; 1 if there is no such thing."""


class Law(Protocol):
    """The law of a group's standardised effects `u`, of shape (..., q). The effects are `b = L u`."""

    @property
    def parameters(self) -> Sequence[Parameter]:
        """The free parameters of the law's shape. The scale is not among them."""

    def log_density(self, u: FloatArray, params: FloatArray) -> FloatArray:
        """The joint log density over the last axis."""

    def sample(self, shape: tuple[int, int], params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """Draw `u` for (groups, q)."""


class BoundPenalty(Protocol):
    """A penalty that knows the design's columns."""

    def value(self, beta: FloatArray, lam: float) -> float:
        """The penalty, in the units of the summed loss."""

    def proximal(self, beta: FloatArray, lam: float, step: float) -> FloatArray:
        """The minimiser of `value(x, lam) + |x - beta|^2 / (2 step)`."""


class Penalty(Protocol):
    """A penalty on the coefficients."""

    def bind(self, design: Design) -> BoundPenalty:
        """Tie the penalty to the columns and their terms. The design has only those that are penalised."""


def check_lam(lam: object) -> float | str | list[float]:
    """A penalty's `lam` as a float, a list of floats, "bic" or "cv"; `MixqrError` if it is none of these."""
    if isinstance(lam, str) and lam in ("bic", "cv"):
        return lam
    values = list(lam) if isinstance(lam, list | tuple | np.ndarray) and np.ndim(lam) == 1 else [lam]
    if not values or not all(isinstance(value, Real) and not isinstance(value, bool) for value in values):
        raise MixqrError(f"lam must be a number, a list of numbers, 'bic' or 'cv', not {lam!r}")
    numbers = np.array(values, dtype=float)
    if not np.all((numbers >= 0) & np.isfinite(numbers)):
        raise MixqrError(f"lam must be finite and not negative, and is {lam!r}")
    return float(numbers[0]) if isinstance(lam, Real) else numbers.tolist()
