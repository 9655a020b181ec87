"""What is particular to a robust fit: the choice of alpha, its efficiency, and the rows that it sets aside."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixqr._wording import count
from mixqr.errors import MixqrWarning
from mixqr.fitting._run import Solution
from mixqr.inference._covariance import covariance
from mixqr.model import RowLikelihood
from mixqr.model._capabilities import RowInformation, Support, offered
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._divergence import Divergence
from mixqr.model._note import Note
from mixqr.model._record import Labels
from mixqr.model._traits import has_likelihood, likelihood_of
from mixqr.numerics._arrays import FloatArray, padded
from mixqr.numerics._columns import whitening

_SET_ASIDE, _NAMED = 0.1, 5


def least_squared_error(solutions: Sequence[Solution]) -> Solution:
    """Warwick and Jones's rule, iterated: the least estimated error against a pilot, which then becomes the pilot.

    The first pilot is the last, most robust, solution. Errors are those of the linear predictor, so the
    covariates' units do not matter.
    """
    sound = [solution for solution in solutions if solution.estimate.converged] or solutions[-1:]
    betas = np.array([solution.estimate.parameters.beta for solution in sound])
    variances, p = np.empty(len(sound)), betas.shape[1]
    for at, solution in enumerate(sound):
        # Overdispersion is what the robust fits remove, so without groups the rule takes the family at its word.
        problem = replace(solution.problem, design=replace(solution.problem.design, clusterings=()))
        method = "auto" if problem.design.terms else "model"
        variances[at] = np.trace(covariance(method, solution.information(), problem, np.eye(p)).cov[:p, :p])
    pilots = [len(sound) - 1]
    while (
        best := int(np.argmin(np.sum((betas - betas[pilots[-1]]) ** 2, axis=1) + variances))
    ) not in pilots:
        pilots.append(best)
    return sound[best]


def robustness(
    family: Family, design: Design, eta: FloatArray, params: FloatArray, labels: Labels, trusts_family: bool
) -> tuple[dict[str, object], list[Note]]:
    """The details and the notes of a fit whose family weighs its rows: in the caller's units, and given the effects."""
    weights = RowLikelihood.of(design, family).robust_weights(eta, params)
    assert weights is not None
    names = labels.index[labels.used]
    details: dict[str, object] = {}
    notes = []
    if low := int(np.count_nonzero(weights < _SET_ASIDE)):
        worst = ", ".join(
            f"{names[at]} ({weights[at]:.2g})" for at in np.argsort(weights)[: min(low, _NAMED)]
        )
        notes.append(
            Note(f"Down-weighted below {_SET_ASIDE}: {count(low, 'row')}. The lowest, by index: {worst}.")
        )
    if offered(family, RowInformation) and offered(likelihood_of(family), Support):
        efficiency, leverage = _efficiency(family, design, eta, params)
        details["efficiency"] = pd.Series(efficiency, list(design.columns), name="efficiency").reindex(
            labels.columns
        )
        at = int(np.argmax(leverage * (weights < _SET_ASIDE)))
        if trusts_family and not design.terms and leverage[at] > 0.5 > 5 * weights[at]:
            text = (
                f"The row at index {names[at]} is down-weighted, yet has a leverage of {leverage[at]:.2f} in the "
                "model-based standard errors. Compare them with the default ones, or with a fit without that row."
            )
            notes.append(Note(text, MixqrWarning))
    details["robust_weights"] = pd.Series(padded(weights, labels.used), labels.index, name="robust_weight")
    if design.terms and not has_likelihood(family):
        notes.append(
            Note("Random effects in a divergence are mixqr's own extension; it has no likelihood, so no AIC.")
        )
    return details, notes


def _efficiency(
    family: Family, design: Design, eta: FloatArray, params: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """Each coefficient's variance under maximum likelihood over its variance here, and each row's leverage."""
    X = design.X @ (A := whitening(design.X))

    def information(family: Family) -> list[FloatArray]:
        found = RowLikelihood.of(design, family).row_information(eta, params)
        return [values[0, 0] * design.total_weights for values in found or ()]

    J, K = information(family)
    fisher, _ = information(Divergence(likelihood_of(family), 0))
    bread, best = (np.linalg.pinv((X.T * values) @ X, 1e-15, hermitian=True) for values in (J, fisher))
    variances = np.diag(A @ bread @ (X.T * K) @ X @ bread @ A.T)
    efficiency = np.diag(A @ best @ A.T) / np.where(variances > 0, variances, np.nan)
    return efficiency, J * np.einsum("ij,ij->i", X @ bread, X)
