"""The check of a family."""

from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, logit

from mixqr.errors import DataError
from mixqr.model._capabilities import (
    FAMILY_CAPABILITIES,
    Candidates,
    Cumulative,
    Derivatives,
    EachAlpha,
    LatentError,
    Likelihood,
    LogTail,
    Observed,
    RoughEta,
    RowInformation,
    SampleLike,
    Support,
    Tilted,
    WithColumns,
    offered,
    stated,
)
from mixqr.model._note import Note
from mixqr.model._observations import parameter_slopes
from mixqr.model._parameter import starting_values
from mixqr.model._predictors import FamilyShape, WorkingFamily, working_family
from mixqr.model._response import Response
from mixqr.model._traits import (
    has_likelihood,
    has_location_scale,
    has_two_levels,
    likelihood_of,
    piecewise_form,
    scale_of,
    takes_quantile,
    with_scale,
    working_model,
)
from mixqr.numerics._arrays import FloatArray
from mixqr.testing._expect import (
    DRAWS,
    component,
    expect,
    expect_close,
    expect_law,
    expect_spelt_right,
    line,
    parameter_values,
    piecewise_density,
)

_TRIALS = ((3, 2), (1, 6), (4, 4), (2, 1))


def check_family(
    family: object, etas: tuple[float, ...] = (-1.3, 0.4, 1.7), *, columns: ArrayLike | None = None
) -> None:
    """Check a family at these values of the linear predictor.

    `columns` are a few rows of a `cbind` response. Without them, the version for such a response is checked on pairs
    of counts, if it accepts those.
    """
    found, rng = component("family", family), np.random.default_rng(0)
    expect_spelt_right(found, FAMILY_CAPABILITIES)
    found = stated(found, EachAlpha, [found])[-1]
    found = found.candidates()[-1] if offered(found, Candidates) else found
    if not has_likelihood(found):
        expect(offered(found, Likelihood), "a robust family must name the `likelihood` that it stands in for")
        check_family(likelihood_of(found), etas)
    if (working := working_model(found)) is not None:
        expect(takes_quantile(found), "a family with a working_model must offer tau and at_tau")
        if isinstance(working_family(found).shape, FamilyShape):
            check_family(working, etas)
        _check_shape(working_family(found))
    for params in parameter_values(found.parameters):
        eta = rng.choice(etas, 200) + rng.uniform(-0.1, 0.1, 200)
        y = np.asarray(found.sample(eta, params, rng))
        expect(y.shape == eta.shape, f"sample must give one value for each eta, and gave the shape {y.shape}")
        _check_shapes(found, y, eta, params)
        _check_capabilities(found, y, eta, params)
        for at in etas:
            _check_expectations(found, at, params, rng)
    if offered(found, WithColumns) and (wide := found.with_columns()) is not None:
        _check_columns(wide, columns, rng.choice(etas, 200), rng)


def _check_shape(working: WorkingFamily) -> None:
    """A working model must give slopes for any number of components, and priors for its own parameters."""
    names = [parameter.name for parameter in working.shape.parameters]
    for each in working.shape.predictors:
        expect(
            each.parameter in names,
            f"the predictor '{each.parameter}' is none of the working model's parameters",
        )
        expect(
            min(each.intercept_sd, each.slope_sd) >= 0,
            f"the prior sds of '{each.parameter}' must not be negative",
        )
    for size in (7, 13):
        sized = working.refined(size)
        found = sized.components(starting_values(sized.parameters))[0]
        is_whole = found.shape.shape == (size,) == found.profiles.shape[1:] and np.isfinite(found.shape).all()
        expect(is_whole, "profiles and log_slopes must give a finite value at each z")


def _check_columns(family: Any, given: ArrayLike | None, eta: FloatArray, rng: np.random.Generator) -> None:
    """The version for `cbind`, on responses that it draws like the `given` ones."""
    expect_spelt_right(family, FAMILY_CAPABILITIES)
    expect(offered(family, Observed), "the family that with_columns() gives must offer observed(y)")
    y = np.resize(
        np.asarray(_TRIALS if given is None else given, float),
        (eta.size, 2 if given is None else np.shape(given)[1]),
    )
    for params in parameter_values(family.parameters):
        drawn = np.asarray(family.sample_like(y, eta, params, rng)) if offered(family, SampleLike) else y
        expect(drawn.shape == y.shape, f"sample_like must keep the shape of y, and gave {drawn.shape}")
        if given is None and _refuses(family, drawn):
            return
        _check_shapes(family, drawn, eta, params)
        _check_capabilities(family, drawn, eta, params)
        expect(np.shape(family.observed(drawn)) == eta.shape, "observed must give one number for each row")
        if offered(family, SampleLike):
            many, at = np.repeat(y[:1], DRAWS, axis=0), np.full(DRAWS, eta[0])
            scores = _slopes(family, family.sample_like(many, at, params, rng), at, params)[0]
            expect(
                abs(scores.mean()) < 5.5 * scores.std() / np.sqrt(DRAWS),
                "sample_like does not follow log_density: the scores of its draws do not have mean zero",
            )


def _refuses(family: Any, y: FloatArray) -> bool:
    try:
        family.check_response(y)
    except DataError:
        return True
    return False


def _check_shapes(family: Any, y: FloatArray, eta: FloatArray, params: FloatArray) -> None:
    try:
        notes = family.check_response(y)
    except DataError as error:
        raise AssertionError(f"check_response refuses what sample drew: {error}") from None
    expect(all(isinstance(note, Note) for note in notes or ()), "check_response must return a list of Note")
    values = np.asarray(family.log_density(y, eta, params))
    expect(
        values.shape == eta.shape and np.isfinite(values).all(),
        "log_density must be finite for each row drawn",
    )
    try:
        stacked = family.log_density(y, np.stack([eta + 1, eta]), params)[1]
    except (ValueError, IndexError) as error:
        raise AssertionError(f"log_density must take an eta of shape (nodes, rows): {error}") from None
    expect_close(stacked, values, "log_density must broadcast y against an eta of shape (nodes, rows)")
    predicted = np.asarray(family.predict(eta, params))
    expect(
        predicted.shape == eta.shape and np.isfinite(predicted).all(), "predict must be finite for each eta"
    )
    expect(family.dispersion(params) > 0, "dispersion must be positive")


def _slopes(family: Any, y: FloatArray, eta: FloatArray, params: FloatArray) -> tuple[FloatArray, FloatArray]:
    left, middle, right = (family.log_density(y, eta + h, params) for h in (-1e-4, 0, 1e-4))
    return (right - left) / 2e-4, (2 * middle - left - right) / 1e-8


def _check_capabilities(family: Any, y: FloatArray, eta: FloatArray, params: FloatArray) -> None:
    values = family.log_density(y, eta, params)
    if offered(family, Derivatives):
        names = (
            "the first derivative of log_density in eta",
            "minus the second derivative of log_density in eta",
        )
        for given, numerical, name in zip(
            family.derivatives(y, eta, params), _slopes(family, y, eta, params), names, strict=True
        ):
            expect_close(given, numerical, f"derivatives must give {name}", 1e-4)
    if form := piecewise_form(family):
        expect(params.size == 1, "a family with a piecewise form has the scale as its only parameter")
        expected = piecewise_density(form, (y - eta) / (scale := scale_of(family, params))) - np.log(scale)
        expect_close(expected, values, "piecewise must describe log_density")
    if has_location_scale(family) and has_likelihood(family):
        moved = family.log_density(
            Response(family, y).moved(-1 / 3, 1 / 3).y,
            3 * eta + 1,
            with_scale(family, params, 3 * scale_of(family, params)),
        )
        is_density = np.ndim(y) == 1 or np.abs(moved - values) > 1e-9  # a censored row has a probability
        expect_close(
            moved + np.log(3) * is_density, values, "location_scale must mean that y = eta + scale * error"
        )
    if latent := stated(family, LatentError):
        errors, sizes = line(0.0, 1.0)
        unit = scale_of(family, params) if [each.name for each in family.parameters] == ["scale"] else 1.0
        one = 1 - np.interp(-eta / unit, errors, np.cumsum(np.exp(piecewise_density(latent, errors)) * sizes))
        expect_close(
            np.where(y == 1, one, 1 - one), np.exp(values), "latent_error must give y = [eta + e > 0]", 1e-3
        )
    if offered(family, LogTail):
        below, above = (
            np.exp(family.log_tail(y, eta, params, np.full(len(y), side))) for side in (False, True)
        )
        expect_close(below + above, np.ones(len(y)), "log_tail must give two chances that add up to 1", 1e-6)
        if offered(family, Cumulative):
            expect_close(
                below, family.cumulative(y, eta, params), "log_tail must agree with cumulative", 1e-6
            )
    if offered(family, RoughEta):
        expect(np.isfinite(family.rough_eta(y)).all(), "rough_eta must be finite for every response")
    if (
        offered(family, Tilted)
        and (given := family.tilted(y, eta, np.full(eta.size, 0.6), params)) is not None
    ):
        x, step = np.linspace(-7, 7, 4001, retstep=True)
        masses = np.exp(family.log_density(y, eta + x[:, None], params) - x[:, None] ** 2 / 1.2)
        mean, square = (x**k @ masses / masses.sum(axis=0) for k in (1, 2))
        expected = (
            np.log(masses.sum(axis=0) * step / np.sqrt(1.2 * np.pi)),
            mean / 0.6,
            (0.6 - square + mean**2) / 0.36,
        )
        expect_close(
            given, expected, "tilted must give log E f, its slope in the mean and minus its curvature", 1e-4
        )


def _points(family: Any, draws: FloatArray) -> tuple[FloatArray, FloatArray]:
    """Points and weights over the responses that the family accepts: the line, its positive half, or (0, 1)."""

    def refuses(value: float) -> bool:
        return _refuses(family, np.append(draws, value))

    def around(values: FloatArray) -> tuple[FloatArray, FloatArray]:
        return line(float(np.median(values)), float(np.ptp(np.quantile(values, [0.25, 0.75]))))

    if not (draws.min() > 0 and refuses(-1.0)):
        return around(draws)
    is_share = draws.max() <= 1 and refuses(2.0)
    t, weights = around(logit(draws) if is_share else np.log(draws))
    inside = (t > -200) & (t < (36 if is_share else 200))
    values = expit(t[inside]) if is_share else np.exp(t[inside])
    return values, weights[inside] * values * (1 - values if is_share else 1)


def _check_expectations(family: Any, eta: float, params: FloatArray, rng: np.random.Generator) -> None:
    draws, where = np.asarray(family.sample(np.full(DRAWS, eta), params, rng), float), f"at eta = {eta:g}"
    if np.all(draws == np.round(draws)):
        top = 1 if has_two_levels(family) else 10 * draws.max() + 100
        values = np.arange(0 if draws.min() >= 0 else 10 * draws.min() - 100, top + 1)
        weights = np.ones(values.size)
    else:
        values, weights = _points(family, draws)
    at, likelihood = np.full(values.size, eta), likelihood_of(family)
    with np.errstate(all="ignore"):
        masses = np.nan_to_num(np.exp(likelihood.log_density(values, at, params))) * weights
    expect_law(values, masses, draws, where)

    values, at, masses = (each[masses > 1e-16] for each in (values, at, masses))
    others = parameter_slopes(partial(family.log_density, values, at), family.parameters, params)
    scores = np.array([_slopes(family, values, at, params)[0], *others])
    expect_close(scores @ masses, 0, f"the scores must have mean zero {where}", 1e-3)
    if offered(family, RowInformation):
        J, K = (each[..., 0] for each in family.row_information(values[:1], at[:1], params))
        by_parameter = parameter_slopes(
            partial(likelihood.log_density, values, at), family.parameters, params
        )
        true = np.array([_slopes(likelihood, values, at, params)[0], *by_parameter])
        expect_close(
            J, scores * masses @ true.T, f"row_information must give the expected curvature {where}", 1e-3
        )
        expect_close(
            K, scores * masses @ scores.T, f"row_information must give the scores' variance {where}", 1e-3
        )
    if offered(family, Support):
        points, sizes = family.support(values[:1], at[:1], params)
        for power in (1, 2):
            total = np.sum(sizes * np.exp(power * likelihood.log_density(points, at[:1], params)))
            expected = masses @ np.exp((power - 1) * likelihood.log_density(values, at, params))
            expect_close(total, expected, f"support must sum the density to the power {power} {where}", 1e-4)
