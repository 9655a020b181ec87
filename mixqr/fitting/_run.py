"""One engine on one standardised problem."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mixqr.fitting._given_start import overlay_start
from mixqr.fitting._standardize import Units
from mixqr.fitting._starts import default_start
from mixqr.model._components import Engine, Progress
from mixqr.model._problem import Estimate, Problem


def run_engine(
    engine: Engine,
    problem: Problem,
    units: Units,
    start: Mapping[str, Any] | None,
    seed: int,
    progress: Progress,
) -> Estimate:
    """Fit from the caller's start if there is one, and from the default if that one leads nowhere."""
    default = default_start(problem)
    if start is not None:
        given = units.standardize(overlay_start(start, units.restore(default), problem))
        with np.errstate(all="ignore"):  # a wild start may overflow
            estimate = engine.fit(problem, given, np.random.default_rng(seed), progress)
        if estimate.converged:
            return estimate
    return engine.fit(problem, default, np.random.default_rng(seed), progress)
