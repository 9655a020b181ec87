"""The marginal likelihood as a sum over parts, whichever method integrates each."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Protocol, TypeVar

import numpy as np

from mixqr.integrate._parts import Part, term_effects
from mixqr.integrate._sites import Sites
from mixqr.integrate.ep._information import crossed_score_variance, steadier_sites
from mixqr.integrate.ep._propagation import Propagation
from mixqr.model._integrator import Effects, Information
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import RowClusters, RowCurvatures, is_wide, joined
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._chunks import map_threads
from mixqr.numerics._newton import Evaluation

Output = TypeVar("Output")

_STEP = 1e-5


class Method(Protocol):
    """Integrates one part. Results are by cluster, before the clusters' weights."""

    part: Part
    is_settled: bool

    def settle(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        """Adapt to theta, and return the log-likelihoods and scores. The other methods describe this point."""

    def scores_near(self, theta: FloatArray, fully: bool) -> FloatArray:
        """Scores that are smooth in theta, to be differenced."""

    def beta_curvature(self, by_cluster: bool) -> FloatArray:
        """For each cluster, or their weighted sum."""

    def effects(self) -> list[Effects]:
        """The moments of u, by factor."""


class MarginalIntegrator:
    """The log-likelihood and its derivatives in the `theta` of `coordinates`.

    The curvature in beta comes from the method. Its other columns are differences of the scores, and
    serve for a few evaluations while theta stays near.
    """

    approximation: str | None = None
    resolution = 0.0
    _is_careful = False

    def __init__(
        self, problem: Problem, methods: Sequence[Method], propagations: Sequence[Propagation] = ()
    ) -> None:
        """`propagations` are the methods whose sites give the curvature, if that is where it comes from."""
        self.problem, self.coordinates = problem, methods[0].part.coordinates
        self._methods, self._propagations = methods, propagations
        self._settled: tuple[FloatArray, list[tuple[FloatArray, FloatArray]]] | None = None
        self._columns: tuple[FloatArray, FloatArray] | None = None
        self._age = 0
        self.is_propagated = methods is propagations

    @property
    def is_settled(self) -> bool:
        """Whether the method's own iteration converged in the last evaluation."""
        return all(method.is_settled for method in self._methods)

    def refine(self, theta: FloatArray) -> None:
        """Become as accurate as theta calls for."""

    def soften_kinks(self) -> None:
        """For a fit that hugs the rows' kinks: blur them more, and difference all of the curvature every time."""
        self._is_careful, self._settled = True, None
        for propagation in self._propagations:
            propagation.soften()

    def value_and_score(self, theta: FloatArray, fully: bool = True) -> tuple[float, FloatArray]:
        found = self._settle(theta, fully)
        return float(self._total([values for values, _ in found])), self._total(
            [scores for _, scores in found]
        )

    def value_and_scores(self, theta: FloatArray, fully: bool = True) -> tuple[float, FloatArray]:
        """The same with each cluster's weighted score, as (clusters, k)."""
        found = self._settle(theta, fully)
        scores = [
            m.part.cluster_weights[:, None] * each for m, (_, each) in zip(self._methods, found, strict=True)
        ]
        return float(self._total([values for values, _ in found])), np.concatenate(scores)

    def by_cluster(self, theta: FloatArray, fully: bool) -> tuple[FloatArray, FloatArray]:
        """Each cluster's log-likelihood and score, before its weight."""
        values, scores = zip(*self._settle(theta, fully), strict=True)
        return np.concatenate(values), np.concatenate(scores)

    def parts_to_change(self) -> list[Part]:
        """For a caller that writes into their arrays. What was computed from those is forgotten."""
        self._settled = self._columns = None
        return [method.part for method in self._methods]

    def reweigh(self, weights: FloatArray) -> None:
        """Give the clusters other weights."""
        ends, self._columns = np.cumsum([method.part.starts.size - 1 for method in self._methods]), None
        for method, some in zip(self._methods, np.split(weights, ends[:-1]), strict=True):
            method.part.cluster_weights = some

    def evaluate(self, theta: FloatArray, fully: bool = False) -> Evaluation:
        """Unless `fully`, the method iterates only as long as a search needs."""
        value, score = self.value_and_score(theta, fully)
        if not np.isfinite(value + score.sum()):
            return Evaluation(-np.inf, score, np.eye(theta.size))
        if self._is_careful:
            columns = self._total(self._map(lambda method: _differences(method, theta, 0, True)))
            return Evaluation(value, score, (columns + columns.T) / 2)
        p, self._age = self.coordinates.beta.stop, self._age + 1
        beta = np.sum(self._map(lambda method: method.beta_curvature(False)), axis=0)
        if (
            self._columns is not None
            and self._age <= 6
            and np.abs(theta - self._columns[0])[p:].max(initial=0) <= 0.1
        ):
            curvature = joined(beta, self._columns[1])
            if np.isfinite(curvature).all() and np.linalg.eigvalsh(curvature)[0] > -1e-3:
                return Evaluation(value, score, curvature)
        columns = self._total(self._map(lambda method: _differences(method, theta, p, False)))
        self._columns, self._age = (theta.copy(), columns) if np.isfinite(columns).all() else None, 0
        return Evaluation(value, score, joined(beta, columns))

    def loglik(self, parameters: Parameters) -> float:
        return self.value_and_score(self.coordinates.pack(parameters))[0]

    def score(self, parameters: Parameters) -> FloatArray:
        return self.value_and_score(self.coordinates.pack(parameters))[1][self.coordinates.beta]

    def effects(self, parameters: Parameters) -> tuple[Effects, ...]:
        self._settle(theta := self.coordinates.pack(parameters), True)
        parts = [method.part for method in self._methods]
        return term_effects(parts, [method.effects() for method in self._methods], theta)

    def information(self, parameters: Parameters) -> Information:
        theta, p = self.coordinates.pack(parameters), parameters.beta.size
        found = self._settle(theta, True)
        propagations, steadier = (
            self._propagations,
            steadier_sites(self._propagations) if self._propagations else None,
        )
        # The sites' own curvature leaves out how they respond to beta, which counts in small groups.
        responsive = (
            bool(propagations) and not (steadier or propagations[0].is_exact) and self._has_small_groups()
        )
        columns = self._map(lambda method: _differences(method, theta, 0 if responsive else p, True))
        beta_curvatures = [method.beta_curvature for method in self._methods]
        if responsive:
            beta_curvatures = [
                partial(_block, m.part, of_part[:, :p, :p])
                for m, of_part in zip(self._methods, columns, strict=True)
            ]
            columns = [of_part[:, :, p:] for of_part in columns]
        elif steadier:
            pairs = zip(propagations, steadier, strict=True)
            beta_curvatures = [partial(method.beta_curvature, sites=sites) for method, sites in pairs]
            for of_part in columns:  # they are as unsteady as what was replaced
                of_part[:, :p] = 0

        def clusters(at: int) -> tuple[FloatArray, FloatArray]:
            weights = self._methods[at].part.cluster_weights[:, None]
            return weights * found[at][1], weights[:, None] * joined(beta_curvatures[at](True), columns[at])

        beta = np.sum(
            map_threads(lambda of_part: of_part(False), beta_curvatures, self.problem.threads), axis=0
        )
        curvature, point = joined(beta, self._total(columns)), (theta, self.coordinates.unpack)
        if self.problem.design.outermost is None:
            weights = [terms[0].weights for terms in self.problem.design.factors]
            spread = crossed_score_variance(
                propagations[0],
                steadier[0] if steadier else None,
                curvature,
                weights,
                self.problem.design.is_sampled,
            )
            return Information(curvature, *point, score_variance=spread)
        if propagations and is_wide(p):
            parts = [
                partial(_by_row, method, steadier[at] if steadier else None, found[at][1], columns[at])
                for at, method in enumerate(propagations)
            ]
            return Information(curvature, *point, RowClusters(parts, list(map(len, columns)), theta.size))
        return Information(curvature, *point, [partial(clusters, at) for at in range(len(found))])

    def settled_propagations(self, parameters: Parameters) -> Sequence[Propagation]:
        self._settle(self.coordinates.pack(parameters), True)
        return self._propagations

    def _map(self, function: Callable[[Method], Output]) -> list[Output]:
        def quietly(method: Method) -> Output:
            with np.errstate(all="ignore"):  # a search may try an extreme theta, and is told by the result
                return function(method)

        return map_threads(quietly, self._methods, self.problem.threads)

    def _total(self, by_part: Sequence[FloatArray]) -> FloatArray:
        pairs = zip(self._methods, by_part, strict=True)
        with np.errstate(all="ignore"):
            return np.sum([np.tensordot(m.part.cluster_weights, values, 1) for m, values in pairs], axis=0)

    def _settle(self, theta: FloatArray, fully: bool) -> list[tuple[FloatArray, FloatArray]]:
        if self._settled is not None and np.abs(theta - self._settled[0]).max() < 1e-13:
            return self._settled[1]
        found = self._map(lambda method: method.settle(theta, fully))
        self._settled = (theta.copy(), found) if fully else None
        return found

    def _has_small_groups(self) -> bool:
        design = self.problem.design
        effects = sum(term.n_effects for term in design.terms)
        return (
            design.outermost is not None and not is_wide(design.X.shape[1]) and len(design.y) < 15 * effects
        )


def _differences(method: Method, theta: FloatArray, first: int, fully: bool) -> FloatArray:
    """The columns of each cluster's curvature from `first` on, as (clusters, k, k - first)."""
    if first == theta.size:
        return np.zeros((method.part.starts.size - 1, first, 0))
    length = 100 * _STEP if method.part.rows.is_numerical else _STEP  # numerical scores are noisier
    here, steps = method.scores_near(theta, fully), length * np.eye(theta.size)[first:]
    return np.stack([here - method.scores_near(theta + step, fully) for step in steps], axis=2) / length


def _by_row(
    method: Propagation, sites: Sites | None, scores: FloatArray, columns: FloatArray
) -> RowCurvatures:
    """The clusters' weighted scores and curvatures."""
    part, posterior, weights = method.part, method.with_sites(sites), method.part.cluster_weights
    R = posterior.explained()[1] * (posterior.sites.precision * weights[part.clusters])[:, None]
    return RowCurvatures(part.starts, part.X, R, weights[:, None] * scores, weights[:, None, None] * columns)


def _block(part: Part, blocks: FloatArray, by_cluster: bool) -> FloatArray:
    return blocks if by_cluster else np.tensordot(part.cluster_weights, blocks, 1)
