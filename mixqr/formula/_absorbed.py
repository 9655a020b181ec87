"""Absorbed (fixed) effects in a table: the groups that say nothing about the slopes."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError, IncompatibleError
from mixqr.formula._bounds import build_bounds
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._grouping import build_grouping
from mixqr.formula._matrices import Matrix
from mixqr.formula._parse import FLAT, ParsedFormula, term_name
from mixqr.model._coding import Coding
from mixqr.model._indicators import indicated_factors
from mixqr.model._note import Note
from mixqr.numerics._arrays import BoolArray, IntArray


def with_flat_law(parsed: ParsedFormula) -> ParsedFormula:
    """Every random-effects term absorbed."""
    if patterned := [bar.structure for bar in parsed.bars if bar.structure in ("ar1", "cs", "us")]:
        raise IncompatibleError(
            f"a flat law has no covariance, so {patterned[0]}() means nothing under it; to absorb some factors only, "
            "write them after a bar, as in y ~ x + (1|id) | firm"
        )
    return replace(parsed, bars=tuple(replace(bar, structure=FLAT) for bar in parsed.bars))


def informative_rows(
    parsed: ParsedFormula, evaluator: Evaluator, used: BoolArray, has_counts: bool
) -> tuple[BoolArray, list[Note]]:
    """Without the absorbed groups whose effects fit them perfectly or run to infinity, until none is left."""
    if not (bars := [bar for bar in parsed.bars if bar.structure == FLAT]):
        return used, []
    open_ends = {}
    if parsed.censoring is not None:
        bounds = build_bounds(parsed.censoring, evaluator)
        open_ends["censored from below throughout"] = np.isinf(bounds.lower)
        open_ends["censored from above throughout"] = np.isinf(bounds.upper)
    elif has_counts and (y := evaluator.numbers(parsed.response)).ndim == 1:
        open_ends["with only zeros"] = y == 0
    codes = {term_name(bar.grouping): build_grouping(bar.grouping, evaluator).codes for bar in bars}
    kept, before = np.ones(evaluator.size, bool), 0
    dropped: dict[tuple[str, str], int] = {}
    while before != (before := int(kept.sum())):
        for group, of_rows in codes.items():
            sizes = np.bincount(of_rows, kept)
            is_idle = {"with one row": sizes == 1}
            for reason, is_open in open_ends.items():
                is_idle[reason] = (sizes > 1) & (np.bincount(of_rows, kept & is_open) == sizes)
            for reason, idle in is_idle.items():
                if idle.any():
                    dropped[group, reason] = dropped.get((group, reason), 0) + int(idle.sum())
                    kept &= ~idle[of_rows]
    if not dropped:
        return used, []
    which = ", ".join(f"{count(n, 'group')} of '{group}' {reason}" for (group, reason), n in dropped.items())
    if not kept.any():
        raise DataError(f"no rows are left to fit: an absorbed effect explains everything in {which}")
    text = f"Dropped {count(int(np.sum(~kept)), 'row')} of {used.size:,} that absorbed effects explain fully: {which}."
    used = used.copy()
    used[used] = kept
    return used, [Note(text)]


def as_fitted(parsed: ParsedFormula, coding: Coding) -> ParsedFormula:
    """With the factors that the fit has made columns of set apart."""
    groupings = {term_name(bar.grouping): bar.grouping for bar in parsed.bars}
    indicated = tuple(groupings[each.group] for each in indicated_factors(coding) if each.group in groupings)
    return replace(
        parsed, bars=tuple(bar for bar in parsed.bars if bar.grouping not in indicated), indicated=indicated
    )


def with_indicator_columns(fixed: Matrix, coding: Coding, codes: Mapping[str, IntArray]) -> Matrix:
    """The columns of new rows. A factor without `codes` is at its mean."""
    for factor in indicated_factors(coding):
        values = factor.values(codes.get(factor.group, np.full(len(fixed.values), -1)))
        terms = tuple(coding.terms[name] for name in factor.columns)
        fixed = Matrix(np.hstack([fixed.values, values]), fixed.columns + factor.columns, fixed.terms + terms)
    return fixed
