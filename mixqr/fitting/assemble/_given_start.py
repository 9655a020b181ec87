"""A start that the caller gives, laid over the default one."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray


def parameter_names(problem: Problem) -> list[str]:
    """The names by which a start can set single values."""
    design = problem.design
    shapes = [parameter.name for parameter in (*problem.rows.parameters, *problem.law.parameters)]
    return [
        *design.columns,
        *shapes,
        *(f"sd({term.group}:{name})" for term in design.terms for name in term.names),
    ]


def overlay_start(given: Mapping[str, Any], default: Parameters, problem: Problem) -> Parameters:
    """`default` with the caller's values in place of its own, all in the caller's units."""
    design, known = problem.design, [*parameter_names(problem), "coef", "sd", "random_cov"]
    coef = given.get("coef", {})
    if not isinstance(coef, Mapping | pd.Series):
        coef = dict(zip(design.columns, _numbers(coef, "coef", (len(design.columns),)), strict=True))
    values = {**given, **coef}
    for name in values:
        if name not in known:
            raise MixqrError(
                f"start has '{name}', which is not a parameter of this model; {suggestion(name, known)}"
            )

    def value(name: str, otherwise: float, lower: float = -np.inf, upper: float = np.inf) -> float:
        if name not in values:
            return otherwise
        if not lower < (number := float(_numbers(values[name], name, ()))) < upper:
            raise MixqrError(f"start['{name}'] must lie between {lower:g} and {upper:g}, not at {number:g}")
        return number

    Psi = []
    for term, cov in zip(design.terms, default.Psi, strict=True):
        cov = _covariance(given.get("random_cov", {}), term.group, term.names, cov)
        for at, name in enumerate(term.names):
            if keys := [key for key in (f"sd({term.group}:{name})", "sd") if key in values]:
                cov[at], cov[:, at] = 0, 0
                cov[at, at] = value(keys[0], 0.0, lower=-1e-300) ** 2
        Psi.append(cov)
    family, law = (
        np.array(
            [value(p.name, old, p.lower, p.upper) for p, old in zip(component.parameters, olds, strict=True)]
        )
        for component, olds in ((problem.rows, default.family), (problem.law, default.law))
    )
    beta = np.array([value(name, old) for name, old in zip(design.columns, default.beta, strict=True)])
    return replace(default, beta=beta, family=family, law=law, Psi=tuple(Psi))


def _covariance(given: Any, group: str, names: tuple[str, ...], default: FloatArray) -> FloatArray:
    if not isinstance(given, Mapping):
        raise MixqrError("start['random_cov'] must map each grouping name to a covariance matrix")
    if group not in given:
        return default.copy()
    cov = given[group]
    if isinstance(cov, pd.DataFrame):
        if not set(names) <= set(cov.index) & set(cov.columns):
            return default.copy()
        cov = cov.loc[list(names), list(names)]
    cov = _numbers(np.atleast_2d(cov), "random_cov", default.shape)
    if not np.allclose(cov, cov.T) or np.linalg.eigvalsh(cov)[0] < -1e-10 * np.abs(cov).max():
        raise MixqrError(f"start['random_cov']['{group}'] is not a covariance matrix")
    return cov


def _numbers(given: Any, name: str, shape: tuple[int, ...]) -> FloatArray:
    try:
        numbers = np.array(given, dtype=float)
        if numbers.shape == shape and np.isfinite(numbers).all():
            return numbers
    except (TypeError, ValueError):
        pass
    wanted = f"{' by '.join(map(str, shape))} finite numbers" if shape else "a finite number"
    raise MixqrError(f"start['{name}'] must be {wanted}, not {given!r}")
