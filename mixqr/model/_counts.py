"""What families of counts have in common."""

import numpy as np

from mixqr._wording import count
from mixqr.errors import DataError
from mixqr.numerics._arrays import FloatArray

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
