"""The steps of a term whose correlations follow one number, such as `ar1()`. Its L has no fixed basis."""

from dataclasses import dataclass

import numpy as np

from mixqr.numerics import FloatArray, Patterned


@dataclass(frozen=True, eq=False)
class PatternedTerm:
    """The term has the columns `span` of L. Its correlations' prior is `det(R)^(excess / 2)` on their own scale.

    The coordinates are the logs of the standard deviations, and the structure's angle.
    """

    span: slice
    structure: Patterned
    excess: float

    @property
    def sizes(self) -> int:
        """The number of standard deviations."""
        return len(self.structure.basis) - 1

    def moved(self, L: FloatArray, k: int, t: float) -> tuple[FloatArray, float]:
        """L after a step of t in coordinate k, and the rise in all of the log prior but that of the sds themselves."""
        root, new = L[self.span, self.span], L.copy()
        coefficients = self.structure.coefficients(root @ root.T)
        if k < self.sizes:
            coefficients[k], rise = coefficients[k] * np.exp(t), t
        else:
            rise = self._angle_density(coefficients[k] + t) - self._angle_density(coefficients[k])
            if rise == -np.inf:
                return L, rise
            coefficients[k] += t
        new[self.span, self.span] = self.structure.factor(coefficients)
        return new, rise

    def _angle_density(self, angle: float) -> float:
        """Beyond either end of the correlation's range, a diagonal entry of the root is negative."""
        diagonal = np.diag(self.structure.root(angle))
        slope = self.structure.correlation(angle + 1e-6) - self.structure.correlation(angle - 1e-6)
        if abs(angle) > np.pi / 2 or min(diagonal.min(), 1e6 * slope) < 1e-6:
            return -np.inf
        return float(np.log(slope) + self.excess * np.log(diagonal).sum())
