"""Rows whose errors' mixture is given, so that only the effects are unknown."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from mixqr.integrate.mixture._groups import MethodKind, bounds_from, method_for, sorted_rows, with_outliers
from mixqr.integrate.mixture._integrator import best_kind
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.integrate.mixture._rows import FULLY, MixtureRows, tilt
from mixqr.model._design import Design
from mixqr.model._forms import NormalMixtures
from mixqr.model._integrator import Effects
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray


class GivenErrors:
    """The effects of a problem whose y is the sum of those and of `errors`. Its family and its X are not read."""

    def __init__(self, problem: Problem, parameters: Parameters, errors: NormalMixtures) -> None:
        self._order, self._starts = sorted_rows(problem.design)
        self._problem = replace(problem, design=problem.design.with_rows(self._order))
        self._parameters, errors, design = parameters, errors.take(self._order), self._problem.design
        shares, means, sds = with_outliers(errors.shares[:, 0], errors.means, errors.sds)
        self._rows = MixtureRows(design.y, means, 1 / sds, shares, design.weights)

    def group_values(self) -> FloatArray:
        """Each outermost group's log-likelihood."""
        return self._best[1].values

    def effects(self) -> list[Effects]:
        method, found = self._best
        return method.term_effects(found)

    def random_parts(self) -> FloatArray:
        """The fields of `RandomParts`, which expectation propagation gives."""
        method, found = self._integrated(MixturePropagation)
        now, parts = found.posterior, np.empty((5, self._order.size))
        parts[:, self._order] = (
            now.mean,
            now.variance,
            now.score,
            now.sites.precision,
            method.row_log_densities(),
        )
        return parts

    @cached_property
    def _best(self) -> tuple[Any, Any]:
        return self._integrated(best_kind(self._problem))

    def _integrated(self, kind: MethodKind) -> tuple[Any, Any]:
        method, n = method_for(kind, self._problem, self._parameters, self._starts), self._order.size
        theta = method.coordinates.pack(replace(self._parameters, beta=np.zeros(0), family=np.zeros(0)))
        with np.errstate(all="ignore"):
            return method, method.integrate(theta, np.zeros(n), self._rows, np.ones(n), FULLY)


@dataclass(frozen=True, eq=False)
class HeldErrors:
    """A working model with its shape held, as a family that any engine can fit through the documented members.

    Its response has several columns: the value, its two bounds as distances from it, and the components' means and sds.
    """

    shares: FloatArray

    parameters: ClassVar[Sequence[Parameter]] = ()

    @staticmethod
    def problem(problem: Problem, errors: NormalMixtures) -> Problem:
        design: Design = problem.design
        shares, means, sds = with_outliers(errors.shares[:, 0], errors.means, errors.sds)
        if (ends := bounds_from(design)) is None:
            ends = np.zeros((2, len(design.y)))
        design = replace(design, y=np.vstack([design.y, ends, means, sds]).T.copy(), bounds=None, scale=None)
        return replace(problem, design=design, family=HeldErrors(shares))

    def check_response(self, y: FloatArray) -> list[Note]:
        return []

    def observed(self, y: FloatArray) -> FloatArray:
        return y[:, 0]

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return y[:, 0]

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.tilted(y, eta, np.zeros(len(y)), params)[0]

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        return self.tilted(y, eta, np.zeros(len(y)), params)[1:]

    def tilted(
        self, y: FloatArray, mean: FloatArray, variance: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray, FloatArray]:
        columns, gaps = np.ascontiguousarray(y.T), y[:, 0] - mean
        means, sds = np.split(columns[3:], 2)
        rows = MixtureRows(columns[0], means, 1 / sds, self.shares, columns[0])
        ends = columns[1:3] if columns[1:3].any() else None
        found = np.stack(
            [tilt(rows, ends, each, variance)[1][:3] for each in gaps.reshape(-1, len(y))], axis=1
        )
        likelihood, score, curvature = found.reshape(3, *gaps.shape)
        return np.log(likelihood), score, curvature

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        raise NotImplementedError("responses are drawn from the working fit")

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return 1.0
