"""The data as arrays."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np

from mixqr.model._bounds import Bounds
from mixqr.model._smooth import FAINT, Smooth
from mixqr.model._units import Units
from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._columns import independent_columns, triangular_factor, whitening
from mixqr.numerics._deferred import Indicators
from mixqr.numerics._groups import group_parents
from mixqr.numerics._structures import STRUCTURES, Flat, Structure

SCALE_PREFIX = "scale:"
"""Among the variance components, it marks the coefficients of the scale's formula."""

FURTHEST_SCALE = 60.0
"""How far a row's log scale may lie from the centre."""


@dataclass(frozen=True, eq=False)
class Clustering:
    """Rows gathered into groups: row j is in group `codes[j]`, from 0 to `n_groups` - 1."""

    name: str
    codes: IntArray
    n_groups: int

    def is_within(self, outer: "Clustering") -> bool:
        """Whether each of these groups lies in one group of `outer`."""
        return self.codes is outer.codes or group_parents(self.codes, self.n_groups, outer.codes) is not None

    def with_rows(self, rows: IntArray) -> "Clustering":
        """The groups that these rows are in, numbered afresh."""
        seen, codes = np.unique(self.codes[rows], return_inverse=True)
        return Clustering(self.name, codes, seen.size)


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """One random-effects term: row j adds `Z[j] @ b[codes[j]]` to eta.

    It joins three things: the columns Z, a `clustering` of the rows, and a `structure` for the covariance of b.
    That is the model's unless the term has a `fixed_structure`; `correlated` is false for a term written with `||`.
    The groups of an inner or crossed factor may have survey `weights`, which their rows' weights already include.
    Standardising takes them into Z, so an engine need not mind them.
    """

    group: str
    names: tuple[str, ...]
    Z: FloatArray
    codes: IntArray
    n_groups: int
    correlated: bool = True
    fixed_structure: Structure | None = None
    weights: FloatArray | None = None

    @property
    def clustering(self) -> Clustering:
        return Clustering(self.group, self.codes, self.n_groups)

    @property
    def n_effects(self) -> int:
        return self.n_groups * len(self.names)

    @property
    def is_flat(self) -> bool:
        """Whether the effects are absorbed, as fixed effects."""
        return isinstance(self.fixed_structure, Flat)

    def predicted(self, b: FloatArray) -> FloatArray:
        """What the effects b, (groups, q), add to each row's eta."""
        if isinstance(self.Z, Indicators):
            return self.Z.values * b[self.codes, self.Z.columns]
        return np.einsum("ja,ja->j", self.Z, b.take(self.codes, axis=0))

    def is_within(self, outer: "RandomTerm") -> bool:
        """Whether each group of this term lies in one group of `outer`."""
        return self.clustering.is_within(outer.clustering)

    def with_rows(self, rows: IntArray, codes: IntArray) -> "RandomTerm":
        """The term for these rows, whose groups are numbered afresh by `codes`."""
        was = np.empty(codes.max() + 1, np.intp)
        was[codes] = self.codes[rows]
        weights = None if self.weights is None else self.weights[was]
        return replace(self, Z=self.Z.take(rows, axis=0), codes=codes, n_groups=was.size, weights=weights)

    def structure(self, covariance: str) -> Structure:
        """The term's own structure in a model that asks for `covariance`: `||` takes correlations out of it."""
        structure = self.fixed_structure or STRUCTURES[covariance](len(self.names))
        return structure if self.correlated else structure.without_correlations()


@dataclass(frozen=True, eq=False)
class ScaleBasis:
    """The fitted rows' centred and orthonormal covariates V, for which `[1, V] = W @ to_columns`.

    Any smooths' bends come last, and are only centred, so that their slopes are their coefficients.
    """

    V: FloatArray
    shares: FloatArray
    to_columns: FloatArray
    columns: tuple[str, ...]

    @staticmethod
    def of(scale: "ScaleTerms", weights: FloatArray) -> "ScaleBasis":
        free, shares = np.delete(np.arange(len(scale.columns)), scale.bent), weights / weights.sum()
        sizes = np.abs(scale.W[:, free]).max(axis=0)
        roots = np.sqrt(shares)[:, None]
        Q, R = np.linalg.qr(roots * scale.W[:, free] / sizes)
        turn = np.linalg.qr(Q.T @ roots, mode="complete")[0]  # its first column leads to the constant
        to_columns = np.eye(len(scale.columns))[:, [*free, *scale.bent]]
        to_columns[free, : free.size] = (
            np.linalg.solve(R, turn * np.sign(turn[:, 0] @ (Q.T @ roots))) / sizes[:, None]
        )
        to_columns[:, free.size :] -= np.outer(to_columns[:, 0], shares @ scale.W[:, scale.bent])
        return ScaleBasis(scale.W @ to_columns[:, 1:], shares, to_columns, scale.columns)

    def mean_factor(self, slopes: FloatArray) -> FloatArray:
        """The rows' mean of `exp(V slopes)`, for slopes with any leading axes."""
        flat = slopes.reshape(int(np.prod(slopes.shape[:-1])), -1 if slopes.size else 0)
        means = [
            self.shares @ np.exp(np.clip(self.V @ each, -FURTHEST_SCALE, FURTHEST_SCALE)) for each in flat
        ]
        return np.reshape(means, slopes.shape[:-1])


@dataclass(frozen=True, eq=False)
class ScaleTerms:
    """The formula given as `scale=`. Its independent `columns` are W, (rows, k), and they span the constant.

    `group` is the grouping factor of its `(1|g)`, if it has one, and is that of one of the design's terms. Group i's
    rows then have their scale multiplied by `exp(omega c_i)`, where c_i is standard normal, and the group's effects
    are `kappa c_i + u_i`. So the design holds no column for it: the groups' codes are that term's.

    The rows' likelihood reads the columns as `V`, in a `basis` that stays the whole design's when rows are taken.
    """

    W: FloatArray
    columns: tuple[str, ...]
    group: str | None = None
    smooths: tuple[Smooth, ...] = ()
    basis: ScaleBasis | None = None
    V: FloatArray | None = None

    @property
    def bent(self) -> list[int]:
        """The columns that are under a smooth's penalty, smooth by smooth. They need not be independent."""
        return [self.columns.index(name) for smooth in self.smooths for name in smooth.bent]

    def with_rows(self, rows: IntArray) -> "ScaleTerms":
        return replace(
            self, W=self.W.take(rows, axis=0), V=None if self.V is None else self.V.take(rows, axis=0)
        )


@dataclass(frozen=True, eq=False)
class Design:
    """A model's arrays, for the rows in use and in the caller's order.

    `weights` are positive and multiply each row's log density. `group_weights`, if any, has one entry
    for each group of `outermost` and multiplies its log-likelihood. `column_terms` names the term of
    the formula that each of the `columns` of X comes from. A standardised design has the `units` that lead back.
    `clusters` are units that are independent of each other, if those are not the outermost groups.
    `clusterings` are the one or two that the caller named for the standard errors; they move no estimate.
    If it `is_sampled`, the weights are a survey's, scaled to a mean of 1, and do not count rows or groups.
    If some row is censored there are `bounds`, and `y` holds their stand-ins. `scale` is the scale's own formula.
    `smooths` name some of the columns. With them X need not have full rank, and is only nearly orthonormal.
    """

    y: FloatArray
    X: FloatArray
    offset: FloatArray
    weights: FloatArray
    columns: tuple[str, ...]
    column_terms: tuple[str, ...]
    terms: tuple[RandomTerm, ...] = ()
    group_weights: FloatArray | None = None
    units: Units | None = None
    clusters: Clustering | None = None
    is_sampled: bool = False
    clusterings: tuple[Clustering, ...] = ()
    bounds: Bounds | None = None
    scale: ScaleTerms | None = None
    smooths: tuple[Smooth, ...] = ()

    @cached_property
    def outermost(self) -> RandomTerm | None:
        """The term whose groups are independent of each other; None if factors cross, or there are none."""
        if not self.terms:
            return None
        outer = min(self.terms, key=lambda term: term.n_groups)
        return outer if all(term.is_within(outer) for term in self.terms) else None

    @property
    def clustering(self) -> Clustering | None:
        """The units that are independent of each other; None if factors cross, or if the rows are those units."""
        return self.clusters or (self.outermost.clustering if self.outermost else None)

    @cached_property
    def is_nested(self) -> bool:
        """Whether the grouping factors form a chain, each within the next."""
        by_size = sorted(self.terms, key=lambda term: -term.n_groups)
        return all(inner.is_within(outer) for inner, outer in pairwise(by_size))

    @cached_property
    def factors(self) -> list[list[RandomTerm]]:
        """Each grouping factor's terms, in the order of elimination: from the inside out, or else the largest first."""
        gathered: dict[str, list[RandomTerm]] = {}
        for term in self.terms:
            gathered.setdefault(term.group, []).append(term)
        factors = sorted(gathered.values(), key=lambda terms: -terms[0].n_groups)
        if not self.is_nested:
            factors.sort(key=lambda terms: -sum(term.n_effects for term in terms))
        return factors

    @property
    def absorbed(self) -> list[RandomTerm]:
        """The terms of fixed effects, as they were written."""
        return [term for term in self.terms if term.is_flat]

    @property
    def total_weights(self) -> FloatArray:
        """Each row's weight times its group's: its whole weight when there is nothing to integrate."""
        if self.group_weights is None or self.outermost is None:
            return self.weights
        return self.weights * self.group_weights[self.outermost.codes]

    @property
    def has_own_spread(self) -> bool:
        """Whether the scale's formula has a `(1|g)`."""
        return self.scale is not None and self.scale.group is not None

    @property
    def spread_columns(self) -> FloatArray:
        """What a working model's errors follow: the scale's formula, or else the fixed terms."""
        return self.X if self.scale is None else self.scale.W

    @property
    def is_constant(self) -> BoolArray:
        """Which columns of X are an intercept."""
        return (np.ptp(self.X, axis=0) <= 1e-13 * np.abs(self.X[0])) & ~self.is_bent

    @property
    def is_bent(self) -> BoolArray:
        """Which columns of X are under a smooth's penalty."""
        names = [name for smooth in self.smooths for name in smooth.bent]
        return np.isin(self.columns, names) if names else np.zeros(self.X.shape[1], bool)

    @property
    def in_smooth(self) -> BoolArray:
        """Which columns of X belong to a smooth."""
        return self.is_bent | np.isin(
            self.columns, [name for smooth in self.smooths for name in smooth.straight]
        )

    @property
    def effective_columns(self) -> float:
        """The number of columns, with a fitted smooth counting for its effective degrees of freedom."""
        if not self.smooths:
            return self.X.shape[1]
        return float(np.sum(~self.in_smooth) + np.nansum([smooth.edf for smooth in self.smooths]))

    @property
    def unpenalized_map(self) -> FloatArray | None:
        """The units' `X_map`, unless most columns are a smooth's, whose penalty steadies what few rows inform."""
        is_free = self.units is not None and 2 * self.is_bent.sum() < max(len(self.columns), 1)
        return self.units.X_map if self.units is not None and is_free else None

    @property
    def scale_smooths(self) -> tuple[Smooth, ...]:
        return self.scale.smooths if self.scale else ()

    def has_walls(self, smooth: Smooth) -> bool:
        return smooth.rises is not None and smooth.firmness > 0 and set(smooth.straight) <= set(self.columns)

    def without_bends(self) -> "Design":
        """The design, in the caller's units, with each smooth a straight line."""
        return replace(self.with_columns(np.flatnonzero(~self.is_bent)), smooths=()) if self.smooths else self

    def determined_columns(self, rule: Callable[[FloatArray], list[int]] = independent_columns) -> IntArray:
        """Those that the rule keeps. A smooth's penalty determines its bends whatever the data."""
        if not self.smooths:
            return np.array(rule(self.X), np.intp)
        free = np.flatnonzero(~self.is_bent)
        return np.union1d(free[rule(self.X[:, free])] if free.size else free, np.flatnonzero(self.is_bent))

    def whitening(self) -> FloatArray:
        """The A for which `X A` is orthonormal; with smooths, together with the rows of a faint penalty.

        Then `A' X' y / n` is a penalised fit, and no direction that the data hardly see is blown up.
        """
        if not self.smooths:
            return whitening(self.X)
        to_caller = np.eye(self.X.shape[1]) if self.units is None else self.units.X_map
        rows = np.vstack([triangular_factor(self.X), np.sqrt(FAINT) * to_caller[self.is_bent]])
        return whitening(rows) * np.sqrt(len(self.X) / len(rows))

    def with_columns(self, columns: IntArray) -> "Design":
        """The design with only these columns of X."""
        units = self.units and self.units.with_columns(columns)
        names, terms = (tuple(labels[at] for at in columns) for labels in (self.columns, self.column_terms))
        return replace(self, X=self.X[:, columns], columns=names, column_terms=terms, units=units)

    def with_rows(self, rows: IntArray) -> "Design":
        """The design with only these rows, and the groups that they are in."""
        terms, group_weights = [], None
        for term in self.terms:
            seen, codes = np.unique(term.codes[rows], return_inverse=True)
            terms.append(term.with_rows(rows, codes))
            if term is self.outermost and self.group_weights is not None:
                group_weights = self.group_weights[seen]
        arrays = {name: getattr(self, name).take(rows, axis=0) for name in ("y", "X", "offset", "weights")}
        arrays |= {
            name: each.with_rows(rows) for name in ("bounds", "scale") if (each := getattr(self, name))
        }
        clusters = self.clusters and self.clusters.with_rows(rows)
        clusterings = tuple(each.with_rows(rows) for each in self.clusterings)
        return replace(
            self,
            **arrays,
            terms=tuple(terms),
            group_weights=group_weights,
            clusters=clusters,
            clusterings=clusterings,
        )
