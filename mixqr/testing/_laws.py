"""The check of a law."""

from typing import Any

import numpy as np

from mixqr.model._capabilities import (
    LAW_CAPABILITIES,
    Drift,
    FiniteMixture,
    HasVariance,
    ScaleMixture,
    offered,
    stated,
)
from mixqr.model._traits import allows_correlation, piecewise_form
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


def check_law(law: object) -> None:
    """Check a law for one effect and, unless it says `correlated = False`, for two."""
    found, rng = component("law", law), np.random.default_rng(0)
    expect_spelt_right(found, LAW_CAPABILITIES)
    for params in parameter_values(found.parameters):
        for q in (1, 2) if allows_correlation(found) else (1,):
            draws = np.asarray(found.sample((DRAWS, q), params, rng))
            expect(draws.shape == (DRAWS, q), f"sample must have the shape asked for, and has {draws.shape}")
            shape = np.shape(found.log_density(draws[:6].reshape(2, 3, q), params))
            expect(
                shape == (2, 3), f"log_density must sum over the last axis alone; (2, 3, {q}) gave {shape}"
            )
            (_check_one if q == 1 else _check_two)(found, params, draws)
            squares = np.sum(draws[:50] ** 2, axis=1, keepdims=True) + 0.01
            expected = found.log_density(np.sqrt(squares) * np.eye(q)[0], params)
            for name, (log_weights, w) in _mixtures(found, params).items():
                mixed = np.exp(log_weights - squares / (2 * w)) @ (2 * np.pi * w) ** (-q / 2)
                expect_close(np.log(mixed), expected, f"{name} must describe log_density", 1e-2)


def _mixtures(law: Any, params: FloatArray) -> dict[str, tuple[FloatArray, FloatArray]]:
    """The log weights and the variances of each mixture of normal laws that the law claims to be."""
    mixtures = {"mixture": law.mixture(params)} if offered(law, FiniteMixture) else {}
    if mixture := stated(law, ScaleMixture):
        log_w, step = np.linspace(-20, 30, 500, retstep=True)
        x = mixture.rate * np.exp(log_w)
        decay = x if np.isinf(mixture.shape) else (mixture.shape + 1) * np.log1p(x / mixture.shape)
        mixtures["variance_mixture"] = np.log(x * step) - decay, np.exp(log_w)
    return mixtures


def _check_one(law: Any, params: FloatArray, draws: FloatArray) -> None:
    u, weights = line(0.0, 1.0)
    values = law.log_density(u[:, None], params)
    masses = np.exp(values) * weights
    expect_law(u, masses, draws[:, 0], "for one effect")
    if stated(law, HasVariance):
        what = "an effect must have variance 1, unless the law says has_variance = False"
        expect_close(masses @ (u - masses @ u) ** 2, 1, what, 5e-3)
    if (drift := stated(law, Drift)) is not None:
        up, down = (np.sqrt(2 - drift**2) + np.array([drift, -drift])) / 2
        expected = -np.maximum(u / up, -u / down) - np.log(up + down)
        expect_close(expected, values, "drift must be the mean of an asymmetric Laplace log_density")
    if form := piecewise_form(law):
        expect_close(piecewise_density(form, u), values, "piecewise must describe log_density")


def _check_two(law: Any, params: FloatArray, draws: FloatArray) -> None:
    radii, weights = (values[32_000:] for values in line(0.0, 1.0))
    along, across = (law.log_density(np.outer(radii, way), params) for way in ([1, 0], [-0.6, 0.8]))
    what = (
        "for correlated effects log_density must depend on the length of u alone (or say correlated = False)"
    )
    expect_close(across, along, what)
    expect_law(radii, 2 * np.pi * radii * np.exp(along) * weights, np.hypot(*draws.T), "for two effects")
