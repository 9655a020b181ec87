"""The variance components by name."""

from collections.abc import Sequence
from itertools import combinations, islice

import numpy as np

from mixqr.model._design import SCALE_PREFIX
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray


def variance_components(problem: Problem, parameters: Parameters) -> dict[str, float]:
    """Standard deviations as `sd(id:Intercept)`, correlations as `cor(id:Intercept,x)`, then the other parameters.

    A correlation with an effect that does not vary is NaN.
    """
    found = stacked_variance_components(problem, parameters.Psi, parameters.law, parameters.family)
    of_effects = {name: value for name, value in found.items() if name.startswith(("sd(", "cor("))}
    spread_coef = {} if parameters.working is None else parameters.working.spread_coef
    values = {
        name: float(value) for name, value in (of_effects | _of_spread(problem, parameters) | found).items()
    }
    return values | {SCALE_PREFIX + name: value for name, value in spread_coef.items()}


def _of_spread(problem: Problem, parameters: Parameters) -> dict[str, float]:
    """`sd(id:scale)`, and the log spread's correlation with each effect that is linked to it."""
    if parameters.spread is None or problem.design.outermost is None:
        return {}
    spread, group = parameters.spread.positive, problem.design.outermost.group
    values = {f"sd({group}:scale)": spread.sd}
    for term, Psi, link in zip(problem.design.terms, parameters.Psi, spread.links, strict=True):
        for at in np.flatnonzero(link):
            values[f"cor({group}:{term.names[at]},scale)"] = float(link[at] / np.sqrt(Psi[at, at]))
    return values


def stacked_variance_components(
    problem: Problem, Psis: Sequence[FloatArray], law: FloatArray | None, family: FloatArray | None
) -> dict[str, FloatArray]:
    """The same for arrays with leading axes, such as chains and draws. What is not given is left out."""
    values: dict[str, FloatArray] = {}
    named = {} if family is None else problem.named(family)
    for term, Psi in zip(problem.design.terms, Psis, strict=False):
        structure = term.structure(problem.covariance)
        if structure.pattern == "us" and problem.rows.normal and "scale" in named:
            Psi = Psi + np.multiply.outer(named.pop("scale") ** 2, np.eye(structure.size))
        sd, (sds, correlations) = np.sqrt(np.maximum(np.einsum("...ii->i...", Psi), 0)), structure.n_reported
        values |= {f"sd({term.group}:{term.names[a]})": sd[a] for a in range(sds)}
        for a, b in islice(combinations(range(len(sd)), 2), correlations):
            correlation = Psi[..., a, b] / np.where(sd[a] * sd[b] > 0, sd[a] * sd[b], np.nan)
            values[f"cor({term.group}:{term.names[a]},{term.names[b]})"] = np.where(
                np.abs(correlation) > 1 - 1e-14, np.sign(correlation), correlation
            )
    if law is not None and problem.design.terms:
        values |= {parameter.name: law[..., at] for at, parameter in enumerate(problem.law.parameters)}
    return values | named
