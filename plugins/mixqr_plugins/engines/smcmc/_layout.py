"""A design's effects in the order of elimination."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.linalg import BlockPattern, Factor, PatternArrays
from mixqr.model import Design, EffectWeights, Problem
from mixqr.numerics import FloatArray, IntArray
from mixqr_plugins.engines.smcmc._arrays import Columns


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
