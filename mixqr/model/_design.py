"""The data as arrays."""

from dataclasses import dataclass
from functools import cached_property

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents
from mixqr.numerics._structures import Structure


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

    def is_within(self, outer: "RandomTerm") -> bool:
        """Whether each group of this term lies in one group of `outer`."""
        return self.codes is outer.codes or group_parents(self.codes, self.n_groups, outer.codes) is not None

    def structure(self, covariance: str) -> Structure:
        """The term's own structure in a model that asks for `covariance`: `||` takes correlations out of it."""
        uncorrelated = {"unstructured": "diagonal", "compound": "identity"}.get(covariance, covariance)
        return Structure(covariance if self.correlated else uncorrelated, len(self.names))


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
        return outer if all(term.is_within(outer) for term in self.terms) else None

    @property
    def total_weights(self) -> FloatArray:
        """Each row's weight times its group's: its whole weight when there is nothing to integrate."""
        if self.group_weights is None or self.outermost is None:
            return self.weights
        return self.weights * self.group_weights[self.outermost.codes]
