"""A fit's details, with the best linear predictions of its effects, which are computed only when they are read."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from mixqr.integrate._parts import Layout
from mixqr.linalg._beliefs import pattern_of
from mixqr.model._capabilities import HasVariance, stated
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._record import Record
from mixqr.model._traits import linear_form, normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power
from mixqr.predict._effects import law_line


class RecordDetails(Mapping[str, Any]):
    """Each table is a copy."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._names = dict.fromkeys([*record.details, *["blp"] * has_linear_effects(record)])

    def __getitem__(self, name: str) -> Any:
        if name in self._names and name not in self._record.details:
            return linear_effects(self._record)
        return _copied(self._record.details[name])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self.copy())

    def copy(self) -> dict[str, Any]:
        return dict(self)


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return {name: _copied(each) for name, each in value.items()}
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame) else value


def has_linear_effects(record: Record) -> bool:
    """Whether the rows are at hand, seen exactly, and have errors of one law, a check loss's or a normal one."""
    if record.source is None or not record.terms or not stated(record.model.law, HasVariance, True):
        return False
    design, family = record.source.problem.design, record.model.family
    is_plain = (
        design.bounds is None and design.scale is None and all(term.weights is None for term in design.terms)
    )
    return is_plain and bool(linear_form(family) or normal_form(family))


def linear_effects(record: Record) -> dict[str, pd.DataFrame]:
    """`b = E b + Psi Z' (Z Psi Z' + Var e)^-1 (y - X beta - Z E b - E e)`, laid out as `Result.random_effects`."""
    assert record.source is not None
    problem, (mean, variance) = record.source.problem, _error_moments(record)
    design, layout = problem.design, Layout(problem.design, problem.covariance)
    pattern, Z = pattern_of(layout.factors), np.empty((layout.size, len(design.y)))
    residuals = design.y - design.offset - design.X @ record.parameters.beta - mean
    centres, roots = [], []
    for term, fitted, place in zip(design.terms, record.terms, layout.terms, strict=True):
        sd = np.sqrt(np.diag(fitted.Psi))
        units = np.where(sd > 0, sd, 1.0)
        roots.append(units[:, None] * clipped_power(fitted.Psi / np.outer(units, units), 0.5))
        if fitted.correlated and drifts(record.model.law):
            centres.append(effect_drifts(record.model.law, fitted.Psi))
        else:
            centres.append(np.dot(*law_line(record.model, 1)) * sd)
        Z[place.columns], residuals = (term.Z @ roots[-1]).T, residuals - term.Z @ centres[-1]
    W = design.weights / variance
    u = pattern.by_factor(pattern.cholesky(Z, W).solve(pattern.to_effects(Z, W * residuals)))
    tables: dict[str, list[pd.DataFrame]] = {group: [] for group in record.labels.groups}
    for term, place, centre, root in zip(design.terms, layout.terms, centres, roots, strict=True):
        b: FloatArray = centre + u[place.factor][:, place.within] @ root.T
        tables[term.group].append(pd.DataFrame(b, record.labels.groups[term.group], list(term.names)))
    return {group: pd.concat(parts, axis=1) for group, parts in tables.items()}


def _error_moments(record: Record) -> tuple[float, float]:
    family, scale = record.model.family, record.model.scale
    if form := linear_form(family):
        return scale * (1 / form.right - 1 / form.left), scale**2 * (form.right**-2 + form.left**-2)
    form = normal_form(family)
    assert form is not None
    return 0.0, scale**2 / form.precision
