"""Whether a family can take a response with bounds, and a formula for its scale."""

import numpy as np

from mixqr.errors import IncompatibleError, MixqrWarning
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._observations import has_distribution
from mixqr.model._rows import can_be_scaled, has_scale, way_of
from mixqr.model._traits import (
    has_likelihood,
    has_location_scale,
    has_thresholds,
    has_two_levels,
    likelihood_of,
    linear_form,
    name_of,
    working_model,
)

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
