"""What absorbed effects and a term's structure ask of the family, the standard errors and the units."""

from dataclasses import replace

import numpy as np

from mixqr._wording import listing
from mixqr.errors import DataError, IncompatibleError
from mixqr.model._components import Family, Law
from mixqr.model._design import Design, RandomTerm
from mixqr.model._indicators import with_indicators
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Labels
from mixqr.model._traits import (
    absorbs_by_totals,
    has_likelihood,
    has_location_scale,
    has_two_levels,
    name_of,
    normal_form,
    takes_quantile,
    with_scale,
    working_model,
)
from mixqr.model._within import Within, slope_columns
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import BesideErrors, Unstructured

_WILD = 10.0  # median absolute deviations of the response, past which a row hardly counts in the first fit
_MOST_STEPS, _SETTLED = 30, 1e-4
_HEAVIEST = (
    1e4  # the rows' mean curvature, past which a flat law narrows to keep the precision well conditioned
)


def with_suited_terms(design: Design, family: Family, law: Law, se: str | None) -> tuple[Design, str | None]:
    """The design and the standard errors to use. Raise `IncompatibleError` where absorbed effects would be biased."""
    if has_location_scale(family) and design.scale is None and np.ptp(design.weights) == 0:
        design = replace(design, terms=tuple(map(_beside_errors, design.terms)))
    if design.absorbed:
        _check_absorbed(design, family, law)
        if se != "model" and not design.clusterings:
            design = replace(design, clusterings=(design.absorbed[0].clustering,))
    if design.outermost is not None and design.outermost.n_groups == 1:
        if se not in ("auto", "model", None):
            raise IncompatibleError(
                "one series has no independent groups to compare or resample; use se='model'"
            )
        return design, se and "model"
    return design, se


def with_suited_columns(
    design: Design, labels: Labels, family: Family, is_penalized: bool
) -> tuple[Design, Labels]:
    """Small absorbed factors stay terms where that is exact, and under a penalty, which would shrink their columns."""
    is_exact = absorbs_by_totals(family) or (normal_form(family) and not design.has_own_spread)
    return (design, labels) if is_exact or is_penalized else with_indicators(design, labels)


def _beside_errors(term: RandomTerm) -> RandomTerm:
    """`us()` with one row for each group and level cannot tell its variances from the errors', so it shares them."""
    if type(term.fixed_structure) is not Unstructured or (q := len(term.names)) == 1:
        return term
    cells = term.codes * q + term.Z.argmax(axis=1)
    is_repeated = np.array_equal(term.Z, np.eye(q)[cells % q]) and np.bincount(cells).max() == 1
    return replace(term, fixed_structure=BesideErrors(q)) if is_repeated else term


def _check_absorbed(design: Design, family: Family, law: Law) -> None:
    if reason := absorbing_bias(design, family):
        raise IncompatibleError(f"absorbed effects would bias the family '{name_of(family)}': {reason}")
    if not normal_form(law):
        raise IncompatibleError("random effects beside absorbed ones are normal; leave out law=")
    for term in design.terms:
        holders = [
            each.group for each in design.absorbed if "Intercept" in each.names and each.is_within(term)
        ]
        if holders and not term.is_flat and "Intercept" in term.names:
            raise DataError(
                f"the absorbed effects of {listing(holders)} leave nothing for a random intercept of '{term.group}'; "
                f"remove it, and give cluster='{term.group}' if its groups are the independent units"
            )


def absorbing_bias(design: Design, family: Family) -> str:
    """A flat law leaves the likelihood of the differences within groups, or of counts given their totals."""
    instead = f"use random effects with group_mean() of the covariates, as in (1|{design.absorbed[0].group})"
    if absorbs_by_totals(family):
        has_slopes = any(term.names != ("Intercept",) for term in design.absorbed)
        return "a group's total frees its counts of an intercept, but not of a slope" * has_slopes
    if working_model(family):
        return ""
    if has_two_levels(family):
        return f"with few rows in a group, binary responses overstate every slope; {instead}"
    if has_location_scale(family) and takes_quantile(family):
        return (
            "each effect's error pulls the quantiles' slopes together in short panels; use family='flexible'"
        )
    if not (has_location_scale(family) and has_likelihood(family)):
        return f"the error of each group's effect does not cancel in small groups; use 'poisson' or 't', or {instead}"
    return ""


def effect_origins(problem: Problem) -> tuple[dict[int, FloatArray], float]:
    """Centred effects near the estimate, by the absorbed terms' numbers; and a unit for what is left of them.

    A flat law is a very wide normal one. Centred here, it pulls on nothing, however far apart the groups are.
    """
    design = problem.design
    if not design.absorbed:
        return {}, 1.0
    within, columns = Within(design.absorbed), slope_columns(design)
    is_wide = problem.penalty is not None and 2 * columns.size > len(design.y)
    X, weights = (
        design.X[:, columns[:0] if is_wide else columns],
        design.total_weights / design.total_weights.mean(),
    )
    fit = _of_counts if absorbs_by_totals(problem.family) else _of_numbers
    effects, unit = fit(problem, within, X, weights)
    origins = {}
    for term, b in zip(design.absorbed, within.by_term(effects), strict=True):
        origins[design.terms.index(term)] = b - b.mean(axis=0) * np.isin(term.names, design.columns)
    return origins, min(unit, 1.0)


def _of_numbers(
    problem: Problem, within: Within, X: FloatArray, weights: FloatArray
) -> tuple[FloatArray, float]:
    """Least squares, in which outliers hardly count unless the errors are normal."""
    y = problem.rows.numbers - problem.design.offset
    effects, residuals = _least_squares(within, X, y, weights if problem.rows.normal else weights * _trust(y))
    if problem.rows.normal or working_model(problem.family):
        return effects, 1.0
    # The residuals' mean size is the unit of y, and outliers may set it far above the errors'.
    sizes = np.abs(residuals) + 1e-300
    return effects, max(_WILD * float(np.median(sizes) / sizes.mean()), 1e-8)


def _trust(y: FloatArray) -> FloatArray:
    distances = np.abs(y - np.median(y))
    reach = _WILD * (np.median(distances) or distances.mean() or 1.0)
    return (reach / np.maximum(distances, reach)) ** 2


def _least_squares(
    within: Within, X: FloatArray, y: FloatArray, W: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The effects and the residuals."""
    B, R = within.regressed(np.column_stack([X, y]), W)
    sizes = np.append(np.linalg.norm(R[:, :-1], axis=0), 1) + 1e-300
    products = (R.T * W) @ R / np.outer(sizes, sizes)
    both = np.append(-np.linalg.lstsq(products[:-1, :-1], products[:-1, -1])[0], 1) / sizes
    return B @ both, R @ both


def _of_counts(
    problem: Problem, within: Within, X: FloatArray, weights: FloatArray
) -> tuple[FloatArray, float]:
    """Reweighted least squares, for a family without parameters."""
    rows, none = problem.rows.weighted(weights), np.zeros(0)
    eta = rows.rough_eta(none)
    for _ in range(_MOST_STEPS):
        score, W = rows.derivatives(eta, none)
        W = np.maximum(W, 1e-10 * W.mean())
        target = eta + score / W
        effects, residuals = _least_squares(within, X, target - problem.design.offset, W / W.mean())
        step = np.minimum(target - residuals - eta, 3.0)
        eta = eta + step
        if np.abs(step).max() < _SETTLED:
            break
    return effects, float(np.sqrt(_HEAVIEST / W.mean()))


def repeated_measures_start(problem: Problem, start: Parameters) -> Parameters:
    """For `us()` beside normal errors: the residuals' covariance, less its least eigenvalue, which is the errors'."""
    design = problem.design
    if (
        len(design.terms) != 1
        or not isinstance(design.terms[0].fixed_structure, BesideErrors)
        or not problem.rows.normal
    ):
        return start
    (term,), (A,) = design.terms, problem.units.Z_maps
    levels = np.abs(term.Z).argmax(axis=1)
    residuals, is_seen = np.zeros((2, term.n_groups, len(A)))
    residuals[term.codes, levels] = design.y - design.offset - design.X @ start.beta
    is_seen[term.codes, levels] = 1
    values, vectors = np.linalg.eigh(residuals.T @ residuals / np.maximum(is_seen.T @ is_seen, 1))
    if values[0] < 1e-3 * values[-1]:  # pairs of levels that share few groups need not give a covariance
        return start
    root = np.linalg.solve(A, vectors * np.sqrt(values - values[0]))
    return replace(
        start, family=with_scale(problem.family, start.family, values[0] ** 0.5), Psi=(root @ root.T,)
    )
