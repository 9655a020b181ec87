"""Adaptive quadrature on one part with one grouping factor, for any family and law."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from mixqr.integrate._parts import Part, Point
from mixqr.integrate._sites import Posterior, Sites, sites_at_mode
from mixqr.model._integrator import Effects
from mixqr.model._observations import parameter_slopes
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_products
from mixqr.numerics._jit import summing_kernel
from mixqr.numerics._rules import lower_roots, node_moments, normalize, placed_nodes

_BATCH_FLOATS = 100_000  # nodes times rows, so that a batch stays in the processor's cache
_NARROW = 0.03  # a posterior sd of u

Rule = tuple[FloatArray, FloatArray]
"""Nodes u (K, groups, Q), and their log weights (K, groups)."""


def batches(starts: IntArray, nodes: int, floats: int = _BATCH_FLOATS) -> Iterator[tuple[slice, slice]]:
    """Runs of groups, each with its rows."""
    cuts = np.searchsorted(starts, np.arange(0, starts[-1], max(1, floats // nodes)))
    for first, last in pairwise(np.unique([*cuts, starts.size - 1])):
        yield slice(first, last), slice(starts[first], starts[last])


def law_log_density(part: Part, u: FloatArray, params: FloatArray) -> FloatArray:
    """The joint log density of a group's effects, over the last axis."""
    first, *others = (part.laws.log_density(u[..., b.columns], b.columns, params) for b in part.layout.blocks)
    return sum(others, first)


@dataclass(frozen=True, eq=False)
class _Batch:
    """Some groups at their nodes: eta is (K, rows), and `shares` (K, groups) is the posterior."""

    rows: RowLikelihood
    starts: IntArray
    u: FloatArray
    eta: FloatArray
    values: FloatArray
    shares: FloatArray


class FixedQuadrature:
    """One `rule` for all groups, whose weights hold no law yet. Its nodes are (K, Q)."""

    is_settled = True

    def __init__(self, part: Part, rule: Rule) -> None:
        self.part, self._fixed, self._size = part, rule, len(rule[1])
        (groups, Q), (n, p) = (part.starts.size - 1, part.layout.size), part.X.shape
        self._mean, self._cov = np.zeros((groups, Q)), np.zeros((groups, Q, Q))
        self._precision, self._spread = np.zeros(n), np.zeros((groups, p, p))

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        point = self.part.at(theta)
        return self._integrate(
            point, lambda groups, rows: self._batch(point, groups, rows, self._rule(groups, point))
        )

    def values(self, theta: FloatArray) -> FloatArray:
        """The clusters' log-likelihoods alone."""
        point, runs = self.part.at(theta), batches(self.part.starts, self._size)
        return np.concatenate([self._batch(point, *run, self._rule(run[0], point)).values for run in runs])

    def scores_near(self, theta: FloatArray, fully: bool) -> FloatArray:
        return self.settle(theta, fully)[1]

    def beta_curvature(self, by_cluster: bool) -> FloatArray:
        """The complete-data curvature less the complete-data score's variance."""
        part = self.part
        if by_cluster:
            return group_products(part.starts, part.X, part.X, self._precision) - self._spread
        complete = (part.X.T * (self._precision * part.cluster_weights[part.clusters])) @ part.X
        return complete - np.tensordot(part.cluster_weights, self._spread, 1)

    def effects(self) -> list[Effects]:
        return [Effects(self._mean, self._cov)]

    def _rule(self, groups: slice, point: Point) -> Rule:
        """The weights are scaled so that they integrate the law itself to 1."""
        (u, log_weights), count = self._fixed, groups.stop - groups.start
        log_weights = log_weights - normalize(log_weights + law_log_density(self.part, u, point.law))[0]
        return np.repeat(u[:, None], count, axis=1), log_weights[:, None]

    def _batch(self, point: Point, groups: slice, rows: slice, rule: Rule) -> _Batch:
        (u, log_weights), likelihood = rule, self.part.rows[rows]
        starts = self.part.starts[groups.start : groups.stop + 1] - rows.start
        eta = _predictors(starts, point.fixed[rows], np.ascontiguousarray(point.Z[:, rows]), u)
        data = _by_group(starts, np.ascontiguousarray(likelihood.log_density(eta, point.family), float))
        return _Batch(
            likelihood,
            starts,
            u,
            eta,
            *normalize(data + log_weights + law_log_density(self.part, u, point.law)),
        )

    def _integrate(
        self, point: Point, make: Callable[[slice, slice], _Batch], keep: bool = True
    ) -> tuple[FloatArray, FloatArray]:
        """The clusters' values and scores; with `keep`, the moments and the curvature are recorded too."""
        part = self.part
        g, G, values = np.empty(point.fixed.size), np.empty(point.Z.shape), np.empty(len(self._mean))
        family, law = np.empty((point.family.size, values.size)), np.empty((point.law.size, values.size))
        for groups, rows in batches(part.starts, self._size):
            batch = make(groups, rows)
            first, second = (
                np.require(d, float, ["C", "W"]) for d in batch.rows.derivatives(batch.eta, point.family)
            )
            X = part.X[rows] if keep else np.empty((rows.stop - rows.start, 0))
            g[rows], G[:, rows], precision, spread = _expectations(
                batch.starts, X, batch.shares, batch.u, first, second
            )
            values[groups] = batch.values
            for at, slopes in enumerate(self._parameter_scores(batch, point)):
                (family if at < len(family) else law)[at - len(family), groups] = np.nansum(
                    batch.shares * slopes, 0
                )
            if keep:
                self._precision[rows], self._spread[groups] = precision, spread
                self._mean[groups], self._cov[groups] = node_moments(batch.shares, batch.u)
        return values, part.scores(point, g, G, list(family), list(law))

    def _parameter_scores(self, batch: _Batch, point: Point) -> list[FloatArray]:
        by_row = batch.rows.parameter_scores(batch.eta, point.family)
        family = [_by_group(batch.starts, np.ascontiguousarray(scores, float)) for scores in by_row]
        return family + parameter_slopes(
            lambda params: law_log_density(self.part, batch.u, params), self.part.laws.parameters, point.law
        )


class AdaptiveQuadrature(FixedQuadrature):
    """`nodes` along each axis, centred and scaled by each group's posterior moments.

    The moments are kept as a correction to the normal law at the mode, which follows theta cheaply.
    """

    def __init__(self, part: Part, nodes: int) -> None:
        super().__init__(part, (np.zeros(0), np.zeros(0)))
        self._shift, self._stretch = np.zeros(self._mean.shape), np.ones(self._mean.shape)
        self._sites: Sites | None = None
        self.use(nodes)

    def use(self, nodes: int) -> None:
        self._nodes, self._size = nodes, nodes**self.part.layout.size

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        point = self.part.at(theta)
        sites, self.is_settled = sites_at_mode(self.part, point, self._sites), True
        self._at_mode = Posterior(self.part, point, sites)
        mode, root = self._normal_law(self._at_mode)
        sd = np.sqrt(np.sum(root * root, axis=2))

        def adapted(groups: slice, rows: slice) -> _Batch:
            for _ in range(8):
                batch = self._batch(point, groups, rows, self._placed(mode, root, groups))
                mean, cov = node_moments(batch.shares, batch.u)
                shift, stretch, old = (
                    self._shift[groups],
                    self._stretch[groups],
                    sd[groups] * self._stretch[groups],
                )
                moved = np.nan_to_num((mean - mode[groups] - shift * sd[groups]) / old)
                ratio = np.maximum(np.nan_to_num(np.sqrt(np.einsum("gii->gi", cov)) / old, nan=1), 0.3)
                error = max(np.abs(moved).max(), np.abs(np.log(ratio)).max())
                if self._nodes < 3 or error < (0.1 if fully else 0.3):
                    return batch
                shift += moved * stretch
                stretch *= ratio
            self.is_settled &= bool(error < 1)
            return batch

        values, scores = self._integrate(point, adapted)
        if np.isfinite(scores).all():
            self._sites = sites
        else:
            self._shift[:], self._stretch[:] = 0, 1
        return values, scores

    def scores_near(self, theta: FloatArray, fully: bool) -> FloatArray:
        assert self._sites is not None
        point = self.part.at(theta)
        mode, root = self._normal_law(Posterior(self.part, point, self._sites))
        return self._integrate(
            point,
            lambda groups, rows: self._batch(point, groups, rows, self._placed(mode, root, groups)),
            keep=False,
        )[1]

    def beta_curvature(self, by_cluster: bool) -> FloatArray:
        """Where the data pin a group's effects down, that difference is lost in the rule's error, however small.

        Such a posterior is nearly normal, and the normal law at the mode gives its curvature.
        """
        part, posterior = self.part, self._at_mode
        is_narrow = np.einsum("gii->gi", posterior.blocks[0]).min(axis=1) < _NARROW**2
        if not is_narrow.any():
            return super().beta_curvature(by_cluster)
        normal = group_products(part.starts, part.X, posterior.explained()[1], posterior.sites.precision)
        curvatures = np.where(is_narrow[:, None, None], normal, super().beta_curvature(True))
        return curvatures if by_cluster else np.tensordot(part.cluster_weights, curvatures, 1)

    def _normal_law(self, posterior: Posterior) -> tuple[FloatArray, FloatArray]:
        return posterior.u.reshape(self._mean.shape), lower_roots(posterior.blocks[0])

    def _placed(self, mode: FloatArray, root: FloatArray, groups: slice) -> Rule:
        mean = mode[groups] + self._shift[groups] * np.sqrt(np.sum(root[groups] ** 2, axis=2))
        split = normal_form(self.part.law) is None
        return placed_nodes(mean, root[groups] * self._stretch[groups, :, None], self._nodes, split)


@summing_kernel
def _predictors(starts: IntArray, fixed: FloatArray, Z: FloatArray, u: FloatArray) -> FloatArray:
    """eta (K, n) from Z (Q, n) and nodes u (K, groups, Q)."""
    eta = np.empty((u.shape[0], fixed.size))
    for k in range(u.shape[0]):
        for a in range(Z.shape[0]):
            for group in range(starts.size - 1):
                for row in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                    eta[k, row] = (eta[k, row] if a else fixed[row]) + Z[a, row] * u[k, group, a]
    return eta


@summing_kernel
def _by_group(starts: IntArray, values: FloatArray) -> FloatArray:
    """Sums (K, groups) of values (K, n)."""
    sums = np.empty((values.shape[0], starts.size - 1))
    for k in range(values.shape[0]):
        for group in range(starts.size - 1):
            total = 0.0
            for row in range(np.uintp(starts[group]), np.uintp(starts[group + 1])):
                total += values[k, row]
            sums[k, group] = total
    return sums


@summing_kernel
def _expectations(
    starts: IntArray, X: FloatArray, shares: FloatArray, u: FloatArray, first: FloatArray, second: FloatArray
) -> tuple[FloatArray, FloatArray, FloatArray, FloatArray]:
    """E[first] (n,), E[first u] (Q, n), E[second] (n,), and each group's variance of sum_j first_j x_j."""
    (K, groups, Q), (n, p) = u.shape, X.shape
    g, G, precision, spread = np.zeros(n), np.zeros((Q, n)), np.zeros(n), np.zeros((groups, p, p))
    score = np.empty(p)
    for group in range(groups):
        low, high = np.uintp(starts[group]), np.uintp(starts[group + 1])
        for k in range(K):
            share = shares[k, group]
            if share > 1e-18:  # beyond, a derivative may have overflowed
                for row in range(low, high):
                    g[row] += share * first[k, row]
                    precision[row] += share * second[k, row]
                for a in range(Q):
                    for row in range(low, high):
                        G[a, row] += share * u[k, group, a] * first[k, row]
        for k in range(K if p else 0):
            if shares[k, group] > 1e-18:
                for a in range(p):
                    total = 0.0
                    for row in range(low, high):
                        total += (first[k, row] - g[row]) * X[row, a]
                    score[a] = total
                for a in range(p):
                    for b in range(p):
                        spread[group, a, b] += shares[k, group] * score[a] * score[b]
    return g, G, precision, spread
