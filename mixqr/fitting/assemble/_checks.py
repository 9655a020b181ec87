"""What must hold of the data and the family before a fit, and what to say about the estimate after it."""

import numpy as np

from mixqr._wording import count
from mixqr.errors import ConvergenceWarning, DataError, IncompatibleError, MixqrError, MixqrWarning
from mixqr.fitting.diagnose._censoring import check_censored_design, check_ties
from mixqr.fitting.diagnose._identification import check_covariances
from mixqr.model._capabilities import Drift, stated
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._note import Note
from mixqr.model._observations import has_distribution
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.model._rows import can_be_scaled, has_scale, way_of
from mixqr.model._traits import (
    allows_correlation,
    has_collapsed,
    has_likelihood,
    has_location_scale,
    has_thresholds,
    has_two_levels,
    likelihood_of,
    linear_form,
    name_of,
    working_model,
)
from mixqr.numerics._arrays import FloatArray

_FEW_GROUPS = 15  # the fewest with which the intervals' coverage has been measured
_FEW_IN_TAIL = 5


def check_data(problem: Problem, response: str) -> list[Note]:
    """Raise `DataError` if the model is not identified; note what weakens it."""
    design, family = problem.design, problem.family
    try:
        notes = list(family.check_response(design.y) or ())
    except DataError as error:
        raise DataError(f"the response '{response}' does not suit the family: {error}") from None
    if not all(isinstance(note, Note) for note in notes):
        raise MixqrError("the family's check_response must return a list of mixqr.model.Note")
    for group, n_groups in {term.group: term.n_groups for term in design.terms if not term.is_flat}.items():
        if n_groups == len(design.y) and has_location_scale(family):
            raise DataError(
                f"every group of '{group}' has one row, so its effects cannot be told from the errors; "
                "remove the random-effects term, or group by another column"
            )
        if n_groups < _FEW_GROUPS:
            notes.append(
                Note(
                    f"Few groups: with {count(n_groups, 'group')} of '{group}', variances and intervals are rough."
                )
            )
    notes += [
        Note(f"Few clusters: with {count(each.n_groups, 'cluster')} of '{each.name}', intervals are rough.")
        for each in design.clusterings
        if each.n_groups < _FEW_GROUPS
    ]
    notes += check_censored_design(design, problem.penalty is not None)
    return notes + check_ties(design, family, response)


def check_estimate(
    estimate: Estimate,
    problem: Problem,
    tau: float | None,
    engine: str,
    residuals: FloatArray | None = None,
    is_trusted: bool = True,
) -> list[Note]:
    """Notes on an estimate of a standardised problem. A variance of 0 is checked against any `residuals`."""
    notes, parameters = [], estimate.parameters
    if not estimate.converged:
        text = (
            "The fit did not converge, so do not rely on these numbers. Give the engine more steps, "
            f"as in {engine}(max_iter=2000), or simplify the model."
        )
        notes.append(Note(text, ConvergenceWarning))
    notes += check_covariances(problem, parameters, residuals, is_trusted and estimate.converged)
    notes += check_drift(problem, parameters)
    if has_collapsed(problem.family, parameters.family):
        text = (
            "The scale has collapsed to zero: the model passes through every row, as with ties or a response "
            "that is constant within groups. The log-likelihood and the standard errors mean little."
        )
        notes.append(Note(text, MixqrWarning))
    if tau is not None and (beyond := len(problem.design.y) * np.minimum(tau, 1 - tau)) < _FEW_IN_TAIL:
        notes.append(
            Note(f"Few rows lie beyond this quantile (about {beyond:.2g}), so its intervals are rough.")
        )
    return notes


def check_law(problem: Problem) -> None:
    """Raise `IncompatibleError` if the law has no form for some term."""
    for term in problem.design.terms:
        if term.structure(problem.covariance).correlated and not (
            allows_correlation(problem.law) or drifts(problem.law)
        ):
            raise IncompatibleError(
                f"this law has no form for correlated effects, such as those of '{term.group}'; "
                f"make them independent by writing (... || {term.group}), or choose another law"
            )


_NEARLY_ALL = 0.97


def check_drift(problem: Problem, parameters: Parameters) -> list[Note]:
    notes = []
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        if not (drifts(problem.law) and term.structure(problem.covariance).correlated):
            continue
        full = stated(problem.law, Drift, 0.0) * np.sqrt(np.diag(Psi))
        share = np.min(effect_drifts(problem.law, Psi)[full != 0] / full[full != 0], initial=1.0)
        if share < _NEARLY_ALL:
            text = (
                f"The effects of '{term.group}' rise together less than this law's skew would make them, so one was "
                f"given only {share:.0%} of its mean, and zero is not its tau-quantile. "
                f"Write (... || {term.group}), or choose a symmetric law."
            )
            notes.append(Note(text, MixqrWarning))
    return notes


_MOST_CALLS = 200  # of the family, for each evaluation


def check_extensions(design: Design, family: Family, response: str, form: str | None) -> list[Note]:
    """Raise `IncompatibleError` if it cannot. `form` is the response's, even if no row turned out to be censored."""
    if design.scale is not None and design.scale.group is not None:
        _check_own_spread(design, family, design.scale.group)
    if working_model(family):
        return []
    if design.scale is not None:
        _check_scale(design, family)
    if form is None:
        return []
    name = name_of(family)
    if has_thresholds(family):
        raise IncompatibleError(
            f"'{name}' takes the categories as they are; write the response without {form}()"
        )
    if form == "counts" and not (has_scale(family) and way_of(likelihood_of(family)) == "units"):
        raise IncompatibleError(
            f"counts() gives counts continuous errors on the log scale, which '{name}' has not; "
            "use family='flexible', or write the response without counts()"
        )
    if has_two_levels(family) or not has_distribution(family) or not has_likelihood(family):
        why = (
            "is for a response with two levels"
            if has_two_levels(family)
            else "offers no distribution function"
        )
        why = why if has_likelihood(family) else "has no likelihood to censor"
        raise IncompatibleError(
            f"the response '{response}' has bounds, and the family '{name}' {why}; use 'flexible', 'gaussian' or 't'"
        )
    if design.bounds is None or not linear_form(family):
        return []
    text = (
        f"With censored or rounded rows, '{name}' takes its own law of the errors for the truth, which biases the "
        "coefficients. Use family='flexible'."
    )
    return [Note(text, MixqrWarning)]


def _check_own_spread(design: Design, family: Family, group: str) -> None:
    if design.outermost is None or design.outermost.group != group:
        raise IncompatibleError(
            f"a random scale is integrated by group, so every other grouping factor must lie within '{group}'"
        )
    if not has_likelihood(family):
        raise IncompatibleError("a random scale needs a likelihood; for outliers, use family='t'")
    if len(design.clusterings) > 1 and not working_model(family):
        raise IncompatibleError("with a random scale, cluster takes one column")


def _check_scale(design: Design, family: Family) -> None:
    assert design.scale is not None
    name, base = name_of(family), likelihood_of(family)
    if not has_scale(family) or has_two_levels(family):
        raise IncompatibleError(f"scale= is a formula for the family's scale, and '{name}' has none")
    if not can_be_scaled(family):
        raise IncompatibleError(
            f"scale= needs a likelihood, or the Divergence of a location-scale family, and '{name}' is neither"
        )
    is_looped = way_of(base) == "loop" or (design.bounds is not None and not has_location_scale(base))
    if is_looped and len(np.unique(design.scale.W, axis=0)) > _MOST_CALLS:
        raise IncompatibleError(
            f"'{name}' takes one scale at a time here, so the scale's formula may give at most {_MOST_CALLS} distinct "
            "rows; round its covariates, or let the family say location_scale = True if it is of that kind"
        )
