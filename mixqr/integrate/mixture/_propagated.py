"""A normal mixture with any bar terms, by expectation propagation.

The curvature has no closed form. A search starts from the rows' squared scores and learns the rest as it goes (BFGS);
standard errors take differences of the scores.
"""

from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
from scipy.linalg import block_diag

from mixqr.errors import IncompatibleError
from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._parts import split
from mixqr.integrate.mixture._crossed import crossed_pieces
from mixqr.integrate.mixture._integrator import Block, Linearization, MixtureIntegrator, Plane
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.model._integrator import Effects
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import mixture_form
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._newton import Evaluation, secant_update

Output = TypeVar("Output")

_STEP = 1e-5
# More components grow so narrow that the sites misjudge them, and the standard errors come out too small.
_MOST_COMPONENTS = 3
# The curvature is started afresh at these evaluations, and then at this interval: a group that is steadied makes the
# scores jump, and BFGS never forgets that.
_FRESH, _STALE = (2, 3, 5), 15


class MixturePropagationIntegrator(MixtureIntegrator):
    """Expectation propagation for a working model."""

    def __init__(self, problem: Problem, reference: Parameters, coarsely: bool | None = None) -> None:
        if (form := mixture_form(problem.family)) and form.size > _MOST_COMPONENTS:
            raise IncompatibleError(
                f"expectation propagation is unreliable with more than {_MOST_COMPONENTS} components in the errors' "
                f"mixture; {form.size} need a single random effect, as in (1|id), and engine='quadrature'"
            )
        super().__init__(problem, reference, coarsely)
        self._methods = [MixturePropagation(part, problem.design) for part in split(problem, reference)]
        self._marginal = MarginalIntegrator(problem, self._methods)
        self._evaluations, self.approximation = 0, self._methods[0].approximation

    @property
    def is_settled(self) -> bool:
        return self._marginal.is_settled

    def _evaluate(self, theta: FloatArray, fully: bool) -> Evaluation:
        value, score = self._marginal.value_and_score(theta, fully)
        if not np.isfinite(value + score.sum()):
            return Evaluation(-np.inf, score, np.eye(theta.size))
        self._evaluations += 1
        if self._before is None or self._evaluations in _FRESH or self._evaluations % _STALE == 0:
            found = self._with_prior(
                theta, value, score, sum(self._map(lambda m: _first_curvature(m, theta)))
            )
        else:
            found, (old, before) = self._with_prior(theta, value, score, 0.0), self._before
            found = Evaluation(
                found.value,
                found.score,
                secant_update(before.curvature, theta - old, before.score - found.score),
            )
        self._before = theta.copy(), found
        return found

    def _squared_scores(self, theta: FloatArray, fully: bool) -> tuple[float, FloatArray, FloatArray, int]:
        value, scores = self._marginal.value_and_scores(theta, fully)
        return value, scores.sum(axis=0), scores.T @ scores, len(scores)

    def _value(self, theta: FloatArray) -> float:
        return self._marginal.value_and_score(theta)[0]

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        return self._marginal.effects(parameters)

    def blocks(self, parameters: Parameters) -> list[Block]:
        self._value(self.coordinates.pack(parameters))
        return self._map(lambda method: method.block(method.tilted(method.posterior)))

    def linearize(self, parameters: Parameters, planes: Sequence[Plane]) -> Linearization:
        self._value(theta := self.coordinates.pack(parameters))
        curvature, slopes = self._differences(theta, planes)
        if self.problem.design.outermost is None:
            scores, parts = crossed_pieces(
                self._methods[0], planes, (curvature + curvature.T) / 2 + self.prior_curvature
            )
            return self._linearization(curvature, scores, slopes, parts)
        return self._linearization(curvature, self._marginal.value_and_scores(theta)[1], slopes)

    def lift(self, shifts: FloatArray, multipliers: FloatArray) -> None:
        for method in self._methods:
            method.lift(shifts, multipliers)
        self._marginal = MarginalIntegrator(self.problem, self._methods)

    def group_values(self, theta: FloatArray, fully: bool) -> FloatArray:
        self._by_cluster = self._marginal.by_cluster(theta, fully)
        return self._by_cluster[0]

    def group_scores(self, theta: FloatArray) -> FloatArray:
        return self._by_cluster[1]

    def expansion(
        self, theta: FloatArray, planes: Sequence[Plane], weights: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        self._value(theta)
        ends = np.cumsum([method.part.cluster_weights.size for method in self._methods])
        for method, own in zip(self._methods, np.split(weights, ends[:-1]), strict=True):
            method.part.cluster_weights = own
        found = self._differences(theta, planes)
        for method in self._methods:
            method.part.cluster_weights = np.ones_like(method.part.cluster_weights)
        return found

    def _differences(self, theta: FloatArray, planes: Sequence[Plane]) -> tuple[FloatArray, FloatArray]:
        """The curvature, which the sites' floor makes a little asymmetric, and the slopes of the planes' equations."""

        def of_part(method: MixturePropagation) -> FloatArray:
            X, sweeps = method.part.X, 3 if self.resolution else method.response_sweeps
            block = method.block(method.tilted(method.posterior))
            places = [(X @ plane.beta, plane.blur * block.widths) for plane in planes]

            @np.errstate(all="ignore")
            def at(moved: FloatArray) -> FloatArray:
                tilt = method.tilted(posterior := method.posterior_near(moved, sweeps))
                laws = tilt.laws() if planes else block.laws
                shares = [(block.weights * laws.at(*place).below) @ X for place in places]
                return np.concatenate(
                    [method.part.cluster_weights @ method.scores_of(posterior, tilt), *shares]
                )

            steps = _STEP * np.eye(theta.size + 1, theta.size, -1)
            here, *moved = map_threads(at, list(theta + steps), self.problem.threads // len(self._methods))
            return (here - np.array(moved)).T / _STEP

        columns, k = np.sum(self._map(of_part), axis=0), theta.size
        slopes = columns[k:].reshape(len(planes), self.coordinates.beta.stop, k)
        return columns[:k], slopes

    def _map(self, function: Callable[[MixturePropagation], Output]) -> list[Output]:
        def quietly(method: MixturePropagation) -> Output:
            with np.errstate(all="ignore"):
                return function(method)

        return map_threads(quietly, self._methods, self.problem.threads)


def _first_curvature(method: MixturePropagation, theta: FloatArray) -> FloatArray:
    """The rows' squared scores, less what the effects take up; and differences for the effects' own parameters."""
    part, posterior = method.part, method.posterior
    tilt, pattern, Z = method.tilted(posterior), part.pattern, posterior.point.Z
    roots = np.sqrt(part.cluster_weights)
    scores, g = (
        method.row_scores(tilt) / np.sqrt(part.rows.weights)[:, None],
        tilt.totals[1] * np.sqrt(part.rows.weights),
    )
    cholesky, taken = pattern.cholesky(Z, g * g), []
    for column in scores.T:
        u = cholesky.solve(pattern.to_effects(Z, g * column))
        taken.append(
            np.append((column - g * pattern.to_rows(Z, u)) * roots[part.clusters], u * roots[part.owners])
        )
    left, first = np.array(taken), scores.shape[1]
    here, *moved = (
        part.cluster_weights @ method.scores_near(theta + step, False)[:, first:]
        for step in [0.0, *_STEP * np.eye(theta.size)[first:]]
    )
    rest = (here - np.array(moved)) / _STEP
    values, vectors = np.linalg.eigh(np.nan_to_num(rest + rest.T) / 2)
    return block_diag(left @ left.T, (vectors * (np.abs(values) + 1)) @ vectors.T)
