"""A sampler's draws, in the caller's units."""

from dataclasses import replace

import numpy as np

from mixqr.fitting._run import Solution
from mixqr.fitting._standardize import Units
from mixqr.model._record import Record, Uncertainty


def with_posterior(record: Record, solution: Solution, units: Units, se: str | None) -> Record:
    """The record, which has no uncertainty yet, completed from the solution's draws."""
    assert solution.estimate.draws is not None
    samples = units.origin + units.spread * np.vstack(list(solution.estimate.draws.beta)) @ units.X_map.T
    known = Uncertainty(np.atleast_2d(np.cov(samples.T)), np.inf, "posterior", samples=samples)
    return replace(record, uncertainty=None if se is None else known)
