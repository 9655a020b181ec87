"""The priors that can be written by hand, and the prior that a penalty stands for."""

import inspect
import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mixqr import IncompatibleError, MixqrError
from mixqr.model import Penalty, Problem, Shrinkage, lam_of, stated
from mixqr.model.capabilities import IsPrior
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


_LARGEST_WEIGHT = 1e12  # an adaptive lasso's weight is infinite where its pilot is zero


def penalty_obstacles(penalty: Penalty | None) -> list[str]:
    lam = None if penalty is None else lam_of(penalty)
    checks = {
        "the penalty is not the logarithm of a proper prior": not stated(penalty, IsPrior),
        "it samples lam, and does not cross-validate it": lam == "cv",
        "lam = 0 is no proper prior, so it cannot be one of a list": isinstance(lam, list) and 0 in lam,
    }
    return [reason for reason, applies in checks.items() if applies]


@dataclass(frozen=True, eq=False)
class PenaltyPrior:
    """`lams` are the values that lam may take, or empty if it is free. `shrinkage` is the penalty at `reference`.

    `weights` are l1 and l2 if the penalty is an elastic net. Otherwise the prior's constant is `rate^power`.
    At rate 1, coefficient j has a size near `1 / steepness[j]`, which falls like `rate^(-1 / degree)`.
    """

    shrinkage: Shrinkage
    reference: float
    lams: FloatArray
    weights: tuple[FloatArray, FloatArray] | None
    steepness: FloatArray
    degree: float = 1.0
    power: float = 0.0

    def value(self, beta: FloatArray) -> float:
        return self.shrinkage.value(beta) / self.reference


def penalty_prior(problem: Problem) -> PenaltyPrior | None:
    if problem.shrinkage is None or problem.penalty is None or (lam := lam_of(problem.penalty)) == 0:
        return None
    lams = np.zeros(0) if isinstance(lam, str) else np.unique(lam)
    reference = float(lams[0]) if lams.size else 1.0
    shrinkage, probe = problem.shrinkage.sparse.at(reference), np.cos(np.arange(problem.design.X.shape[1]))
    if (weights := _net_weights(shrinkage, probe)) is not None:
        l1, l2 = (np.minimum(each / reference, _LARGEST_WEIGHT) for each in weights)
        return PenaltyPrior(shrinkage, reference, lams, (l1, l2), l1 + np.sqrt(l2))
    axes = np.eye(probe.size)
    heights = np.array([shrinkage.value(axis) for axis in axes]) / reference
    if (degree := _degree(shrinkage, probe)) is None:
        if lams.size != 1:
            raise IncompatibleError(
                "the engine 'smcmc' cannot sample this penalty's lam, because the constant of its prior is not "
                "known; give lam a number"
            )
        return PenaltyPrior(shrinkage, reference, lams, None, heights)
    # A very long proximal step projects onto the directions that the penalty leaves alone.
    identity = np.eye(shrinkage.size)
    idle = sum(shrinkage.bound.proximal(axis, 1.0, 1e12) @ axis for axis in identity)
    power = (shrinkage.size - round(float(idle))) / degree
    return PenaltyPrior(shrinkage, reference, lams, None, heights ** (1 / degree), degree, power)


def _net_weights(shrinkage: Shrinkage, probe: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The tangent, if it is the same everywhere and proportional to lam."""
    here, far = shrinkage.tangent(0 * probe), shrinkage.at(2 * shrinkage.lam).tangent(1e6 * probe)
    return (
        here
        if here is not None and far is not None and np.allclose(2 * np.array(here), far, atol=0)
        else None
    )


def _degree(shrinkage: Shrinkage, probe: FloatArray) -> float | None:
    """The d for which `value(c beta, k lam) = c^d k value(beta, lam)`, if there is one."""
    value = shrinkage.value(probe)
    with np.errstate(all="ignore"):
        degrees = [
            np.log(np.divide(shrinkage.at(k * shrinkage.lam).value(c * probe), k * value)) / np.log(c)
            for c, k in ((2.0, 1.0), (1e-3, 5.0), (1e3, 0.1))
        ]
    return float(degrees[0]) if degrees[0] > 0 and np.allclose(degrees, degrees[0]) else None
