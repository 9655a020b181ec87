"""A smooth family with no effects: an ordinary generalised linear model, or its robust version."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mixqr.model._forms import PiecewiseForm
from mixqr.model._integrator import Effects, Information
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._pieces import Pieces
from mixqr.model._problem import Problem
from mixqr.model._scale import scale_of
from mixqr.model._traits import linear_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._density import kernel_density
from mixqr.numerics._newton import Evaluation, Maximum, maximize

_IDLE = 1e-6


class SmoothIntegrator:
    """The integrator for when there is nothing to integrate. `theta` is beta and the family's parameters."""

    approximation = None

    def __init__(self, problem: Problem) -> None:
        self._problem, self._design, self._family = problem, problem.design, problem.family
        self._rows = problem.rows.weighted(problem.design.total_weights)

    def pack(self, parameters: Parameters) -> FloatArray:
        return np.append(parameters.beta, unbounded(self._rows.parameters, parameters.family))

    def unpack(self, theta: FloatArray) -> Parameters:
        p = self._design.X.shape[1]
        return Parameters(theta[:p], bounded(self._rows.parameters, theta[p:]))

    def loglik(self, parameters: Parameters) -> float:
        return float(self._rows.log_density(self._eta(parameters), parameters.family).sum())

    def score(self, parameters: Parameters) -> FloatArray:
        self._rows.calibrate(eta := self._eta(parameters), parameters.family)
        return self._rows.derivatives(eta, parameters.family)[0] @ self._design.X

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        return ()

    def evaluate(self, theta: FloatArray) -> Evaluation:
        with np.errstate(all="ignore"):  # a search may try a wild theta, and is told by the result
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
        scores, curvatures = self._by_row(parameters)
        if form := linear_form(self._family):
            self._blur_kinks(curvatures[0, 0], parameters, form)

        def pieces() -> Pieces:
            X, others = self._design.X, curvatures[:, 1:].transpose(2, 0, 1)
            columns = np.hstack([X[:, :, None] * others[:, :1], others[:, 1:]])
            return Pieces.of_rows(
                np.hstack([X * scores[0, :, None], scores[1:].T]), X, curvatures[0, 0], columns
            )

        observed = Information(
            self._summed(curvatures),
            self.pack(parameters),
            self.unpack,
            score_variance=self._summed(scores[:, None] * scores),
            pieces=pieces,
        )
        if (expected := self._rows.row_information(self._eta(parameters), parameters.family)) is None:
            return observed
        J, K = expected
        weights = self._rows.weights
        return replace(
            observed, expected=self._summed(J * weights), expected_variance=self._summed(K * weights)
        )

    def _with_idle_held(self, found: Evaluation) -> Evaluation:
        """A parameter that runs toward the end of its range halts once only rounding errors are left to gain."""
        weights = self._rows.weights
        idle = np.abs(found.score) + np.abs(np.diag(found.curvature)) < _IDLE * np.linalg.norm(weights)
        idle[: self._design.X.shape[1]] = False
        curvature = np.where(idle | idle[:, None], np.diag(1.0 * idle), found.curvature)
        return Evaluation(found.value, np.where(idle, 0.0, found.score), curvature)

    def _blur_kinks(self, curvatures: FloatArray, parameters: Parameters, form: PiecewiseForm) -> None:
        """Among censored rows, an exact one of a check loss takes its curvature from a kernel, as it always does."""
        if (bounds := self._design.bounds) is None or not (rows := bounds.is_exact).any():
            return
        y, weights = self._design.y[rows], self._rows.weights[rows]
        factors = self._rows.at(parameters.family).factors[rows]
        errors = (y - self._eta(parameters)[rows]) / factors
        densities = kernel_density(errors, weights, form.tau, 0) / factors**2
        curvatures[rows] = weights * densities * form.kink / scale_of(self._family, parameters.family)

    def _eta(self, parameters: Parameters) -> FloatArray:
        return self._design.X @ parameters.beta + self._design.offset

    def _by_row(self, parameters: Parameters) -> tuple[FloatArray, FloatArray]:
        """Scores (m, n) and curvatures (m, m, n), in eta and then in the family's parameters."""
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
