"""Some of a problem's independent units, weighted to stand for all."""

from dataclasses import replace

import numpy as np

from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray

_SAMPLE_ROWS, _SAMPLE_UNITS = (
    3000,
    300,
)  # at least; twice the rows for derivatives, which reach the standard errors


def thinned(problem: Problem, stands_for_all: bool) -> Problem | None:
    """A large table's weighted sample of units; None for a table that is not large.

    Units of high leverage are the likelier, and the choice does not depend on their order.
    """
    design, outer = problem.design, problem.design.outermost
    n, units = len(design.y), outer.n_groups if outer else len(design.y)
    entries = design.X.shape[1] + len(problem.family.parameters)
    share = max(
        _SAMPLE_ROWS * (1 + stands_for_all) / n, 15 / np.sqrt(n), 150 * entries / n, _SAMPLE_UNITS / units
    )
    if share > 0.4 or (design.terms and outer is None):
        return None
    codes, weights = outer.codes if outer else np.arange(n), design.total_weights
    sizes = np.bincount(codes, weights * (design.X.shape[1] + np.einsum("np,np->n", design.X, design.X)))
    chances = np.minimum(sizes / sizes.mean() * share, 1)
    order = np.lexsort((sizes.astype(np.float32), np.bincount(codes, design.y).astype(np.float32)))
    is_taken = np.zeros(units, bool)
    is_taken[order] = np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0
    return reweighted(problem, is_taken / chances * (1 if stands_for_all else share))


def reweighted(problem: Problem, factors: FloatArray) -> Problem:
    """With each outermost group's weight, or else each row's, multiplied by a factor. Those of zero are left out."""
    design, outer = problem.design, problem.design.outermost
    if outer is None:
        design, rows = replace(design, weights=design.weights * factors), np.flatnonzero(factors)
    else:
        weights = factors if design.group_weights is None else factors * design.group_weights
        design, rows = replace(design, group_weights=weights), np.flatnonzero(factors[outer.codes])
    return replace(problem, design=design.with_rows(rows))
