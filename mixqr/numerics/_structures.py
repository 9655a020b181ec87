"""Covariance structures. Each writes `Psi = L L'` with L smooth in its parameters, which may be zero."""

from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import numpy as np
from scipy.linalg import toeplitz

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


_TINY = 1e-30  # an imaginary step, which gives derivatives without cancellation
_HIGHEST = 1 - 1e-7  # of the correlation in a series, whose precision has to be finite


class Patterned(Structure):
    """The parameters are standard deviations and, last, an angle, which is zero for no correlation.

    The correlation turns back at each end of its range, so that a search reaches those as ordinary points.
    `basis` holds the tangents at unit variances and no correlation.
    """

    is_linear = False

    @property
    def correlated(self) -> bool:
        return True

    def root(self, angle: float) -> FloatArray:
        """A lower triangular root of the correlation matrix. The angle may be complex."""
        raise NotImplementedError

    def correlation(self, angle: float) -> float:
        raise NotImplementedError

    def angle(self, Psi: FloatArray) -> float:
        """The angle of Psi, or of a near matrix that has this structure."""
        raise NotImplementedError

    def nearest_end(self, angle: float) -> float:
        """The nearest angle at which the correlation is at an end of its range."""
        raise NotImplementedError

    @cached_property
    def basis(self) -> FloatArray:
        return self.tangents(np.append(np.ones(1 if self.shares_variance else self.size), 0.0))

    @property
    def scalings(self) -> FloatArray:
        return Unstructured(self.size).basis

    def factor(self, coefficients: FloatArray) -> FloatArray:
        return coefficients[:-1, None] * self.root(coefficients[-1])

    def tangents(self, coefficients: FloatArray) -> FloatArray:
        count, root = coefficients.size - 1, self.root(coefficients[-1] + 1j * _TINY)
        return np.array(
            [*(np.eye(count)[:, :, None] * root.real), coefficients[:-1, None] * root.imag / _TINY]
        )

    def coefficients(self, Psi: FloatArray) -> FloatArray:
        variances = np.maximum(np.diag(Psi), 0)
        return np.append(np.sqrt(variances.mean() if self.shares_variance else variances), self.angle(Psi))


@dataclass(frozen=True)
class Autoregressive(Patterned):
    """One variance, and the correlation `rho^|s - t|` between the effects at `times` s and t; `rho = sin(angle)`.

    The times are whole numbers that rise, and have no common divisor.
    """

    times: tuple[int, ...]
    name = pattern = "ar1"
    shares_variance = True

    def correlation(self, angle: float) -> float:
        return np.sin(angle)

    def nearest_end(self, angle: float) -> float:
        return np.pi * (np.floor(angle / np.pi) + 0.5)

    @property
    def n_reported(self) -> tuple[int, int]:
        return 1, 1

    @cached_property
    def basis(self) -> FloatArray:
        return np.array([np.eye(self.size), np.diag(np.diff(self.times) == 1, -1)])

    def covariance(self, coefficients: FloatArray) -> FloatArray:
        sd, angle = coefficients
        powers = self.correlation(angle) ** np.arange(self.times[-1] - self.times[0] + 1)
        if powers.size == self.size:  # no gaps
            return toeplitz(sd**2 * powers)
        return (sd**2 * powers)[np.abs(np.subtract.outer(self.times, self.times))]

    def steps(self, angle: float) -> tuple[FloatArray, FloatArray]:
        """The correlations of neighbouring effects, and their derivatives in the angle."""
        gaps, rho = np.diff(self.times), _HIGHEST * self.correlation(angle)
        return np.asarray(rho**gaps, float), gaps * rho ** (gaps - 1) * _HIGHEST * np.cos(angle)

    def root(self, angle: float) -> FloatArray:
        gaps, lags = np.diff(self.times), np.subtract.outer(self.times, self.times)
        powers = np.cumprod(np.append(1, np.full(lags.max(), self.correlation(angle))))
        innovations = np.cos(angle) * np.sqrt(np.cumsum(powers**2)[gaps - 1])
        return np.tril(powers[np.abs(lags)] * np.append(1, innovations))

    def angle(self, Psi: FloatArray) -> float:
        gaps = np.diff(self.times)
        at = np.flatnonzero(gaps == (gap := gaps[gaps % 2 == 1].min()))
        ratio = Psi[at, at + 1].sum() / max((Psi[at, at] + Psi[at + 1, at + 1]).sum() / 2, 1e-300)
        return float(np.arcsin(np.sign(ratio) * min(abs(ratio), 1) ** (1 / gap)))


class Exchangeable(Patterned):
    """A variance for each effect, and one correlation: heterogeneous compound symmetry.

    The correlation matrix has the eigenvalues a^2, once, and b^2. Their sum is fixed, so (a, b) is on an ellipse.
    """

    name = pattern = "cs"
    floor = 0.0  # a negative standard deviation would turn the sign of its correlations

    def correlation(self, angle: float) -> float:
        return 1 - self._axes(angle)[1] ** 2

    def nearest_end(self, angle: float) -> float:
        return np.pi / 2 * np.round((angle + self._level) / (np.pi / 2)) - self._level

    def root(self, angle: float) -> FloatArray:
        (a, b), rho, q = self._axes(angle), self.correlation(angle), self.size
        sums = np.sqrt(1 + rho * np.arange(q - 1))
        below = rho * np.concatenate([[1], b / (sums[1:] * sums[:-1]), [0]])
        return np.tril(np.tile(below, (q, 1)), -1) + np.diag(np.append(1, b * np.append(sums[1:], a) / sums))

    def angle(self, Psi: FloatArray) -> float:
        q, sd, apart = self.size, np.sqrt(np.maximum(np.diag(Psi), 0)), ~np.eye(self.size, dtype=bool)
        rho = np.clip(Psi[apart].sum() / max(np.outer(sd, sd)[apart].sum(), 1e-300), -1 / (q - 1), 1)
        a, b = np.sqrt(max(1 + (q - 1) * rho, 0)), np.sqrt(1 - rho)
        return float(np.arctan2(a, b * np.sqrt(q - 1)) - self._level)

    @property
    def _level(self) -> float:
        """Where on the ellipse a and b are both 1."""
        return float(np.arcsin(self.size**-0.5))

    def _axes(self, angle: float) -> tuple[float, float]:
        q, turned = self.size, angle + self._level
        return np.sqrt(q) * np.sin(turned), np.sqrt(q / (q - 1)) * np.cos(turned)
