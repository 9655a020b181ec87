"""The check of an engine."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixqr.api import fit
from mixqr.errors import IncompatibleError, MixqrWarning
from mixqr.model._capabilities import offered
from mixqr.model._engine import ENGINE_CAPABILITIES, FitsMixtures, Progress
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Estimate, Problem
from mixqr.testing._expect import component, expect, expect_spelt_right

_FORMULAS = ("y ~ x + z", "y ~ x + z + (1|id)", "y ~ x + z + (x|id)", "y ~ x + z + (1|id) + (1|item)")


def check_engine(engine: object, families: Sequence[str] = ("ald", "gaussian", "poisson")) -> None:
    """Fit each small simulated model that the engine accepts, and compare with the default engine."""
    expect_spelt_right(found := component("engine", engine), ENGINE_CAPABILITIES)
    watched, accepted = _Watched(found), 0
    for family in dict.fromkeys([*families, "flexible"] if offered(found, FitsMixtures) else families):
        for formula in _FORMULAS:
            try:
                with warnings.catch_warnings(action="ignore", category=MixqrWarning):
                    _check_model(watched, formula, family, first=not accepted)
            except IncompatibleError:
                continue
            accepted += 1
    expect(accepted, "check refuses every model that was tried; name others with `families`")


def _check_model(engine: Any, formula: str, family: str, first: bool) -> None:
    rng, ids, items = np.random.default_rng(0), np.arange(240) // 8, np.arange(240) % 12
    x, z = rng.normal(size=(2, 240))
    eta = 1 + 0.5 * x + 0.1 * z + 0.5 * rng.normal(size=30)[ids] + 0.3 * x * rng.normal(size=30)[ids]
    response = component("family", family)
    y = response.sample(
        eta + 0.3 * rng.normal(size=12)[items], np.array([0.3 * p.start for p in response.parameters]), rng
    )
    data, where = {"y": y, "x": x, "z": z, "id": ids, "item": items}, f"on {formula} with the family {family}"

    found, usual = (fit(formula, data, family=response, engine=each, seed=1) for each in (engine, "auto"))
    distance = float(np.abs((found.coef - usual.coef) / usual.se).max())
    expect(
        distance < 2, f"{where}, a coefficient is {distance:.1f} standard errors from the default engine's"
    )
    if first:
        again = fit(formula, data, family=response, engine=engine, seed=1)
        expect(
            again.coef.equals(found.coef), f"{where}, one seed gave two results; draw only from the rng given"
        )
        try:
            shrunk = fit(formula, data, family=response, engine=engine, penalty="lasso(lam=1e5)", seed=1)
        except IncompatibleError:
            return
        expect(
            abs(shrunk.coef["x"]) < 0.01,
            "fit ignores problem.shrinkage; honour it, or refuse a penalty in check",
        )


@dataclass(frozen=True)
class _Watched:
    """Passes each call on, and looks at what comes back."""

    engine: Any

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, "engine"), name)

    def check(self, problem: Problem) -> Sequence[str]:
        reasons = self.engine.check(problem)
        is_listing = isinstance(reasons, list | tuple) and all(isinstance(reason, str) for reason in reasons)
        expect(
            is_listing, f"check must give a list of reasons, empty if there are none, and gave {reasons!r}"
        )
        return reasons

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        def inputs() -> list[np.ndarray]:
            return [
                problem.design.y,
                problem.design.X,
                problem.design.weights,
                start.beta,
                start.family,
                *start.Psi,
            ]

        before = [array.copy() for array in inputs()]
        estimate = self.engine.fit(problem, start, rng, progress)
        expect(isinstance(estimate, Estimate), f"fit must return an Estimate, not {type(estimate).__name__}")
        expect(all(map(np.array_equal, before, inputs())), "fit must not change the problem or the start")
        found, given = ([p.beta, p.family, *p.Psi] for p in (estimate.parameters, start))
        expect(
            list(map(np.shape, found)) == list(map(np.shape, given)),
            "the parameters must be shaped as the start's",
        )
        expect(all(np.isfinite(array).all() for array in found), "the parameters must be finite")
        if problem.rows.linear and problem.shrinkage is None:  # then no start is the maximum
            expect(not all(map(np.array_equal, found, given)), "fit ignores the data, and returns its start")
        for Psi in estimate.parameters.Psi:
            expect(
                np.allclose(Psi, Psi.T) and np.linalg.eigvalsh(Psi)[0] > -1e-10,
                "each Psi must be a covariance",
            )
        return estimate
