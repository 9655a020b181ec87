"""What the checks have in common."""

import warnings
from collections.abc import Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np

from mixqr.errors import MixqrError, MixqrWarning
from mixqr.model._capabilities import members
from mixqr.model._forms import PiecewiseForm
from mixqr.model._parameter import Parameter, bounded, starting_values, unbounded
from mixqr.model._traits import quantile_of, takes_quantile
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._resolve import resolve

DRAWS = 20_000


def expect(holds: object, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def expect_close(found: Any, expected: Any, what: str, tolerance: float = 1e-5) -> None:
    """`what` says which two things should agree."""
    found, expected = np.broadcast_arrays(np.asarray(found, float), np.asarray(expected, float))
    errors = np.nan_to_num(np.abs(found - expected) / (1 + np.abs(expected)), nan=np.inf)
    at = np.unravel_index(errors.argmax(), errors.shape)
    expect(errors[at] <= tolerance, f"{what}: found {found[at]:.6g} where {expected[at]:.6g} was expected")


def component(kind: str, spec: object) -> Any:
    """The component itself, set to a lopsided quantile if it waits for one."""
    try:
        found = resolve(kind, spec).component
    except MixqrError as error:
        raise AssertionError(str(error)) from None
    if takes_quantile(found) and isinstance(spec, str) and "(" not in spec and quantile_of(found) is not None:
        warnings.warn(
            f"the {kind}'s tau should default to None, or fit(tau=...) cannot set it", MixqrWarning, 3
        )
    if takes_quantile(found) and quantile_of(found) is None:
        found = found.at_tau(0.3)
        expect(quantile_of(found) == 0.3, "at_tau(0.3) must give a component whose tau is 0.3")
    return found


def expect_spelt_right(found: object, capabilities: Sequence[Any]) -> None:
    """mixqr would pass over a misspelt optional member in silence, and take a slower or a wrong way."""
    known = {name for capability in capabilities for name in members(capability)}
    present = {name for name in dir(found) if not name.startswith("_")}
    absent = {name.replace("_", ""): name for name in known - present}
    for name in sorted(present - known):
        for near in get_close_matches(name.replace("_", "").lower(), absent, 1, 0.85):
            raise AssertionError(
                f"'{name}' is no member that mixqr knows; spell it '{absent[near]}', or if it is something else, "
                "begin its name with an underscore"
            )


def parameter_values(parameters: Sequence[Parameter]) -> list[FloatArray]:
    """The starting values, and if there are any, a second set."""
    for parameter in parameters:
        expect(
            parameter.lower < parameter.start < parameter.upper,
            f"the parameter '{parameter.name}' must start strictly between its bounds",
        )
    start = starting_values(parameters)
    return [start, bounded(parameters, unbounded(parameters, start) + 0.4)][: 1 + bool(parameters)]


def line(centre: float, spread: float) -> tuple[FloatArray, FloatArray]:
    """Points and weights that integrate over the whole line, finely near `centre`."""
    t, step = np.linspace(-16, 16, 64_000, retstep=True)
    return centre + spread * np.sinh(t), spread * np.cosh(t) * step


def expect_law(values: FloatArray, masses: FloatArray, draws: FloatArray, where: str) -> None:
    """The masses at the sorted values add up to 1, and the draws follow them (Kolmogorov's test, at 1e-7)."""
    expect_close(masses.sum(), 1, f"log_density must integrate to 1 {where}", 1e-4)
    gap = np.abs(np.searchsorted(np.sort(draws), values, side="right") / draws.size - np.cumsum(masses)).max()
    expect(
        gap < 2.9 / np.sqrt(draws.size),
        f"sample does not follow log_density {where}: their distribution functions differ by {gap:.3f}",
    )


def piecewise_density(form: PiecewiseForm, u: FloatArray) -> FloatArray:
    expect(
        (form.precision == 0) != (form.kink == 0), "piecewise must be either a parabola or two straight lines"
    )
    return form.constant - form.precision * u**2 / 2 - np.maximum(form.right * u, -form.left * u)
