"""A problem's parameters as one vector without bounds, for Newton's method and for standard errors."""

from itertools import accumulate, pairwise

import numpy as np

from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_location_scale, scale_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import Patterned


class Coordinates:
    """`theta` holds beta, the family's parameters, those of each term's L, and the law's, in that order.

    The slices `beta`, `family`, `effects` and `law` say where. L is measured in the standard deviations
    of `reference`, so that each entry matters on a scale near 1.
    """

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        self._family, self._law = problem.rows.parameters, problem.law.parameters if reference.Psi else ()
        self.structures = [term.structure(problem.covariance) for term in problem.design.terms]
        sds = [np.sqrt(np.diag(Psi)) for Psi in reference.Psi]
        free = [sd for sd, term in zip(sds, problem.design.terms, strict=True) if not term.is_flat]
        largest = max((sd.max() for sd in free), default=0.0) or 1.0
        if has_location_scale(problem.family):
            largest = min(largest, scale_of(problem.family, reference.family))
        least, self._floors = 0.1 * largest, problem.rows.floors
        self._units = [
            np.max((structure.basis != 0).any(axis=2) * np.maximum(sd, least), axis=1)
            for structure, sd in zip(self.structures, sds, strict=True)
        ]
        for structure, unit in zip(self.structures, self._units, strict=True):
            unit[~structure.is_size & (not structure.is_linear)] = 1  # an angle
        self.is_linear = all(structure.is_linear for structure in self.structures)
        self.bases = [
            s.basis * unit[:, None, None] for s, unit in zip(self.structures, self._units, strict=True)
        ]
        sizes = [reference.beta.size, len(self._family), *map(len, self.bases), len(self._law)]
        self.beta, self.family, *self.terms, self.law = (
            slice(*pair) for pair in pairwise([0, *accumulate(sizes)])
        )
        self.effects, self.size = slice(self.family.stop, self.law.start), self.law.stop

    def lower_bounds(self) -> FloatArray:
        """How low each entry of theta may go."""
        lower = np.full(self.size, -np.inf)
        lower[self.family] = self._floors
        for entries, structure in zip(self.terms, self.structures, strict=True):
            lower[entries] = np.where(structure.is_size, structure.floor, -np.inf)
        return lower

    def nearest_edges(self, theta: FloatArray) -> FloatArray:
        """Where each entry of L's would put a covariance on its boundary: at zero, but for a pattern's angle."""
        edges = np.zeros(self.size)
        for entries, structure in zip(self.terms, self.structures, strict=True):
            if isinstance(structure, Patterned):
                edges[entries.stop - 1] = structure.nearest_end(theta[entries.stop - 1])
        return edges

    def pack(self, parameters: Parameters) -> FloatArray:
        terms = zip(self.structures, parameters.Psi, self._units, strict=True)
        return np.concatenate(
            [
                parameters.beta,
                unbounded(self._family, parameters.family),
                *(structure.coefficients(Psi) / unit for structure, Psi, unit in terms),
                unbounded(self._law, parameters.law[: len(self._law)]),
            ]
        )

    def unpack(self, theta: FloatArray) -> Parameters:
        return Parameters(
            theta[self.beta],
            bounded(self._family, theta[self.family]),
            tuple(s.covariance(self.coefficients(theta, at)) for at, s in enumerate(self.structures)),
            bounded(self._law, theta[self.law]),
        )

    def coefficients(self, theta: FloatArray, term: int) -> FloatArray:
        """The parameters of one term's structure."""
        return theta[self.terms[term]] * self._units[term]

    def roots(self, theta: FloatArray) -> list[FloatArray]:
        """Each term's L."""
        return [s.factor(self.coefficients(theta, at)) for at, s in enumerate(self.structures)]

    def tangents(self, theta: FloatArray) -> list[FloatArray]:
        """The derivatives of each term's L in its entries of theta. If `is_linear`, they are the `bases`."""
        return [
            s.tangents(theta[entries] * unit) * unit[:, None, None]
            for entries, s, unit in zip(self.terms, self.structures, self._units, strict=True)
        ]
