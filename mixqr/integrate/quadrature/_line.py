"""Quadrature for a check loss with one grouping factor: exact along one effect, adaptive along the rest.

Along that line the law's log density is replaced by straight pieces, so the integrand is a chain of
exponentials whatever the law. Expectation propagation says where the posterior lies, and gives the curvature.
"""

import math

import numpy as np

from mixqr.integrate._parts import Point
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.quadrature._adaptive import batches, law_log_density
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._jit import inlined, kernel
from mixqr.numerics._rules import lower_roots, node_moments, normalize, placed_nodes

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / np.sqrt(3)  # the line through these points is a piece's best


class LineQuadrature:
    """`nodes` along each axis but the one with the longest column of L, and so many `pieces` near the mean on that."""

    def __init__(self, propagation: Propagation, nodes: int, pieces: int = 28) -> None:
        middle = np.sinh(np.linspace(-3.3, 3.3, pieces + 1))
        self._edges = np.concatenate([[-60, -28], middle, [28, 60]])  # in posterior sds
        self.part, self._propagation, self._nodes = propagation.part, propagation, nodes
        self.scores_near, self.beta_curvature = propagation.scores_near, propagation.beta_curvature
        self.is_settled = True
        groups, Q = self.part.starts.size - 1, self.part.layout.size
        self._mean, self._cov = np.zeros((groups, Q)), np.zeros((groups, Q, Q))

    def use(self, nodes: int) -> None:
        self._nodes = nodes

    def effects(self) -> list[Effects]:
        return [Effects(self._mean, self._cov)]

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        part, (values, scores) = self.part, self._propagation.settle(theta, fully)
        self.is_settled = not self._propagation.is_lost
        if not np.isfinite(scores).all():
            return values, scores
        point = self._propagation.posterior.point
        axes = np.argsort(np.sum(point.Z**2, axis=1), kind="stable")
        g, G, law = (
            np.empty(point.fixed.size),
            np.empty(point.Z.shape),
            np.empty((point.law.size, values.size)),
        )
        for groups, rows in batches(part.starts, self._nodes ** (axes.size - 1) * self._edges.size // 4):
            values[groups], g[rows], G[:, rows], law[:, groups] = self._integrate(point, axes, groups, rows)
        scale = g * (part.rows.numbers - point.fixed) - np.sum(point.Z * G, axis=0) - part.rows.weights
        return values, part.scores(
            point, g, G, list(map(part.over_rows, part.rows.scale_scores(scale))), list(law)
        )

    def _integrate(
        self, point: Point, axes: IntArray, groups: slice, rows: slice
    ) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
        part, exact, form = self.part, axes[-1], self.part.rows.linear
        assert form is not None
        u, log_weights, edges = self._grid(axes, groups)
        starts, weights = part.starts[groups.start : groups.stop + 1] - rows.start, part.rows.weights[rows]
        scales = part.rows[rows].scales(point.family)
        codes, z = part.clusters[rows] - groups.start, point.Z[exact, rows].copy()
        residuals = (
            part.rows.numbers[rows]
            - point.fixed[rows]
            - np.einsum("an,kna->kn", point.Z[:, rows], u[:, codes])
        )
        points = np.empty((*edges.shape[:2], edges.shape[2] - 1, 2, axes.size))
        points[:] = u[:, :, None, None]
        points[..., exact] = edges[..., :-1, None] + np.diff(edges)[..., None] * _GAUSS

        def along(params: FloatArray) -> tuple[FloatArray, FloatArray]:
            heights = np.maximum(law_log_density(part, points, params), -1e8)
            rates = weights * (form.kink / scales)
            return _line_integrals(
                starts, np.ascontiguousarray(residuals), z, rates, form.tau, edges, heights
            )

        (logs, first, second), (score, score_times_u) = along(point.law)
        values, shares = normalize(logs + log_weights)
        law = parameter_slopes(
            lambda params: normalize(along(params)[0][0] + log_weights)[0], part.laws.parameters, point.law
        )
        u[:, :, exact], weighted = first, shares[:, codes] * score
        self._mean[groups], self._cov[groups] = node_moments(shares, u)
        self._cov[groups, exact, exact] += np.sum(shares * (second - first**2), axis=0)
        G = np.einsum("kn,kna->an", weighted, u[:, codes])
        G[exact] = np.sum(shares[:, codes] * score_times_u, axis=0)
        values += np.add.reduceat(weights * (form.constant - np.log(scales)), starts[:-1])
        return values, weighted.sum(axis=0), G, np.reshape(law, (point.law.size, values.size))

    def _grid(self, axes: IntArray, groups: slice) -> tuple[FloatArray, FloatArray, FloatArray]:
        """Nodes (K, groups, Q) that are zero on the exact axis, their log weights, and the pieces' edges on it."""
        (moments,) = self._propagation.effects()
        mean, root = moments.mean[groups][:, axes], lower_roots(moments.cov[groups][:, axes[:, None], axes])
        split = normal_form(self.part.law) is None
        outer, log_weights = placed_nodes(mean[:, :-1], root[:, :-1, :-1], self._nodes, split)
        slopes = np.linalg.solve(root[:, :-1, :-1].swapaxes(1, 2), root[:, -1, :-1, None])[..., 0]
        middle = mean[:, -1] + np.sum((outer - mean[:, :-1]) * slopes, axis=2)
        edges = middle[..., None] + root[:, -1, -1, None] * self._edges
        kink = np.clip(0, edges[..., :1], edges[..., -1:])
        u = np.zeros((*middle.shape, axes.size))
        u[..., axes[:-1]] = outer
        return u, log_weights, np.sort(np.concatenate([edges, kink], axis=2))


@inlined
def _exponential_moments(low: float, high: float, rise: float) -> tuple[float, float, float]:
    """int_0^1 t^k h(t) dt for k = 0, 1, 2, where log h is straight and rises from log `low` to log `high`."""
    if abs(rise) < 0.01:
        middle, square = math.sqrt(low * high), rise * rise
        m0 = middle * (1 + square / 24)
        return m0, m0 / 2 + middle * rise / 12, m0 / 3 + middle * (rise / 12 + square / 360)
    m0 = (high - low) / rise
    m1 = (high - m0) / rise
    return m0, m1, (high - 2 * m1) / rise


@kernel
def _line_integrals(
    starts: IntArray,
    residuals: FloatArray,
    z: FloatArray,
    rates: FloatArray,
    tau: float,
    edges: FloatArray,
    heights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """Integrate `law(t) exp(-sum_j rates_j rho(residuals_j - z_j t))` for each node and group.

    residuals   (K, n)
    edges       (K, groups, M + 1) of the law's pieces, whose log density at two Gauss points is `heights`
    returns     (3, K, groups): the log integral, E[t] and E[t^2]; (2, K, n): E[psi_j] and E[psi_j t]
    """
    K, groups, pieces, _ = heights.shape
    by_group, by_row = np.empty((3, K, groups)), np.empty((2, K, z.size))
    for group in range(groups):
        first, size = starts[group], starts[group + 1] - starts[group]
        knots, psi, passed = np.empty(size), np.empty(size), np.empty(size, np.intp)
        ends, tails = np.empty((size + pieces, 4)), np.zeros((size + pieces + 1, 3))
        for k in range(K):
            position, level, slope = edges[k, group, 0], 0.0, 0.0
            for j in range(size):
                r, row = residuals[k, first + j] - z[first + j] * position, first + j
                psi[j] = rates[row] * (tau if r > 0 else tau - 1)
                level, slope = level - psi[j] * r, slope + psi[j] * z[row]
                crosses = z[row] > 0 if r > 0 else z[row] < 0
                knots[j], passed[j] = position + r / z[row] if crosses else np.inf, -1

            # Walk from left to right, noting each segment's ends and the log integrand at them.
            order, at, used, top = np.argsort(knots), 0, 0, -np.inf
            for piece in range(pieces):
                left, right = edges[k, group, piece], edges[k, group, piece + 1]
                a, b = heights[k, group, piece, 0], heights[k, group, piece, 1]
                tilt = (b - a) * math.sqrt(3.0) / max(right - left, 1e-300)
                while True:
                    is_knot = at < size and knots[order[at]] < right
                    end = max(knots[order[at]], position) if is_knot else right
                    law = (a + b) / 2 + tilt * (position - (left + right) / 2)
                    ends[used, 0], ends[used, 1], ends[used, 2] = position, end - position, level + law
                    ends[used, 3] = (slope + tilt) * (end - position)
                    if end > position:
                        top = max(top, level + law + max(ends[used, 3], 0.0))
                    position, level, used = end, level + slope * (end - position), used + 1
                    if not is_knot:
                        break
                    slope -= rates[first + order[at]] * abs(z[first + order[at]])
                    passed[order[at]], at = used, at + 1

            tails[used, 0] = tails[used, 1] = tails[used, 2] = 0.0
            for segment in range(used - 1, -1, -1):
                x, length, low, rise = (
                    ends[segment, 0],
                    ends[segment, 1],
                    ends[segment, 2] - top,
                    ends[segment, 3],
                )
                m0 = m1 = m2 = 0.0
                if length > 0 and low + max(rise, 0.0) > -40:
                    m0, m1, m2 = _exponential_moments(math.exp(low), math.exp(low + rise), rise)
                tails[segment, 0] = tails[segment + 1, 0] + length * m0
                tails[segment, 1] = tails[segment + 1, 1] + length * (x * m0 + length * m1)
                tails[segment, 2] = tails[segment + 1, 2] + length * (
                    x * x * m0 + length * (2 * x * m1 + length * m2)
                )

            mass = tails[0, 0]
            by_group[0, k, group] = top + math.log(mass)
            by_group[1, k, group], by_group[2, k, group] = tails[0, 1] / mass, tails[0, 2] / mass
            for j in range(size):
                jump = 0.0 if passed[j] < 0 else -math.copysign(rates[first + j], z[first + j]) / mass
                by_row[0, k, first + j] = psi[j] + jump * tails[passed[j], 0]
                by_row[1, k, first + j] = psi[j] * by_group[1, k, group] + jump * tails[passed[j], 1]
    return by_group, by_row
