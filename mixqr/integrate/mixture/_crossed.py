"""Independent pieces of the estimating equations, where factors cross and no groups are independent.

A row's part in an equation depends on its own error, and on how far its cavity is from its true effects. That
distance is linear in the other rows' scores and in the effects themselves, so the sum can be dealt out among the rows
and the effects, which are independent.
"""

from collections.abc import Sequence

import numpy as np

from mixqr.integrate.mixture._integrator import Plane
from mixqr.integrate.mixture._propagation import MixturePropagation, MixtureTilt
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power

_STEP = 1e-4


def crossed_pieces(
    method: MixturePropagation, planes: Sequence[Plane], curvature: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The pieces of the model's scores (units, k), and of the planes' equations (planes, units, p)."""
    (pieces, pulls, _), part, posterior = dealt_out(method, planes), method.part, method.posterior
    for column in pulls.T:
        for effects, precisions in zip(
            part.pattern.by_factor(column), posterior.sites.law_precision or (), strict=False
        ):
            effects[:] = np.einsum("gba,gb->ga", np.linalg.cholesky(precisions), effects)
    # The effects absorb a share of each row's variance, as leverage does in a regression.
    pieces /= np.sqrt(np.maximum(1 - posterior.sites.precision * posterior.variance, 1e-14))[:, None]
    pieces, first = np.vstack([pieces, pulls]), method.mixture.channels.size

    # The effects' own parameters, once they are made orthogonal to the others, get the model's variance.
    shear = curvature[first:, :first] @ np.linalg.pinv(curvature[:first, :first], hermitian=True)
    own = clipped_power(curvature[first:, first:] - shear @ curvature[:first, first:], 0.5)
    scores = np.block([[pieces[:, :first], pieces[:, :first] @ shear.T], [np.zeros((len(own), first)), own]])
    parts = np.vstack([pieces[:, first:], np.zeros((len(own), pieces.shape[1] - first))])
    return scores, parts.reshape(len(parts), len(planes), part.X.shape[1]).swapaxes(0, 1)


def dealt_out(
    method: MixturePropagation, planes: Sequence[Plane]
) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The rows' parts, the parts of effects of size one, and the rows' scores in each effect.

    The columns are the mixture's scores, before any groups' weights, and then each plane's equation.
    """
    part, posterior = method.part, method.posterior
    tilt, pattern, X, Z = method.tilted(posterior), part.pattern, part.X, posterior.point.Z
    block = method.block(tilt)

    def by_row(tilt: MixtureTilt) -> FloatArray:
        laws = tilt.laws()
        shares = [plane.tau - laws.at(X @ plane.beta, plane.blur * block.widths).below for plane in planes]
        return np.hstack(
            [method.row_scores(tilt), *((block.weights * share)[:, None] * X for share in shares)]
        )

    pieces = by_row(tilt)
    # A cavity's mean moves `stretch` times as far as the posterior's.
    stretch = 1 + tilt.v * posterior.sites.precision / part.rows.weights
    ahead, behind = tilt.moved(_STEP), tilt.moved(-_STEP)
    slopes, g = (
        (by_row(ahead) - by_row(behind)) * (stretch / (2 * _STEP))[:, None],
        part.rows.weights * tilt.totals[1],
    )
    responses = part.rows.weights * (ahead.totals[1] - behind.totals[1]) * stretch / (2 * _STEP)
    cholesky = pattern.cholesky(Z, responses, posterior.sites.law_precision)
    if not np.isfinite(cholesky.log_determinants).all():
        cholesky = posterior.cholesky
    pulls = np.empty((pattern.size, pieces.shape[1]))
    for at, slope in enumerate(slopes.T):
        pulls[:, at] = pull = cholesky.solve(pattern.to_effects(Z, np.ascontiguousarray(slope)))
        pieces[:, at] -= g * pattern.to_rows(Z, pull)
    return pieces, pulls, pattern.to_effects(Z, g)
