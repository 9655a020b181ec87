"""The error that a prediction takes from the variance components, and from beta through the predicted effects."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import combinations

import numpy as np

from mixqr.errors import MixqrWarning
from mixqr.inference._simulation import group_crossproducts, group_inverses
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter
from mixqr.model._record import Record, TermRecord, Uncertainty
from mixqr.numerics._arrays import FloatArray, IntArray, padded
from mixqr.numerics._structures import Flat

_REACH = 0.1  # of a central difference, in standard errors

_Setter = Callable[[float], Record]


def component_slopes(record: Record, predict: Callable[[Record], FloatArray], rows: int) -> FloatArray:
    """The derivatives (rows, k) of predictions in the components; k is 0 if their covariance is not known."""
    known = record.uncertainty
    if known is None or known.component_cov is None:
        return np.zeros((rows, 0))
    names, slopes = list(known.component_errors), np.zeros((rows, len(known.component_errors)))
    for parameter, moved in _components(record):
        if (error := known.component_errors.get(parameter.name, 0)) > 0:
            here, at = parameter.start, names.index(parameter.name)
            down = max(here - _REACH * error, (here + parameter.lower) / 2)
            up = min(here + _REACH * error, (here + parameter.upper) / 2)
            slopes[:, at] = (predict(moved(up)) - predict(moved(down))) / (up - down)
    return slopes


def added_variance(known: Uncertainty, in_beta: FloatArray, in_components: FloatArray) -> FloatArray:
    """What the components add to the variance of each row, given its gradients in beta and in them."""
    if known.component_cov is None or not in_components.size:
        return np.zeros(len(in_beta))
    both = np.hstack([2 * in_beta, in_components])
    return np.einsum("jk,jk->j", both @ np.nan_to_num(known.component_cov), in_components)


def widening(variance: FloatArray, added: FloatArray) -> FloatArray:
    """The factor by which an interval from samples of beta alone must stretch."""
    return np.sqrt(np.maximum(1 + added / np.where(variance > 0, variance, np.inf), 0))


def lacking_component_errors(record: Record) -> list[Note]:
    """A warning for a marginal prediction's interval, if it must do without them."""
    if not record.terms or record.uncertainty is None or record.uncertainty.component_cov is not None:
        return []
    text = (
        "This fit does not hold the covariance of its variance components, as those saved in format version 1 do not, "
        "so intervals of marginal predictions take them as known and are too narrow. Fit the model again."
    )
    return [Note(text, MixqrWarning)]


def _components(record: Record) -> Iterator[tuple[Parameter, _Setter]]:
    """Each component, with its estimate as `start`, and what gives the record at another value of it."""
    for place, term in enumerate(record.terms):
        sd = np.sqrt(np.diag(term.Psi))
        for a, name in enumerate(term.names):
            yield Parameter(f"sd({term.group}:{name})", sd[a]), _term_setter(record, place, a, a)
        for a, b in combinations(np.flatnonzero(sd).tolist(), 2) if term.correlated else ():
            name = f"cor({term.group}:{term.names[a]},{term.names[b]})"
            yield Parameter(name, term.Psi[a, b] / sd[a] / sd[b], -1, 1), _term_setter(record, place, a, b)
    model = record.model
    for field, parameters, values in (
        ("law_params", model.law.parameters, model.law_params),
        ("family_params", model.family.parameters, model.family_params),
    ):
        for at, parameter in enumerate(parameters):
            yield replace(parameter, start=values[at]), _shape_setter(record, field, values, at)
    if (coef := model.scale_coef) is not None:
        for at, name in enumerate(record.scale_names):
            yield Parameter(name, coef[at], -np.inf), _shape_setter(record, "scale_coef", coef, at)


def _term_setter(record: Record, place: int, a: int, b: int) -> _Setter:
    """For the standard deviation of effect a if b is the same, and else for their correlation."""

    def moved(value: float) -> Record:
        terms: list[TermRecord] = list(record.terms)
        sd = np.sqrt(np.diag(terms[place].Psi))
        correlations = terms[place].Psi / np.maximum(np.outer(sd, sd), 1e-300)
        np.fill_diagonal(correlations, 1)
        if a == b:
            sd[a] = value
        else:
            correlations[a, b] = correlations[b, a] = value
        terms[place] = replace(terms[place], Psi=correlations * np.outer(sd, sd))
        return replace(record, terms=tuple(terms))

    return moved


def _shape_setter(record: Record, field: str, values: FloatArray, at: int) -> _Setter:
    def moved(value: float) -> Record:
        changed = {field: np.where(np.arange(values.size) == at, value, values)}
        return replace(record, model=replace(record.model, **changed))  # type: ignore[arg-type]

    return moved


# How a known group's predicted effects move with beta, in a model with one random-effects term.
#
# The group's fit of X on Z, `M = (Z'Z)^-1 Z'X`, is absorbed in proportion `I - C Psi^-1`, where C is the effects'
# conditional covariance. That is exact for a Gaussian model.
#
# M holds the group's mean covariates, which a saved fit must not, so it is replaced by its regression on a row's X.
# That gives M exactly for a covariate that is constant in each group, or the same in all of them.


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
