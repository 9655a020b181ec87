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


def trend_features(
    X: FloatArray | None, fixed: FloatArray, random: FloatArray, knots: FloatArray
) -> FloatArray:
    """X; smooth ramps in the fixed part of eta, as many as the knots; and what known groups add to eta."""
    from scipy.interpolate import BSpline

    ramps = np.zeros((fixed.size, 1))
    if knots.size > 1:
        rising = np.tri(knots.size + 1, knots.size, -1)
        ramps = BSpline(np.pad(knots, 2, "edge"), rising, 2)(np.clip(fixed, knots[0], knots[-1]))
    return np.column_stack([ramps, random] if X is None else [X, ramps, random])


@dataclass(frozen=True, eq=False)
class Trend:
    """How the centre and the log width of z-scores follow the rows: as `table @ [1, features]`.

    The features stay within their `ends` and the two values within their `limits`, so nothing is extrapolated.
    """

    has_columns: bool
    knots: FloatArray
    ends: FloatArray
    table: FloatArray
    limits: FloatArray

    def at(self, X: FloatArray, fixed: FloatArray, random: FloatArray) -> tuple[FloatArray, FloatArray]:
        features = np.clip(
            trend_features(X if self.has_columns else None, fixed, random, self.knots), *self.ends
        )
        centre, log_width = np.clip(self.table[:, 0] + features @ self.table[:, 1:].T, *self.limits).T
        return centre, np.exp(log_width)


@dataclass(frozen=True, eq=False)
class Correction:
    """A rising map from the `model`'s z-scores to the `actual` ones: straight between knots, and a shift beyond.

    With a `trend`, a score first loses its row's `centre` and is divided by its `width`.
    """

    model: FloatArray
    actual: FloatArray
    trend: Trend | None = None
    centre: FloatArray | float = 0.0
    width: FloatArray | float = 1.0

    def at(self, X: FloatArray, fixed: FloatArray, random: FloatArray) -> "Correction":
        """The map for some rows, if it has a trend."""
        assert self.trend is not None
        return Correction(self.model, self.actual, None, *self.trend.at(X, fixed, random))

    def corrected(self, z: FloatArray) -> FloatArray:
        z = (z - self.centre) / self.width
        return z + np.interp(z, self.model, self.actual - self.model)

    def undone(self, z: float) -> FloatArray | float:
        return self.centre + self.width * float(z + np.interp(z, self.actual, self.model - self.actual))


@dataclass(frozen=True, eq=False)
class Calibration:
    """The corrections for a row whose groups are all `known`, and for any other."""

    known: Correction
    new: Correction
    folds: int
