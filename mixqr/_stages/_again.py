"""Further fits: for the likeliest tau, for prediction intervals, or from the rows of a file."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._stages._records import Job
from mixqr._stages._run import run_jobs
from mixqr.errors import MixqrError, MixqrWarning
from mixqr.fitting.assemble._standardize import standardize
from mixqr.fitting.assemble._terms import with_suited_columns, with_suited_terms
from mixqr.formula._build import build_design
from mixqr.model._capabilities import MaximizesLikelihood, offered, stated
from mixqr.model._engine import Priority
from mixqr.model._note import Note
from mixqr.model._problem import Problem
from mixqr.model._record import CLUSTER_OPTIONS, Record, Source
from mixqr.model._response import Response
from mixqr.model._traits import has_thresholds, has_two_levels, is_flat, stand_in_of
from mixqr.numerics._arrays import serial_blas
from mixqr.numerics._chunks import usable_cores
from mixqr.registry._resolve import Named, bound_law, choose_engine, components_by_tau, resolve
from mixqr.report._progress import Display, progress_display


def source_of(record: Record, purpose: str) -> Source:
    """The record's source; for a loaded fit, one that is made from its rows."""
    if record.source is not None:
        return record.source
    labels, model = record.labels, record.model
    labels.require_rows(purpose)
    assert labels.weights is not None
    penalty = model.given.get("penalty")
    if "penalty" in record.components and penalty is None:
        raise MixqrError(
            f"{purpose} fits the model again, and the file does not hold its penalty; call mixqr.fit"
        )
    is_correlated = any(term.correlated for term in record.terms)
    covariance = str(model.given.get("covariance", "unstructured" if is_correlated else "diagonal"))
    design, built = build_design(
        labels.formula,
        pd.DataFrame(labels.variables)[labels.used],
        scale=labels.scale,
        weights=labels.coding.weights if labels.coding.has_trials else labels.own_weights,
        weight_type="frequency",  # sampling weights were saved as scaled
        cluster=[str(model.given[way]) for way in CLUSTER_OPTIONS if way in model.given],
        two_levels=has_two_levels(model.family),
        ordered=has_thresholds(model.family),
        takes_trials=labels.coding.has_trials,
        penalized=penalty is not None,
        free_correlations=covariance == "unstructured",
        is_flat=is_flat(model.law),
    )
    design = with_suited_terms(design, model.family, model.law, None)[0]
    design = with_suited_columns(design, built, model.family, penalty is not None)[0]
    wanted = [name for name, value in zip(labels.columns, record.beta, strict=True) if not np.isnan(value)]
    if built.nobs != labels.nobs or not set(wanted) <= set(design.columns):
        raise MixqrError(
            f"{purpose} fits the model again, and the saved rows no longer give it; call mixqr.fit"
        )
    own, group_weights = labels.own_weights, None
    if (outer := design.outermost) and not np.allclose(own, labels.weights):
        group_weights = np.empty(outer.n_groups)
        group_weights[outer.codes] = labels.weights / own
    design = replace(
        design.with_columns(np.array([design.columns.index(name) for name in wanted], np.intp)),
        weights=own,
        group_weights=group_weights,
        is_sampled=record.components.get("weights") == "sampling",
    )
    family = Response(model.family, design.y).suited_family(labels.response)
    problem = Problem(
        design,
        family,
        model.law,
        None if penalty is None else resolve("penalty", penalty).component,
        covariance,
        usable_cores(),
    )
    problem, asked = problem.prepared(), model.given.get("engine", "auto")
    se = model.given.get("se")
    return Source(problem, choose_engine(asked, problem).component, asked, None if se is None else str(se))


def forecaster(record: Record) -> Record:
    """The record whose law a new response has: this one, or that of its family's stand-in, which is fitted once."""
    if (name := stand_in_of(record.model.family)) is None:
        return record
    if record.memo.stand_in is None:
        if record.labels.variables is None:
            raise MixqrError(
                f"ranges and centiles for '{record.components['family']}' come from a model of the errors that is "
                "fitted when they are first asked for, and this fit was saved before that, without its rows. Call "
                f"predict_range before save, or save with rows=True (--save-rows), or fit with family='{name}'"
            )
        record.memo.stand_in = _fitted_by(record, name)
    return replace(record.memo.stand_in, calibration=record.calibration)


def _fitted_by(record: Record, name: str) -> Record:
    source, law = source_of(record, "a range"), resolve("law", record.model.law)
    ((family, _),) = components_by_tau(record.tau, resolve("family", name), law)
    design = source.problem.design
    if design.scale is not None:
        design = replace(design, scale=replace(design.scale, basis=None, V=None))
    family = Response(family, design.y).suited_family(record.labels.response)
    design = (problem := replace(source.problem, design=design, family=family).prepared()).design
    given = {**record.model.given, "family": name, "engine": "auto"}
    with progress_display(None) as display, serial_blas():
        engine, (standard, units) = choose_engine("auto", problem), standardize(problem)
        components = {**record.components, "family": name}
        problem = replace(problem, design=standard)
        job = Job(problem, engine, design, units, record.labels, components, given, None, None, record.seed)
        return run_jobs([job], display)[0]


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
