"""What a record holds for ranges and centiles, beyond its estimate."""

from dataclasses import dataclass

import numpy as np

from mixqr.numerics._arrays import FloatArray, IntArray


@dataclass(frozen=True, eq=False)
class Links:
    """What ties the effects of several bar terms together, given the data.

    The rows added `Z' Z` to the effects' precision. Here they are boiled down to a few for each combination of
    groups. Both tuples follow the bar terms, and every group has a row.
    """

    Z: tuple[FloatArray, ...]
    codes: tuple[IntArray, ...]

    def joined(self, other: "Links") -> "Links":
        return Links(
            tuple(map(np.concatenate, zip(self.Z, other.Z, strict=True))),
            tuple(map(np.concatenate, zip(self.codes, other.codes, strict=True))),
        )


@dataclass(frozen=True, eq=False)
class Correction:
    """A rising map from the `model`'s z-scores to the `actual` ones: straight between knots, and a shift beyond."""

    model: FloatArray
    actual: FloatArray

    def corrected(self, z: FloatArray) -> FloatArray:
        return z + np.interp(z, self.model, self.actual - self.model)

    def undone(self, z: FloatArray) -> FloatArray:
        return z + np.interp(z, self.actual, self.model - self.actual)


@dataclass(frozen=True, eq=False)
class Calibration:
    """The corrections for a row whose groups are all `known`, and for any other."""

    known: Correction
    new: Correction
    folds: int
