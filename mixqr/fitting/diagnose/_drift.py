"""Skewed effects whose correlation is lower than their law allows."""

import numpy as np

from mixqr.errors import MixqrWarning
from mixqr.model._capabilities import Drift, stated
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem

_NEARLY_ALL = 0.97


def check_drift(problem: Problem, parameters: Parameters) -> list[Note]:
    notes = []
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        if not (drifts(problem.law) and term.structure(problem.covariance).correlated):
            continue
        full = stated(problem.law, Drift, 0.0) * np.sqrt(np.diag(Psi))
        share = np.min(effect_drifts(problem.law, Psi)[full != 0] / full[full != 0], initial=1.0)
        if share < _NEARLY_ALL:
            text = (
                f"The effects of '{term.group}' rise together less than this law's skew would make them, so one was "
                f"given only {share:.0%} of its mean, and zero is not its tau-quantile. "
                f"Write (... || {term.group}), or choose a symmetric law."
            )
            notes.append(Note(text, MixqrWarning))
    return notes
