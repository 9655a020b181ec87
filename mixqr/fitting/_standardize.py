"""Units in which every parameter matters on a scale near 1, so that no engine sees the caller's."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.model._capabilities import has_location_scale
from mixqr.model._design import Design
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import independent_columns, whitening
from mixqr.numerics._structures import Structure


@dataclass(frozen=True, eq=False)
class Units:
    """The way back: `beta = origin + spread * X_map @ beta'` and `b = spread * Z_maps[term] @ b'`.

    The family's scale is `spread` times its standardised value.
    """

    origin: FloatArray
    spread: float
    X_map: FloatArray
    Z_maps: tuple[FloatArray, ...]

    def restore(self, standard: Parameters) -> Parameters:
        return Parameters(
            self.origin + self.spread * self.X_map @ standard.beta,
            _rescaled(standard.family, self.spread),
            tuple(self.spread**2 * A @ Psi @ A.T for A, Psi in zip(self.Z_maps, standard.Psi, strict=True)),
            standard.law,
        )

    def standardize(self, parameters: Parameters) -> Parameters:
        inverses = [np.linalg.inv(self.spread * A) for A in self.Z_maps]
        return Parameters(
            np.linalg.solve(self.X_map, parameters.beta - self.origin) / self.spread,
            _rescaled(parameters.family, 1 / self.spread),
            tuple(A @ Psi @ A.T for A, Psi in zip(inverses, parameters.Psi, strict=True)),
            parameters.law,
        )


def _rescaled(family: FloatArray, factor: float) -> FloatArray:
    return np.append(family[:1] * factor, family[1:])


def standardize(problem: Problem) -> tuple[Design, Units]:
    """Make X orthonormal, and each Z as nearly so as its covariance structure allows.

    For a location-scale family, y becomes its least-squares residual over that residual's mean size.
    """
    design, covariance, location_scale = (
        problem.design,
        problem.covariance,
        has_location_scale(problem.family),
    )
    X_map = whitening(design.X)
    X = design.X @ X_map
    y, offset, origin, spread = design.y, design.offset, np.zeros(X.shape[1]), 1.0
    if location_scale:
        y = y - offset
        noise = 1e-13 * np.abs(y).mean()
        for _ in range(2):  # X is orthonormal only to rounding, which matters beside a large mean
            shift = X_map @ (X.T @ y) / y.size
            y, origin = y - design.X @ shift, origin + shift
        size = float(np.abs(y).mean())
        if size <= noise:  # the fit is perfect, and what is left is rounding
            y, size = np.zeros(y.size), 1e4 * noise or 1.0
        y, offset, spread = y / size, np.zeros(y.size), size

    Z_maps = tuple(_effect_units(term.Z, term.structure(covariance)) for term in design.terms)
    terms = tuple(
        replace(term, Z=term.Z @ A if A.size > 1 else term.Z * A)
        for term, A in zip(design.terms, Z_maps, strict=True)
    )
    return replace(design, y=y, X=X, offset=offset, terms=terms), Units(origin, spread, X_map, Z_maps)


def _effect_units(Z: FloatArray, structure: Structure) -> FloatArray:
    squares = np.mean(Z**2, axis=0)
    if structure.shares_variance:
        return np.eye(structure.size) / np.sqrt(squares.mean())
    if structure.correlated and len(independent_columns(Z)) == structure.size:
        return whitening(Z)
    return np.diag(squares**-0.5)
