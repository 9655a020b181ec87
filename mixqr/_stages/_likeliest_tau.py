"""`tau="auto"`: the quantile at which the maximised likelihood is highest."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._stages._records import Job
from mixqr._stages._run import run_jobs
from mixqr.errors import MixqrWarning
from mixqr.model._capabilities import MaximizesLikelihood, offered, stated
from mixqr.model._engine import Priority
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.registry._quantiles import bound_law
from mixqr.registry._resolve import Named, choose_engine
from mixqr.report._progress import Display

_GRID = (0.01, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8, 0.9, 0.96, 0.99)
_DECIMALS = 4


def fit_at_likeliest_tau(job: Job, law: Named, display: Display) -> Record:
    """A grid brackets the maximum, and Brent's method finds it. A random or inexact engine fits only there."""
    from scipy.optimize import minimize_scalar

    family: Any = job.problem.family
    engine, profile = job.engine.component, dict[float, float]()
    is_steady = offered(engine, Priority) and stated(engine, MaximizesLikelihood)
    trial = replace(job, se=None, engine=job.engine if is_steady else choose_engine("auto", job.problem))

    def at(job: Job, tau: float) -> Record:
        problem = replace(job.problem, family=family.at_tau(tau), law=bound_law(law, tau))
        return run_jobs([replace(job, problem=problem)], display)[0]

    def loss(tau: float) -> float:
        if (tau := round(float(tau), _DECIMALS)) not in profile:
            display("choosing tau", len(profile) + 1)
            loglik = at(trial, tau).loglik
            profile[tau] = -1e300 if loglik is None or np.isnan(loglik) else loglik
        return -profile[tau]

    best = int(np.argmin(list(map(loss, _GRID))))
    bounds = _GRID[max(best - 1, 0)], _GRID[min(best + 1, len(_GRID) - 1)]
    minimize_scalar(loss, bounds=bounds, method="bounded", options={"xatol": 5 * 10.0**-_DECIMALS})
    record = at(job, tau := min(profile, key=loss))
    tried = pd.Series(profile, name="loglik").rename_axis("tau").sort_index()
    return replace(
        record,
        n_parameters=record.n_parameters + 1,
        details={**record.details, "tau_profile": tried},
        notes=(*record.notes, *_notes(tau)),
    )


def _notes(tau: float) -> list[Note]:
    notes = [
        Note(
            "This tau has the highest likelihood. It describes the errors' skewness; the intervals take it as given."
        )
    ]
    if not _GRID[0] + 0.001 < tau < _GRID[-1] - 0.001:
        text = (
            f"The likelihood still rises at tau = {tau:g}, where the search ends, as it does with few rows or errors "
            "that are bounded on one side. Choose the quantile that you want to describe."
        )
        notes.append(Note(text, MixqrWarning))
    return notes
