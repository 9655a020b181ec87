"""What is particular to a robust fit: the choice of alpha, its efficiency, and the rows that it sets aside."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count
from mixqr.errors import MixqrWarning
from mixqr.fitting._run import Solution
from mixqr.inference._covariance import standard_uncertainty
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Labels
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
        variances[at] = np.trace(
            standard_uncertainty("auto", solution.information(), solution.problem)[0].cov[:p, :p]
        )
    pilots = [len(sound) - 1]
    while (
        best := int(np.argmin(np.sum((betas - betas[pilots[-1]]) ** 2, axis=1) + variances))
    ) not in pilots:
        pilots.append(best)
    return sound[best]


def robustness(
    family: Any, design: Design, eta: FloatArray, params: FloatArray, labels: Labels
) -> tuple[dict[str, object], list[Note]]:
    """The details and the notes of a divergence's fit. Everything is in the caller's units, and given the effects."""
    A = whitening(design.X)
    X, weights = design.X @ A, family.robust_weights(design.y, eta, params)
    likelihood = type(family)(family.likelihood, 0)
    (J, K), (fisher, _) = (
        [values[0, 0] * design.total_weights for values in each.row_information(design.y, eta, params)]
        for each in (family, likelihood)
    )
    bread, best = (np.linalg.pinv((X.T * values) @ X, 1e-15, hermitian=True) for values in (J, fisher))
    efficiency = np.diag(A @ best @ A.T) / np.diag(A @ bread @ (X.T * K) @ X @ bread @ A.T)
    everywhere = padded(weights, labels.used)
    details: dict[str, object] = {
        "efficiency": pd.Series(efficiency, list(design.columns), name="efficiency").reindex(labels.columns),
        "robust_weights": pd.Series(everywhere, labels.index, name="robust_weight"),
    }

    notes, names = [], labels.index[labels.used]
    if low := int(np.count_nonzero(weights < _SET_ASIDE)):
        worst = ", ".join(
            f"{names[at]} ({weights[at]:.2g})" for at in np.argsort(weights)[: min(low, _NAMED)]
        )
        notes.append(
            Note(f"Down-weighted below {_SET_ASIDE}: {count(low, 'row')}. The lowest, by index: {worst}.")
        )
    leverage = J * np.einsum("ij,ij->i", X @ bread, X)
    if (
        not design.terms
        and leverage[at := int(np.argmax(leverage * (weights < _SET_ASIDE)))] > 0.5 > 5 * weights[at]
    ):
        text = (
            f"The row at index {names[at]} is down-weighted, yet has a leverage of {leverage[at]:.2f} in the "
            "model-based standard errors. Compare them with se='sandwich', or with a fit without that row."
        )
        notes.append(Note(text, MixqrWarning))
    if design.terms and family.is_robust:
        notes.append(
            Note("Random effects in a divergence are mixqr's own extension; it has no likelihood, so no AIC.")
        )
    return details, notes
