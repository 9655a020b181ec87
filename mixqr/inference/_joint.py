"""The joint log density of the data and of the predicted effects."""

from collections.abc import Sequence

import numpy as np

from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem


def joint_loglik(problem: Problem, parameters: Parameters, effects: Sequence[Effects]) -> float:
    """In the caller's units, from a standardised problem. A singular covariance makes it infinite."""
    design, units, total = problem.design, problem.units, -problem.log_jacobian
    eta = design.X @ parameters.beta + design.offset
    for term, Psi, found, A in zip(design.terms, parameters.Psi, effects, units.Z_maps, strict=True):
        structure, weights = term.structure(problem.covariance), np.ones(term.n_groups)
        L = structure.factor(structure.coefficients(Psi))
        if np.linalg.matrix_rank(Psi) < len(Psi) or not np.linalg.slogdet(L)[0]:
            return np.inf
        if design.group_weights is not None:
            weights[term.codes] = design.total_weights / design.weights
        u = found.mean @ np.linalg.inv(L).T
        densities = problem.law.log_density(u if structure.correlated else u.reshape(-1, 1), parameters.law)
        by_group = densities.reshape(len(u), -1).sum(axis=1) - np.linalg.slogdet(units.spread * A @ L)[1]
        total += weights @ by_group
        for z, means in zip(term.Z.T, found.mean.T, strict=True):
            eta += z * means[term.codes]
    return float(total + design.total_weights @ problem.rows.log_density(eta, parameters.family))
