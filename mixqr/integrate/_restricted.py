"""The restricted likelihood (REML) of a normal model: that of the variances, with beta integrated out too.

It is the log-likelihood at the best beta, less `log|H| / 2`, where `H = X' V^-1 X` is the curvature in beta. With the
effects' response B to X, and what they leave of it, `R = X - Z B`, that is `H = X' W R`.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate._parts import Part, split
from mixqr.integrate._sites import explained
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.model._integrator import Clusters, Information
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameter import bounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._rows import RowLikelihood
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation

_STEP = 1e-5
_MANY_GROUPS = 200  # for each column, past which the term's curvature is lost beside the likelihood's


class Restriction:
    """The term `-log|H| / 2`, in the theta of the parts. A quadratic penalty adds to H, as a prior on beta does."""

    def __init__(self, problem: Problem, parts: Sequence[Part], reference: Parameters) -> None:
        design, self._problem, self._parts = problem.design, problem, parts
        self._p = p = design.X.shape[1]
        self._is_flat = (
            min((term.n_groups for term in design.terms), default=len(design.y)) > _MANY_GROUPS * p
        )
        self._bend: tuple[FloatArray, FloatArray] | None = None
        self.hold_prior(reference)

    def hold_prior(self, parameters: Parameters) -> None:
        """The penalty counts over the dispersion at these parameters, whatever theta's is."""
        self._prior, problem = np.zeros((self._p, self._p)), self._problem
        if (shrinkage := problem.shrinkage) is not None:
            self._prior += np.diag([2 * shrinkage.sparse.value(unit) for unit in np.eye(self._p)])
            self._prior += 0 if problem.roughness is None else problem.roughness.curvature
            self._prior /= problem.rows.dispersion(parameters.family)

    def value_and_score(self, theta: FloatArray) -> tuple[float, FloatArray]:
        problem, design, p = self._problem, self._problem.design, self._p
        declared, score = problem.rows.parameters, np.zeros(theta.size)
        params = bounded(declared, theta[p : p + len(declared)])
        pooled = [(problem.rows.weighted(design.total_weights), design.X, np.ones(1))]
        chunks = [(part.rows, part.X, part.cluster_weights[part.clusters]) for part in self._parts] or pooled
        points = [part.at(theta) for part in self._parts]
        Ws = [_precisions(rows, params) for rows, _, _ in chunks]
        responses = [explained(*each) for each in zip(self._parts, points, Ws, strict=False)]
        Rs = [R for _, R in responses] or [design.X]
        H = self._prior + sum((X.T * (w * W)) @ R for (_, X, w), W, R in zip(chunks, Ws, Rs, strict=True))
        sign, log_determinant = np.linalg.slogdet(H) if np.isfinite(H).all() else (0, 0)
        if sign <= 0:
            return -np.inf, score
        inverse = np.linalg.inv(H)
        spreads = [R @ inverse for R in Rs]
        for (rows, _, w), R, spread in zip(chunks, Rs, spreads, strict=True):
            slopes = np.array(parameter_slopes(partial(_precisions, rows), declared, params))
            score[p : p + len(declared)] -= slopes @ (w * np.einsum("jp,jp->j", R, spread)) / 2
        for part, point, W, (B, _), spread in zip(self._parts, points, Ws, responses, spreads, strict=False):
            G = W * np.array([np.einsum("jp,jp->j", spread, B[index]) for index in part.pattern.index])
            none = [np.zeros(part.cluster_weights.size)] * len(declared)
            score += part.cluster_weights @ part.scores(point, np.zeros(W.size), G, none, [])
            if point.series is not None:
                left, right = part.by_time(B), part.by_time(B @ inverse)
                squares = np.einsum("gtp,gtp->gt", left, right)
                products = np.einsum("gtp,gtp->gt", left[:, 1:], right[:, :-1])
                score += part.cluster_weights @ part.angle_scores(
                    point.series.quadratic_slopes(squares, products)
                )
        return -float(log_determinant) / 2, score

    def curvature(self, theta: FloatArray, reach: float) -> FloatArray:
        """By differences, here or at the last theta if that is within `reach`."""
        if self._is_flat:
            return np.zeros((theta.size, theta.size))
        if self._bend is None or np.abs(theta - self._bend[0])[self._p :].max() > reach:
            here, bend = self.value_and_score(theta)[1], np.zeros((theta.size, theta.size))
            for at in range(self._p, theta.size):
                bend[at] = (here - self.value_and_score(theta + _STEP * np.eye(theta.size)[at])[1]) / _STEP
            self._bend = theta.copy(), (bend + bend.T) / 2
        return self._bend[1]

    def added_to(self, found: Evaluation, theta: FloatArray) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try an extreme theta, and is told by the result
            value, score = self.value_and_score(theta)
            curvature = self.curvature(theta, 0.05) if np.isfinite(value + found.value) else 0
        return Evaluation(found.value + value, found.score + score, found.curvature + curvature)

    def informed(self, found: Information) -> Information:
        """Each group takes an equal share of the term. The model's own covariance of beta is the inverse of H."""
        p, outer, bend = self._p, self._problem.design.outermost, self.curvature(found.theta, 1e-3)
        curvature, clusters = found.curvature + bend, found.clusters
        if outer is not None and isinstance(clusters, list):
            shares = self.value_and_score(found.theta)[1] / outer.n_groups, bend / outer.n_groups
            clusters = [partial(_with_shares, each, *shares) for each in clusters]
        expected = block_diag(curvature[:p, :p], curvature[p:, p:])
        return replace(found, curvature=curvature, clusters=clusters, expected=expected)


def _precisions(rows: RowLikelihood, params: FloatArray) -> FloatArray:
    return np.array(rows.derivatives(np.zeros(len(rows.y)), params)[1], float)


def _with_shares(clusters: Clusters, score: FloatArray, bend: FloatArray) -> tuple[FloatArray, FloatArray]:
    scores, curvatures = clusters()
    return scores + score, curvatures + bend


class RestrictedIntegrator(PropagationIntegrator):
    """A search climbs the restricted likelihood, while `loglik` stays the full one."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        super().__init__(problem, reference)
        self.restriction = Restriction(problem, [method.part for method in self._methods], reference)

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        return self.restriction.added_to(super().evaluate(theta, fully), theta)

    def refine(self, theta: FloatArray) -> None:
        self.restriction.hold_prior(self.coordinates.unpack(theta))

    def information(self, parameters: Parameters) -> Information:
        return self.restriction.informed(super().information(parameters))


class RestrictedRows(FixedIntegrator):
    """The same without random-effects terms."""

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        super().__init__(problem)
        self.restriction = Restriction(problem, (), reference)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        return self.restriction.added_to(super().evaluate(theta), theta)

    def information(self, parameters: Parameters) -> Information:
        return self.restriction.informed(super().information(parameters))


def restriction_term(problem: Problem, parameters: Parameters) -> float:
    """What turns the log-likelihood into the restricted one, for a flat prior on beta in the caller's units."""
    parts, units = split(problem, parameters, serial=True) if problem.design.terms else [], problem.units
    theta = (parts[0].coordinates if parts else FixedIntegrator(problem)).pack(parameters)
    volume = np.linalg.slogdet(np.sqrt(2 * np.pi) * units.spread * units.X_map)[1]
    return Restriction(problem, parts, parameters).value_and_score(theta)[0] + float(volume)
