"""What must hold of the data before a fit, and what to say about the estimate after it."""

import numpy as np

from mixqr._wording import count
from mixqr.errors import ConvergenceWarning, DataError, MixqrWarning
from mixqr.model._capabilities import has_location_scale
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._parameters import SMALLEST_SCALE
from mixqr.model._problem import Estimate, Problem

_FEW_GROUPS = 15  # the fewest with which the intervals' coverage has been measured
_FEW_IN_TAIL = 5


def check_data(design: Design, family: Family, response: str) -> list[Note]:
    """Raise `DataError` if the model is not identified; note what weakens it."""
    if design.y.ndim != 1:
        raise DataError(
            f"the response '{response}' has {design.y.shape[1]} columns, and the family takes one"
        )
    try:
        notes = list(family.check_response(design.y) or ())
    except DataError as error:
        raise DataError(f"the response '{response}' does not suit the family: {error}") from None
    for group, n_groups in {term.group: term.n_groups for term in design.terms}.items():
        if n_groups == len(design.y) and has_location_scale(family):
            raise DataError(
                f"every group of '{group}' has one row, so its effects cannot be told from the errors; "
                "remove the bar term, or group by another column"
            )
        if n_groups < _FEW_GROUPS:
            notes.append(
                Note(
                    f"Few groups: with {count(n_groups, 'group')} of '{group}', variances and intervals are rough."
                )
            )
    return notes


def check_estimate(estimate: Estimate, problem: Problem, tau: float | None, engine: str) -> list[Note]:
    """Notes on an estimate of a standardised problem."""
    notes, parameters = [], estimate.parameters
    if not estimate.converged:
        text = (
            "The fit did not converge, so do not rely on these numbers. Give the engine more steps, "
            f"as in {engine}(max_iter=2000), or simplify the model."
        )
        notes.append(Note(text, ConvergenceWarning))
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        if not Psi.any():
            text = f"Boundary fit: the variance of '{term.group}' is 0; its groups differ no more than by chance."
            notes.append(Note(text))
    if has_location_scale(problem.family) and parameters.family[0] < 10 * SMALLEST_SCALE:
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
