"""The trapezoid rule over the one or two effects of a single factor, for rows whose errors are a mixture.

A group's nodes are a lattice, moved and stretched to cover its posterior. A resistant linear model places it, so that
it follows the parameters smoothly, and what that model gets wrong is kept from one evaluation to the next. One effect
is taken as two, of which the second has no loading; no effect is a lattice of one node.

A placement is (5, groups): the centre, and the entries 00, 10 and 11 of the lower triangle that stretches the lattice.
"""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.mixture._rows import (
    Effort,
    Expected,
    MixtureRows,
    error_moments,
    node_likelihoods,
    node_moments,
)
from mixqr.model._coordinates import Coordinates
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameter import bounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import kernel

_COARSE = 8  # components, the outliers' included, up to which a coarse lattice resolves a posterior
_LATTICES = {(1, False): (0.55, 4.2), (1, True): (0.3, 4.7), (2, False): (0.95, 3.9), (2, True): (0.75, 4.1)}
_MOST_MOVES = 8


@cache
def _lattice(q: int, is_fine: bool) -> tuple[FloatArray, float]:
    """`[1, x0, x1, x0^2, x0 x1, x1^2]` at the nodes, and the log of a cell's volume."""
    x, volume = np.zeros(1, complex), 1.0
    if q:
        spacing, radius = _LATTICES[q, is_fine]
        steps = np.arange(-16, 16) + 0.5
        x, volume = spacing * steps + 0j, spacing
    if q == 2:  # hexagonal, and turned so that no axis sees its rows in line
        x = np.add.outer(x, spacing * (steps - 0.5) * np.exp(1j * np.pi / 3)).ravel() * np.exp(0.25j)
        volume = spacing**2 * np.sqrt(0.75)
    x = x[np.abs(x) <= radius] if q else x
    powers = [np.ones(x.size), x.real, x.imag, x.real**2, x.real * x.imag, x.imag**2]
    return np.array(powers), float(np.log(volume))


@dataclass(frozen=True, eq=False)
class Nodes:
    """The groups' log-likelihoods and posteriors at one theta. `moments` (6, groups) are those of the lattice."""

    values: FloatArray
    masses: FloatArray
    moments: FloatArray
    placement: FloatArray
    theta: FloatArray
    rows: MixtureRows
    factors: FloatArray


class NodeRule:
    """For a problem whose rows are sorted by group. `ends` (2, rows) are any bounds, as distances from y."""

    approximation = None
    is_settled = True

    @staticmethod
    def fits(problem: Problem) -> bool:
        """Whether there is at most one effect; or two, of one factor and with a normal law."""
        design = problem.design
        q = sum(len(term.names) for term in design.terms)
        return q <= 1 or (q == 2 and len(design.factors) == 1 and normal_form(problem.law) is not None)

    def __init__(
        self, problem: Problem, reference: Parameters, starts: IntArray, ends: FloatArray | None
    ) -> None:
        design, n = problem.design, int(starts[-1])
        self.coordinates, self._law, self._starts, self._ends = (
            Coordinates(problem, reference),
            problem.law,
            starts,
            ends,
        )
        self._Z = np.vstack([np.zeros((0, n)), *(term.Z.T for term in design.terms)])
        self._is_normal = normal_form(problem.law) is not None or not design.terms
        self._codes = np.repeat(np.arange(starts.size - 1), np.diff(starts))
        self._trust = np.ones(n) if ends is None else np.where(np.isinf(ends[1] - ends[0]), 0.3, 1.0)
        self._corrections = np.outer([0.0, 0, 1, 0, 1], np.ones(starts.size - 1))

    def integrate(
        self, theta: FloatArray, fixed: FloatArray, rows: MixtureRows, factors: FloatArray, effort: Effort
    ) -> Nodes:
        loadings, powers = self._loadings(theta, factors), self._powers(rows)
        arrays = rows, self._ends, loadings, self._trust, self._starts, self._corrections
        values, masses, placement = self._posteriors(theta, *arrays)
        moments, groups = powers @ masses, np.arange(values.size)
        for _ in range(_MOST_MOVES if effort.moves_nodes and len(self._Z) else 0):
            if not (groups := _corrected(self._corrections, moments, groups, len(self._Z))).size:
                break
            sizes = np.diff(self._starts)[groups]
            starts = np.append(0, np.cumsum(sizes))
            index = np.arange(starts[-1]) + np.repeat(self._starts[groups] - starts[:-1], sizes)
            values[groups], masses[:, groups], placement[:, groups] = self._posteriors(
                theta,
                rows.take(index),
                None if self._ends is None else self._ends.take(index, axis=1),
                loadings.take(index, axis=1),
                self._trust[index],
                starts,
                self._corrections.take(groups, axis=1),
            )
            moments[:, groups] = powers @ masses[:, groups]
        return Nodes(values, masses, moments, placement, theta, rows, factors)

    def expected(self, nodes: Nodes) -> Expected:
        where, q, rows = self.coordinates, len(self._Z), nodes.rows
        loadings, lattice = self._loadings(nodes.theta, nodes.factors), self._powers(rows)[1:3]
        residuals, slopes = _centred(rows.residuals, loadings, self._codes, nodes.placement)
        kinds = _by_kind(rows._replace(residuals=residuals), self._ends, slopes, self._codes)
        found = [
            node_moments(some, ends, at, lattice, codes, nodes.masses) for _, some, ends, at, codes in kinds
        ]
        moments, scores = found[0]
        if len(found) > 1:
            back = np.argsort(np.concatenate([kind[0] for kind in kinds]))
            moments, scores = (np.concatenate(each, -1).take(back, -1) for each in zip(*found, strict=True))
        precisions = self._is_normal * rows.weights * self._trust / error_moments(rows)[1]
        posterior = _posterior_moments(nodes.moments, nodes.placement)
        by_row = _effect_scores(
            scores * rows.weights, loadings, precisions, self._starts, nodes.placement, posterior, q
        )
        location, G, (mean, variance) = by_row[0], by_row[1 : 1 + q], by_row[3:]
        by_entry = np.add.reduceat((self._Z * nodes.factors)[:, None] * G, self._starts[:-1], axis=2)
        by_group, first = [], 0
        for tangents in where.tangents(nodes.theta):
            own = slice(first, first := first + tangents.shape[1])
            by_group.append(np.einsum("kab,abg->gk", tangents, by_entry[own, own]))
        of_groups = np.column_stack([np.zeros((nodes.values.size, 0)), *by_group, *self._law_scores(nodes)])
        return Expected(moments, mean, variance, location, np.sum(loadings[:q] * G, axis=0), of_groups)

    def term_effects(self, nodes: Nodes) -> list[Effects]:
        posterior, found, first = _posterior_moments(nodes.moments, nodes.placement), [], 0
        mean, cov = posterior[:2].T, posterior[[2, 3, 3, 4]].T.reshape(-1, 2, 2)
        for L in self.coordinates.roots(nodes.theta):
            own = slice(first, first := first + len(L))
            found.append(Effects(mean[:, own], cov[:, own, own]).mapped(L))
        return found

    def _powers(self, rows: MixtureRows) -> FloatArray:
        return _lattice(len(self._Z), self._is_fine(rows))[0]

    def _is_fine(self, rows: MixtureRows) -> bool:
        return rows.shares.size > _COARSE or not self._is_normal

    def _loadings(self, theta: FloatArray, factors: FloatArray) -> FloatArray:
        """What each standardised effect adds to each row, as (2, rows)."""
        loadings, roots = np.zeros((2, factors.size)), self.coordinates.roots(theta)
        if roots:
            L = roots[0] if len(roots) == 1 else block_diag(*roots)
            loadings[: len(L)] = L.T @ (self._Z * factors)
        return loadings

    def _posteriors(
        self,
        theta: FloatArray,
        rows: MixtureRows,
        ends: FloatArray | None,
        loadings: FloatArray,
        trust: FloatArray,
        starts: IntArray,
        corrections: FloatArray,
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        """The groups' log-likelihoods, their nodes' masses and their placement."""
        q, codes = len(self._Z), np.repeat(np.arange(starts.size - 1), np.diff(starts))
        powers, log_volume = _lattice(q, self._is_fine(rows))
        centres, variances = error_moments(rows)
        placement = _placed(
            rows.residuals - centres, variances, rows.weights * trust, loadings, starts, corrections
        )
        if self._is_normal:
            heights = powers.T @ _normal_law(placement, q)
        else:
            heights = self._law_heights(
                placement, powers, bounded(self._law.parameters, theta[self.coordinates.law])
            )
        residuals, slopes = _centred(rows.residuals, loadings, codes, placement)
        products = np.ones_like(heights)
        for _, some, bounds, at, own in _by_kind(rows._replace(residuals=residuals), ends, slopes, codes):
            node_likelihoods(some, bounds, at, powers[1:3], own, products, heights)
        heights += np.log(products, out=products)
        top = heights.max(axis=0)
        masses = np.exp(np.maximum(heights - top, -200, out=heights), out=heights)
        total = masses.sum(axis=0)
        masses /= total
        return top + np.log(total * placement[2] * placement[4]) + log_volume, masses, placement

    def _law_heights(self, placement: FloatArray, powers: FloatArray, params: FloatArray) -> FloatArray:
        u = placement[0] + powers[1][:, None] * placement[2]
        return np.clip(np.nan_to_num(self._law.log_density(u[..., None], params), nan=-1e30), -1e30, 10.0)

    def _law_scores(self, nodes: Nodes) -> list[FloatArray]:
        if not (free := nodes.theta[self.coordinates.law]).size:
            return []
        heights = partial(self._law_heights, nodes.placement, self._powers(nodes.rows))
        slopes = parameter_slopes(heights, self._law.parameters, bounded(self._law.parameters, free))
        return [np.sum(nodes.masses * each, axis=0) for each in slopes]


def _by_kind(
    rows: MixtureRows, ends: FloatArray | None, slopes: FloatArray, codes: IntArray
) -> list[tuple[IntArray, MixtureRows, FloatArray | None, FloatArray, IntArray]]:
    """The exact rows and the censored ones, which have loops of their own."""
    if ends is None:
        return [(codes[:0], rows, None, slopes, codes)]
    exact, censored = np.flatnonzero(ends[0] == ends[1]), np.flatnonzero(ends[0] < ends[1])
    return [
        (index, rows.take(index), bounds, slopes.take(index, axis=1), codes[index])
        for index, bounds in ((exact, None), (censored, ends.take(censored, axis=1)))
    ]


@kernel
def _placed(
    residuals: FloatArray,
    variances: FloatArray,
    weights: FloatArray,
    loadings: FloatArray,
    starts: IntArray,
    corrections: FloatArray,
) -> FloatArray:
    """The placement: a few steps of reweighted least squares from zero, and then the `corrections`, relative to it."""
    out = np.empty(corrections.shape)
    for group in range(starts.size - 1):
        m0 = m1 = 0.0
        for _ in range(4):
            p00, p10, p11, r0, r1 = 1.0, 0.0, 1.0, 0.0, 0.0
            for j in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                a0, a1 = loadings[0, j], loadings[1, j]
                weight = weights[j] / (variances[j] + 0.1 * (residuals[j] - a0 * m0 - a1 * m1) ** 2)
                p00, p10, p11 = p00 + weight * a0 * a0, p10 + weight * a0 * a1, p11 + weight * a1 * a1
                r0, r1 = r0 + weight * a0 * residuals[j], r1 + weight * a1 * residuals[j]
            inverse = 1 / max(p00 * p11 - p10 * p10, p00 + p11 - 1)
            m0, m1 = (p11 * r0 - p10 * r1) * inverse, (p00 * r1 - p10 * r0) * inverse
        c00 = math.sqrt(p11 * inverse)
        c10, c11 = -p10 * inverse / c00, 1 / math.sqrt(p11)
        out[0, group] = m0 + c00 * corrections[0, group]
        out[1, group] = m1 + c10 * corrections[0, group] + c11 * corrections[1, group]
        out[2, group], out[4, group] = c00 * corrections[2, group], c11 * corrections[4, group]
        out[3, group] = c10 * corrections[2, group] + c11 * corrections[3, group]
    return out


@kernel
def _corrected(corrections: FloatArray, moments: FloatArray, groups: IntArray, q: int) -> IntArray:
    """Correct the placement of those `groups` whose posteriors the lattice fits badly, and list them."""
    moved, count = np.empty_like(groups), 0
    for group in groups:
        m0, m1 = moments[1, group], moments[2, group]
        s00 = math.sqrt(max(moments[3, group] - m0 * m0, 0.06))
        s10 = (moments[4, group] - m0 * m1) / s00
        s11 = math.sqrt(max(moments[5, group] - m1 * m1 - s10 * s10, 0.06)) if q == 2 else 1.0
        off = m0 * m0 + m1 * m1
        if not off + s00 + s11 < np.inf:
            continue
        if off < 0.3 * q and min(s00, s11) > 0.7 and max(s00, s11) < 1.15 and abs(s10) < 0.35:
            continue
        if off > 8:  # the peak lies beyond the lattice
            s00, s10, s11 = 1.5, 0.0, 1.5 if q == 2 else 1.0
        r00, r10, r11 = corrections[2, group], corrections[3, group], corrections[4, group]
        corrections[0, group] += r00 * m0
        corrections[1, group] += r10 * m0 + r11 * m1
        corrections[2, group], corrections[3, group] = r00 * s00, r10 * s00 + r11 * s10
        corrections[4, group] = r11 * s11
        moved[count], count = group, count + 1
    return moved[:count]


@kernel
def _normal_law(placement: FloatArray, q: int) -> FloatArray:
    """The coefficients (6, groups) of the standard normal log density in the lattice's powers."""
    out = np.empty((6, placement.shape[1]))
    for group in range(placement.shape[1]):
        m0, m1 = placement[0, group], placement[1, group]
        c00, c10, c11 = placement[2, group], placement[3, group], placement[4, group]
        out[0, group] = -(m0 * m0 + m1 * m1 + q * math.log(2 * math.pi)) / 2
        out[1, group], out[2, group] = -(m0 * c00 + m1 * c10), -m1 * c11
        out[3, group], out[4, group], out[5, group] = -(c00 * c00 + c10 * c10) / 2, -c10 * c11, -c11 * c11 / 2
    return out


@kernel
def _centred(
    residuals: FloatArray, loadings: FloatArray, codes: IntArray, placement: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The residuals at the lattice's centre, and the slopes (2, rows) of the effects' part along its axes."""
    left, slopes = np.empty(codes.size), np.empty((2, codes.size))
    for j in range(codes.size):
        group, a0, a1 = np.uintp(codes[j]), loadings[0, j], loadings[1, j]
        left[j] = residuals[j] - a0 * placement[0, group] - a1 * placement[1, group]
        slopes[0, j] = a0 * placement[2, group] + a1 * placement[3, group]
        slopes[1, j] = a1 * placement[4, group]
    return left, slopes


@kernel
def _posterior_moments(moments: FloatArray, placement: FloatArray) -> FloatArray:
    """(7, groups): the mean of u, the entries 00, 10 and 11 of its covariance, and the mean of the lattice's x."""
    out = np.empty((7, placement.shape[1]))
    for group in range(placement.shape[1]):
        c00, c10, c11 = placement[2, group], placement[3, group], placement[4, group]
        x0, x1 = moments[1, group], moments[2, group]
        s00, s10, s11 = moments[3, group] - x0 * x0, moments[4, group] - x0 * x1, moments[5, group] - x1 * x1
        out[0, group], out[1, group] = (
            placement[0, group] + c00 * x0,
            placement[1, group] + c10 * x0 + c11 * x1,
        )
        out[2, group], out[3, group] = c00 * c00 * s00, c00 * (c10 * s00 + c11 * s10)
        out[4, group] = c10 * c10 * s00 + 2 * c10 * c11 * s10 + c11 * c11 * s11
        out[5, group], out[6, group] = x0, x1
    return out


@kernel
def _effect_scores(
    scores: FloatArray,
    loadings: FloatArray,
    precisions: FloatArray,
    starts: IntArray,
    placement: FloatArray,
    posterior: FloatArray,
    q: int,
) -> FloatArray:
    """(5, rows): `E[psi]` and `E[psi u]`, where psi is the row's score in eta; and the mean and variance of its `a' u`.

    Where the rows pin the effects down, a group's score is a small difference of these, and the rule's error would
    swamp it. Under a normal law `g = E[sum psi a - u]` is zero, and so is `M = Cov(sum psi a - u, u) + I`. What the
    rule makes of them is taken off the rows, in proportion to their `precisions`.
    """
    out = np.empty((5, precisions.size))
    for group in range(starts.size - 1):
        first, last = np.uintp(starts[group]), np.uintp(starts[group + 1])
        u0, u1, v00 = posterior[0, group], posterior[1, group], posterior[2, group]
        v10, v11 = posterior[3, group], posterior[4, group]
        g0, g1, m00, m01, m10, m11 = -u0, -u1, 1 - v00, -v10, -v10, 1 - v11
        p00, p10, p11 = 1.0, 0.0, 1.0
        for j in range(first, last):
            a0, a1, psi = loadings[0, j], loadings[1, j], scores[0, j]
            x0, x1 = scores[1, j] - psi * posterior[5, group], scores[2, j] - psi * posterior[6, group]
            out[1, j] = c0 = placement[2, group] * x0
            out[2, j] = c1 = placement[3, group] * x0 + placement[4, group] * x1
            g0, g1 = g0 + a0 * psi, g1 + a1 * psi
            m00, m01, m10, m11 = m00 + a0 * c0, m01 + a0 * c1, m10 + a1 * c0, m11 + a1 * c1
            weight = precisions[j]
            p00, p10, p11 = p00 + weight * a0 * a0, p10 + weight * a0 * a1, p11 + weight * a1 * a1
        inverse = 1 / max(p00 * p11 - p10 * p10, p00 + p11 - 1)
        for j in range(first, last):
            a0, a1, weight = loadings[0, j], loadings[1, j], precisions[j] * inverse
            k0, k1 = weight * (p11 * a0 - p10 * a1), weight * (p00 * a1 - p10 * a0)
            out[0, j] = psi = scores[0, j] - k0 * g0 - k1 * g1
            out[1, j] += psi * u0 - k0 * m00 - k1 * m10
            out[2, j] += psi * u1 - k0 * m01 - k1 * m11
            out[3, j], out[4, j] = (
                a0 * u0 + a1 * u1,
                max(a0 * a0 * v00 + 2 * a0 * a1 * v10 + a1 * a1 * v11, 0.0),
            )
    return out
