"""What a component may offer beyond its required interface, and how code asks for it."""

from dataclasses import dataclass
from numbers import Real

from mixqr.errors import MixqrError
from mixqr.model._components import Family, Law
from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True)
class PiecewiseForm:
    """The log density `constant - precision u^2 / 2 - right max(u, 0) - left max(-u, 0)`.

    For a law, `u` is one standardised effect. For a family it is `(y - eta) / scale`, and `scale` is
    the family's only parameter.
    """

    constant: float
    precision: float = 0.0
    right: float = 0.0
    left: float = 0.0

    @property
    def kink(self) -> float:
        """The fall in slope at zero."""
        return self.right + self.left

    @property
    def tau(self) -> float:
        """The quantile whose check loss, times `kink`, is the linear part."""
        return self.right / self.kink


def piecewise_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's `piecewise` attribute, if it has one."""
    return getattr(component, "piecewise", None)


def linear_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's form if it is a check loss: two straight lines that meet at a kink."""
    form = piecewise_form(component)
    return form if form is not None and form.precision == 0 else None


def normal_form(component: Family | Law) -> PiecewiseForm | None:
    """The component's form if it is a normal density."""
    form = piecewise_form(component)
    return form if form is not None and form.kink == 0 else None


def normal_mixture(law: Law, params: FloatArray) -> tuple[FloatArray, FloatArray] | None:
    """The log weights and variances w for which the law is, closely, a mixture of `N(0, w I)`; if it says so."""
    return law.mixture(params) if hasattr(law, "mixture") else None


def allows_correlation(law: Law) -> bool:
    """Whether the law has a form for correlated effects. That form must depend on the length of u alone."""
    return getattr(law, "correlated", True)


def has_location_scale(family: Family) -> bool:
    """Whether `y = eta + scale * error`, with `scale` the first parameter. Then units can be changed."""
    return getattr(family, "location_scale", False) or piecewise_form(family) is not None


def is_robust(family: Family) -> bool:
    """Whether the log density is a bounded stand-in for a likelihood's, as that of a `Divergence` is."""
    return getattr(family, "is_robust", False)


def for_response(family: Family, y: FloatArray) -> Family | None:
    """The family for a response of this shape; None if it takes one column and there are several."""
    return family if y.ndim == 1 else getattr(family, "with_columns", lambda: None)()


def observed(family: Family, y: FloatArray) -> FloatArray:
    """The response on the scale of the family's predictions."""
    return family.observed(y) if hasattr(family, "observed") else y


def takes_quantile(component: object) -> bool:
    """Whether the component has a `tau`, and an `at_tau(tau)` that gives a copy at another."""
    return hasattr(component, "at_tau")


def quantile_of(component: object) -> float | None:
    """The quantile that the component is set to, if it takes one."""
    return getattr(component, "tau", None) if takes_quantile(component) else None


def check_tau(tau: object) -> float:
    """`tau` as a float; `MixqrError` unless it is a number strictly between 0 and 1."""
    if isinstance(tau, Real) and 0 < float(tau) < 1:
        return float(tau)
    if not isinstance(tau, Real):
        raise MixqrError(f"tau must be a number strictly between 0 and 1, not {tau!r}")
    hint = f"; for that percentile write {float(tau) / 100:g}" if 1 < float(tau) < 100 else ""
    raise MixqrError(f"tau must be strictly between 0 and 1, not {float(tau):g}{hint}")
