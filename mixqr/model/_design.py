"""The data as arrays."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One bar term: row j adds `Z[j] @ b[codes[j]]` to eta.

    `codes` runs over 0 .. `n_groups` - 1, and `correlated` is false for a term written with `||`.
    """

    group: str
    names: tuple[str, ...]
    Z: FloatArray
    codes: IntArray
    n_groups: int
    correlated: bool = True

    def parents(self, outer: "RandomTerm") -> IntArray | None:
        """For each group of this term, the group of `outer` that holds it; None if they are not nested."""
        parents = np.empty(self.n_groups, dtype=np.intp)
        parents[self.codes] = outer.codes
        return parents if np.array_equal(parents[self.codes], outer.codes) else None


@dataclass(frozen=True, eq=False)
class Design:
    """A model's arrays, for the rows in use and in the caller's order.

    `weights` are positive and multiply each row's log density. `group_weights`, if any, has one entry
    for each group of `outermost` and multiplies its log-likelihood. `column_terms` names the term of
    the formula that each of the `columns` of X comes from.
    """

    y: FloatArray
    X: FloatArray
    offset: FloatArray
    weights: FloatArray
    columns: tuple[str, ...]
    column_terms: tuple[str, ...]
    terms: tuple[RandomTerm, ...] = ()
    group_weights: FloatArray | None = None

    @cached_property
    def outermost(self) -> RandomTerm | None:
        """The term whose groups are independent of each other; None if factors cross, or there are none."""
        if not self.terms:
            return None
        outer = min(self.terms, key=lambda term: term.n_groups)
        nested = all(term.codes is outer.codes or term.parents(outer) is not None for term in self.terms)
        return outer if nested else None

    @property
    def total_weights(self) -> FloatArray:
        """Each row's weight times its group's: its whole weight when there is nothing to integrate."""
        if self.group_weights is None or self.outermost is None:
            return self.weights
        return self.weights * self.group_weights[self.outermost.codes]
