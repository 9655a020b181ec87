"""Rows whose errors are a known mixture: their likelihoods at nodes, and under a normal uncertainty about eta.

Every component is normal but the last, which is Student's t with two degrees of freedom and takes the outliers.
With t a component's standardised error and r its responsibility, all that is asked of a row lies in three `moments`,
`E[r]`, `E[r t]` and `E[r (t^2 - 1)]`. The last two are its scores in the component's mean, times its sd, and in its
log sd. For the outliers' component they are those scores, and no moments.

The loops over rows are the inner ones, so that they vectorise whatever the groups' sizes.
"""

import math
from typing import Literal, NamedTuple

import numpy as np

from mixqr.integrate.mixture._normal import ROOT_2PI, above, bell, between, clipped
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel, summing_kernel

_BLOCK = 256  # rows that stay in the processor's first cache
_RUN = 6  # densities whose product cannot underflow


class Effort(NamedTuple):
    """How far the methods adapt to new inputs. With neither, they are smooth in those, and can be differenced."""

    moves_nodes: bool
    sweeps: Literal["roughly", "fully"] | None


NEAR, FULLY = Effort(False, None), Effort(True, "fully")


class MixtureRows(NamedTuple):
    """`residuals` are y less all but the effects. `means` and `inverses` (1 / sd) are (components, rows)."""

    residuals: FloatArray
    means: FloatArray
    inverses: FloatArray
    shares: FloatArray
    weights: FloatArray

    def take(self, rows: IntArray) -> "MixtureRows":
        means, inverses = self.means.take(rows, axis=1), self.inverses.take(rows, axis=1)
        return MixtureRows(self.residuals[rows], means, inverses, self.shares, self.weights[rows])


class Expected(NamedTuple):
    """Given the data: the rows' `moments` (3, components, rows), and the mean and variance of their `z' b`.

    `location` is each row's weighted score in its predictor, and `by_factor` that in the log of a factor on its z.
    `by_group` has the groups' scores in the parameters of the effects and of their law.
    """

    moments: FloatArray
    mean: FloatArray
    variance: FloatArray
    location: FloatArray
    by_factor: FloatArray
    by_group: FloatArray


@inlined
def _outlier(t: float) -> tuple[float, float]:
    """The density of t, and minus the slope of its log."""
    root = 1 / math.sqrt(2 + t * t)
    return root * root * root, 3 * t * root * root


@inlined
def _outlier_between(low: float, high: float) -> tuple[float, float, float]:
    """As `between` for the normal distribution."""
    low, high = min(max(low, -1e6), 1e6), min(max(high, -1e6), 1e6)
    a, b = 1 / math.sqrt(2 + low * low), 1 / math.sqrt(2 + high * high)
    return max(high * b - low * a, 1e-20) / 2, a**3 - b**3, low * a**3 - high * b**3


@inlined
def _load(rows: MixtureRows, first: int, size: int, gaps: FloatArray, inverses: FloatArray) -> None:
    for k in range(rows.shares.size):
        for j in range(size):
            at = np.uintp(first + j)
            gaps[k, j] = rows.residuals[at] - rows.means[k, at]
            inverses[k, j] = rows.inverses[k, at]


@summing_kernel
def node_likelihoods(
    rows: MixtureRows,
    ends: FloatArray | None,
    slopes: FloatArray,
    lattice: FloatArray,
    codes: IntArray,
    products: FloatArray,
    logs: FloatArray,
) -> None:
    """Multiply the rows' likelihoods into their groups' `products * exp(logs)`, which are (nodes, groups).

    At node a, row j's effects add `slopes[:, j] @ lattice[:, a]`. `ends` (2, rows) are the bounds of censored rows,
    as distances from their responses.
    """
    last, n = rows.shares.size - 1, codes.size
    gaps, inverses = np.empty((last + 1, _BLOCK)), np.empty((last + 1, _BLOCK))
    moves, densities, runs = np.empty(_BLOCK), np.empty(_BLOCK), np.zeros(_BLOCK + 1, np.intp)
    for first in range(0, n, _BLOCK):
        size, count = min(_BLOCK, n - first), 0
        _load(rows, first, size, gaps, inverses)
        for j in range(1, size + 1):
            row = first + j
            is_alike = (
                j < size and codes[row] == codes[row - 1] and rows.weights[row] == rows.weights[row - 1]
            )
            if not is_alike or j - runs[count] == _RUN:
                count += 1
                runs[count] = j
        for a in range(lattice.shape[1]):
            x0, x1 = lattice[0, a], lattice[1, a]
            for j in range(size):
                at = np.uintp(first + j)
                moves[j] = slopes[0, at] * x0 + slopes[1, at] * x1
            share = rows.shares[last]
            for j in range(size):
                gap, inverse = gaps[last, j] - moves[j], inverses[last, j]
                if ends is None:
                    densities[j] = share * inverse * _outlier(gap * inverse)[0]
                else:
                    low, high = gap + ends[0, np.uintp(first + j)], gap + ends[1, np.uintp(first + j)]
                    densities[j] = share * _outlier_between(low * inverse, high * inverse)[0]
            for k in range(last):
                share = rows.shares[k]
                for j in range(size):
                    gap, inverse = gaps[k, j] - moves[j], inverses[k, j]
                    if ends is None:
                        densities[j] += share / ROOT_2PI * inverse * bell(gap * inverse)
                    else:
                        low, high = gap + ends[0, np.uintp(first + j)], gap + ends[1, np.uintp(first + j)]
                        densities[j] += share * between(low * inverse, high * inverse)[0]
            for run in range(count):
                product, at = 1.0, np.uintp(first + runs[run])
                for j in range(np.uintp(runs[run]), np.uintp(runs[run + 1])):
                    product *= densities[j]
                group = np.uintp(codes[at])
                if rows.weights[at] != 1:
                    logs[a, group] += rows.weights[at] * math.log(product)
                    continue
                product *= products[a, group]
                if not 1e-60 < product < 1e60:  # a logarithm costs more than all the rest, so it waits
                    logs[a, group] += math.log(product)
                    product = 1.0
                products[a, group] = product


@summing_kernel
def node_moments(
    rows: MixtureRows,
    ends: FloatArray | None,
    slopes: FloatArray,
    lattice: FloatArray,
    codes: IntArray,
    masses: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The `moments` for nodes with these `masses` (nodes, groups); and (3, rows) the score in eta times `[1, x]`."""
    last, n = rows.shares.size - 1, codes.size
    moments, scores = np.empty((3, last + 1, n)), np.empty((3, n))
    gaps, inverses = np.empty((last + 1, _BLOCK)), np.empty((last + 1, _BLOCK))
    parts, sums = np.empty((3, last + 1, _BLOCK)), np.empty((3, last + 2, _BLOCK))
    moves, totals, pulls = np.empty(_BLOCK), np.empty(_BLOCK), np.empty(_BLOCK)
    for first in range(0, n, _BLOCK):
        size = min(_BLOCK, n - first)
        _load(rows, first, size, gaps, inverses)
        sums[:] = 0.0
        for a in range(lattice.shape[1]):
            x0, x1 = lattice[0, a], lattice[1, a]
            for j in range(size):
                at = np.uintp(first + j)
                moves[j] = slopes[0, at] * x0 + slopes[1, at] * x1
            share = rows.shares[last]
            for j in range(size):
                gap, inverse = gaps[last, j] - moves[j], inverses[last, j]
                if ends is None:
                    m0, pull = _outlier(gap * inverse)
                    m0 *= inverse
                    m1, m2 = m0 * pull, m0 * (pull * gap * inverse - 1)
                else:
                    low, high = gap + ends[0, np.uintp(first + j)], gap + ends[1, np.uintp(first + j)]
                    m0, m1, m2 = _outlier_between(low * inverse, high * inverse)
                parts[0, last, j], parts[1, last, j], parts[2, last, j] = share * m0, share * m1, share * m2
                totals[j], pulls[j] = share * m0, share * m1 * inverse
            for k in range(last):
                share = rows.shares[k]
                for j in range(size):
                    gap, inverse = gaps[k, j] - moves[j], inverses[k, j]
                    if ends is None:
                        t = clipped(gap * inverse)
                        m0 = share / ROOT_2PI * inverse * bell(t)
                        m1, m2 = m0 * t, m0 * (t * t - 1)
                    else:
                        low, high = gap + ends[0, np.uintp(first + j)], gap + ends[1, np.uintp(first + j)]
                        m0, m1, m2 = between(low * inverse, high * inverse)
                        m0, m1, m2 = share * m0, share * m1, share * m2
                    parts[0, k, j], parts[1, k, j], parts[2, k, j] = m0, m1, m2
                    totals[j] += m0
                    pulls[j] += m1 * inverse
            for j in range(size):
                moves[j] = masses[a, np.uintp(codes[np.uintp(first + j)])]
            for j in range(size):
                totals[j] = moves[j] / totals[j]
                pulls[j] *= totals[j]
            for order in range(3):
                for k in range(last + 1):
                    for j in range(size):
                        sums[order, k, j] += totals[j] * parts[order, k, j]
                factor = 1.0 if order == 0 else x0 if order == 1 else x1
                for j in range(size):
                    sums[order, last + 1, j] += factor * pulls[j]
        for order in range(3):
            for k in range(last + 1):
                for j in range(size):
                    moments[order, k, np.uintp(first + j)] = sums[order, k, j]
            for j in range(size):
                scores[order, np.uintp(first + j)] = sums[order, last + 1, j]
    return moments, scores


@summing_kernel
def tilt(
    rows: MixtureRows, ends: FloatArray | None, gaps: FloatArray, v: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """For residuals `gaps` from a normal eta of variance v: the `moments`, and (4, rows) further sums.

    Those are the likelihood, its score in eta's mean, its curvature, and the components' mean precision, which bounds
    that. The outliers' component is only widened by v, and has no curvature.
    """
    last, n = rows.shares.size - 1, gaps.size
    moments, totals = np.empty((3, last + 1, n)), np.zeros((4, n))
    kept, inverses = np.empty(n), np.empty(n)
    for k in range(last + 1):
        share = rows.shares[k]
        for j in range(n):
            kept[j] = 1 / math.sqrt(1 + v[j] * rows.inverses[k, j] ** 2)
            inverses[j] = rows.inverses[k, j] * kept[j]
        if k < last:
            for j in range(n):
                t = clipped((gaps[j] - rows.means[k, j]) * inverses[j])
                m0 = inverses[j] / ROOT_2PI * bell(t)
                moments[0, k, j], moments[1, k, j], moments[2, k, j] = m0, m0 * t, m0 * (t * t - 1)
        else:
            for j in range(n):
                t = (gaps[j] - rows.means[k, j]) * inverses[j]
                m0, pull = _outlier(t)
                m0 *= inverses[j]
                moments[0, k, j], moments[1, k, j], moments[2, k, j] = m0, m0 * pull, m0 * (pull * t - 1)
        if ends is not None:
            for j in range(n):
                if ends[0, j] < ends[1, j]:
                    gap = gaps[j] - rows.means[k, j]
                    low, high = (gap + ends[0, j]) * inverses[j], (gap + ends[1, j]) * inverses[j]
                    found = between(low, high) if k < last else _outlier_between(low, high)
                    moments[0, k, j], moments[1, k, j], moments[2, k, j] = found
        normal = share * (k < last)
        for j in range(n):
            totals[0, j] += share * moments[0, k, j]
            totals[1, j] += share * moments[1, k, j] * inverses[j]
            totals[2, j] += normal * moments[2, k, j] * inverses[j] ** 2
            totals[3, j] += normal * moments[0, k, j] * inverses[j] ** 2
        for j in range(n):
            moments[0, k, j] *= share
            moments[1, k, j] *= share * kept[j]
            moments[2, k, j] *= share * kept[j] ** 2
    for j in range(n):
        kept[j] = 1 / totals[0, j]
        totals[1, j] *= kept[j]
        totals[2, j] = totals[1, j] ** 2 * (1 - moments[0, last, j] * kept[j]) - totals[2, j] * kept[j]
        totals[3, j] *= kept[j]
    for order in range(3):
        for k in range(last + 1):
            for j in range(n):
                moments[order, k, j] *= kept[j]
    return moments, totals


@kernel
def error_moments(rows: MixtureRows) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of each row's error, but for the outliers."""
    means, variances = np.zeros(rows.residuals.size), np.zeros(rows.residuals.size)
    for k in range(rows.shares.size - 1):
        for j in range(means.size):
            means[j] += rows.shares[k] * rows.means[k, j]
            variances[j] += rows.shares[k] * (rows.means[k, j] ** 2 + 1 / rows.inverses[k, j] ** 2)
    for j in range(means.size):
        variances[j] -= means[j] ** 2
    return means, variances


@kernel
def stretched(
    means: FloatArray, sds: FloatArray, floor: float, stretches: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The `means` and `inverses` of one copy of the rows for each of their `stretches` (copies, rows)."""
    copies, n = stretches.shape
    moved, inverses = np.empty((len(means), copies * n)), np.empty((len(means), copies * n))
    for k in range(len(means)):
        for copy in range(copies):
            for j in range(n):
                at = np.uintp(copy * n + j)
                moved[k, at] = stretches[copy, j] * means[k, j]
                inverses[k, at] = 1 / math.sqrt((stretches[copy, j] * sds[k, j]) ** 2 + floor * floor)
    return moved, inverses


@summing_kernel
def component_scores(
    rows: MixtureRows, moments: FloatArray, floor: float, stretches: FloatArray, shares: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """Over copies that have these `shares` (copies, rows): the weighted scores in the means and the log sds as they
    were before the stretch, each (components, rows); and each copy's part of that in the log stretch.
    """
    size, (copies, n) = rows.shares.size, stretches.shape
    by_mean, by_log_sd, by_stretch = np.zeros((size, n)), np.zeros((size, n)), np.zeros((copies, n))
    for k in range(size):
        for copy in range(copies):
            for j in range(n):
                at = np.uintp(copy * n + j)
                weight, inverse = shares[copy, j] * rows.weights[at], rows.inverses[k, at]
                shift = weight * moments[1, k, at] * inverse
                widening = weight * moments[2, k, at] * (1 - (floor * inverse) ** 2)
                by_mean[k, j] += shift * stretches[copy, j]
                by_log_sd[k, j] += widening
                by_stretch[copy, j] += shift * rows.means[k, at] + widening
    return by_mean, by_log_sd, by_stretch


@summing_kernel
def error_mixtures(
    rows: MixtureRows, found: Expected, bandwidths: FloatArray, shares: FloatArray
) -> FloatArray:
    """Each row's error given the data, plus normal noise of the `bandwidths` (copies, rows): shares, means and sds.

    Given its component, an error is very nearly normal, with the mean and variance that the `moments` imply.
    """
    last, (copies, n) = rows.shares.size - 1, shares.shape
    out, moments = np.zeros((3, last + 1, n)), found.moments
    for copy in range(copies):
        for k in range(last):
            for j in range(n):
                at = np.uintp(copy * n + j)
                mean, sd = rows.means[k, at], 1 / rows.inverses[k, at]
                m0, m1, m2 = moments[0, k, at], moments[1, k, at], moments[2, k, at]
                square = m0 * (mean * mean + bandwidths[copy, j] ** 2) + sd * (2 * mean * m1 + sd * (m0 + m2))
                out[0, k, j] += shares[copy, j] * m0
                out[1, k, j] += shares[copy, j] * (m0 * mean + sd * m1)
                out[2, k, j] += shares[copy, j] * square
        for j in range(n):
            at = np.uintp(copy * n + j)
            mass = shares[copy, j] * moments[0, last, at]
            mean = min(max(rows.residuals[at] - found.mean[at], -1e4), 1e4)
            out[0, last, j] += mass
            out[1, last, j] += mass * mean
            out[2, last, j] += mass * (mean * mean + found.variance[at] + bandwidths[copy, j] ** 2)
    for k in range(last + 1):
        for j in range(n):
            inverse = 1 / (out[0, k, j] + 1e-200)
            out[1, k, j] *= inverse
            out[2, k, j] = math.sqrt(max(out[2, k, j] * inverse - out[1, k, j] ** 2, 1e-12))
    return out


@summing_kernel
def chances(shares: FloatArray, means: FloatArray, sds: FloatArray, q: FloatArray) -> FloatArray:
    """For normal mixtures (components, rows): `P(e < q)`, the density at q, and the mean of `max(q - e, 0)`."""
    out = np.zeros((3, q.size))
    for k in range(len(means)):
        for j in range(q.size):
            gap, inverse = q[j] - means[k, j], 1 / sds[k, j]
            height = bell(gap * inverse)
            below = above(-gap * inverse, height)
            out[0, j] += shares[k, j] * below
            out[1, j] += shares[k, j] * height * inverse * (1 / ROOT_2PI)
            out[2, j] += shares[k, j] * (gap * below + height * sds[k, j] * (1 / ROOT_2PI))
    return out
