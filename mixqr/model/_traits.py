"""Questions about a component that are asked in many places, each answered once."""

import copy
from numbers import Real

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model import _capabilities as can
from mixqr.model._capabilities import Candidates, offered, stated
from mixqr.model._components import Family, Law, check_lam
from mixqr.model._forms import PiecewiseForm
from mixqr.model._parameters import SMALLEST_SCALE
from mixqr.numerics._arrays import FloatArray


def name_of(component: object) -> str:
    return str(stated(component, can.Name, type(component).__name__))


def piecewise_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's `piecewise` attribute, if it has one."""
    return stated(component, can.Piecewise)


def linear_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's form if it is a check loss: two straight lines that meet at a kink."""
    form = piecewise_form(component)
    return form if form is not None and form.precision == 0 else None


def normal_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's form if it is a normal density."""
    form = piecewise_form(component)
    return form if form is not None and form.kink == 0 else None


def allows_correlation(law: Law) -> bool:
    """Whether the law has a form for correlated effects. That form must depend on the length of u alone."""
    return stated(law, can.Correlated)


def is_flat(law: Law) -> bool:
    """Whether the law makes fixed effects of every term's."""
    return stated(law, can.IsFlat)


def absorbs_by_totals(family: Family) -> bool:
    """Whether a group's total frees its rows of their intercept, as it does Poisson counts."""
    return stated(family, can.AbsorbsByTotals) and not is_robust(family)


def has_location_scale(family: Family) -> bool:
    """Whether `y = eta + scale * error`, so that units can be changed. Several columns must say which of them move."""
    if offered(family, can.Observed) and not offered(family, can.MeasuredColumns):
        return False
    return stated(family, can.LocationScale) or piecewise_form(family) is not None


def has_two_levels(family: Family) -> bool:
    """Whether the response is a yes or a no."""
    return stated(family, can.TwoLevels)


def has_thresholds(family: Family) -> bool:
    """Whether the response has ordered categories, whose thresholds take the intercept's place."""
    return offered(family, can.OrderedLevels) is not None


def takes_trials(family: Family) -> bool:
    """Whether the response is a yes or a no, or else columns of successes and failures."""
    return has_two_levels(family) and can.offered(family, can.WithColumns) is not None


def is_robust(family: Family) -> bool:
    """Whether the log density is a bounded stand-in for a likelihood's, as that of a `Divergence` is."""
    return stated(family, can.Robust)


def has_likelihood(family: Family) -> bool:
    """Whether the log density is a likelihood's, whose curvature is the information and whose value has an AIC."""
    return not is_robust(family)


def likelihood_of(family: Family) -> Family:
    """The family whose likelihood this one stands in for; as a rule, itself."""
    return stated(family, can.Likelihood, family)


def has_bounded_loss(family: Family) -> bool:
    """Whether the log density is flat far from a row, and so has many local maxima."""
    return stated(family, can.BoundedLoss, is_robust(family))


def reweighting(family: Family) -> can.WorkingWeights | None:
    """The family, if its rows take working weights. A divergence at `alpha = 0` takes none."""
    return offered(family, can.WorkingWeights) if stated(family, can.Robust, True) else None


def working_model(family: Family) -> Family | None:
    """The family of the first stage, if the fit has two."""
    return stated(family, can.WorkingModel)


def stand_in_of(family: Family) -> str | None:
    """The name of the family whose fit gives this one's ranges. A working model serves without one."""
    return None if working_model(family) else stated(family, can.StandIn)


def shares_ranges(family: Family) -> bool:
    """Whether the law of a new response is the same at every tau."""
    return bool(working_model(family) or stand_in_of(family))


def lam_of(penalty: object) -> float | str | list[float]:
    """The penalty's `lam`, checked; "bic" if it has none."""
    return check_lam(stated(penalty, can.Lam))


def takes_quantile(component: object) -> bool:
    """Whether the component has a `tau`, and an `at_tau(tau)` that gives a copy at another."""
    return offered(component, can.AtTau) is not None


def quantile_of(component: object) -> float | None:
    """The quantile that the component is set to, if it takes one."""
    return stated(component, can.Tau) if takes_quantile(component) else None


def check_tau(tau: object) -> float:
    """`tau` as a float; `MixqrError` unless it is a number strictly between 0 and 1."""
    if isinstance(tau, Real) and 0 < float(tau) < 1:
        return float(tau)
    if not isinstance(tau, Real):
        raise MixqrError(f"tau must be a number strictly between 0 and 1, not {tau!r}")
    hint = f"; for that percentile write {float(tau) / 100:g}" if 1 < float(tau) < 100 else ""
    raise MixqrError(f"tau must be strictly between 0 and 1, not {float(tau):g}{hint}")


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
