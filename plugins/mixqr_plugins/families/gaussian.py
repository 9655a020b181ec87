"""The Gaussian family."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from mixqr import DataError, MixqrError
from mixqr.model import Note, Parameter, PiecewiseForm
from mixqr.numerics import FloatArray


@dataclass(frozen=True)
class Gaussian:
    """Normal errors: the linear predictor is the mean. Fitted by maximum likelihood, or with `reml` by REML."""

    reml: bool = False
    parameters: ClassVar = (Parameter("scale"),)
    name: ClassVar = "gaussian"
    piecewise: ClassVar = PiecewiseForm(-np.log(2 * np.pi) / 2, precision=1.0)

    def __post_init__(self) -> None:
        if not isinstance(self.reml, bool | np.bool_):
            raise MixqrError(f"reml must be True or False, not {self.reml!r}")

    def check_response(self, y: FloatArray) -> list[Note]:
        if y.min() == y.max():
            raise DataError(f"every value is {y[0]:g}; a constant has no variation to model")
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.piecewise.constant - np.log(params[0]) - ((y - eta) / params[0]) ** 2 / 2

    def support(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
        errors, step = np.linspace(-8 * params[0], 8 * params[0], 49, retstep=True)
        return np.add.outer(errors, eta), np.array([step])

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return rng.normal(eta, params[0])

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return float(params[0] ** 2)
