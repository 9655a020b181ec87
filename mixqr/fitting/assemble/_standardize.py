"""Units in which every parameter matters on a scale near 1, so that no engine sees the caller's."""

from dataclasses import replace

import numpy as np

from mixqr.fitting.assemble._resistant import resistant_units
from mixqr.fitting.assemble._terms import effect_origins
from mixqr.model._capabilities import HeavyTails, stated
from mixqr.model._components import Law
from mixqr.model._design import Design
from mixqr.model._drift import drifts
from mixqr.model._problem import Problem
from mixqr.model._traits import has_location_scale, has_thresholds, scale_index, working_model
from mixqr.model._units import Units
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import independent_columns, whitening
from mixqr.numerics._deferred import Indicators
from mixqr.numerics._structures import Flat, Structure

_GROSS = 50.0  # median absolute deviations


def standardize(problem: Problem) -> tuple[Design, Units]:
    """Make X orthonormal, and each Z as nearly so as its covariance structure allows.

    For a location-scale family, y becomes its least-squares residual over that residual's mean size.
    A penalty needs the columns as they are, so they are then only centred and scaled, and y only centred.
    A working model has priors and a floor in the units of a typical error, so there outliers must not set those.
    """
    design, is_plain = problem.design, problem.penalty is None
    origins, flat_unit = effect_origins(problem)
    if origins:
        absorbed = sum(design.terms[at].predicted(b) for at, b in origins.items())
        design = replace(design, offset=design.offset + absorbed)
    centres = design.X.mean(axis=0) if has_thresholds(problem.family) else None
    if centres is not None:
        design = replace(design, X=design.X - centres)
    X_map = design.whitening() if is_plain else _column_units(design)
    X = design.X @ X_map
    y, offset, origin, spread = design.y, design.offset, np.zeros(X.shape[1]), 1.0
    if is_plain and working_model(problem.family):
        beta, spread = resistant_units(design, X, y - offset)
        origin, spread = X_map @ beta, max(spread, 1e-9 * float(np.abs(y).min())) or 1.0
        y, offset = np.clip((y - offset - design.X @ origin) / spread, -1e9, 1e9), np.zeros(len(y))
    elif has_location_scale(problem.family):
        whole, movable = problem.response.numbers - offset, True if is_plain else design.is_constant
        y = without_gross_outliers(problem, whole)
        excess = whole - y
        flat_unit = 1.0 if excess.any() else flat_unit  # it made up for a unit that outliers set
        noise = 1e-13 * np.abs(y).mean()
        for _ in range(2):
            shift = X_map @ (X.T @ y * movable) / y.size
            y, origin = y - design.X @ shift, origin + shift
            # X is orthonormal only to rounding, which matters beside a large mean.
            if (size := float(np.abs(y).mean())) > 1e10 * noise:
                break
        if size <= noise:  # the fit is perfect, and what is left is rounding
            y, size = np.zeros(y.size), 1e4 * noise or 1.0
        response = problem.response
        y = (
            response.moved(offset + design.X @ origin, size).y
            if response.has_columns
            else (y + excess) / size
        )
        offset, spread = np.zeros(len(y)), size

    Z_maps = tuple(
        _effect_units(_as_repeated(term.Z, problem), term.structure(problem.covariance), problem.law)
        * (flat_unit if term.is_flat else 1)
        for term in design.terms
    )
    terms = tuple(
        replace(term, Z=term.Z @ A if A.size > 1 else term.Z * A)
        for term, A in zip(design.terms, Z_maps, strict=True)
    )
    weighted = {
        at: problem.effect_weights(term.weights) for at, term in enumerate(terms) if term.weights is not None
    }
    terms = tuple(
        replace(term, Z=weighted[at].columns(term.Z, term.codes)) if at in weighted else term
        for at, term in enumerate(terms)
    )
    units = Units(origin, spread, X_map, Z_maps, scale_index(problem.family), weighted, origins, centres)
    bounds = design.bounds
    if bounds is not None and (working_model(problem.family) or has_location_scale(problem.family)):
        bounds = bounds.moved(design.offset - offset + design.X @ origin, spread)
    return replace(design, y=y, X=X, offset=offset, terms=terms, units=units, bounds=bounds), units


def without_gross_outliers(problem: Problem, y: FloatArray) -> FloatArray:
    """For a family with heavy tails, y with its extreme values drawn in."""
    if not stated(problem.family, HeavyTails):
        return y
    middle = np.median(y)
    reach = _GROSS * np.median(np.abs(y - middle))
    return np.clip(y, middle - reach, middle + reach) if reach else y


def _column_units(design: Design) -> FloatArray:
    """Each column over its weighted sd, less its mean if there is an intercept to take that up."""
    constant, shares = design.is_constant, design.total_weights / design.total_weights.sum()
    means = shares @ design.X
    sds = np.where(design.is_bent, 1.0, np.sqrt(shares @ (design.X - means) ** 2))
    X_map = np.diag(1 / np.where(constant, means, sds))
    for at in np.flatnonzero(constant):
        X_map[at, ~constant] = -(means * np.diag(X_map))[~constant] / means[at]
    return X_map


def _as_repeated(Z: FloatArray, problem: Problem) -> FloatArray:
    """A working model's lattice lies along the standardised effects, so weights must turn it as repeated rows do."""
    weights = problem.design.total_weights
    if isinstance(Z, Indicators) or not working_model(problem.family) or weights.min() == weights.max():
        return Z
    return Z * np.sqrt(weights / weights.mean())[:, None]


def _effect_units(Z: FloatArray, structure: Structure, law: Law) -> FloatArray:
    """A law that drifts is skewed along the caller's own columns, so it keeps them apart."""
    if isinstance(Z, Indicators):
        return np.eye(structure.size) / np.sqrt(np.mean(Z.values**2) / structure.size)
    squares = np.mean(Z**2, axis=0)
    if structure.shares_variance:
        return np.eye(structure.size) / np.sqrt(squares.mean())
    if (
        (structure.correlated or isinstance(structure, Flat))
        and structure.is_linear
        and not drifts(law)
        and len(independent_columns(Z)) == structure.size
    ):
        return whitening(Z)
    return np.diag(squares**-0.5)
