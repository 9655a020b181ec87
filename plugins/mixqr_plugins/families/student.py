"""The t family."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from numbers import Real
from typing import ClassVar

import numpy as np
from scipy.special import betaln, stdtr

from mixqr import DataError, MixqrError
from mixqr.model import Note, Parameter
from mixqr.numerics import BoolArray, FloatArray

_NORMAL_DF = 1e12
_REACH, _STEP = 24.0, 0.02  # of the table of tails, in asinh(error)


@dataclass(frozen=True)
class StudentT:
    """Student's t errors, for heavy tails: the linear predictor is the centre. `df` is estimated unless given.

    The errors' standard deviation is `scale sqrt(df / (df - 2))`.
    """

    df: float | None = None
    name: ClassVar = "t"
    location_scale: ClassVar = True
    heavy_tails: ClassVar = True

    def __post_init__(self) -> None:
        if self.df is not None and (
            isinstance(self.df, bool) or not isinstance(self.df, Real) or not self.df > 0
        ):
            raise MixqrError(f"df must be a positive number, or be left out to be estimated, not {self.df!r}")

    @property
    def parameters(self) -> Sequence[Parameter]:
        return (Parameter("scale"), Parameter("df", 5.0, 0.5))[: 2 if self.df is None else 1]

    @property
    def details(self) -> dict[str, object]:
        return {} if self.df is None else {"df": float(self.df)}

    def check_response(self, y: FloatArray) -> list[Note]:
        if y.min() == y.max():
            raise DataError(f"every value is {y[0]:g}; a constant has no variation to model")
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return _log_density((y - eta) / params[0], self._df(params)) - np.log(params[0])

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        df, errors = self._df(params), y - eta
        inverse = 1 / ((width := df * params[0] ** 2) + errors * errors)
        return (df + 1) * errors * inverse, (df + 1) * inverse * (2 * width * inverse - 1)

    def cumulative(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return stdtr(self._df(params), (y - eta) / params[0])

    def log_tail(self, y: FloatArray, eta: FloatArray, params: FloatArray, above: BoolArray) -> FloatArray:
        """From a table, which is ten times as quick as the incomplete beta function."""
        errors = (y - eta) / params[0]
        places = (np.arcsinh(np.where(above, -errors, errors)) + _REACH) / _STEP
        table = _tails(float(self._df(params)))
        cells = np.clip(np.nan_to_num(places), 0, table.shape[1] - 1).astype(np.intp)
        t = np.minimum(places - cells, 1.0)
        inside = np.maximum(t, 0.0)  # below the table, the logarithm goes straight on
        return (
            table[0][cells]
            + t * table[1][cells]
            + inside * inside * (table[2][cells] + inside * table[3][cells])
        )

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return eta + params[0] * rng.standard_t(self._df(params), eta.shape)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return float(params[0] ** 2)

    def _df(self, params: FloatArray) -> float:
        return min(params[1] if self.df is None else self.df, _NORMAL_DF)


def _log_density(errors: FloatArray, df: float) -> FloatArray:
    is_large = df > 1e3  # where the beta function's logarithm is too coarse to be differenced
    constant = (
        (1 / (24 * df**3) - 1 / (4 * df) - np.log(2 * np.pi) / 2)
        if is_large
        else -betaln(0.5, df / 2) - np.log(df) / 2
    )
    return constant - (df + 1) / 2 * np.log1p(errors * errors / df)


@lru_cache(maxsize=32)
def _tails(df: float) -> FloatArray:
    """Cubic pieces of the distribution function's logarithm, as (4, cells), with its values and slopes at the knots."""
    places = np.linspace(-_REACH, _REACH, round(2 * _REACH / _STEP) + 1)
    errors = np.sinh(places)
    log_f, chances = _log_density(errors, df), stdtr(df, errors)
    with np.errstate(divide="ignore"):  # where the chance underflows, Mills' ratio is near its first term
        far = log_f + np.log((df + errors**2) / (df * np.abs(errors) + 1e-200) + 1e-300)
        values = np.where(chances > 1e-290, np.log(chances), far)
    rates = np.where(
        chances > 1e-290, np.exp(np.minimum(log_f - values, 300)), df * np.abs(errors) / (df + errors**2)
    )
    slopes, rises = _STEP * np.cosh(places) * rates, np.diff(values)
    left, right = slopes[:-1], slopes[1:]
    return np.array([values[:-1], left, 3 * rises - 2 * left - right, left + right - 2 * rises])
