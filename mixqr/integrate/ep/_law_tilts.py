"""What a law that is not normal does to a normal cavity of a group's effects."""

from dataclasses import dataclass

import numpy as np

from mixqr.integrate._parts import Place
from mixqr.integrate._sites import Posterior
from mixqr.model._capabilities import FiniteMixture, offered
from mixqr.model._drift import DriftingLaw
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._rules import lower_roots, node_moments, normalize, placed_nodes

_NODES = {1: 48, 2: 24, 3: 11, 4: 7}  # along each axis, by the number of axes; 4 beyond
_MOST_FLOATS = 500_000
_LEAST_PRECISION = 1e-3  # of a site, so that no cavity is flat


@dataclass(frozen=True, eq=False)
class LawTilt:
    """For each group: its part in the log-likelihood, and the site that matches the tilted moments."""

    value: FloatArray
    precision: FloatArray
    shift: FloatArray


def tilt_law(posterior: Posterior, block: Place, params: FloatArray) -> LawTilt:
    """The cavity is `exp(slope' d - d' C d / 2)` in `d = u - mean`."""
    part, sites, within = posterior.part, posterior.sites, block.within
    assert sites.law_precision is not None and sites.law_shift is not None
    mean = part.pattern.by_factor(posterior.u)[block.factor][:, within]
    cov, old = (
        posterior.blocks[block.factor][:, within, within],
        sites.law_precision[block.factor][:, within, within],
    )
    slope = (
        np.einsum("gab,gb->ga", old, mean) - part.pattern.by_factor(sites.law_shift)[block.factor][:, within]
    )
    C, root, (groups, q) = _inverse(cov) - old, lower_roots(cov), mean.shape
    (law, params), count = part.laws.of(block.columns, params), _NODES.get(q, 4)

    def by_rule(some: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        u, log_weights = placed_nodes(mean[some], root[some], count, split=True)
        d = u - mean[some]
        cavity = np.sum(d * (slope[some] - np.einsum("gab,kgb->kga", C[some], d) / 2), axis=2)
        log_z, shares = normalize(log_weights + cavity + law.log_density(u, params))
        return log_z, *node_moments(shares, d)

    if isinstance(law, DriftingLaw):
        log_z, moved, spread = _by_drifting_mixture(mean, slope, C, law)
    elif q > 1 and (mixed := offered(law, FiniteMixture)):
        log_z, moved, spread = _by_mixture(mean, slope, C, *mixed.mixture(params))
    else:
        step = max(1, _MOST_FLOATS // (count**q * q))
        batches = [by_rule(slice(at, at + step)) for at in range(0, groups, step)]
        log_z, moved, spread = (np.concatenate(values) for values in zip(*batches, strict=True))
    # A flat cavity with a slope can throw a heavy tail far out; near the fixed point this bound is idle.
    distance = np.sqrt(np.einsum("ga,gab,gb->g", moved, C + old, moved))
    moved = moved / np.maximum(distance / 4, 1)[:, None]
    precision = _floored(_inverse(spread + 0.05 * cov * (_trace(spread) < 0.05 * _trace(cov))) - C)
    shift = np.einsum("gab,gb->ga", precision, mean + moved) + np.einsum("gab,gb->ga", C, moved) - slope
    return LawTilt(log_z - np.log(np.einsum("gii->gi", root)).sum(axis=1), precision, shift)


def _by_drifting_mixture(
    mean: FloatArray, slope: FloatArray, C: FloatArray, law: DriftingLaw
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """In the coordinates in which the components are round."""
    A, inverse, (log_weights, w) = law.root, np.linalg.inv(law.root), law.mixing()
    cavities, step = (mean @ inverse, slope @ A, A @ C @ A), max(1, _MOST_FLOATS // (w.size * len(A)))
    batches = [
        _by_mixture(mean, slope, C, log_weights, w, inverse @ law.d)
        for mean, slope, C in zip(
            *(np.split(each, range(step, len(mean), step)) for each in cavities), strict=True
        )
    ]
    log_z, moved, spread = map(np.concatenate, zip(*batches, strict=True))
    return log_z, moved @ A, A @ spread @ A


def _by_mixture(
    mean: FloatArray,
    slope: FloatArray,
    C: FloatArray,
    log_weights: FloatArray,
    variances: FloatArray,
    drift: FloatArray | None = None,
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Each component `N(w drift, w I)` is integrated exactly, along the eigenvectors of C."""
    values, vectors = np.linalg.eigh(C)
    values, w = np.maximum(values, 0), variances[:, None, None]
    away, slope = (np.einsum("gab,ga->gb", vectors, v) for v in (-mean, slope))
    away = away if drift is None else away + w * (drift @ vectors)
    shrink = 1 / (1 + values * w)
    exponents = (slope * (slope * w + 2 * away) - values * away**2) * shrink + np.log(shrink)
    log_z, shares = normalize(log_weights[:, None] + exponents.sum(axis=2) / 2)
    moved, spread = node_moments(shares, (away + slope * w) * shrink)
    spread += np.einsum("kg,kga->ga", shares, w * shrink)[:, :, None] * np.eye(mean.shape[1])
    return log_z, np.einsum("gab,gb->ga", vectors, moved), vectors @ spread @ vectors.swapaxes(1, 2)


def _trace(matrices: FloatArray) -> FloatArray:
    return np.einsum("gii->g", matrices)[:, None, None]


def _inverse(matrices: FloatArray) -> FloatArray:
    if matrices.shape[1] == 1:
        return 1 / matrices
    return np.asarray(np.linalg.inv(matrices + 1e-14 * _trace(matrices) * np.eye(matrices.shape[1])), float)


def _floored(matrices: FloatArray) -> FloatArray:
    if matrices.shape[1] == 1:
        return np.maximum(matrices, _LEAST_PRECISION)
    values, vectors = np.linalg.eigh(matrices)
    return (vectors * np.maximum(values, _LEAST_PRECISION)[:, None]) @ vectors.swapaxes(1, 2)
