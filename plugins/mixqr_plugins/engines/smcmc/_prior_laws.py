"""The priors that can be put on one parameter, and how they are written."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixqr import MixqrError
from mixqr.numerics import FloatArray


@dataclass(frozen=True)
class Size:
    """A prior on a positive number, as the coefficients of `size_log_density`."""

    text: str
    coefficients: tuple[float, float, float, float, float, float]

    def per(self, unit: float) -> FloatArray:
        """The coefficients for the number when it is measured in that unit."""
        return np.array(self.coefficients) * unit ** np.array([0.0, -1, -2, 2, 0, 2])


@dataclass(frozen=True)
class Normal:
    """Flat if `sd` is infinite."""

    text: str
    mean: float
    sd: float


@dataclass(frozen=True)
class LKJ:
    """A density of `det(R)^(eta - 1)` on a correlation matrix R."""

    text: str
    eta: float


PriorLaw = Size | Normal | LKJ


def half_t(df: float, scale: float) -> Size:
    return Size(f"half_t({df:g}, {scale:.3g})", (0, 0, 0, 0, (df + 1) / 2, 1 / (df * scale**2)))


def half_normal(scale: float) -> Size:
    return Size(f"half_normal({scale:g})", (0, 0, 0, 0.5 / scale**2, 0, 0))


def inverse_gamma(shape: float, rate: float) -> Size:
    """1 / x is gamma."""
    return Size(f"inverse_gamma({shape:g}, {rate:g})", (-shape - 1, rate, 0, 0, 0, 0))


def precision_gamma(shape: float, rate: float) -> Size:
    """1 / x^2 is gamma."""
    return Size(f"precision_gamma({shape:g}, {rate:g})", (-2 * shape - 1, 0, rate, 0, 0, 0))


def square_gamma(shape: float, rate: float) -> Size:
    """x^2 is gamma."""
    return Size(f"square_gamma({shape:g}, {rate:g})", (2 * shape - 1, 0, 0, rate, 0, 0))


def lasso_hierarchy(shape: float, rate: float, factor: float) -> Size:
    """`nu^2 = factor / x^2` is exponential with rate k, and k is gamma; k is integrated out."""
    return Size(
        f"nu^2 ~ Exp(k), k ~ gamma({shape:g}, {rate:g})", (2 * shape - 1, 0, 0, 0, shape + 1, rate / factor)
    )


def normal(mean: float, sd: float) -> Normal:
    return Normal(f"normal({mean:g}, {sd:g})", mean, sd)


def flat() -> Normal:
    return Normal("flat", 0.0, math.inf)


def lkj(eta: float) -> LKJ:
    return LKJ(f"lkj({eta:g})", eta)


_MAKERS: dict[type, tuple[Callable[..., PriorLaw], ...]] = {
    Size: (half_t, half_normal, inverse_gamma, precision_gamma, square_gamma),
    Normal: (normal, flat),
    LKJ: (lkj,),
}


def spellings(*kinds: type) -> str:
    """How priors of these kinds are written."""
    makers = [maker for kind in kinds for maker in _MAKERS[kind]]
    return ", ".join(
        f"{maker.__name__}({', '.join(inspect.signature(maker).parameters)})" for maker in makers
    )


def read_prior(name: str, text: object) -> PriorLaw:
    """The prior that a string such as `half_t(3, 2.5)` stands for."""
    shape = re.fullmatch(r"\s*(\w+)\s*(?:\((.*)\))?\s*", text) if isinstance(text, str) else None
    makers = {maker.__name__: maker for kind in _MAKERS.values() for maker in kind}
    unreadable = MixqrError(f"cannot read the prior {text!r} of '{name}'; write one of {spellings(*_MAKERS)}")
    if shape is None or shape[1] not in makers:
        raise unreadable
    try:
        numbers = [float(word) for word in shape[2].split(",")] if (shape[2] or "").strip() else []
        arguments = inspect.signature(makers[shape[1]]).bind(*numbers).arguments
    except (TypeError, ValueError):
        raise unreadable from None
    for argument, number in arguments.items():
        if not (abs(number) < 1e100 and (argument == "mean" or number > 1e-100)):
            need = "finite" if argument == "mean" else "positive and finite"
            raise MixqrError(f"in the prior {text!r} of '{name}', {argument} must be {need}")
    return makers[shape[1]](*numbers)
