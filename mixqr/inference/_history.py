"""A random engine's path, in the caller's units."""

import pandas as pd

from mixqr.fitting._standardize import Units
from mixqr.model._problem import Problem
from mixqr.model._spreads import spreads
from mixqr.model._trace import Trace


def trace_details(trace: Trace, problem: Problem, units: Units) -> dict[str, object]:
    steps = [units.restore(step) for step in trace.steps]
    rows = [
        dict(zip(problem.design.columns, step.beta, strict=True)) | spreads(problem, step) for step in steps
    ]
    return {"history": pd.DataFrame(rows).rename_axis("iteration")}
