"""A model whose effects are absent or have no variance: ordinary quantile regression, or a GLM."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from mixqr.errors import IncompatibleError
from mixqr.integrate.exact._kinked_rows import KinkedRows
from mixqr.integrate.mode._fixed_scaled import ScaledFixedIntegrator
from mixqr.integrate.mode._smooth import SmoothIntegrator
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameters import Parameters
from mixqr.model._pieces import Pieces
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import RowClusters, RowCurvatures, is_wide, row_chunks
from mixqr.model._scale import scale_of
from mixqr.model._traits import linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import group_chunks
from mixqr.numerics._groups import group_order, group_starts, group_sums, take_rows


class FixedIntegrator:
    """For a check loss with nothing to integrate. Its coordinates are beta and log sigma."""

    approximation = None

    def __init__(self, problem: Problem) -> None:
        design, form = problem.design, linear_form(problem.family)
        if form is None:
            raise IncompatibleError("the linear program needs a family with a piecewise linear form")
        self._design, self._family = design, problem.family
        self._starts = None
        order: slice | np.ndarray = slice(None)
        if (outer := design.outermost) is not None:
            self._starts = group_starts(outer.codes, outer.n_groups)
            order = group_order(outer.codes, self._starts)
        arrays = (design.X, design.y - design.offset, design.total_weights)
        X, y, weights = (take_rows(array, order) for array in arrays)
        self.rows = KinkedRows(X, y, weights, form)

    def loglik(self, parameters: Parameters) -> float:
        sigma, rows = scale_of(self._family, parameters.family), self.rows
        return float(
            rows.weights.sum() * (rows.form.constant - np.log(sigma)) - rows.loss(parameters.beta) / sigma
        )

    def score(self, parameters: Parameters) -> FloatArray:
        return self.rows.rounded(parameters.beta, scale_of(self._family, parameters.family), 1e-9).score[:-1]

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        shapes = [(term.n_groups, len(term.names)) for term in self._design.terms]
        return tuple(Effects(np.zeros((groups, q)), np.zeros((groups, q, q))) for groups, q in shapes)

    def information(self, parameters: Parameters) -> Information:
        X, weights, form = self.rows.X, self.rows.weights, self.rows.form
        p, sigma = X.shape[1], scale_of(self._family, parameters.family)
        rows = self.rows.derivatives(parameters.beta, sigma, np.zeros(p))
        curvature = block_diag((X.T * rows.curvatures) @ X, rows.losses.sum())
        score_variance = form.right * form.left / sigma**2  # of one row's score in eta, at any error law
        expected = block_diag(score_variance * (X.T * weights) @ X, weights.sum())
        point = (
            np.append(parameters.beta, np.log(sigma)),
            lambda theta: replace(parameters, beta=theta[:p], family=np.exp(theta[p:])),
        )
        if (starts := self._starts) is None:
            counts = np.maximum(weights, 1)
            variance = block_diag(
                score_variance * (X.T * (weights**2 / counts)) @ X,
                np.sum((rows.losses - weights) ** 2 / counts),
            )

            def pieces() -> Pieces:
                columns = np.zeros((len(X), p + 1, 1))
                columns[:, p, 0] = rows.losses
                scores = np.column_stack([X * rows.scores[:, None], rows.losses - weights])
                return Pieces.of_rows(scores, X, rows.curvatures, columns)

            found = Information(curvature, *point, score_variance=variance, expected=expected, pieces=pieces)
            # A survey's weights may follow the response, and so the side of the quantile that a row is on.
            return replace(found, is_bridged=not self._design.is_sampled)

        totals = group_sums(starts, weights[:, None], np.ones(weights.size))[:, 0]

        def by_row(chunk: slice) -> RowCurvatures:
            found = rows.by_row(starts[chunk.start : chunk.stop + 1], 1)
            found.scores[:, p] -= totals[chunk]
            return found

        if is_wide(p):
            clusters_by_row = RowClusters.of(by_row, row_chunks(starts, p), p + 1)
            return Information(curvature, *point, clusters_by_row, expected=expected)

        def clusters(chunk: slice) -> tuple[FloatArray, FloatArray]:
            bounds = starts[chunk.start : chunk.stop + 1]
            scores, curvatures = np.zeros((bounds.size - 1, p + 1)), np.zeros((bounds.size - 1, p + 1, p + 1))
            rows.add_by_group(bounds, scores, curvatures)
            scores[:, p] -= totals[chunk]
            return scores, curvatures

        chunks = group_chunks(starts, (p + 1) ** 2)
        return Information(
            curvature, *point, [partial(clusters, chunk) for chunk in chunks], expected=expected
        )


def fixed_integrator(problem: Problem) -> FixedIntegrator | ScaledFixedIntegrator | SmoothIntegrator:
    if not problem.rows.linear:
        return SmoothIntegrator(problem)
    return FixedIntegrator(problem) if problem.rows.is_plain else ScaledFixedIntegrator(problem)
