"""A random engine's path and its Monte Carlo error, in the caller's units."""

import numpy as np
import pandas as pd

from mixqr.model._problem import Problem, Trace
from mixqr.model._units import Units
from mixqr.model._variance_components import variance_components
from mixqr.numerics._arrays import FloatArray

_FEWEST_STEPS, _BATCHES = 4, 10


def trace_details(trace: Trace, problem: Problem, units: Units) -> dict[str, object]:
    """`history`; and `mc_error` and `mc_error_spreads`, for the coefficients and for the other parameters."""
    design = trace.design or problem.design
    steps = [(design.units or units).restore(step) for step in trace.steps]
    coefficients = pd.DataFrame([step.beta for step in steps], columns=list(design.columns))
    coefficients = coefficients.reindex(columns=list(problem.design.columns), fill_value=0.0)
    others = pd.DataFrame([variance_components(problem, step) for step in steps])
    draws = [] if trace.draws is None else [pd.Series(trace.draws, name="draws")]
    history = pd.concat([coefficients, others, *draws], axis=1)
    details: dict[str, object] = {"history": history.set_axis(history.index + 1).rename_axis("iteration")}
    for name, table in (("mc_error", coefficients), ("mc_error_spreads", others)):
        if trace.averaged == 0:
            details[name] = pd.Series(0.0, table.columns)
        elif trace.averaged is not None and trace.averaged >= _FEWEST_STEPS:
            details[name] = pd.Series(error_of_mean(table.to_numpy(float)[-trace.averaged :]), table.columns)
    return details


def error_of_mean(path: FloatArray) -> FloatArray:
    """The standard error of each column's mean. Quick noise can hide a slow wander, which the batches' means show."""
    size = max(1, len(path) // _BATCHES)
    batches = path[len(path) % size :].reshape(len(path) // size, size, path.shape[1]).mean(axis=1)
    return np.maximum(_autoregressive_error(path, bias=3), _autoregressive_error(batches, bias=0))


def _autoregressive_error(path: FloatArray, bias: float) -> FloatArray:
    """Near its fixed point EM is an autoregression. A short path understates rho by `bias rho / steps`."""
    steps, variance = len(path), path.var(axis=0, ddof=1)
    jumps = np.mean(np.diff(path, axis=0) ** 2, axis=0)
    rho = 1 - jumps / np.where(variance > 0, 2 * variance, 1)
    rho = np.clip(rho + bias * rho / steps, 0, 1 - 1 / steps)
    return np.sqrt(jumps * (1 + rho) / (2 * steps)) / (1 - rho)
