"""Where the search for a working model starts. A row counts as often as its weight, and a wild one is clipped."""

import numpy as np

from mixqr.fitting.assemble._resistant import typical_size, within_groups
from mixqr.model._design import Design
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray


def moment_start(problem: Problem) -> Parameters:
    """The response is already a residual in units of a typical error, so beta starts at zero."""
    design, family, weights = problem.design, problem.family, problem.design.total_weights
    assert isinstance(family, Regressed)
    limit = 5 * typical_size(design.y[:, 0], weights)
    y, params = np.clip(design.y[:, 0], -limit, limit), starting_values(family.parameters)
    residuals, is_known = within_groups(design, y)
    if (sizes := np.minimum(np.abs(residuals), 4) * is_known).any():
        shares = weights * is_known / (weights @ is_known)
        slopes = 0.8 * (shares * (sizes / (shares @ sizes) - 1)) @ design.y[:, 1:]
        slopes /= max(1.0, -np.min(design.y[:, 1:] @ slopes, initial=0) / 0.7)  # no row's spread is near zero
        is_slope = (family.places[0] == 0) & (family.places[1] > 0)
        params[is_slope] = slopes[family.places[1][is_slope] - 1]
    return Parameters(
        np.zeros(design.X.shape[1]), params, _variances(design, y), starting_values(problem.law.parameters)
    )


def _variances(design: Design, residuals: FloatArray) -> tuple[FloatArray, ...]:
    """Each effect's in turn, outer groups first, from the groups' weighted sums and an error variance of 1."""
    Psi, weights = {id(term): np.eye(len(term.names)) for term in design.terms}, design.weights
    for term in sorted(design.terms, key=lambda term: term.n_groups):
        for at, z in enumerate(term.Z.T):
            information = np.bincount(term.codes, weights * z * z)
            sums, is_seen = np.bincount(term.codes, weights * z * residuals), information > 1e-12
            excess = np.sum(sums[is_seen] ** 2 / information[is_seen]) - is_seen.sum()
            variance = Psi[id(term)][at, at] = max(excess, 0.2 * is_seen.sum()) / information.sum()
            residuals = residuals - z * (sums / (information + 1 / variance))[term.codes]
    return tuple(Psi[id(term)] for term in design.terms)
