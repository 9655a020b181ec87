"""The model and a chain as named tuples of arrays, which compiled code can take.

There are n rows, p coefficients and Q columns of Z. The effects are `b = L u`, with L block diagonal by term.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from mixqr.linalg import BlockPattern, Factor, PatternArrays
from mixqr.model import Design, EffectWeights, Problem
from mixqr.numerics import FloatArray, IntArray

SCALE, RATE, LAM = 0, 1, 2
"""The entries of `State.scalars`: the family's scale, `lam / dispersion`, and lam."""

UPDATES = ("cholesky", "whitened", "dense", "single")
CHOLESKY, WHITENED, DENSE, SINGLE = range(4)


class RowArrays(NamedTuple):
    """The data, with X as (p, n) and Z as (Q, n), and the piecewise form of the errors.

    If `is_latent`, y says only whether `eta + error` is positive, and the scale is 1 unless it `has_scale`.
    """

    y: FloatArray
    offset: FloatArray
    weights: FloatArray
    X: FloatArray
    Z: FloatArray
    precision: float
    right: float
    left: float
    is_latent: bool
    has_scale: bool


class Columns(NamedTuple):
    """For each column of Z: group g has the effect `first + g * stride`, of `groups`.

    The law ties the columns `low:high` together. `place` counts the earlier columns of the same factor.
    """

    first: IntArray
    stride: IntArray
    groups: IntArray
    low: IntArray
    high: IntArray
    place: IntArray


class Mixture(NamedTuple):
    """The law: `-precision u^2 / 2 + skew u` in the log density, and a normal whose variance w is exponential.

    `reach^2 / 2` is the rate of w, or the mean rate if `shape` is finite. With no reach there is no w.
    """

    precision: float
    skew: float
    reach: float
    shape: float


class CovariancePrior(NamedTuple):
    """L's free directions and their prior. Term t has `column_bounds[t]:column_bounds[t + 1]`, and likewise `basis`.

    A matrix of `basis` (K, Q, Q) is a projection of that `rank`, or has rank 0 and one entry below the diagonal.
    `L @ basis[k]` holds `scaled[k]` of L's coordinates. The prior's log density in those coordinates is the
    sum of `powers[k] log(coordinate k)` and of the `size_log_density`, with `sizes[c]`, of each row c of `units @ L`.
    """

    column_bounds: IntArray
    basis_bounds: IntArray
    basis: FloatArray
    rank: FloatArray
    scaled: FloatArray
    powers: FloatArray
    units: FloatArray
    sizes: FloatArray


class Coefficients(NamedTuple):
    """beta's log prior: `-beta' precision beta / 2 + shift' beta - rate sum(l1 |beta| + l2 beta^2 / 2)`.

    `root' root = precision`, and `net` holds l1 and l2. The rate is one of `lams` over the dispersion
    `unit * scale^power`; with no lams it is free. `sizes` has the priors of the scale and of 1 / rate.
    """

    precision: FloatArray
    root: FloatArray
    shift: FloatArray
    net: FloatArray
    lams: FloatArray
    sizes: FloatArray
    unit: float
    power: float
    is_shrunk: bool


class State(NamedTuple):
    """Where a chain is. `eta` lacks the offset, and `mixing` is each effect's prior precision given its w."""

    beta: FloatArray
    u: FloatArray
    L: FloatArray
    scalars: FloatArray
    eta: FloatArray
    mixing: FloatArray


class Regression(NamedTuple):
    """The normal model given the mixing variables: a row's log density is `target eta - W eta^2 / 2`.

    `ZZ` holds Z' W Z. `ZX` (effects, p + 1) and `XX` (p, p + 1) hold the products with W X and, last, with
    the target. `ridge` is what shrinkage adds to beta's precision, and `inverse` is that of L.
    """

    W: FloatArray
    target: FloatArray
    ZZ: FloatArray
    ZX: FloatArray
    XX: FloatArray
    ridge: FloatArray
    inverse: FloatArray


class Scratch(NamedTuple):
    """Room to work in. `solved` is (p + 1, effects), `direction` is (Q, Q), and `square` holds dense matrices."""

    b: FloatArray
    by_row: FloatArray
    values: FloatArray
    solved: FloatArray
    direction: FloatArray
    square: FloatArray
    vector: FloatArray
    curve: FloatArray


class Chances(NamedTuple):
    """Room for binary responses at `eta = base + t direction`. The product of `safe` factors cannot underflow."""

    base: FloatArray
    direction: FloatArray
    exponents: FloatArray
    factors: FloatArray
    safe: int


class Ensemble(NamedTuple):
    """Room for one column's effects: each row's group and multiplier of u, and then arrays of (members, groups)."""

    codes: IntArray
    z: FloatArray
    u: FloatArray
    nu: FloatArray
    log_prior: FloatArray
    jacobian: FloatArray
    logs: FloatArray
    weights: FloatArray
    proposed: FloatArray


class Kept(NamedTuple):
    """Draws, one to a row; and running sums of the effects and of each one's products with the rest of its group."""

    beta: FloatArray
    L: FloatArray
    scalars: FloatArray
    b: FloatArray
    sums: FloatArray
    products: FloatArray


def without_group_weights(problem: Problem) -> tuple[Problem, list[EffectWeights]]:
    """The problem that the chains sample, and each term's weights if a survey's were taken into its rows and its Z."""
    design, outer = problem.design, problem.design.outermost
    if not design.is_sampled or design.group_weights is None or outer is None:
        return replace(problem, design=with_groups_repeated(design)), []
    terms, weighted = [], []
    for term in design.terms:
        weights = np.empty(term.n_groups)
        weights[term.codes] = design.group_weights[outer.codes]
        weighted.append(problem.effect_weights(weights))
        terms.append(replace(term, Z=weighted[-1].columns(term.Z, term.codes)))
    design = replace(design, weights=design.total_weights, terms=tuple(terms), group_weights=None)
    return replace(problem, design=design), weighted


def with_groups_repeated(design: Design) -> Design:
    """Each group as often as its whole-number weight says, with effects of its own. The originals keep their codes."""
    if design.group_weights is None or design.outermost is None:
        return design
    times = design.group_weights.astype(np.intp)[design.outermost.codes]
    rows = np.repeat(np.arange(times.size), times)
    copy = np.arange(rows.size) - (np.cumsum(times) - times)[rows]
    terms = []
    for term in design.terms:
        seen, codes = np.unique(copy * term.n_groups + term.codes[rows], return_inverse=True)
        terms.append(replace(term, Z=term.Z[rows], codes=codes, n_groups=seen.size))
    arrays = {name: getattr(design, name)[rows] for name in ("y", "X", "offset", "weights")}
    return replace(design, **arrays, terms=tuple(terms), group_weights=None)


@dataclass(frozen=True, eq=False)
class EffectColumns:
    """Z as (Q, n), and its pattern if it has columns. `spans` has each term's columns, in the design's order."""

    Z: FloatArray
    pattern: BlockPattern | None
    columns: Columns
    spans: tuple[slice, ...]

    @property
    def size(self) -> int:
        """The number of effects."""
        return 0 if self.pattern is None else self.pattern.size

    @property
    def arrays(self) -> PatternArrays:
        if self.pattern is not None:
            return self.pattern.arrays
        none, by_row = np.zeros(0, np.intp), np.zeros(self.Z.shape, np.intp)
        return PatternArrays(np.zeros(1, np.intp), none, none, by_row, by_row, 0, 0)

    def effects_of(self, span: slice, groups: int) -> IntArray:
        """The numbers of these columns' effects in the first so many groups, as (groups, q)."""
        return self.columns.first[span] + np.arange(groups)[:, None] * self.columns.stride[span]


def lay_out(problem: Problem) -> EffectColumns:
    design, factors, first = problem.design, [], 0
    table: list[tuple[int, ...]] = []
    spans, Z = {}, [np.zeros((0, len(design.y)))]
    for terms in design.factors:
        size, groups, start = sum(len(term.names) for term in terms), terms[0].n_groups, len(table)
        factors.append(Factor(terms[0].codes, groups, size))
        for term in terms:
            low, high = len(table), len(table) + len(term.names)
            spans[id(term)], is_tied = slice(low, high), term.structure(problem.covariance).correlated
            Z.append(term.Z.T)
            for at in range(low, high):
                tied = (low, high) if is_tied else (at, at + 1)
                table.append((first + at - start, size, groups, *tied, at - start))
        first += size * groups
    columns = Columns(*np.array(table, np.intp).reshape(-1, len(Columns._fields)).T.copy())
    pattern = BlockPattern(factors) if factors else None
    return EffectColumns(
        np.ascontiguousarray(np.vstack(Z)), pattern, columns, tuple(spans[id(t)] for t in design.terms)
    )
