"""What expectation propagation makes of each row's random part, `z' b`."""

from typing import NamedTuple

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.integrate._parts import split
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import mixture_form
from mixqr.model._problem import Problem
from mixqr.model._traits import has_bounded_loss
from mixqr.numerics._arrays import FloatArray


class RandomParts(NamedTuple):
    """Each row's mean and variance given all the rows; and its own site's slope at that mean, and precision."""

    mean: FloatArray
    variance: FloatArray
    score: FloatArray
    precision: FloatArray

    def without_own_row(self, copies: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance given the other rows. Of a row that stands for several, one copy is taken out."""
        share, variance = 1 / np.maximum(copies, 1), np.maximum(self.variance, 0)
        variance = variance / np.maximum(1 - share * self.precision * variance, 1e-14)
        return self.mean - variance * self.score * share, variance


def random_parts(problem: Problem, parameters: Parameters) -> RandomParts:
    """For a problem with bar terms."""
    if reasons := PropagationIntegrator.obstacles(problem):
        raise IncompatibleError("; ".join(reasons))
    kind = BoundedPropagation if has_bounded_loss(problem.family) else Propagation
    found = np.empty((4, len(problem.design.y)))
    for part in split(problem, parameters, by_row=True):
        method = MixturePropagation(part, problem.design) if mixture_form(problem.family) else kind(part)
        with np.errstate(all="ignore"):
            method.settle(part.coordinates.pack(parameters), True)
        now = method.posterior
        found[:, part.index] = now.mean - now.point.fixed, now.variance, now.score, now.sites.precision
    return RandomParts(*found)
