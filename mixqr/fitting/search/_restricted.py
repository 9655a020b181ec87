"""REML: which models have it, and the way from any engine's estimate to the restricted maximum."""

from dataclasses import replace

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting._jobs import silent
from mixqr.fitting.search._maximum import maximize_likelihood
from mixqr.fitting.search._proximal import climb
from mixqr.integrate._restricted import RestrictedIntegrator, RestrictedRows
from mixqr.model._capabilities import Restricted, stated
from mixqr.model._components import Family
from mixqr.model._note import Note
from mixqr.model._problem import Estimate, Problem
from mixqr.model._traits import normal_form
from mixqr.numerics._tolerances import TOLERANCES

_MOST_STEPS = 300


def with_restriction(problem: Problem, family: Family) -> Problem:
    """The problem as the caller's `family` asks for it. Raise `IncompatibleError` if it has no REML."""
    if not stated(family, Restricted):
        return problem
    design = problem.design
    reasons = {
        "normal errors": not normal_form(family),
        "a normal law of the effects": design.terms and not normal_form(problem.law),
        "a response that is not censored or rounded": design.bounds is not None,
        "no random-effects term in the scale's formula": design.scale is not None
        and design.scale.group is not None,
        "no penalty that sets coefficients to zero, since each choice of columns has its own": _is_sparse(
            problem
        ),
    }
    if lacking := [reason for reason, applies in reasons.items() if applies]:
        raise IncompatibleError(f"REML needs {' and '.join(lacking)}; leave out reml=True")
    return replace(problem, is_restricted=True)


def _is_sparse(problem: Problem) -> bool:
    if problem.penalty is None:
        return False
    small = np.full(len(problem.design.columns), 1e-12)
    return not np.all(problem.penalty.bind(problem.design).proximal(small, 1.0, 1.0))


def restricted_maximum(problem: Problem, estimate: Estimate) -> Estimate:
    """Newton's method from an engine's estimate. A posterior has beta integrated out already."""
    if not problem.is_restricted or estimate.draws is not None:
        return estimate
    start, notes = estimate.parameters, estimate.notes
    if problem.design.terms:
        found = maximize_likelihood(
            RestrictedIntegrator(problem, start),
            start,
            max_iter=_MOST_STEPS,
            tol=TOLERANCES.restricted,
            progress=silent,
        )
    else:
        rows, lower = RestrictedRows(problem, start), np.full(start.beta.size, -np.inf)
        lower = np.append(lower, problem.rows.floors)
        for _ in range(1 if problem.shrinkage is None else 3):
            rows.restriction.hold_prior(start)
            end = climb(
                problem,
                rows.evaluate,
                rows.pack(start),
                max_iter=_MOST_STEPS,
                tol=TOLERANCES.without_effects,
                lower=lower,
            )
            start = replace(rows.unpack(end.theta), law=start.law)
        found = Estimate(start, end.converged, integrator=rows)
    if estimate.trace is not None:
        notes += (Note("Newton's method took the engine's estimate on to the restricted maximum."),)
    return replace(found, iterations=estimate.iterations, notes=notes)
