"""theta for a model in which each outermost group has a spread of its own."""

from dataclasses import replace

import numpy as np

from mixqr.model._coordinates import Coordinates
from mixqr.model._group_spread import GroupSpread
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray

_FIRST_SD = 0.3


class SpreadCoordinates(Coordinates):
    """The usual theta, with L for what c leaves of the effects; then the `spread`: its sd `omega`, and the `links`.

    An effect is linked to c if it is the outermost group's and X spans its column, which is then `X @ link_betas`.
    In a term without correlations only the first is, so that the term keeps its structure. A link is counted in
    halves of its effect's sd, and `linked_columns` include that unit. An integrator that gives those
    columns coefficients of their own has no need of the span.
    """

    def __init__(self, problem: Problem, reference: Parameters, needs_span: bool = True) -> None:
        super().__init__(problem, self.given_spread(reference))
        design, self._places, columns, units = problem.design, [], [], []
        assert design.outermost is not None
        inverse = np.linalg.pinv(design.X.T @ design.X, hermitian=True)
        for at, (term, structure, Psi) in enumerate(
            zip(design.terms, self.structures, reference.Psi, strict=True)
        ):
            q = len(term.names)
            free = (
                q
                if len(structure.basis) == q * (q + 1) // 2
                else 0
                if structure.shares_variance or structure.correlated
                else 1
            )
            for a, z in enumerate(term.Z.T[: free * (term.group == design.outermost.group)]):
                if not needs_span or np.abs(design.X @ (inverse @ (z @ design.X)) - z).max() < 1e-5:
                    self._places.append((at, a))
                    columns.append(z)
                    units.append(np.sqrt(Psi[a, a]) / 2 + 0.05)
        self._link_units, self._sizes = np.array(units), [len(Psi) for Psi in reference.Psi]
        self.linked_columns = np.reshape(columns, (len(units), len(design.X))).T * self._link_units
        self.link_betas = inverse @ (design.X.T @ self.linked_columns)
        self.omega, self.size = self.size, self.size + 1 + len(units)
        self.spread, self.links = slice(self.omega, self.size), slice(self.omega + 1, self.size)
        self.floors = np.full(self.size, -np.inf)

    def lower_bounds(self) -> FloatArray:
        return np.maximum(super().lower_bounds(), self.floors)

    @staticmethod
    def given_spread(parameters: Parameters) -> Parameters:
        """The parameters of the model for u."""
        if parameters.spread is None:
            return parameters
        pairs = zip(parameters.Psi, parameters.spread.links, strict=True)
        return replace(parameters, Psi=tuple(Psi - np.outer(link, link) for Psi, link in pairs), spread=None)

    def pack(self, parameters: Parameters) -> FloatArray:
        spread = parameters.spread or GroupSpread(_FIRST_SD, tuple(map(np.zeros, self._sizes)))
        links = np.array([spread.links[at][a] for at, a in self._places]) / self._link_units
        return np.concatenate([super().pack(self.given_spread(parameters)), [spread.sd], links])

    def unpack(self, theta: FloatArray) -> Parameters:
        given, links = super().unpack(theta), tuple(map(np.zeros, self._sizes))
        for (at, a), value in zip(self._places, theta[self.links] * self._link_units, strict=True):
            links[at][a] = value
        Psi = tuple(Psi + np.outer(link, link) for Psi, link in zip(given.Psi, links, strict=True))
        return replace(given, Psi=Psi, spread=GroupSpread(float(theta[self.omega]), links))
