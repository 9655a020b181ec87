"""A free parameter of a family or a law, and the coordinate in which it has no bounds."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True)
class Parameter:
    """A free parameter of a family or law. It lies strictly between `lower` and `upper`.

    One that `follows` lies above the parameter before it instead, as thresholds do.
    """

    name: str
    start: float = 1.0
    lower: float = 0.0
    upper: float = np.inf
    follows: bool = False


@dataclass(frozen=True)
class Predictor:
    """Says that a family's `parameter` follows the covariates, so that its methods get one value of it for each row.

    The intercept has a normal prior about the parameter's start, and the slope of each standardised covariate one
    about zero. An sd of zero holds the coefficient there, and an infinite one leaves it free.
    """

    parameter: str
    intercept_sd: float = np.inf
    slope_sd: float = np.inf


def starting_values(parameters: Sequence[Parameter]) -> FloatArray:
    return np.array([parameter.start for parameter in parameters], dtype=float)


def unbounded(parameters: Sequence[Parameter], values: FloatArray) -> FloatArray:
    """The logarithm of each value's distance from its bound, or its logit if it has two."""

    def free(value: float, lower: float, upper: float) -> float:
        if np.isinf(lower):
            return value if np.isinf(upper) else -np.log(upper - value)
        return np.log(value - lower) - (0 if np.isinf(upper) else np.log(upper - value))

    pairs = enumerate(zip(parameters, values, strict=True))
    return np.array(
        [free(value, values[at - 1] if p.follows else p.lower, p.upper) for at, (p, value) in pairs]
    )


def bounded(parameters: Sequence[Parameter], free: FloatArray) -> FloatArray:
    """The inverse of `unbounded`. Each entry of `free` may itself be an array."""

    def value(x: float, lower: float, upper: float) -> float:
        if np.isinf(lower):
            return x if np.isinf(upper) else upper - np.exp(-x)
        return lower + (np.exp(x) if np.isinf(upper) else (upper - lower) / (1 + np.exp(-x)))

    found: list[float] = []
    for p, x in zip(parameters, free, strict=True):
        found.append(found[-1] + np.exp(x) if p.follows else value(x, p.lower, p.upper))
    return np.array(found)
