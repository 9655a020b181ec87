"""A family's scale: where it stands among the parameters, and how small it may become."""

import numpy as np

from mixqr.model._components import Family
from mixqr.model._parameters import SMALLEST_SCALE
from mixqr.model._traits import has_location_scale
from mixqr.numerics._arrays import FloatArray


def scale_index(family: Family) -> int:
    """The place of the parameter named `scale`. If a location-scale family has none of that name, it is the first."""
    return next((at for at, parameter in enumerate(family.parameters) if parameter.name == "scale"), 0)


def scale_of(family: Family, params: FloatArray) -> float:
    """The scale of a location-scale family."""
    return params[scale_index(family)]


def with_scale(family: Family, params: FloatArray, scale: float) -> FloatArray:
    """The parameters with another scale."""
    changed = np.array(params, float)
    changed[scale_index(family)] = scale
    return changed


def has_collapsed(family: Family, params: FloatArray) -> bool:
    """Whether a standardised scale has shrunk to its floor."""
    return has_location_scale(family) and bool(scale_of(family, params) < 10 * SMALLEST_SCALE)


def unbounded_floors(family: Family) -> FloatArray:
    """How low each standardised parameter's unbounded coordinate may go. Only a scale has a floor."""
    floors = np.full(len(family.parameters), -np.inf)
    return with_scale(family, floors, np.log(SMALLEST_SCALE)) if has_location_scale(family) else floors
