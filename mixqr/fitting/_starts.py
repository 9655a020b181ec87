"""Where an engine starts when the caller does not say."""

import numpy as np

from mixqr.model._capabilities import has_location_scale, linear_form
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._quantile_lp import check_loss


def default_start(problem: Problem) -> Parameters:
    """Moment estimates for a standardised problem, whose least-squares coefficients are zero."""
    design = problem.design
    beta = np.zeros(design.X.shape[1])
    family = np.array([parameter.start for parameter in problem.family.parameters], dtype=float)
    law = np.array([parameter.start for parameter in problem.law.parameters], dtype=float)
    if not has_location_scale(problem.family):
        return Parameters(beta, family, tuple(0.25 * np.eye(len(term.names)) for term in design.terms), law)

    residuals, Psi = design.y, []
    for term in design.terms:
        variances = []
        for z in term.Z.T:
            residuals, variance = _sweep(residuals, z, term.codes, term.n_groups)
            variances.append(variance)
        Psi.append(np.diag(variances))
    if form := linear_form(problem.family):
        rank = min(int(form.tau * residuals.size), residuals.size - 1)
        shift = np.partition(residuals, rank)[rank]
        beta = shift * (np.ones(residuals.size) @ design.X) / residuals.size
        scale = form.kink * check_loss(residuals - shift, form.tau).mean()
    else:
        scale = residuals.std()
    family[0] = max(scale, 1e-4)
    return Parameters(beta, family, tuple(Psi), law)


def _sweep(residuals: FloatArray, z: FloatArray, codes: np.ndarray, groups: int) -> tuple[FloatArray, float]:
    """Take one effect's shrunken predictions out of the residuals, and estimate its variance."""
    information, sums = np.bincount(codes, z * z, groups), np.bincount(codes, z * residuals, groups)
    seen = information > 1e-12
    information, between = np.where(seen, information, 1.0), sums**2
    explained = np.sum(between / information)
    noise = max(float(residuals @ residuals - explained), 0.0) / max(residuals.size - int(seen.sum()), 1)
    chance = float(seen.sum() * noise)
    variance = max(float(explained) - chance, 0.2 * chance, 1e-8) / (z @ z)
    return residuals - z * (sums / (information + noise / variance))[codes], float(variance)
