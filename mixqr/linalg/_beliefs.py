"""The precision `P + Z' W Z` of two crossed factors that are too large to factor.

Solutions are exact, by conjugate gradients. Covariances and the determinant come from Gaussian belief propagation on
the graph whose edges are the pairs of groups that share a row. That is exact if the graph has no cycle, and close
if its cycles are long or its groups have many neighbours. The covariances are the derivatives of its determinant, so a
likelihood and its score agree.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, cg

from mixqr.linalg._blocks import MOST_DENSE_EFFECTS, BlockPattern, Covariances, Factor, Numbering, is_chain
from mixqr.numerics._arrays import FloatArray, IntArray

_PRECISION, _MOST_STEPS = 1e-11, 2000  # scores are differenced, so they need most of their digits
_FEW_LINKS = 6


def pattern_of(factors: Sequence[Factor]) -> "BlockPattern | BeliefPattern":
    """The exact pattern, unless two crossed factors are too large for it."""
    is_large = len(factors) == 2 and factors[1].groups * factors[1].size > MOST_DENSE_EFFECTS
    return BeliefPattern(factors) if is_large and not is_chain(factors) else BlockPattern(factors)


class BeliefPattern(Numbering):
    """Edge e joins the groups `ends[0][e]` and `ends[1][e]`, and row j lies on `edges[j]`."""

    def __init__(self, factors: Sequence[Factor]) -> None:
        super().__init__(factors)
        first, second = factors
        pairs, self.edges = np.unique(first.codes * second.groups + second.codes, return_inverse=True)
        self.ends = np.divmod(pairs, second.groups)
        self.starts = np.searchsorted(self.ends[0], np.arange(first.groups + 1))
        self.anchors = self._anchors() if first.is_flat and second.is_flat else np.zeros(0, np.intp)

    def _anchors(self) -> IntArray:
        """One second group in each connected set. Flat factors trade a constant there, until that group is held."""
        first, size = self.factors[0].groups, self.factors[0].groups + self.factors[1].groups
        graph = sparse.coo_array(
            (np.ones(self.ends[0].size), (self.ends[0], first + self.ends[1])), (size, size)
        )
        return np.unique(connected_components(graph, directed=False)[1][first:], return_index=True)[1]

    def cholesky(
        self,
        Z: FloatArray,
        weights: FloatArray,
        priors: Sequence[FloatArray] | None = None,
        series: object = None,
    ) -> "Beliefs":
        """What stands in for `BlockPattern`'s factor. No series is laid out for it."""
        assert series is None
        return Beliefs(self, Z, weights, priors)


class Beliefs:
    """Blocks are (q, q, groups) or (q, q, edges) here. Results are NaN if the iterations do not settle."""

    def __init__(
        self, pattern: BeliefPattern, Z: FloatArray, weights: FloatArray, priors: Sequence[FloatArray] | None
    ) -> None:
        self._pattern, self._Z = pattern, np.split(Z, [pattern.factors[0].size])
        weighted = [z * weights for z in self._Z]
        self._links = _summed(weighted[0][:, None] * self._Z[1], pattern.edges, pattern.ends[0].size)
        self._own = [
            _summed(weighted[at][:, None] * self._Z[at], factor.codes, factor.groups)
            + (np.eye(factor.size)[..., None] if priors is None else priors[at].transpose(1, 2, 0))
            for at, factor in enumerate(pattern.factors)
        ]
        self._own[1][0, 0, pattern.anchors] += self._Z[1][0, 0] ** 2

    @cached_property
    def _settled(self) -> tuple[list[FloatArray], FloatArray]:
        """Each factor's groups' precisions; and at each edge, its first group's covariance without that edge."""
        ends, links, beliefs = self._pattern.ends, (self._links, self._links.swapaxes(0, 1)), list(self._own)
        lost: FloatArray | float = 0.0
        for _ in range(_MOST_STEPS):
            before, cavities = beliefs[0], []
            for at, other in ((0, 1), (1, 0)):
                cavities.append(_inverse(beliefs[at].take(ends[at], axis=2) + lost))
                lost = _times(links[other], _times(cavities[at], links[at]))
                beliefs[other] = self._own[other] - _summed(lost, ends[other], beliefs[other].shape[2])
            # Under a flat law a belief can be the small difference of its own part and its losses.
            change = np.max(np.abs(beliefs[0] - before) / np.trace(self._own[0]))
            if not change > _PRECISION:
                break
        is_sound = change <= _PRECISION and all((np.trace(each) > 0).all() for each in beliefs)
        return [each if is_sound else each * np.nan for each in beliefs], cavities[0]

    @property
    def log_determinants(self) -> FloatArray:
        """Bethe's approximation. A group's part stands at its first effect."""
        (beliefs, cavities), pattern = self._settled, self._pattern
        found, first = np.zeros(pattern.size), _log_determinant(beliefs[0])
        by_edge = -_log_determinant(cavities) - first[pattern.ends[0]]
        pattern.by_factor(found)[0][:, 0] = first + np.bincount(pattern.ends[0], by_edge, first.size)
        pattern.by_factor(found)[1][:, 0] = _log_determinant(beliefs[1])
        return found

    def covariances(self) -> Covariances:
        (beliefs, cavities), pattern, Z = self._settled, self._pattern, self._Z
        blocks = [_inverse(each) for each in beliefs]
        between = -_times(_times(cavities, self._links), blocks[1].take(pattern.ends[1], axis=2))
        between = between.take(pattern.edges, axis=2)
        cross = np.vstack(
            [
                _applied(blocks[at].take(pattern.factors[at].codes, axis=2), Z[at])
                + _applied(shared, Z[1 - at])
                for at, shared in enumerate((between, between.swapaxes(0, 1)))
            ]
        )
        by_group = [np.ascontiguousarray(each.transpose(2, 0, 1)) for each in blocks]
        return Covariances(by_group, cross, np.einsum("aj,aj->j", cross, np.vstack(Z)))

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, ...]:
        """The first factor's inverse, the links, the second factor's own part, and a preconditioner for its solve."""
        pattern = self._pattern
        shape = tuple(factor.groups * factor.size for factor in pattern.factors)
        links = sparse.bsr_array((self._links.transpose(2, 0, 1), pattern.ends[1], pattern.starts), shape)
        inverse = _inverse(self._own[0])
        lost = _times(self._links.swapaxes(0, 1), _times(inverse.take(pattern.ends[0], axis=2), self._links))
        left = self._own[1] - _summed(lost, pattern.ends[1], pattern.factors[1].groups)
        return _diagonal(inverse), links.tocsr(), _diagonal(self._own[1]), _diagonal(_inverse(left))

    @cached_property
    def _complement(self) -> sparse.csr_array | LinearOperator:
        """Formed if the first factor's groups have few links each, as workers have few employers."""
        inverse, links, own, _ = self._matrices
        back = links.T
        if np.sum(np.diff(links.indptr).astype(float) ** 2) <= _FEW_LINKS * links.nnz:
            return (own - back @ (inverse @ links)).tocsr()
        return LinearOperator(own.shape, lambda x: own @ x - back @ (inverse @ (links @ x)), dtype=float)

    def solve(self, right: FloatArray) -> FloatArray:
        """The inverse times a vector, through the second factor's Schur complement."""
        inverse, links, _, guess = self._matrices
        first, second = np.split(right, [links.shape[0]])
        if not np.isfinite(right.sum() + guess.data.sum()):
            return np.full(right.size, np.nan)
        right = second - links.T @ (inverse @ first)
        x, failed = cg(self._complement, right, rtol=_PRECISION, maxiter=_MOST_STEPS, M=guess)
        return np.append(inverse @ (first - links @ x), x) + (np.nan if failed else 0.0)

    def correlate(self, noise: FloatArray) -> FloatArray:
        """Draws in which the second factor's groups are independent, and the first's follow from those."""
        inverse, links, *_ = self._matrices
        first, second = (
            np.einsum(
                "gab,gb->ga", np.linalg.cholesky(_inverse(precisions).transpose(2, 0, 1)), draws
            ).ravel()
            for precisions, draws in zip(
                (self._own[0], self._settled[0][1]), self._pattern.by_factor(noise), strict=True
            )
        )
        return np.append(first - inverse @ (links @ second), second)


def _summed(blocks: FloatArray, codes: IntArray, size: int) -> FloatArray:
    sums = [np.bincount(codes, values, size) for values in blocks.reshape(-1, codes.size)]
    return np.reshape(sums, (*blocks.shape[:2], size))


def _times(A: FloatArray, B: FloatArray) -> FloatArray:
    return A * B if len(B) == 1 else np.einsum("abe,bce->ace", A, B)


def _applied(A: FloatArray, x: FloatArray) -> FloatArray:
    return np.einsum("abj,bj->aj", A, x)


def _inverse(blocks: FloatArray) -> FloatArray:
    """By sweeping, which is far quicker than the library for very many small blocks."""
    if len(blocks) == 1:
        return 1 / blocks
    swept = blocks.copy()
    for at in range(len(swept)):
        pivot = 1 / swept[at, at]
        column = swept[at] * pivot
        swept -= column[:, None] * swept[at]
        swept[at], swept[:, at], swept[at, at] = column, column, -pivot
    return -swept


def _log_determinant(blocks: FloatArray) -> FloatArray:
    return np.log(blocks[0, 0] if len(blocks) == 1 else np.linalg.det(blocks.transpose(2, 0, 1)))


def _diagonal(blocks: FloatArray) -> sparse.csr_array:
    places = np.arange(blocks.shape[2] + 1)
    return sparse.bsr_array((blocks.transpose(2, 0, 1), places[:-1], places)).tocsr()
