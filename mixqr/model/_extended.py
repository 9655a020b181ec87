"""Bounds and the scale's formula folded into the family and the response, so that no engine need know of them."""

from dataclasses import replace

import numpy as np

from mixqr.model._bounds import Bounds
from mixqr.model._capabilities import Observed, offered
from mixqr.model._censored import Censored
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._divergence import Divergence
from mixqr.model._problem import Problem
from mixqr.model._recognition import with_declared_kink
from mixqr.model._row_scales import RowScales, way_of
from mixqr.model._scaled import ScaleBasis, Scaled
from mixqr.model._traits import has_likelihood, has_location_scale, likelihood_of, working_model
from mixqr.numerics._arrays import FloatArray


def extended(problem: Problem) -> Problem:
    """The problem that an engine is to solve. A working model reads the design's bounds and scale for itself."""
    design, family = problem.design, problem.family
    if working_model(family) or (design.bounds is None and design.scale is None):
        return problem
    if problem.penalty is None and likelihood_of(family) is family:
        problem = replace(problem, family=with_declared_kink(family, design.y) or family)
    return _folded(problem, ScaleBasis.of(design.scale, design.total_weights) if design.scale else None)


def extended_at(problem: Problem, params: FloatArray, scales: RowScales | None) -> tuple[Problem, FloatArray]:
    """The same for rows whose scales are known, with the extended family's parameters."""
    if scales is None:
        return problem if problem.design.bounds is None else _folded(problem, None), params
    logs = np.log(scales.factors)[:, None]
    return _folded(
        problem, ScaleBasis(logs, np.full(len(logs), 1 / len(logs)), np.zeros((0, 2)), ())
    ), np.append(params, 1)


def _folded(problem: Problem, basis: ScaleBasis | None) -> Problem:
    design, family, y = problem.design, problem.family, problem.design.y
    base = likelihood_of(family)
    way = way_of(base) if basis else "units"
    if design.bounds is not None:
        y = (base := Censored(base)).columns(design.bounds)
        way = "units" if base.location_scale else "loop"
    if basis is not None:
        base, y = Scaled(base, basis, way), np.column_stack([y, basis.V])
    family = replace(family, base=base) if isinstance(family, Divergence) else base
    return replace(problem, design=replace(design, y=y), family=family)


def can_be_scaled(family: Family) -> bool:
    """Of the losses that are no likelihood, only a divergence says how it changes with a row's scale."""
    if isinstance(family, Divergence):
        return has_location_scale(family) and not offered(family, Observed)
    return has_likelihood(family) and likelihood_of(family) is family


def scaled_part(family: Family) -> Scaled | None:
    return inner if isinstance(inner := likelihood_of(family), Scaled) else None


def plain_family(family: Family) -> Family:
    """The family without what `extended` has put around it."""
    if isinstance(family, Divergence) and scaled_part(family):
        return replace(family, base=plain_family(family.base))
    return plain_family(family.base) if isinstance(family, Scaled | Censored) else family


def plain_design(problem: Problem) -> Design:
    """The design of an extended problem, with the response that its plain family reads."""
    design, y = problem.design, problem.design.y
    if scaled := scaled_part(problem.family):
        y = scaled.split(y)[0]
    return replace(design, y=y[:, 0] if design.bounds is not None and y.ndim > 1 else y)


def with_response(problem: Problem, values: FloatArray) -> Design:
    """The design with other true values, which are recorded as the observed ones were."""
    design, scaled = problem.design, scaled_part(problem.family)
    bounds: Bounds | None = design.bounds and design.bounds.recording(values)
    if bounds is not None:
        inner = scaled.base if scaled else problem.family
        values = inner.columns(bounds) if isinstance(inner, Censored) else bounds.stand_ins
    y = np.column_stack([values, scaled.split(design.y)[1]]) if scaled else values
    return replace(design, y=y, bounds=bounds)


def at_held_scales(problem: Problem, params: FloatArray) -> Problem:
    """A `Scaled` check loss or least squares as a plain one, whose weights hold each row's scale at `params`.

    Its loss at the central scale is the same, so it has the same beta and effects. Any other problem is left as it is.
    """
    family, design = problem.family, problem.design
    if not isinstance(family, Scaled) or (form := family.form) is None or (form.kink and form.precision):
        return problem
    weights = design.weights / family.factors(design.y, params) ** (1 if form.kink else 2)
    held = replace(design, y=family.observed(design.y), weights=weights, scale=None)
    return replace(problem, design=held, family=family.base)
