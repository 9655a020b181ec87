"""The variance components by name."""

from itertools import combinations

import numpy as np

from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem


def spreads(problem: Problem, parameters: Parameters) -> dict[str, float]:
    """Standard deviations as `sd(id:Intercept)`, correlations as `cor(id:Intercept,x)`, then the other parameters.

    A correlation with an effect that does not vary is NaN.
    """
    values: dict[str, float] = {}
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        sd = np.sqrt(np.maximum(np.diag(Psi), 0))
        values |= {f"sd({term.group}:{name})": size for name, size in zip(term.names, sd, strict=True)}
        for a, b in combinations(range(sd.size), 2) if term.structure(problem.covariance).correlated else ():
            correlation = np.clip(Psi[a, b] / sd[a] / sd[b], -1, 1) if sd[a] and sd[b] else np.nan
            is_whole = abs(correlation) > 1 - 1e-14
            values[f"cor({term.group}:{term.names[a]},{term.names[b]})"] = (
                np.sign(correlation) if is_whole else correlation
            )
    if parameters.Psi:
        values |= zip((parameter.name for parameter in problem.law.parameters), parameters.law, strict=True)
    values |= zip((parameter.name for parameter in problem.family.parameters), parameters.family, strict=True)
    return {name: float(value) for name, value in values.items()}
