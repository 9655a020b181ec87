"""The check of a penalty."""

from typing import Any

import numpy as np

from mixqr.model._capabilities import (
    BOUND_PENALTY_CAPABILITIES,
    PENALTY_CAPABILITIES,
    Tangent,
    WithPilot,
    lacking,
    offered,
)
from mixqr.model._components import BoundPenalty
from mixqr.model._design import Design
from mixqr.numerics._arrays import FloatArray
from mixqr.testing._expect import component, expect, expect_close, expect_spelt_right

_TERMS = ("x", "z", "f", "f", "f", "w")


def check_penalty(penalty: object) -> None:
    """Check a penalty on six columns, three of which belong to one factor."""
    rng, p = np.random.default_rng(0), len(_TERMS)
    found = component("penalty", penalty)
    bound = found.bind(_design(40, rng))
    expect_spelt_right(found, PENALTY_CAPABILITIES)
    expect_spelt_right(bound, BOUND_PENALTY_CAPABILITIES)
    if offered(bound, WithPilot):
        bound = bound.with_pilot(rng.normal(size=p), rng.uniform(0.5, 2, p))
    expect(
        not lacking(bound, BoundPenalty),
        "bind must give an object with value and proximal",
    )
    expect_close(bound.value(np.zeros(p), 1.0), 0, "value must be 0 at beta = 0")
    for lam, step in ((0.0, 1.0), (0.3, 0.2), (1.0, 0.7), (2.5, 1.5)):
        for beta in rng.normal(0, 2, size=(10, p)):
            expect(
                bound.value(beta, lam) >= 0 if lam else bound.value(beta, lam) == 0,
                "value must be 0 or more, and 0 at lam = 0",
            )
            trials = (
                rng.normal(size=(60, p)) * (rng.random((60, p)) < 0.4) * np.geomspace(1e-3, 3, 60)[:, None]
            )
            _check_proximal(bound, beta, lam, step, trials)
            if offered(bound, Tangent):
                _check_tangent(bound, beta, lam, trials)
    _check_knots(found, rng)


def _design(rows: int, rng: np.random.Generator) -> Design:
    names = tuple(f"{term}{at}" for at, term in enumerate(_TERMS))
    y, X = rng.normal(size=rows), rng.normal(size=(rows, len(_TERMS)))
    return Design(y, X, np.zeros(rows), np.ones(rows), names, _TERMS)


def _check_knots(penalty: Any, rng: np.random.Generator) -> None:
    """The loss is a sum, so the `lam` that zeroes a coefficient of 0.1 grows with the rows, and a knot must not."""
    rows, unit = 10_000, np.eye(len(_TERMS))[0]
    bound = penalty.bind(_design(rows, rng))
    if offered(bound, WithPilot):
        bound = bound.with_pilot(np.ones(unit.size), np.full(unit.size, float(rows)))

    def levels_off(lam: float) -> bool:
        near, far = (bound.value((at + 1e-6) * unit, lam) - bound.value(at * unit, lam) for at in (0.0, 5.0))
        return far < near / 2

    expect(
        levels_off(0.1 * rows) or not levels_off(0.1),
        "the penalty would act as a lasso: its knots are multiples of lam, which is in units of the summed loss and "
        "so grows with the rows. Divide the knots by the curvature that with_pilot(beta, curvature) is given",
    )


def _check_proximal(bound: Any, beta: FloatArray, lam: float, step: float, trials: FloatArray) -> None:
    def objective(x: FloatArray) -> float:
        return bound.value(x, lam) + (x - beta) @ (x - beta) / (2 * step)

    given = beta.copy()
    found = np.asarray(bound.proximal(given, lam, step))
    expect(
        found.shape == beta.shape and np.array_equal(given, beta), "proximal must give a new array like beta"
    )
    gain = objective(found) - min(map(objective, found + trials))
    expect(
        gain < 1e-9,
        f"proximal must minimise value(x, lam) + |x - beta|^2 / (2 step); a nearby x is lower by {gain:.3g}",
    )


def _check_tangent(bound: Any, beta: FloatArray, lam: float, trials: FloatArray) -> None:
    l1, l2 = bound.tangent(beta, lam)
    for x in beta + trials:
        above = np.sum(l1 * (np.abs(x) - np.abs(beta)) + l2 * (x**2 - beta**2) / 2)
        expect(
            bound.value(x, lam) - bound.value(beta, lam) <= above + 1e-9,
            "tangent must give the weights of l1 |x| + l2 x^2 / 2 that touch value from above at beta",
        )
