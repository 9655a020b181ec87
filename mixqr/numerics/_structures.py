"""Covariance structures. Each writes `Psi = L L'` with L linear in its parameters, which may be zero."""

from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray

STRUCTURES = ("unstructured", "diagonal", "identity", "compound")


@dataclass(frozen=True)
class Structure:
    """One of `STRUCTURES`, for `size` effects."""

    name: str
    size: int

    @property
    def correlated(self) -> bool:
        return self.size > 1 and self.name in ("unstructured", "compound")

    @property
    def shares_variance(self) -> bool:
        """Whether all effects have one variance, so that they cannot be given separate units."""
        return self.name in ("identity", "compound")

    @property
    def basis(self) -> FloatArray:
        """Orthogonal matrices (parameters, q, q) of which L is a combination."""
        q, eye = self.size, np.eye(self.size)
        if q == 1 or self.name == "identity":
            return eye[None]
        if self.name == "compound":
            return np.array([np.full((q, q), 1 / q), eye - 1 / q])
        rows, columns = np.tril_indices(q) if self.correlated else np.diag_indices(q)
        return eye[rows, :, None] * eye[columns, None, :]

    def coefficients(self, Psi: FloatArray) -> FloatArray:
        """The parameters of Psi, or of the nearest matrix that has this structure."""
        basis = self.basis
        if self.correlated and not self.shares_variance:
            return np.tensordot(basis, _lower_root(Psi))
        return np.sqrt(np.maximum(np.tensordot(basis, Psi) / np.trace(basis, axis1=1, axis2=2), 0))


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
