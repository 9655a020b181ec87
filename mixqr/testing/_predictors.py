"""The checks of a family whose parameters follow the covariates, and of one whose errors are a normal mixture."""

from typing import Any

import numpy as np

from mixqr._wording import listing
from mixqr.model._capabilities import Derivatives, offered
from mixqr.model._forms import MixtureForm
from mixqr.model._parameter import Predictor, bounded, starting_values, unbounded
from mixqr.numerics._arrays import FloatArray
from mixqr.testing._expect import DRAWS, expect, expect_close


def check_predictors(family: Any, rng: np.random.Generator) -> None:
    """Given parameters of shape (parameters, rows), each method must treat each row as it would alone."""
    names = [parameter.name for parameter in family.parameters]
    for each in family.predictors:
        expect(isinstance(each, Predictor), f"predictors must be mixqr.model.Predictor, not {each!r}")
        expect(each.parameter in names, f"the predictor '{each.parameter}' is none of {listing(names, 20)}")
        expect(
            each.intercept_sd >= 0 and each.slope_sd >= 0,
            f"the prior sds of '{each.parameter}' must not be negative",
        )
    start = unbounded(family.parameters, starting_values(family.parameters))
    params = bounded(family.parameters, start[:, None] + np.linspace(-0.7, 0.7, 7))
    eta = rng.normal(size=7)
    y = np.concatenate([family.sample(eta[[row]], params[:, row], rng) for row in range(7)])
    methods = {"log_density": family.log_density}
    if offered(family, Derivatives):
        methods["derivatives"] = family.derivatives
    for name, method in methods.items():
        alone = np.concatenate([method(y[[row]], eta[[row]], params[:, row]) for row in range(7)], axis=-1)
        what = f"with predictors, {name} must take params of shape (parameters, rows)"
        expect_close(_called(what, method, y, eta, params), alone, what)

    what = "with predictors, sample must take params of shape (parameters, rows)"
    drawn = _called(
        what, family.sample, np.zeros(2 * DRAWS), np.repeat(params[:, [0, -1]], DRAWS, axis=1), rng
    )
    for together, own in zip(drawn.reshape(2, -1), params.T[[0, -1]], strict=True):
        first, second = np.sort(together), np.sort(family.sample(np.zeros(DRAWS), own, rng))
        gap = np.abs(np.searchsorted(first, first, "right") - np.searchsorted(second, first, "right")).max()
        expect(gap < 2.9 * np.sqrt(2 * DRAWS), f"{what}, and draw each row by its own")


def _called(what: str, method: Any, *arguments: Any) -> FloatArray:
    try:
        return np.asarray(method(*arguments))
    except (TypeError, ValueError, IndexError) as error:
        raise AssertionError(f"{what}: {error}") from None


def check_mixture_parameters(family: Any) -> None:
    form = family.normal_mixture
    expect(isinstance(form, MixtureForm), "normal_mixture must be a mixqr.model.MixtureForm")
    expect(
        len(family.parameters) == 1 + 3 * form.size
        and all(np.isinf([each.lower, each.upper]).all() for each in family.parameters),
        f"a normal_mixture of size {form.size} has {1 + 3 * form.size} parameters, none with a bound",
    )


def check_mixture_density(family: Any, eta: float, params: FloatArray) -> None:
    """The compiled integrators read the form, and other engines `log_density`, so the two must agree in the tails."""
    form, y = family.normal_mixture, eta + np.sinh(np.linspace(-6, 6, 121))
    errors = form.errors(params[:, None])
    normals = np.exp(-(((y - eta - errors.means) / errors.sds) ** 2) / 2) / (errors.sds * np.sqrt(2 * np.pi))
    density = (1 - form.wild) * np.sum(errors.shares * normals, axis=0) + form.wild_density(y)
    seen = density > 1e-100
    found = family.log_density(y[seen], np.full(seen.sum(), eta), params)
    expect_close(np.log(density[seen]), found, "normal_mixture must describe log_density")
