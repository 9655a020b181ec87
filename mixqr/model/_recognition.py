"""Finding out, from its values alone, that a family's log density is a check loss."""

import copy

import numpy as np

from mixqr.model._capabilities import Candidates, offered
from mixqr.model._components import Family
from mixqr.model._forms import PiecewiseForm
from mixqr.model._traits import has_likelihood, piecewise_form, working_model
from mixqr.numerics._arrays import FloatArray

_SIZES = np.append(0, 10 ** np.linspace(-6, 6, 61))  # of the errors that are tried, in scales
_SCALES = (1.0, 0.013, 170.0)  # over the response's spread


def with_declared_kink(family: Family, y: FloatArray) -> Family | None:
    """A copy of the family that states its `piecewise` form, if it is a check loss at each of these responses."""
    if (
        piecewise_form(family)
        or not has_likelihood(family)
        or working_model(family)
        or offered(family, Candidates)
    ):
        return None
    if y.ndim > 1 or [(each.lower, each.upper) for each in family.parameters] != [(0, np.inf)]:
        return None
    try:
        with np.errstate(all="ignore"):
            if (form := _form(family, y)) is None:
                return None
        declared = copy.copy(family)
        object.__setattr__(declared, "piecewise", form)
    except (
        ValueError,
        ArithmeticError,
        AttributeError,
    ):  # it refuses such an eta, or has no room for the form
        return None
    return declared


def _form(family: Family, y: FloatArray) -> PiecewiseForm | None:
    spread, near = float(y.std()) or 1.0, y[[np.abs(y).argmin()] * 3]
    below, top, above = family.log_density(near, near + spread * np.array([1.0, 0, -1]), np.array([spread]))
    form = PiecewiseForm(float(top + np.log(spread)), right=float(top - above), left=float(top - below))
    if not min(form.right, form.left) > 1e-9:
        return None
    y = np.resize(y, max(y.size, 10 * _SIZES.size))
    for turn, scale in enumerate(spread * np.array(_SCALES)):
        for side in (1, -1):
            eta = y - side * scale * np.resize(np.roll(_SIZES, 21 * turn), y.size)
            u = (y - eta) / scale
            expected = form.constant - np.log(scale) - np.maximum(form.right * u, -form.left * u)
            if not np.allclose(family.log_density(y, eta, np.array([scale])), expected, rtol=1e-9, atol=1e-9):
                return None
    return form
