"""The quadratic that stands in for a fit's log-likelihood while its smooths are weighed."""

from typing import NamedTuple

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.integrate._choose import steady_information
from mixqr.model._contributions import score_variance
from mixqr.model._integrator import Information
from mixqr.model._traits import has_likelihood, linear_form
from mixqr.numerics._arrays import FloatArray


class Curvature(NamedTuple):
    """The log-likelihood's in some parameters, without the penalties.

    Unless that is also the score's variance, `variances` has this, and what H would make it. A ratio of the two
    that is below 1 + `chance` is put down to chance.
    """

    H: FloatArray
    variances: tuple[FloatArray, FloatArray] | None = None
    chance: float = 0.0


def curvatures(found: Solution) -> tuple[Curvature, Curvature | None]:
    """In beta; and in the family's parameters, if the scale has smooths."""
    problem, parameters = found.problem, found.estimate.parameters
    information, p = steady_information(problem, found.integrator, parameters), parameters.beta.size
    if not problem.design.scale_smooths:
        return _in_beta(found, information), None
    # A scale's score has the variance that the errors' tails give it, whatever the family says.
    entries = slice(p, p + parameters.family.size)
    penalty = np.diag(problem.scale_precisions(entries.stop)[entries])
    variances = score_variance(information, problem.design, entries, penalty)[:2]
    return _in_beta(found, information), Curvature(information.curvature[entries, entries], variances)


def _in_beta(found: Solution, information: Information) -> Curvature:
    """A likelihood is taken at its word until the scores refute it.

    A check loss, a divergence, a survey's weighted sum and a likelihood that ignores clusters never are.
    """
    problem, parameters, p = found.problem, found.estimate.parameters, found.estimate.parameters.beta.size
    design, H = problem.design, information.curvature[:p, :p]
    if problem.roughness is None:
        return Curvature(H)
    if information.is_bridged and not design.clusterings:
        assert information.expected is not None
        return Curvature(H, (information.expected[:p, :p], H))
    penalty = problem.roughness.curvature / problem.rows.dispersion(parameters.family)
    observed, expected, units = score_variance(information, design, slice(p), penalty)
    is_likelihood = has_likelihood(problem.family) and linear_form(problem.family) is None
    if (
        design.is_sampled
        or design.clusterings
        or not (is_likelihood or information.expected_variance is not None)
    ):
        return Curvature(H, (observed, expected))
    if not is_likelihood and information.expected is not None and information.expected_variance is not None:
        # A divergence's own variance is steadier than the scores', which count where they clearly exceed it.
        J, K = information.expected[:p, :p], information.expected_variance[:p, :p]
        inverse = np.linalg.pinv(K + penalty, hermitian=True)
        excess = np.sum(inverse * observed) / np.sum(inverse * K)
        return Curvature(J, (K * beyond_chance(excess, _chance(units)), J))
    return Curvature(H, (observed, expected), _chance(units))


def _chance(units: float) -> float:
    """Two and a half standard errors of a ratio of variances that is a mean over four bends."""
    return max(2.5 * (2 / (4 * units)) ** 0.5, 0.25)


def beyond_chance(ratios: FloatArray, chance: float) -> FloatArray:
    """1 up to `1 + chance`, the ratios themselves from twice as far, and continuous between."""
    return np.clip(2 * (ratios - chance) - 1, 1, np.maximum(ratios, 1))
