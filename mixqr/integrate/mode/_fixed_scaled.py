"""Ordinary quantile regression in which each row has its own scale."""

from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.exact._kinked_rows import KinkedRows
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._pieces import Pieces
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import RowClusters, row_chunks
from mixqr.model._scale import scale_of
from mixqr.numerics._arrays import FloatArray


class ScaledFixedIntegrator:
    """For a `Scaled` check loss with nothing to integrate. Its coordinates are beta, log sigma and the slopes."""

    approximation = None

    def __init__(self, problem: Problem) -> None:
        assert problem.rows.linear and problem.rows.V is not None
        self._design, self._family, self._form = problem.design, problem.family, problem.rows.linear
        self._likelihood, self._V = problem.rows, problem.rows.V

    def loglik(self, parameters: Parameters) -> float:
        design = self._design
        eta = design.X @ parameters.beta + design.offset
        return float(design.total_weights @ self._likelihood.log_density(eta, parameters.family))

    def score(self, parameters: Parameters) -> FloatArray:
        return (
            self._rows(parameters)
            .rounded(parameters.beta, scale_of(self._family, parameters.family), 1e-9)
            .score[:-1]
        )

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        shapes = [(term.n_groups, len(term.names)) for term in self._design.terms]
        return tuple(Effects(np.zeros((groups, q)), np.zeros((groups, q, q))) for groups, q in shapes)

    def information(self, parameters: Parameters) -> Information:
        design, form, p, sigma = (
            self._design,
            self._form,
            parameters.beta.size,
            scale_of(self._family, parameters.family),
        )
        rows, weights = (
            self._rows(parameters).derivatives(parameters.beta, sigma, np.zeros(p)),
            design.total_weights,
        )
        X, U = rows.X, np.column_stack([np.ones(weights.size), self._V])
        scores = np.hstack([X * rows.scores[:, None], U * (rows.losses - weights)[:, None]])

        def pieces() -> Pieces:
            columns = np.zeros((len(X), scores.shape[1], U.shape[1]))
            columns[:, p:] = rows.losses[:, None, None] * U[:, :, None] * U[:, None]
            return Pieces.of_rows(scores, X, rows.curvatures, columns)

        def unpack(theta: FloatArray) -> Parameters:
            return replace(parameters, beta=theta[:p], family=bounded(self._likelihood.parameters, theta[p:]))

        found = Information(
            block_diag((X.T * rows.curvatures) @ X, (U.T * rows.losses) @ U),
            np.append(parameters.beta, unbounded(self._likelihood.parameters, parameters.family)),
            unpack,
            expected=block_diag(form.right * form.left / sigma**2 * (X.T * weights) @ X, (U.T * weights) @ U),
        )
        if (outer := design.outermost) is None:
            return replace(found, score_variance=scores.T @ scores, pieces=pieces)
        groups = pieces().curvatures.gathered(outer.codes, outer.n_groups)
        chunks = row_chunks(groups.starts, max(p, 1))
        return replace(found, clusters=RowClusters.of(groups.some, chunks, scores.shape[1]))

    def _rows(self, parameters: Parameters) -> KinkedRows:
        """Each over its own factor, so that all errors have one law."""
        design, factors = self._design, self._likelihood.at(parameters.family).factors
        y = design.y - design.offset
        return KinkedRows(design.X / factors[:, None], y / factors, design.total_weights, self._form)
