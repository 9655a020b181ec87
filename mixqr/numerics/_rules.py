"""Rules for integrals, normal mixtures over a variance, and Mills' ratio."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from mixqr.numerics._arrays import FloatArray

_FEWEST_TO_SPLIT, _MOST_HERMITE = 20, 40
_REACH = np.arcsinh(8.0)  # a split rule spans 16 sd each way, which holds an exponential tail


@cache
def hermite(count: int) -> tuple[FloatArray, FloatArray]:
    """Nodes and log weights for `int f(x) dx`, exact for a polynomial times the standard normal density.

    More than 40 of Hermite's nodes mostly reach further out. An integrand that needs so many has a bend or a
    long tail, which the trapezoid rule in `asinh(x / 2)` serves better.
    """
    if count > _MOST_HERMITE:
        t, step = np.linspace(-_REACH, _REACH, count, retstep=True)
        return 2 * np.sinh(t), np.log(2 * np.cosh(t) * step)
    x, weights = special.roots_hermitenorm(count)
    return x, np.log(weights) + x * x / 2


@cache
def _legendre(count: int) -> tuple[FloatArray, FloatArray]:
    x, weights = special.roots_legendre(count)
    return (x[:, None] + 1) / 2, weights[:, None] / 2


def _split_rule(count: int, cut: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Gauss-Legendre nodes (count, ...) in `asinh(x / 2)` on each side of `cut`, with their log weights."""
    t, weights = _legendre(count // 2)
    at = np.arcsinh(cut.ravel() / 2)
    # A cut beyond the integrand's reach does no harm, and the nodes are better spent about the middle.
    at = np.where(np.abs(at) < 0.8 * _REACH, at, 0.0)
    spans = np.vstack([-(at + _REACH) * np.ones_like(t), (_REACH - at) * np.ones_like(t)])
    nodes, weights = at + spans * np.vstack([t, t]), np.abs(spans) * np.vstack([weights, weights])
    shape = (-1, *cut.shape)
    return 2 * np.sinh(nodes).reshape(shape), np.log(2 * np.cosh(nodes) * weights).reshape(shape)


def placed_nodes(
    mean: FloatArray, root: FloatArray, count: int, split: bool
) -> tuple[FloatArray, FloatArray]:
    """A product rule for each group: nodes (K, groups, q) and log weights (K, groups) for `int f(u) du`.

    f is roughly normal, with `mean` (groups, q) and a covariance whose lower factor is `root`. With `split`
    it may have kinks where an entry of u is zero, and heavier tails, if there are nodes enough for that.
    """
    groups, q = mean.shape
    u, log_weights = mean[None], np.log(np.einsum("gii->gi", root)).sum(axis=1)[None]
    for at in range(q):
        if split and count >= _FEWEST_TO_SPLIT:
            x, logs = _split_rule(count, -u[:, :, at] / root[:, at, at])
        else:
            x, logs = (values[:, None, None] for values in hermite(count))
        u = (u + x[..., None] * root[:, :, at]).reshape(-1, groups, q)
        log_weights = (log_weights + logs).reshape(-1, groups)
    return u, log_weights


def lower_roots(cov: FloatArray) -> FloatArray:
    """Cholesky's factors of a stack (groups, q, q), kept positive where rounding would fail them."""
    root = np.zeros_like(cov)
    for at in range(cov.shape[1]):
        column = cov[:, at:, at] - np.sum(root[:, at:, :at] * root[:, at, None, :at], axis=2)
        column[:, 0] = np.maximum(column[:, 0], 1e-14 * cov[:, at, at] + 1e-300)
        root[:, at:, at] = column / np.sqrt(column[:, :1])
    return root


def normalize(log_masses: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The log of the sum over the first axis, and each node's share of it. NaN counts as no mass."""
    log_masses = np.fmax(log_masses, -1e300)
    top = log_masses.max(axis=0)
    masses = np.exp(np.maximum(log_masses - top, -700))
    total = masses.sum(axis=0)
    return top + np.log(total), masses / total


def node_moments(shares: FloatArray, u: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The means (groups, q) and covariances of nodes (K, groups, q) that have these shares."""
    mean = np.einsum("kg,kga->ga", shares, u)
    away = u - mean
    return mean, np.einsum("kga,kgb->gab", shares[..., None] * away, away)


@dataclass(frozen=True)
class VarianceMixture:
    """A law's `variance_mixture`: `u = sqrt(w) N(0, I)`, with one exponential w for the group.

    With a finite `shape` each group has a rate of its own, from the gamma law whose mean is `rate`.
    """

    rate: float
    shape: float = math.inf


# The constants behind Mills' ratio and its relatives, `Jk(a) = int_0^inf t^k exp(-a t - t^2 / 2) dt`.
#
# They are a rational fit to J2 / J1, good to 3e-15 for a >= 0, from the highest power down; the denominator's
# leading coefficient is 1. By parts, J0 = J2 + a J1 and J1 + a J0 = 1, which gives all three.


NUMERATOR = (
    2.0, 56.45088068244647, 809.2744378828351, 7557.340872619065, 50150.56202137217,
    244296.18102699993, 874280.5536995974, 2229150.4234541287, 3719664.813419274, 3177034.88943766,
)  # fmt: skip
DENOMINATOR = (
    28.225440341219045, 407.6372189438667, 3863.3467568403307, 26277.192717194765, 133145.39356181436,
    507618.59041686635, 1438720.5484800187, 2912784.4000978633, 3835954.6927858754, 2534907.0874143527,
)  # fmt: skip
