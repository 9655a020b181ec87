"""The covariates that a working model's errors follow."""

from collections.abc import Sequence

import numpy as np

from mixqr.model._ridge import Ridge
from mixqr.model._smooth import Smooth
from mixqr.numerics._arrays import FloatArray

_FEWEST_BENDS = 10  # that the spread may follow; of more it takes the smoother half
_UNSEEN = 1e-4  # a bend's sd over the rows, beside the smoothest one's
_FIRST = 0.01  # a weight, for each row


def covariate_map(
    X: FloatArray, weights: FloatArray, X_map: FloatArray, columns: Sequence[str], smooths: Sequence[Smooth]
) -> tuple[FloatArray, tuple[Ridge, ...]]:
    """From `[1, X]` to covariates that are centred and orthonormal, so that no prior depends on how they were coded.

    X is the caller's `columns` times `X_map`. The smooths' bends come last, each of variance 1, with their priors.
    """
    shares = weights / weights.sum()
    means = shares @ X
    cov, back = (X.T * shares) @ X - np.outer(means, means), np.linalg.inv(X_map) if smooths else X_map
    is_bent = np.isin(columns, [name for each in smooths for name in each.bent])
    free = np.linalg.qr(back[:, ~is_bent])[0] if smooths else np.eye(len(cov))
    variances, vectors = np.linalg.eigh(free.T @ cov @ free)
    whitening, ridges = free @ vectors[:, variances > 1e-9] / np.sqrt(variances[variances > 1e-9]), []
    for smooth in smooths:
        bends = back[
            :, [columns.index(name) for name in smooth.bent[: max(_FEWEST_BENDS, len(smooth.bent) // 2)]]
        ]
        variances = np.einsum("pb,pq,qb->b", bends, cov, bends)
        is_seen = variances > _UNSEEN**2 * variances.max()
        entries = whitening.shape[1] + np.arange(is_seen.sum())
        ridges.append(Ridge(entries, _FIRST * weights.sum() * variances.max(), 1 / variances[is_seen]))
        whitening = np.hstack([whitening, bends[:, is_seen] / np.sqrt(variances[is_seen])])
    return np.vstack([-means @ whitening, whitening]), tuple(ridges)
