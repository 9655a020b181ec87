"""A model whose effects are absent or have no variance: ordinary quantile regression, a GLM or its robust version."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.exact._kinked_rows import KinkedRows
from mixqr.model._forms import PiecewiseForm
from mixqr.model._integrator import Effects, Information
from mixqr.model._observations import Pair, parameter_slopes
from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import Pieces, RowClusters, row_chunks
from mixqr.model._traits import linear_form, scale_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._density import kernel_density
from mixqr.numerics._newton import Evaluation, Maximum, maximize

_IDLE = 1e-6


class FixedIntegrator:
    """The integrator for when there is nothing to integrate. `theta` is beta and the rows' parameters.

    All follows from the rows' scores (m, rows) and curvatures (m, m, rows), in eta and then in those parameters.
    """

    approximation = None

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._design = problem.design
        self._rows = problem.rows.weighted(problem.design.total_weights)

    def pack(self, parameters: Parameters) -> FloatArray:
        return np.append(parameters.beta, unbounded(self._rows.parameters, parameters.family))

    def unpack(self, theta: FloatArray) -> Parameters:
        p = self._design.X.shape[1]
        return Parameters(theta[:p], bounded(self._rows.parameters, theta[p:]))

    def loglik(self, parameters: Parameters) -> float:
        return float(self._rows.log_density(self._eta(parameters), parameters.family).sum())

    def score(self, parameters: Parameters) -> FloatArray:
        if form := self._rows.linear:
            sigma = scale_of(self._rows.family, parameters.family)
            return self._kinked_rows(parameters, form).rounded(parameters.beta, sigma, 1e-9).score[:-1]
        self._rows.calibrate(eta := self._eta(parameters), parameters.family)
        return self._rows.derivatives(eta, parameters.family)[0] @ self._design.X

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        shapes = [(term.n_groups, len(term.names)) for term in self._design.terms]
        return tuple(Effects(np.zeros((groups, q)), np.zeros((groups, q, q))) for groups, q in shapes)

    def evaluate(self, theta: FloatArray) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try an extreme theta, and is told by the result
            parameters = self.unpack(theta)
            scores, curvatures = self._by_row(parameters)
            score = np.append(scores[0] @ self._design.X, scores[1:].sum(axis=1))
            return Evaluation(self.loglik(parameters), score, self._summed(curvatures))

    def climb(
        self, start: Parameters, max_iter: int, tol: float, known: Sequence[FloatArray] = ()
    ) -> Maximum:
        """The nearest maximum. The climb is given up when it comes to one that is `known`."""
        theta, p = self.pack(start), start.beta.size
        lower, units = np.append(np.full(p, -np.inf), self._rows.floors), np.ones(theta.size)
        if rough := self._rows.is_numerical:  # then nothing is known of eta's units, or of kinks
            self._rows.calibrate(self._eta(start), start.family)
            units[:p] = 20 * self._rows.step

        def evaluate(scaled: FloatArray) -> Evaluation:
            found = self._problem.less_scale_penalty(scaled * units, self.evaluate(scaled * units))
            return self._with_idle_held(found).scaled(units)

        def stop(scaled: FloatArray) -> bool:
            return any(np.abs(scaled - other / units).max() < 0.01 for other in known)

        found = maximize(
            evaluate, theta / units, max_iter=max_iter, tol=tol, lower=lower, stop=stop, rough=rough
        )
        return replace(found, theta=found.theta * units)

    def information(self, parameters: Parameters) -> Information:
        form = self._rows.linear
        if form is None:
            (scores, curvatures), inflation = self._by_row(parameters), 1.0
        else:
            scores, curvatures, inflation = self._by_kinked_row(parameters, form)
        self._blur_exact_rows(curvatures[0, 0], parameters)

        def unpack(theta: FloatArray) -> Parameters:
            moved = self.unpack(theta)
            return replace(parameters, beta=moved.beta, family=moved.family)

        def pieces() -> Pieces:
            X, others = self._design.X, curvatures[:, 1:].transpose(2, 0, 1)
            columns = np.hstack([X[:, :, None] * others[:, :1], others[:, 1:]])
            by_row = np.hstack([X * scores[0, :, None], scores[1:].T])
            return Pieces.of_rows(by_row, X, curvatures[0, 0], columns)

        found = Information(self._summed(curvatures), self.pack(parameters), unpack)
        found = self._with_expectations(found, parameters)
        if (outer := self._design.outermost) is not None:
            groups = pieces().curvatures.gathered(outer.codes, outer.n_groups)
            chunks = row_chunks(groups.starts, max(parameters.beta.size, 1))
            return replace(found, clusters=RowClusters.of(groups.some, chunks, found.theta.size))
        if not (form and self._rows.is_plain):
            return replace(found, score_variance=self._summed(scores[:, None] * scores), pieces=pieces)
        variance = self._quantile_score_variance(parameters, form, scores[1], inflation)
        # A survey's weights may follow the response, and so the side of the quantile that a row is on.
        return replace(found, score_variance=variance, pieces=pieces, is_bridged=not self._design.is_sampled)

    def _with_expectations(self, found: Information, parameters: Parameters) -> Information:
        """With the curvature and the score's variance that the model expects, where those are known."""
        rows = self._rows
        if form := rows.linear:
            J = np.zeros((2, 2, len(rows.y)))
            J[0, 0] = form.right * form.left / rows.scales(parameters.family) ** 2
            J[1, 1] = 1
            return replace(found, expected=self._summed(rows.with_slopes(J * rows.weights)))
        if (expected := rows.row_information(self._eta(parameters), parameters.family)) is None:
            return found
        J, K = (self._summed(each * rows.weights) for each in expected)
        return replace(found, expected=J, expected_variance=K)

    def _quantile_score_variance(
        self, parameters: Parameters, form: PiecewiseForm, scale_scores: FloatArray, inflation: float
    ) -> FloatArray:
        """In beta it is the same for any distribution of the errors. A frequency weight stands for so many rows."""
        X, weights = self._design.X, self._rows.weights
        counts = np.maximum(weights, 1)
        of_row = inflation * form.right * form.left / self._rows.scales(parameters.family) ** 2
        return block_diag(of_row * (X.T * (weights**2 / counts)) @ X, np.sum(scale_scores**2 / counts))

    def _with_idle_held(self, found: Evaluation) -> Evaluation:
        """A parameter that runs toward the end of its range halts once only rounding errors are left to gain."""
        weights = self._rows.weights
        idle = np.abs(found.score) + np.abs(np.diag(found.curvature)) < _IDLE * np.linalg.norm(weights)
        idle[: self._design.X.shape[1]] = False
        curvature = np.where(idle | idle[:, None], np.diag(1.0 * idle), found.curvature)
        return Evaluation(found.value, np.where(idle, 0.0, found.score), curvature)

    def _eta(self, parameters: Parameters) -> FloatArray:
        return self._design.X @ parameters.beta + self._design.offset

    def _kinked_rows(self, parameters: Parameters, form: PiecewiseForm) -> KinkedRows:
        """Each over its own factor, so that all errors have one distribution."""
        X, y = self._design.X, self._design.y - self._design.offset
        if self._rows.V is None:
            return KinkedRows(X, y, self._rows.weights, form)
        factors = self._rows.at(parameters.family).factors
        return KinkedRows(X / factors[:, None], y / factors, self._rows.weights, form)

    def _by_kinked_row(
        self, parameters: Parameters, form: PiecewiseForm
    ) -> tuple[FloatArray, FloatArray, float]:
        """For a check loss, whose curvature in eta is a kernel estimate. The last is the score variance's inflation."""
        rows, beta = self._rows, parameters.beta
        sigma, factors = scale_of(rows.family, parameters.family), rows.factors(parameters.family)
        kinked = self._kinked_rows(parameters, form)
        found = kinked.derivatives(beta, sigma, np.zeros(beta.size), self._design.unpenalized_map)
        curvatures = np.zeros((2, 2, len(rows.y)))
        curvatures[0, 0] = found.curvatures / factors**2
        curvatures[1, 1] = found.losses
        scores = np.array([found.scores / factors, *rows.scale_scores(found.losses - rows.weights)])
        return scores, rows.with_slopes(curvatures), found.variance

    def _blur_exact_rows(self, curvatures: FloatArray, parameters: Parameters) -> None:
        """Among censored rows, an exact one of a check loss takes its curvature from a kernel, as it always does."""
        bounds, form = self._design.bounds, linear_form(self._rows.family)
        if bounds is None or form is None or not (rows := bounds.is_exact).any():
            return
        weights = self._rows.weights[rows]
        factors = self._rows.at(parameters.family).factors[rows]
        errors = (self._design.y - self._eta(parameters))[rows] / factors
        densities = kernel_density(errors, weights, form.tau, 0) / factors**2
        curvatures[rows] = weights * densities * form.kink / scale_of(self._rows.family, parameters.family)

    def _by_row(self, parameters: Parameters) -> Pair:
        eta, rows, params = self._eta(parameters), self._rows, parameters.family
        rows.calibrate(eta, params)
        free = rows.free_parameters

        def scores(moved: FloatArray) -> FloatArray:
            whole = np.append(moved, params[free:])
            return np.array([rows.derivatives(eta, whole)[0], *rows.parameter_scores(eta, whole)[:free]])

        first, second = rows.derivatives(eta, params)
        curvatures = np.empty((1 + free, 1 + free, eta.size))
        curvatures[0, 0] = second
        for at, slopes in enumerate(parameter_slopes(scores, rows.parameters[:free], params[:free]), 1):
            curvatures[at] = curvatures[:, at] = -slopes
        return np.array([first, *rows.parameter_scores(eta, params)]), rows.with_slopes(curvatures)

    def _summed(self, by_row: FloatArray) -> FloatArray:
        """The sum of rows' matrices (m, m, n), carried from eta to beta."""
        X, p = self._design.X, self._design.X.shape[1]
        whole = np.empty((p + len(by_row) - 1,) * 2)
        whole[:p, :p], whole[p:, p:] = (X.T * by_row[0, 0]) @ X, by_row[1:, 1:].sum(axis=2)
        whole[p:, :p] = by_row[1:, 0] @ X
        whole[:p, p:] = whole[p:, :p].T
        return whole
