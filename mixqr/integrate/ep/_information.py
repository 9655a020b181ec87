"""What standard errors need of expectation propagation beyond its scores and curvature."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate._sites import Sites
from mixqr.integrate.ep._propagation import Propagation
from mixqr.model._traits import linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._density import bandwidth, kernel_density


def steadier_sites(methods: Sequence[Propagation]) -> list[Sites] | None:
    """Sites whose precisions standard errors can trust, part by part; None if the methods' own will do.

    At a kink, a site's precision is a kernel estimate of a density, and the kernel is its cavity. Cavities
    narrower than Hall and Sheather's bandwidth give way to a kernel of that width.
    """
    rows, law = _row_precisions(methods), _law_precisions(methods)
    if rows is None and law is None:
        return None
    sites = [method.posterior.sites for method in methods]
    return [
        replace(
            fitted,
            precision=rows[at] if rows else fitted.precision,
            law_precision=law[at] if law else fitted.law_precision,
        )
        for at, fitted in enumerate(sites)
    ]


def _row_precisions(methods: Sequence[Propagation]) -> list[FloatArray] | None:
    if (form := methods[0].part.rows.linear) is None:
        return None
    point, p = methods[0].posterior.point, methods[0].part.X.shape[1]
    factors = np.concatenate([m.part.rows.factors(point.family) * np.ones(len(m.part.X)) for m in methods])
    residuals = (
        np.concatenate([method.part.rows.numbers - method.cavities[0] for method in methods]) / factors
    )
    variances = np.concatenate([method.cavities[1] for method in methods]) / factors**2
    weights = np.concatenate([method.part.rows.weights for method in methods])
    narrow = variances < bandwidth(residuals, weights, form.tau) ** 2 / 4
    if narrow.mean() < 0.02:
        return None
    density = kernel_density(residuals, weights, form.tau, round(p * narrow.mean())) / factors**2
    fitted = np.concatenate([method.posterior.sites.precision for method in methods])
    precisions = np.where(narrow, weights * density * form.kink / methods[0].part.scale(point.family), fitted)
    return np.split(precisions, np.cumsum([method.part.clusters.size for method in methods])[:-1])


def _law_precisions(methods: Sequence[Propagation]) -> list[list[FloatArray]] | None:
    """There are few groups to estimate a density from, so each gets the mean of the kernel."""
    if (form := linear_form(methods[0].part.law)) is None:
        return None
    precisions = [
        [blocks.copy() for blocks in method.posterior.sites.law_precision or ()] for method in methods
    ]
    changed = False
    for block in methods[0].part.layout.blocks:
        effects, at = [method.effects()[block.factor] for method in methods], block.within.start
        u = np.concatenate([each.mean[:, at] for each in effects])
        if block.within.stop == at + 1 and is_sharp(
            u, np.concatenate([each.cov[:, at, at] for each in effects]), form.tau
        ):
            changed, density = True, kernel_density(u, np.ones(u.size), form.tau, 0).mean()
            for of_part in precisions:
                of_part[block.factor][:, at, at] = form.kink * density
    return precisions if changed else None


def is_sharp(means: FloatArray, variances: FloatArray, tau: float) -> bool:
    """Whether the effects are known so well that only a few of them feel the kink of their law."""
    return bool(0 < np.median(variances) < bandwidth(means, np.ones(means.size), tau) ** 2 / 4)


def crossed_score_variance(
    method: Propagation,
    sites: Sites | None,
    curvature: FloatArray,
    weights: Sequence[FloatArray | None] = (),
    is_sampled: bool = True,
) -> FloatArray:
    """The variance of the score where no groups are independent.

    For beta it is `R' S R + B' B`: the rows' part, from their squared scores S, and the effects'. The
    other parameters, once they are made orthogonal to beta, get the model's own. `weights` are those of each
    factor's groups, whose standardised effects have that variance. The rows' weights count rows, unless `is_sampled`.
    """
    fitted, posterior = method.posterior, method.with_sites(sites)
    (B, R), p = posterior.explained(), method.part.X.shape[1]
    # The effects absorb a share of each row's variance, as leverage does in a regression.
    counts = 1 if is_sampled else np.maximum(method.part.rows.weights, 1)
    squares = fitted.score**2 / np.maximum(counts - posterior.sites.precision * posterior.variance, 1e-14)
    pulls = B.copy()
    for column in pulls.T:
        column[:] = method.part.pull(posterior.point, column)
    if (law := posterior.sites.law_precision) is not None:
        for column in pulls.T:
            for pull, blocks in zip(method.part.pattern.by_factor(column), law, strict=True):
                pull[:] = np.einsum("gab,gb->ga", blocks, pull)
    for rows, of_groups in zip(method.part.pattern.by_factor(np.arange(len(B))), weights, strict=False):
        if of_groups is not None:
            pulls[rows] *= of_groups[:, None, None]
    shear = np.eye(len(curvature))
    shear[p:, :p] = curvature[p:, :p] @ np.linalg.pinv(curvature[:p, :p], hermitian=True)
    rest = curvature[p:, p:] - shear[p:, :p] @ curvature[:p, p:]
    return shear @ block_diag((R.T * squares) @ R + B.T @ pulls, rest) @ shear.T
