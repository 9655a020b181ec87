"""Where each row would put its linear predictor on its own."""

import numpy as np

from mixqr.model._capabilities import has_location_scale
from mixqr.model._components import Family
from mixqr.numerics._arrays import FloatArray


def rough_eta(family: Family, y: FloatArray, params: FloatArray) -> FloatArray:
    """The family's own `rough_eta`, or else the eta that predicts y, once y is drawn a little toward its mean."""
    if hasattr(family, "rough_eta"):
        return family.rough_eta(y)
    if has_location_scale(family):
        return y
    target = y + (y.mean() - y) * (0.25 if np.unique(y).size == 2 else 0.05)
    low, high = np.full(y.size, -40.0), np.full(y.size, 40.0)  # in asinh(eta)
    with np.errstate(all="ignore"):
        sign = np.sign(np.diff(family.predict(np.array([-0.1, 0.1]), params))[0]) or 1
        for _ in range(40):
            middle = (low + high) / 2
            is_high = ~(sign * (family.predict(np.sinh(middle), params) - target) < 0)
            low, high = np.where(is_high, low, middle), np.where(is_high, middle, high)
    return np.where(np.abs(low) < 39, np.sinh(low), 0.0)
