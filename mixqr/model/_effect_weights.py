"""Groups' weights taken into the columns of Z, for a method that cannot raise a group's likelihood to a power."""

from dataclasses import dataclass

from mixqr.model._integrator import Effects
from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class EffectWeights:
    """A law's density to the power w is the same law with a smaller scale, so `b = scales * b'` weights it.

    The groups' rows must carry their weights too, and the weights must average 1. In a Gaussian model that gives the
    weighted likelihood, except that each group's log determinant counts once rather than w times.
    """

    weights: FloatArray
    scales: FloatArray

    def columns(self, Z: FloatArray, codes: IntArray) -> FloatArray:
        """The Z of b'."""
        return Z * self.scales[codes, None]

    def values(self, weighted: FloatArray) -> FloatArray:
        """b from b', whose last axes are (groups, q)."""
        return weighted * self.scales[:, None]

    def moments(self, weighted: Effects) -> Effects:
        """The moments of b. A weight says nothing of a group's own effects, so their variance gets it back."""
        return Effects(
            self.values(weighted.mean), weighted.cov * (self.scales**2 * self.weights)[:, None, None]
        )
