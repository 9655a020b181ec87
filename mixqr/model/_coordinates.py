"""A problem's parameters as one vector without bounds, for Newton's method and for standard errors."""

from itertools import accumulate, pairwise

import numpy as np

from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._scale import scale_of, unbounded_floors
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray


class Coordinates:
    """`theta` holds beta, the family's parameters, those of each term's L, and the law's, in that order.

    The slices `beta`, `family`, `effects` and `law` say where. L is measured in the standard deviations
    of `reference`, so that each entry matters on a scale near 1.
    """

    def __init__(self, problem: Problem, reference: Parameters) -> None:
        self._family, self._law = problem.family.parameters, problem.law.parameters if reference.Psi else ()
        self.structures = [term.structure(problem.covariance) for term in problem.design.terms]
        sds = [np.sqrt(np.diag(Psi)) for Psi in reference.Psi]
        largest = max((sd.max() for sd in sds), default=0.0) or 1.0
        if has_location_scale(problem.family):
            largest = min(largest, scale_of(problem.family, reference.family))
        least, self._floors = 0.1 * largest, unbounded_floors(problem.family)
        self._units = [
            np.max(structure.basis.any(axis=2) * np.maximum(sd, least), axis=1)
            for structure, sd in zip(self.structures, sds, strict=True)
        ]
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
        return lower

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
            tuple(L @ L.T for L in self.roots(theta)),
            bounded(self._law, theta[self.law]),
        )

    def roots(self, theta: FloatArray) -> list[FloatArray]:
        """Each term's L."""
        return [
            np.tensordot(theta[entries], basis, 1)
            for entries, basis in zip(self.terms, self.bases, strict=True)
        ]
