"""What expectation propagation makes of each row's random part, `z' b`."""

from typing import NamedTuple

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.integrate._parts import split
from mixqr.integrate.ep._bounded import BoundedPropagation
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._propagation import Propagation
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_bounded_loss
from mixqr.numerics._arrays import FloatArray


class RandomParts(NamedTuple):
    """Each row's mean and variance given all the rows; and its own site's slope at that mean, and precision.

    `log_density` is the row's own given the others, up to a constant.
    """

    mean: FloatArray
    variance: FloatArray
    score: FloatArray
    precision: FloatArray
    log_density: FloatArray

    def without_own_row(self, copies: FloatArray) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance given the other rows. Of a row that stands for several, one copy is taken out."""
        share, variance = 1 / np.maximum(copies, 1), np.maximum(self.variance, 0)
        variance = variance / np.maximum(1 - share * self.precision * variance, 1e-14)
        return self.mean - variance * self.score * share, variance


def random_parts(problem: Problem, parameters: Parameters) -> RandomParts:
    """For a problem with random effects."""
    if reasons := PropagationIntegrator.obstacles(problem):
        raise IncompatibleError("; ".join(reasons))
    kind = BoundedPropagation if has_bounded_loss(problem.family) else Propagation
    found = np.empty((5, len(problem.design.y)))
    for part in split(problem, parameters, by_row=True):
        method = kind(part)
        with np.errstate(all="ignore"):
            method.settle(part.coordinates.pack(parameters), True)
            found[4, part.index] = method.row_log_densities()
        now = method.posterior
        found[:4, part.index] = now.mean - now.point.fixed, now.variance, now.score, now.sites.precision
    return RandomParts(*found)
