"""What standard errors need of expectation propagation beyond its scores and curvature."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import block_diag

from mixqr.effects._ep import Propagation
from mixqr.model._capabilities import linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._density import bandwidth, kernel_density


def steadier_precisions(methods: Sequence[Propagation]) -> list[FloatArray] | None:
    """Precisions to use in place of the sites', part by part; None if the sites' own will do.

    For a check loss, a site's precision is a kernel estimate of the residuals' density, and the kernel is its
    cavity. Cavities narrower than Hall and Sheather's bandwidth give way to a kernel of that width.
    """
    if not methods or (form := linear_form(methods[0].part.rows.family)) is None:
        return None
    residuals = np.concatenate([method.part.rows.y - method.cavities[0] for method in methods])
    variances = np.concatenate([method.cavities[1] for method in methods])
    weights = np.concatenate([method.part.rows.weights for method in methods])
    narrow = variances < bandwidth(residuals, weights, form.tau) ** 2 / 4
    if narrow.mean() < 0.02:
        return None
    point, p = methods[0].posterior.point, methods[0].part.X.shape[1]
    density = kernel_density(residuals, weights, form.tau, round(p * narrow.mean()))
    own = np.concatenate([method.posterior.sites.precision for method in methods])
    precisions = np.where(narrow, weights * density * form.kink / point.family[0], own)
    return np.split(precisions, np.cumsum([method.part.clusters.size for method in methods])[:-1])


def crossed_score_variance(
    method: Propagation, precision: FloatArray | None, curvature: FloatArray
) -> FloatArray:
    """The variance of the score where no groups are independent.

    For beta it is `R' S R + B' B`: the rows' part, from their squared scores S, and the effects'. The
    other parameters, once they are made orthogonal to beta, get the model's own.
    """
    fitted, posterior = method.posterior, method.with_precision(precision)
    (B, R), p = posterior.explained(), method.part.X.shape[1]
    # The effects absorb a share of each row's variance, as leverage does in a regression.
    squares = fitted.score**2 * (1 + fitted.sites.precision * method.cavities[1])
    pulls = B.copy()
    if (law := posterior.sites.law_precision) is not None:
        for column in pulls.T:
            for own, blocks in zip(method.part.pattern.by_factor(column), law, strict=True):
                own[:] = np.einsum("gab,gb->ga", blocks, own)
    shear = np.eye(len(curvature))
    shear[p:, :p] = curvature[p:, :p] @ np.linalg.pinv(curvature[:p, :p], hermitian=True)
    rest = curvature[p:, p:] - shear[p:, :p] @ curvature[:p, p:]
    return shear @ block_diag((R.T * squares) @ R + B.T @ pulls, rest) @ shear.T
