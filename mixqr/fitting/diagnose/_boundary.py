"""Estimates on the edge of their range: singular covariances, and parameters that run to a bound."""

from collections.abc import Callable, Collection
from dataclasses import replace

import numpy as np
from scipy.special import chdtrc

from mixqr._wording import listing
from mixqr.model._design import RandomTerm
from mixqr.model._note import Note
from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_collapsed, has_location_scale, scale_index
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._patterns import Autoregressive
from mixqr.numerics._structures import BesideErrors

_BY_CHANCE = 1e-3
_ONWARD, _FLAT = (
    2.0,
    0.02,
)  # a move in a parameter's unbounded coordinate, and the most that it costs at a bound


def check_covariances(
    problem: Problem, parameters: Parameters, residuals: FloatArray | None, is_trusted: bool
) -> list[Note]:
    """A variance of 0 says that the groups are alike only if the fit `is_trusted`, and its residuals agree."""
    notes = []
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        if isinstance(term.fixed_structure, BesideErrors):  # its Psi always lacks a dimension
            continue
        # A series is singular if its first times are.
        values = np.linalg.eigvalsh(Psi[:2, :2] if isinstance(term.fixed_structure, Autoregressive) else Psi)
        if values[0] > 1e-13 * values[-1]:
            continue
        if term.structure(problem.covariance).correlated and Psi.any():
            extent = (
                "are perfectly correlated"
                if len(Psi) == 2
                else "vary in fewer directions than there are effects"
            )
            reason = (
                f"the effects of '{term.group}' {extent}; a simpler term, or one with ||, may fit as well"
            )
        else:
            idle = np.flatnonzero(np.diag(Psi) <= 1e-13 * values[-1])
            whose = "" if term.names == ("Intercept",) else f"{listing(term.names[at] for at in idle)} by "
            reason = f"the variance of {whose}'{term.group}' is 0"
            if (
                residuals is not None
                and has_location_scale(problem.family)
                and _ranks_differ(term, idle, residuals)
            ):
                reason += (
                    ", yet the ranks of the residuals do differ between its groups. The errors' shape may hide that "
                    "from this family; family='flexible' estimates the shape"
                )
            elif is_trusted:
                reason += "; in this, the groups differ no more than by chance"
        notes.append(Note(f"Singular fit: {reason}."))
    return notes or _check_random_scale(parameters)


def _check_random_scale(parameters: Parameters) -> list[Note]:
    pairs = zip(parameters.Psi, parameters.spread.links, strict=True) if parameters.spread else ()
    if all(link @ np.linalg.solve(Psi, link) < 1 - 1e-9 for Psi, link in pairs):
        return []
    text = (
        "Singular fit: the groups' random scale is perfectly correlated with their effects. If its sd is near zero, "
        "the groups differ in scale no more than by chance, and the scale's formula needs no (1|g)."
    )
    return [Note(text)]


def _ranks_differ(term: RandomTerm, effects: Collection[int], residuals: FloatArray) -> bool:
    """A score test on ranks, which for an intercept is nearly Kruskal and Wallis's."""
    rounded = np.round(residuals / (np.abs(residuals).mean() or 1), 7)
    _, places, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] - residuals.size / 2
    for at in effects:
        scores = term.Z[:, at] * ranks
        sums, squares = np.bincount(term.codes, scores), np.bincount(term.codes, scores**2)
        seen = squares > 0
        if seen.any() and chdtrc(seen.sum(), np.sum(sums[seen] ** 2 / squares[seen])) < _BY_CHANCE:
            return True
    return False


def at_bounds(
    problem: Problem, parameters: Parameters, loglik: Callable[[Parameters], float]
) -> tuple[set[str], list[Note]]:
    """The parameters of the family and the law that lose nothing by going on toward a bound, and notes on them."""
    family, found, notes = problem.family, set(), []
    scale = family.parameters[scale_index(family)] if has_location_scale(family) else None
    if scale is not None and has_collapsed(family, parameters.family):
        return {scale.name}, []
    shapes = [
        (kind, component.parameters, values, at)
        for kind, component, values in (
            ("family", problem.rows, parameters.family),
            ("law", problem.law, parameters.law),
        )
        for at, parameter in enumerate(component.parameters)
        if parameter is not scale and (kind == "family" or problem.design.terms)
    ]
    here = loglik(parameters) if shapes else 0.0
    for kind, declared, values, at in shapes:
        parameter = declared[at]
        if np.isinf(parameter.lower) and np.isinf(parameter.upper):
            continue
        with np.errstate(all="ignore"):
            free = unbounded(declared, values)
            is_high = free[at] > unbounded([parameter], np.array([parameter.start]))[0]
            free[at] += _ONWARD if is_high else -_ONWARD
            moved = replace(parameters, **{kind: bounded(declared, free)})  # type: ignore[arg-type]
            is_flat = np.isinf(free[at]) or loglik(moved) > here - _FLAT * min(
                problem.design.total_weights.mean(), 1
            )
        if is_flat:
            found.add(parameter.name)
            bound = (
                f"upper bound of {parameter.upper:g}" if is_high else f"lower bound of {parameter.lower:g}"
            )
            text = (
                f"Singular fit: '{parameter.name}' fits as well at its {bound}, so it has no standard error."
            )
            notes.append(Note(text))
    return found, notes
