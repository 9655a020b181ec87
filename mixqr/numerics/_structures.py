"""Covariance structures. Each writes `Psi = L L'` with L smooth in its parameters, which may be zero."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np

from mixqr.numerics._arrays import BoolArray, FloatArray
from mixqr.numerics._deferred import is_diagonal

MOST_CORRELATED = 100
"""Effects with a dense covariance. The memory that a fit takes grows with their fourth power."""


@dataclass(frozen=True)
class Structure:
    """The covariances that `size` effects may have. A subclass gives the `basis`."""

    size: int
    name: ClassVar[str]
    pattern: ClassVar[str] = ""
    """What a fit's record calls the structure, if its covariance alone would mislead."""
    shares_variance: ClassVar[bool] = False
    """Whether all effects have one variance, so that they cannot be given separate units."""
    is_linear: ClassVar[bool] = True
    """Whether L is the combination of `basis` with its parameters."""
    floor: ClassVar[float] = -np.inf
    """How low a parameter on the diagonal of L may go."""

    @property
    def correlated(self) -> bool:
        return False

    @cached_property
    def basis(self) -> FloatArray:
        """Orthogonal matrices (parameters, q, q) of which L is a combination."""
        raise NotImplementedError

    def factor(self, coefficients: FloatArray) -> FloatArray:
        """L at these parameters."""
        return np.tensordot(coefficients, self.basis, 1)

    def covariance(self, coefficients: FloatArray) -> FloatArray:
        """Psi at these parameters."""
        L = self.factor(coefficients)
        return L @ L.T

    @property
    def n_reported(self) -> tuple[int, int]:
        """How many of the sds, and of the correlations in their order, are variance components."""
        return self.size, self.size * (self.size - 1) // 2 * self.correlated

    def tangents(self, coefficients: FloatArray) -> FloatArray:
        """L's derivative in each parameter."""
        return self.basis

    @property
    def is_size(self) -> BoolArray:
        """Which parameters lie on the diagonal of L."""
        return np.trace(self.basis, axis1=1, axis2=2) > 0

    @property
    def scalings(self) -> FloatArray:
        """Matrices S, for which `L S` spans the tangents at any L."""
        return self.basis

    def coefficients(self, Psi: FloatArray) -> FloatArray:
        """The parameters of Psi, or of the nearest matrix that has this structure."""
        basis = self.basis
        return np.sqrt(np.maximum(np.tensordot(basis, Psi) / np.trace(basis, axis1=1, axis2=2), 0))

    def without_correlations(self) -> "Structure":
        """What `||` makes of the structure."""
        return (Identity if self.shares_variance else Diagonal)(self.size)


class Diagonal(Structure):
    """Independent effects, each with a variance."""

    name = "diagonal"

    @cached_property
    def basis(self) -> FloatArray:
        eye = np.eye(self.size)
        return eye[:, :, None] * eye[:, None, :]


class Identity(Structure):
    """Independent effects with one variance."""

    name, shares_variance = "identity", True

    @cached_property
    def basis(self) -> FloatArray:
        return np.eye(self.size)[None]


class Compound(Structure):
    """One variance and one correlation."""

    name, shares_variance = "compound", True

    @property
    def correlated(self) -> bool:
        return self.size > 1

    @cached_property
    def basis(self) -> FloatArray:
        mean = np.full((self.size, self.size), 1 / self.size)
        return np.array([mean, np.eye(self.size) - mean][: self.size])


class Unstructured(Structure):
    """Any covariance. The parameters are the entries of its Cholesky factor."""

    name = "unstructured"

    @property
    def correlated(self) -> bool:
        return self.size > 1

    @cached_property
    def basis(self) -> FloatArray:
        eye, (rows, columns) = np.eye(self.size), np.tril_indices(self.size)
        return eye[rows, :, None] * eye[columns, None, :]

    def coefficients(self, Psi: FloatArray) -> FloatArray:
        return np.tensordot(self.basis, _lower_root(Psi)) if self.correlated else super().coefficients(Psi)


class BesideErrors(Unstructured):
    """Any covariance of a group's rows, one for each effect, as `Psi + sigma^2 I`.

    Psi lacks one dimension, which makes the errors' variance sigma^2 the least eigenvalue of the sum.
    """

    pattern = "us"

    @cached_property
    def basis(self) -> FloatArray:
        return Unstructured(self.size).basis[:-1]


class Flat(Structure):
    """Absorbed effects: a normal law so wide, in standardised units, that it says nothing. It has no parameters."""

    name = pattern = "flat"
    sd: ClassVar = 1e3

    @cached_property
    def basis(self) -> FloatArray:
        return np.zeros((0, self.size, self.size))

    @property
    def n_reported(self) -> tuple[int, int]:
        return 0, 0

    def factor(self, coefficients: FloatArray) -> FloatArray:
        return self.sd * np.eye(self.size)

    def without_correlations(self) -> Structure:
        return self


STRUCTURES = {kind.name: kind for kind in (Unstructured, Diagonal, Identity, Compound)}


def _lower_root(Psi: FloatArray) -> FloatArray:
    """Cholesky's factor, with a column of zeros for each effect that the earlier ones determine."""
    L, rest = np.zeros_like(Psi), Psi.copy()
    for at in range(len(Psi)):
        if rest[at, at] > 1e-13 * Psi[at, at]:
            L[at:, at] = rest[at:, at] / np.sqrt(rest[at, at])
            rest -= np.outer(L[:, at], L[:, at])
    return L


def clipped_power(matrix: FloatArray, power: float) -> FloatArray:
    """A power of a symmetric matrix, with its negative eigenvalues taken as zero."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.maximum(values, 0) ** power) @ vectors.T


def congruent(A: FloatArray, Psi: FloatArray) -> FloatArray:
    """`A Psi A'`. The A of a long series is diagonal, and a product would cost the cube of its times."""
    return np.outer(np.diag(A), np.diag(A)) * Psi if is_diagonal(A) else A @ Psi @ A.T
