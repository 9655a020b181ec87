"""The covariates that a working model's errors follow, and the errors' sd as a line in them."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixqr.model._design import Design, ScaleBasis, ScaleTerms
from mixqr.model._predictors import WorkingFamily, working_family
from mixqr.model._problem import Problem
from mixqr.model._ridge import Ridge
from mixqr.model._smooth import Smooth
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._groups import weighted_means

_FEWEST_BENDS = 10  # that the spread may follow; of more it takes the smoother half
_UNSEEN = 1e-4  # a bend's sd over the rows, beside the smoothest one's
_FIRST = 0.01  # a weight, for each row
_STEP = 0.01  # in a standardised covariate
_MOST_COLUMNS = 30  # of the fixed terms, for which the line is reported unasked
_BENDS = 4  # the degrees of freedom that a smooth is taken to use, before it is fitted


def with_covariates(asked: Problem, grain: float, has_between: bool) -> WorkingFamily:
    """The working model of a standardised problem, with the regularisers that its size calls for.

    They fade as the rows grow in number. No component is so narrow that it could fit the response's `grain`.
    """
    design, weights = asked.design, asked.design.total_weights
    if design.scale is None:
        found, bends = covariate_map(design.X, weights, asked.units.X_map, design.columns, design.smooths)
    else:
        found, bends = scale_covariate_map(design.scale, weights)
    rows, free = (
        max(float(weights.sum()), weights.size),
        found.shape[1] - sum(each.entries.size for each in bends),
    )
    share = min((max(int(np.sum(~design.is_bent)), 1) + _BENDS * len(design.smooths)) / rows, 0.5)
    family = replace(
        working_family(asked.family),
        to_covariates=np.column_stack([np.eye(len(found), 1), found]),
        floor=float(np.hypot(share**0.4, 0.4 * grain / asked.units.spread)),
        pseudo_rows=4 * (free + len(bends)) / float(weights.sum()),
        bandwidth=share**0.2,
        bends=bends,
        between=np.zeros((1 + found.shape[1], 0)),
        has_random_scale=design.has_own_spread,
    )
    return replace(family, between=_between(design, family, free)) if has_between else family


def _between(design: Design, family: WorkingFamily, free: int) -> FloatArray:
    """The directions of the first `free` covariates that are constant within the groups of a single factor."""
    if (
        len(design.factors) != 1
        or not free
        or any(not term.structure("diagonal").basis.size for term in design.terms)
    ):
        return family.between
    codes, weights = design.terms[0].codes, design.total_weights
    means = weighted_means(family.covariates(design.spread_columns)[:, 1 : 1 + free], codes, weights)
    shares, axes = np.linalg.eigh((means.T * np.bincount(codes, weights)) @ means / weights.sum())
    return np.pad(axes[:, shares > 0.999], ((1, len(family.between) - 1 - free), (0, 0)))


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


def scale_covariate_map(scale: ScaleTerms, weights: FloatArray) -> tuple[FloatArray, tuple[Ridge, ...]]:
    """What `covariate_map` gives, from `[1, W]`."""
    basis = ScaleBasis.of(scale, weights)
    if not scale.smooths:
        return np.pad(basis.to_columns[:, 1:], ((1, 0), (0, 0))), ()
    X = np.column_stack([np.ones(len(basis.V)), basis.V])
    found, bends = covariate_map(X, weights, basis.to_columns, scale.columns, scale.smooths)
    return np.vstack([found[0], basis.to_columns @ found[1:]]), bends


class SpreadLine:
    """The tangent to the errors' sd at the covariates' means.

    The skew and the tails widen the errors too, so the line is read off the whole mixture.
    """

    def __init__(self, problem: Problem) -> None:
        assert isinstance(problem.family, WorkingFamily)
        design, self._family, self._unit = problem.design, problem.family, problem.units.spread
        covariate_map = problem.family.to_covariates[:, 1:]
        if design.scale is not None:
            self._names, to_columns = design.scale.columns, covariate_map[1:]
            constant = ScaleBasis.of(design.scale, design.total_weights).to_columns[:, 0]
        else:
            means, X_map = design.X.mean(axis=0), problem.units.X_map
            self._names, to_columns, constant = design.columns, X_map @ covariate_map[1:], X_map @ means
            if means @ means < 1 - 1e-9:  # the fixed terms have no intercept, and the spread always has
                self._names, to_columns = ("Intercept", *self._names), np.pad(to_columns, ((1, 0), (0, 0)))
                constant = np.eye(len(self._names))[0]
        self._map = np.column_stack([constant, to_columns + np.outer(constant, covariate_map[0])])
        self._is_reported = design.scale is not None or len(design.columns) <= _MOST_COLUMNS

    def coefficients(self, params: FloatArray) -> dict[str, float]:
        """In the caller's units."""
        if not self._is_reported:
            return {}
        form, table = self._family.components(params)
        centre = form.errors(table[:, :1])
        up, down = (form.errors(table[:, :1] + step * table[:, 1:]).width for step in (_STEP, -_STEP))
        line = np.append(1, (up - down) / (2 * _STEP * centre.width)) * np.sqrt(centre.variance)
        return dict(zip(self._names, (self._unit * self._map @ line).tolist(), strict=True))
