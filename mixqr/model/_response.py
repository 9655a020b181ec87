"""A response as a family reads it: one number a row or several columns, levels, and counts."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError, MixqrError
from mixqr.model._capabilities import (
    MeasuredColumns,
    Observed,
    OrderedLevels,
    RoughEta,
    SampleLike,
    WithColumns,
    offered,
    stated,
)
from mixqr.model._components import Family
from mixqr.model._parameter import starting_values
from mixqr.model._traits import has_location_scale, scale_of, with_scale
from mixqr.numerics._arrays import BoolArray, FloatArray

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class Response:
    """`y` is (n,) or (n, columns). Whatever depends on which of the two it is, is here."""

    family: Family
    y: FloatArray

    @property
    def has_columns(self) -> bool:
        return self.y.ndim > 1

    @property
    def numbers(self) -> FloatArray:
        """One number for each row, on the scale of the family's predictions."""
        return family.observed(self.y) if (family := offered(self.family, Observed)) else self.y

    def suited_family(self, name: str) -> Family:
        """The family's version for a response of this shape. `name` is what a refusal calls the response."""
        if not self.has_columns:
            return self.family
        family = offered(self.family, WithColumns)
        if family is None or (suited := family.with_columns()) is None:
            raise DataError(f"the response '{name}' has {self.y.shape[1]} columns, and the family takes one")
        if not offered(suited, Observed):
            raise MixqrError("the family that with_columns() gives must offer observed(y)")
        return suited

    def moved(self, shift: FloatArray | float, size: FloatArray | float = 1.0) -> "Response":
        """A location-scale family's response less `shift`, over `size`."""
        if not self.has_columns:
            return Response(self.family, (self.y - shift) / size)
        y = self.y.copy()
        for column in stated(self.family, MeasuredColumns, ()):
            y[:, column] = (y[:, column] - shift) / size
        return Response(self.family, y)

    @property
    def has_density(self) -> BoolArray:
        """Which rows' likelihoods change with the units. That of a censored row is a probability, and does not."""
        family, start = self.family, starting_values(self.family.parameters)
        if not (self.has_columns and has_location_scale(family)):
            return np.ones(len(self.y), bool)
        doubled = with_scale(family, start, 2 * scale_of(family, start))
        before = family.log_density(self.y, self.numbers, start)
        return before - family.log_density(self.moved(0.0, 0.5).y, 2 * self.numbers, doubled) > np.log(2) / 2

    def drawn(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """A new response of the same shape."""
        if not self.has_columns:
            return np.asarray(self.family.sample(eta, params, rng), float)
        if (family := offered(self.family, SampleLike)) is None:
            raise MixqrError("to draw a response with several columns, the family must offer sample_like")
        return family.sample_like(self.y, eta, params, rng)

    def rough_eta(self, params: FloatArray) -> FloatArray:
        """The family's `rough_eta`, or else the eta that predicts y, once y is drawn a little toward its mean."""
        if family := offered(self.family, RoughEta):
            return family.rough_eta(self.y)
        y, predict = self.numbers, self.family.predict
        if has_location_scale(self.family):
            return y
        target = y + (y.mean() - y) * (0.25 if np.unique(y).size == 2 else 0.05)
        low, high = np.full(y.size, -40.0), np.full(y.size, 40.0)  # in asinh(eta)
        with np.errstate(all="ignore"):
            sign = np.sign(np.diff(predict(np.array([-0.1, 0.1]), params))[0]) or 1
            for _ in range(40):
                middle = (low + high) / 2
                is_high = ~(sign * (predict(np.sinh(middle), params) - target) < 0)
                low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
        return np.where(np.abs(low) < 39, np.sinh(low), 0.0)


def level_names(levels: "pd.Index") -> list[str]:
    return [f"{level:.12g}" if isinstance(level, float) else str(level) for level in levels]


def level_values(levels: "pd.Index") -> FloatArray:
    """What stands in y for each of a response's levels: three or more rising counts themselves, or else 0, 1, ..."""
    if len(levels) > 2 and levels.dtype.kind in "iuf" and levels.is_monotonic_increasing:
        values = levels.to_numpy(float)
        if values[0] >= 0 and np.array_equal(values, np.rint(values)):
            return values
    return np.arange(len(levels), dtype=float)


def with_levels(family: Family, levels: "pd.Index | None") -> Family:
    """A family of ordered categories, set to those of a response. Any other family stays as it is."""
    if levels is None or (ordinal := offered(family, OrderedLevels)) is None:
        return family
    return ordinal.with_levels(level_names(levels), level_values(levels).tolist())


_STRIDE = 0.35  # in sds: the trapezoid rule's error is under 1e-10 for a normal density up to its 7th power


def check_counts(y: FloatArray) -> None:
    """Raise `DataError` unless every value is a whole number, 0 or more."""
    for bad, kind in ((y < 0, "negative"), (np.abs(y - np.round(y)) > 1e-9, "fractional")):
        if bad.any():
            raise DataError(
                f"it has {count(int(bad.sum()), f'{kind} value')}, such as {y[bad][0]:g}; "
                "a count is a whole number, 0 or more"
            )


def count_support(
    mean: FloatArray, sd: FloatArray, upper: FloatArray | float = np.inf, reach: float = 9.0
) -> tuple[FloatArray, FloatArray]:
    """Values and weights, with a new first axis, that sum a power of a count's probabilities.

    They span `reach` sds each way, and ten counts more. Far from both ends of the range they are spaced by
    a share of the sd and need not be whole, so the cost does not grow with the mean.
    """
    low, high = np.maximum(np.floor(mean - reach * sd - 10), 0), np.minimum(mean + reach * sd + 10, upper)
    stride = np.where(np.minimum(mean, upper - mean) > 5.5 * sd, np.maximum(_STRIDE * sd, 1), 1)
    size = int(np.nan_to_num((high - low) / stride).max()) + 1
    values = low + stride * np.arange(size).reshape(-1, *[1] * np.ndim(low))
    return np.minimum(values, upper), np.where(values <= upper, stride, 0.0)
