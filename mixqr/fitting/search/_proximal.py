"""Newton's method for a log-likelihood less a penalty over the dispersion."""

from collections.abc import Callable

import numpy as np

from mixqr.model._coordinates import bounded
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation, Maximum, maximize


def climb(
    problem: Problem,
    evaluate: Callable[[FloatArray], Evaluation],
    theta: FloatArray,
    *,
    max_iter: int,
    tol: float,
    lower: FloatArray,
    stop: Callable[[FloatArray], bool] | None = None,
    rough: float = 0.0,
) -> Maximum:
    """`maximize`, with proximal steps if the problem has a penalty. theta begins with beta and the family's part.

    beta maximises `loglik - penalty / dispersion`, while the other parameters maximise the likelihood alone.
    So a step is judged by the likelihood's gain less the penalty's change over the new dispersion.
    """
    if (shrinkage := problem.shrinkage) is None:
        return maximize(evaluate, theta, max_iter=max_iter, tol=tol, lower=lower, stop=stop, rough=rough)
    p, names = problem.design.X.shape[1], problem.family.parameters

    def dispersion(theta: FloatArray) -> float:
        return problem.family.dispersion(bounded(names, theta[p : p + len(names)]))

    theta = np.maximum(theta, lower)
    here, damping = evaluate(theta), 0.0
    for iteration in range(max_iter + 1):
        if not np.isfinite(here.value + here.score.sum() + here.curvature.sum()):
            break
        weight, H = 1 / dispersion(theta), here.curvature.copy()
        # beta's score and the penalty fall together as the dispersion grows.
        for at in range(p, p + len(names)):
            slope = np.log(dispersion(theta + 1e-4 * np.eye(theta.size)[at]) * weight) / 1e-4
            H[at, :p] = H[:p, at] = H[at, :p] - slope * here.score[:p]
        free = np.flatnonzero((theta > lower) | (here.score > 0))[p:]

        def propose(damping: float) -> tuple[FloatArray, float, float]:
            """The next theta, the penalty's change, and the gain that is promised."""
            trial, quadratic_gain = _step(problem, H, here.score, theta, free, weight, damping)  # noqa: B023
            change = shrinkage.value(trial[:p]) - shrinkage.value(theta[:p])  # noqa: B023
            return np.maximum(trial, lower), change, quadratic_gain - weight * change  # noqa: B023

        trial, change, promised = propose(0.0)
        if promised < tol or damping > 1e8 or (damping and propose(damping)[2] < tol / 100):
            return Maximum(theta, here, promised < max(tol, 1e-2 if rough else 1e-5), iteration)
        if iteration == max_iter:
            break
        while damping > 0 or np.abs(trial - theta)[p:].max(initial=0) > 1:
            trial, change, promised = propose(damping := damping or 0.1)
            if np.abs(trial - theta)[p:].max(initial=0) <= 1:
                break
            damping *= 4
        there = evaluate(trial)
        gain = there.value - here.value
        noise = (
            rough * (0.5 + 4 * np.sqrt(abs(promised))) if rough and promised < 1 else 1e-12 * abs(here.value)
        )
        if abs(gain - (by_scores := float((here.score + there.score) @ (trial - theta)) / 2)) < noise:
            gain = by_scores
        gain = np.nan_to_num(gain - change / dispersion(trial), nan=-np.inf)
        damping = max(4 * damping, 0.1) if gain < 0.2 * promised else 0.0 if damping < 1e-3 else damping / 6
        if gain > 0:
            theta, here = trial, there
            if stop is not None and stop(theta):
                return Maximum(theta, here, False, iteration + 1)
        elif rough:
            here = evaluate(theta)
    return Maximum(theta, here, False, iteration)


def _step(
    problem: Problem,
    H: FloatArray,
    score: FloatArray,
    theta: FloatArray,
    free: np.ndarray,
    weight: float,
    damping: float,
) -> tuple[FloatArray, float]:
    """The end of the step, and the quadratic's gain along it. The `free` entries beyond beta are eliminated first."""
    assert problem.shrinkage is not None
    p = problem.design.X.shape[1]
    typical = max(float(np.abs(np.diag(H)[:p]).mean()) if p else 1.0, 1e-100)
    A = _positive(H[:p, :p], 1e-11 * typical) + damping * typical * np.eye(p)
    cross = H[:p, free]
    through_beta = cross.T @ np.linalg.solve(A, cross)
    # With more columns than the data can hold, beta could seem to explain all of the others' curvature.
    others = _positive(H[np.ix_(free, free)], 1e-3)
    if np.linalg.eigvalsh(others - 1.1 * through_beta).min(initial=1) < 0:
        cross = np.zeros_like(cross)
    C = others + damping * np.diag(np.diag(others) + 1)
    passed = np.linalg.solve(C, cross.T)
    trial = theta.copy()
    trial[:p] = problem.shrinkage.solve(
        A - cross @ passed, score[:p] - passed.T @ score[free], theta[:p], weight
    )
    s = trial[:p] - theta[:p]
    t = np.linalg.solve(C, score[free]) - passed @ s
    trial[free] += t
    return trial, float(score[:p] @ s + score[free] @ t - (s @ A @ s + t @ C @ t) / 2 - s @ cross @ t)


def _positive(H: FloatArray, least: float) -> FloatArray:
    """H, with each eigenvalue replaced by its size or by `least`."""
    try:
        np.linalg.cholesky(H - least * np.eye(len(H)))
        return H
    except np.linalg.LinAlgError:
        values, vectors = np.linalg.eigh(H)
        return (vectors * np.maximum(np.abs(values), least)) @ vectors.T
