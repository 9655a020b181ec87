"""The quadratic that stands in for a fit's log-likelihood while its smooths are weighed."""

from typing import NamedTuple

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.integrate._choose import steady_information
from mixqr.model._design import Design
from mixqr.model._extended import plain_family
from mixqr.model._integrator import Information
from mixqr.model._traits import has_likelihood, linear_form
from mixqr.numerics._arrays import FloatArray

_MANY_UNITS = 20  # for each column, past which no unit has leverage to speak of


class Curvature(NamedTuple):
    """The log-likelihood's in some parameters, without the penalties.

    Unless that is also the score's variance, `variances` has this, and what H would make it.
    """

    H: FloatArray
    variances: tuple[FloatArray, FloatArray] | None = None


def curvatures(found: Solution) -> tuple[Curvature, Curvature | None]:
    """In beta; and in the family's parameters, if the scale has smooths."""
    problem, parameters = found.problem, found.estimate.parameters
    information, p = steady_information(problem, found.integrator, parameters), parameters.beta.size
    if not problem.design.scale_smooths:
        return _in_beta(found, information), None
    # A scale's score has the variance that the errors' tails give it, whatever the family says.
    entries, weights = slice(p, p + parameters.family.size), problem.design.total_weights
    penalty = np.diag(problem.scale_precisions(entries.stop)[entries])
    variance, expected = _score_variances(information, entries, penalty, problem.design)
    if not (problem.design.terms or problem.design.is_sampled):
        variance = variance * weights.sum() / (weights @ weights)
    return _in_beta(found, information), Curvature(
        information.curvature[entries, entries], (variance, expected)
    )


def _in_beta(found: Solution, information: Information) -> Curvature:
    """A likelihood is taken at its word. A check loss, a divergence and a survey's weighted sum are not."""
    problem, parameters, p = found.problem, found.estimate.parameters, found.estimate.parameters.beta.size
    H, is_check_loss = information.curvature[:p, :p], linear_form(plain_family(problem.family)) is not None
    is_trusted = has_likelihood(problem.family) and not is_check_loss and not problem.design.is_sampled
    if is_trusted or problem.roughness is None:
        return Curvature(H)
    if not (problem.design.terms or problem.design.is_sampled):
        known = information.expected if is_check_loss else information.expected_variance
        if known is not None:
            H = H if is_check_loss or information.expected is None else information.expected[:p, :p]
            return Curvature(H, (known[:p, :p], H))
    penalty = problem.roughness.curvature / problem.rows.dispersion(parameters.family)
    return Curvature(H, _score_variances(information, slice(p), penalty, problem.design))


def _score_variances(
    information: Information, entries: slice, penalty: FloatArray, design: Design
) -> tuple[FloatArray, FloatArray]:
    """The units' summed squared scores, and what those would be if H were their variance: less, by their leverage."""
    H = information.curvature[entries, entries]
    if information.score_variance is not None:
        return information.score_variance[entries, entries], H
    inverse, taken, scores = np.linalg.pinv(H + penalty, hermitian=True), 0 * H, []
    counts, first = None if design.is_sampled else design.group_weights, 0
    for clusters in information.clusters:
        some, by_unit = clusters()
        scores.append(some[:, entries])
        if design.clustering is not None and design.clustering.n_groups <= _MANY_UNITS * len(H):
            own = by_unit[:, entries, entries]
            copies = 1 if counts is None else np.maximum(counts[first : first + len(own), None, None], 1)
            taken += np.sum(own @ inverse @ own / copies, axis=0)
        first += len(some)
    return counted_squares(np.vstack(scores), design), H - taken


def counted_squares(scores: FloatArray, design: Design) -> FloatArray:
    """The sum of the squares of the groups' weighted scores, where a group's weight may count its copies."""
    counts = design.group_weights
    return (scores if counts is None or design.is_sampled else scores / counts[:, None]).T @ scores
