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
        sign, log_determinant = np.linalg.slogdet(L)
        if not sign or (structure.pattern != "ar1" and np.linalg.matrix_rank(Psi) < len(Psi)):
            return np.inf
        if design.group_weights is not None:
            weights[term.codes] = design.total_weights / design.weights
        u = np.asarray(np.linalg.solve(L, found.mean.T).T, float)
        densities = problem.law.log_density(u if structure.correlated else u.reshape(-1, 1), parameters.law)
        by_group = (
            densities.reshape(len(u), -1).sum(axis=1)
            - log_determinant
            - np.linalg.slogdet(units.spread * A)[1]
        )
        total += weights @ by_group
        eta += term.predicted(found.mean)
    return float(total + design.total_weights @ problem.rows.log_density(eta, parameters.family))
