"""The normal approximation that steers Metropolis proposals, and the start that it leads to."""

import numpy as np

from mixqr.numerics import FloatArray
from mixqr_plugins.engines.smcmc._target import LogPosterior

_MOST_CLIMBS = 25


class Approximation:
    """The posterior of beta and u if the rows had the precisions W and u were standard normal.

    `grams` has each factor's Z' W Z, as (groups, q, q).
    """

    def __init__(self, target: LogPosterior, W: FloatArray) -> None:
        self._target, self._layout, self.W = target, target.model.layout, W
        self._WX = target.design.X.T * W
        self._XWX = self._WX @ target.design.X + target.priors.coefficients.precision
        self.grams = []
        factors = self._layout.pattern.factors if self._layout.pattern else ()
        for (_, columns, _), factor in zip(target.factors, factors, strict=True):
            Z = self._layout.Z[columns]
            sums = [[np.bincount(factor.codes, W * a * b, factor.groups) for a in Z] for b in Z]
            self.grams.append(np.array(sums).T)

    def margin(self, L: FloatArray, is_joint: bool = True) -> tuple[FloatArray, FloatArray]:
        """B, by which u's conditional mean falls as beta rises, and beta's precision when u follows it."""
        if not (is_joint and self._layout.size and len(self._WX)):
            return np.zeros((self._layout.size, len(self._WX))), self._XWX
        cross = np.array([self._target.to_effects(L, column) for column in self._WX]).T
        B = self.solve(L, cross)
        return B, self._XWX * (1 + 1e-12 * np.eye(len(self._XWX))) - cross.T @ B

    def solve(self, L: FloatArray, right: FloatArray) -> FloatArray:
        """u's conditional covariance times some columns."""
        if self._layout.pattern is None:
            return right
        factor = self._layout.pattern.cholesky(L.T @ self._layout.Z, self.W)
        return np.array([factor.solve(column) for column in right.T]).T


def dispersed_start(
    target: LogPosterior,
    beta: FloatArray,
    L: FloatArray,
    family: FloatArray,
    ridge: FloatArray,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """beta and u: Newton's steps to their mode, as if all priors were normal, and then a throw of two sds."""
    prior, X, u = target.priors.coefficients, target.design.X, np.zeros(target.model.layout.size)

    def height(beta: FloatArray, u: FloatArray) -> float:
        log_f = target.rows.log_density(target.eta(beta, L, u), family)
        return log_f.sum() + target.normal_density(beta) - (u @ u + ridge @ beta**2) / 2

    target.rows.calibrate(target.eta(beta, L, u), family)
    for _ in range(_MOST_CLIMBS):
        eta = target.eta(beta, L, u)
        approximation = Approximation(target, target.curvatures(eta, family))
        (B, H), first = approximation.margin(L), target.rows.derivatives(eta, family)[0]
        H, pull = H + np.diag(ridge), target.to_effects(L, first) - u
        slope = X.T @ first - B.T @ pull + prior.shift - prior.precision @ beta - ridge * beta
        step, here = np.linalg.solve(H, slope), height(beta, u)
        shift = approximation.solve(L, pull[:, None])[:, 0] - B @ step
        size = next((s for s in 0.5 ** np.arange(20) if height(beta + s * step, u + s * shift) > here), 0)
        beta, u = beta + size * step, u + size * shift
        if size * (slope @ step + pull @ (shift + B @ step)) < 0.1:
            break
    step = 2 * np.linalg.solve(np.linalg.cholesky(H).T, rng.standard_normal(beta.size))
    step /= max(np.abs(X @ step).mean() / target.priors.unit, 1)
    return beta + step, u - B @ step + 1e-6 * rng.standard_normal(u.size)
