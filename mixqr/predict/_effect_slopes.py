"""How a known group's predicted effects move with beta, in a model with one random-effects term.

The group's fit of X on Z, `M = (Z'Z)^-1 Z'X`, is absorbed in proportion `I - C Psi^-1`, where C is the effects'
conditional covariance. That is exact for a Gaussian model.

M holds the group's mean covariates, which a saved fit must not, so it is replaced by its regression on a row's X.
That gives M exactly for a covariate that is constant in each group, or the same in all of them.
"""

import numpy as np

from mixqr.inference._simulation import group_crossproducts, group_inverses
from mixqr.model._design import Design
from mixqr.model._record import Record, TermRecord
from mixqr.numerics._arrays import FloatArray, IntArray, padded
from mixqr.numerics._structures import Flat


def effect_moves(record: Record, X: FloatArray, Z: FloatArray, codes: IntArray) -> FloatArray:
    """The derivatives of each row's `z' b` in beta, (rows, p). They are zero for a new group."""
    Z = Z * (codes >= 0)[:, None]
    if record.effect_slopes is not None:  # as in a file of format 1 or 2
        return np.einsum("ja,jap->jp", Z, record.effect_slopes[codes])
    if (regression := group_fit_regression(record)) is None:
        return np.zeros_like(X)
    absorbed = np.einsum("ja,jab->jb", Z, _absorbed(record.terms[0])[codes])
    with_constant = np.column_stack([np.ones(len(X)), X])
    return np.sum(
        [
            share[:, None] * (with_constant @ table)
            for share, table in zip(absorbed.T, regression, strict=False)  # later times absorb nothing
        ],
        axis=0,
    )


def group_fit_regression(record: Record) -> FloatArray | None:
    """For each effect, the coefficients of its row of M on a constant and X: (q, 1 + p, p)."""
    if (design := _design(record)) is None:
        return record.labels.coding.group_fits
    centre, sd = design.X.mean(axis=0), design.X.std(axis=0)
    sd = np.where(sd > 1e-10 * np.abs(centre), sd, np.inf)
    standard = (design.X - centre) / sd
    inverse = np.linalg.pinv(standard.T @ standard, 1e-12, hermitian=True)
    estimable, tables = ~np.isnan(record.beta), []
    for fits in _group_fits(design).transpose(1, 0, 2):
        by_row = fits[design.terms[0].codes]
        mean = by_row.mean(axis=0)
        coef = inverse @ (standard.T @ (by_row - mean)) / sd[:, None]
        table = np.vstack([mean - centre @ coef, padded(coef.T, estimable).T])
        tables.append(np.nan_to_num(padded(table, estimable)))
    return np.array(tables)


def _design(record: Record) -> Design | None:
    if record.source is None or len(record.terms) != 1 or record.uncertainty is None:
        return None
    return record.source.problem.design


def _group_fits(design: Design) -> FloatArray:
    return group_inverses(design.terms[0]) @ group_crossproducts(design.terms[0], design.X)


def _absorbed(term: TermRecord) -> FloatArray:
    """`C Psi^-1 - I` for each group, in the directions in which the effects vary."""
    if term.pattern == Flat.pattern:
        return np.broadcast_to(-np.eye(len(term.names)), term.covs.shape)
    sd = np.sqrt(np.diag(term.Psi))
    units = np.outer(*[1 / np.where(sd > 0, sd, 1.0)] * 2)
    return (term.covs - term.Psi) @ (np.linalg.pinv(term.Psi * units, 1e-12, hermitian=True) * units)
