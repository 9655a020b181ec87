"""Least squares within the groups of the absorbed factors, and the columns that those leave nothing of."""

from collections.abc import Sequence

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.linalg._beliefs import pattern_of
from mixqr.linalg._blocks import Factor, regressed
from mixqr.model._design import Design, RandomTerm
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._columns import independent_columns

_WIDE = 1e4  # the effects' prior sd, in errors; fitting twice squares the shrinkage that it leaves
_NOTHING = 1e-7  # the share of a column's length below which it is absorbed


class Within:
    """Fits the effects of some terms to columns, with row weights W of a size near 1."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self._order = sorted(range(len(terms)), key=lambda at: -terms[at].n_effects)
        ordered = [terms[at] for at in self._order]
        try:
            self._pattern = pattern_of(
                [
                    Factor(term.codes, term.n_groups, len(term.names), is_flat=term.names == ("Intercept",))
                    for term in ordered
                ]
            )
        except IncompatibleError as error:
            raise IncompatibleError(
                f"{error}. Two absorbed factors alone have no limit, so write a small one among the covariates, "
                f"as factor({ordered[-1].group})"
            ) from None
        self._units = [_WIDE / np.sqrt(np.mean(term.Z**2, axis=0)) for term in ordered]
        self._Z = np.vstack([(term.Z * unit).T for term, unit in zip(ordered, self._units, strict=True)])

    def regressed(self, X: FloatArray, W: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The effects (N, p) that fit each column, for `by_term`; and the residuals."""
        cholesky = self._pattern.cholesky(self._Z, W)
        B, R = regressed(self._pattern, cholesky, self._Z, W, X)
        more, R = regressed(self._pattern, cholesky, self._Z, W, R)
        return B + more, R

    def by_term(self, effects: FloatArray) -> list[FloatArray]:
        """Each term's effects, as (groups, q)."""
        by_factor = [u * unit for u, unit in zip(self._pattern.by_factor(effects), self._units, strict=True)]
        return [by_factor[at] for at in np.argsort(self._order)]


def slope_columns(design: Design) -> IntArray:
    """Those that have to vary within groups: all but a smooth's penalised columns and the absorbed effects' means."""
    means = [name for term in design.absorbed for name in term.names]
    return np.flatnonzero(~design.is_bent & ~np.isin(design.columns, means))


def absorbed_columns(design: Design, is_penalized: bool) -> IntArray:
    """Those that the absorbed effects determine; unless `is_penalized`, with the help of earlier columns."""
    if not design.absorbed or not (columns := slope_columns(design)).size:
        return np.zeros(0, np.intp)
    X = design.X[:, columns]
    if any("Intercept" in term.names for term in design.absorbed):
        X = X - X.mean(axis=0)  # lest a timestamp pass for a constant
    R = Within(design.absorbed).regressed(X, np.ones(len(X)))[1]
    varying = np.flatnonzero(np.linalg.norm(R, axis=0) > _NOTHING * np.linalg.norm(X, axis=0))
    if varying.size and not is_penalized:
        varying = varying[independent_columns(R[:, varying])]
    return np.delete(columns, varying)
