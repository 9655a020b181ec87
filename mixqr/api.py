"""`fit`, the way from a formula and a table to a result; `load` and `compare`."""

import os
import secrets
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Literal, overload

from mixqr._stages._again import fit_at_likeliest_tau
from mixqr._stages._records import Job
from mixqr._stages._run import run_jobs
from mixqr._wording import suggestion
from mixqr.distributed._fit import fit_partitions
from mixqr.distributed._frame import Shuffled, checked_formula, rows_if_large
from mixqr.errors import IncompatibleError, MixqrError
from mixqr.fitting.assemble._checks import check_data, check_extensions, check_law
from mixqr.fitting.assemble._given_start import parameter_names
from mixqr.fitting.assemble._standardize import standardize
from mixqr.fitting.assemble._terms import with_suited_columns, with_suited_terms
from mixqr.fitting.search._maximum import with_restriction
from mixqr.formula._build import build_design
from mixqr.inference._bootstrap import bootstrap_of
from mixqr.io.tables._formats import read_table
from mixqr.model._capabilities import Restricted, stated
from mixqr.model._components import Family, Law, Penalty
from mixqr.model._design import Design
from mixqr.model._engine import Engine
from mixqr.model._indicators import shown
from mixqr.model._problem import Problem
from mixqr.model._record import Labels
from mixqr.model._response import Response, with_levels
from mixqr.model._traits import (
    absorbs_by_totals,
    has_thresholds,
    has_two_levels,
    is_flat,
    normal_form,
    quantile_of,
    takes_trials,
    working_model,
)
from mixqr.numerics._arrays import keep_scratch_memory, serial_blas
from mixqr.numerics._chunks import usable_cores
from mixqr.numerics._structures import STRUCTURES
from mixqr.registry._default_family import GROUPED, PLAIN, default_family
from mixqr.registry._resolve import (
    choose_engine,
    components_by_tau,
    is_auto,
    is_auto_engine,
    is_list_of_fits,
    listed,
    resolve,
)
from mixqr.report._progress import progress_display
from mixqr.report._summarize import merged_notes
from mixqr.report._summary import Summary
from mixqr.result import QuantileResults, Result
from mixqr.result._pooled import Pooled
from mixqr.result._quantiles import several

__all__ = ["compare", "fit", "load"]


@overload
def fit(
    formula: str,
    data: Any,
    *,
    tau: float | Literal["auto"] | None = ...,
    family: str | Family = ...,
    law: str | Law = ...,
    penalty: str | Penalty | None = ...,
    engine: str | Engine = ...,
    covariance: str = ...,
    scale: str | None = ...,
    weights: Any = ...,
    group_weights: Any = ...,
    weight_type: str = ...,
    cluster: str | Sequence[str] | None = ...,
    se: str | None = ...,
    missing: str = ...,
    functions: Mapping[str, Callable[..., Any]] | None = ...,
    start: Result | QuantileResults | Mapping[str, Any] | None = ...,
    seed: int | None = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
) -> Result: ...
@overload
def fit(
    formula: str,
    data: Any,
    *,
    tau: Iterable[float],
    family: str | Family = ...,
    law: str | Law = ...,
    penalty: str | Penalty | None = ...,
    engine: str | Engine = ...,
    covariance: str = ...,
    scale: str | None = ...,
    weights: Any = ...,
    group_weights: Any = ...,
    weight_type: str = ...,
    cluster: str | Sequence[str] | None = ...,
    se: str | None = ...,
    missing: str = ...,
    functions: Mapping[str, Callable[..., Any]] | None = ...,
    start: Result | QuantileResults | Mapping[str, Any] | None = ...,
    seed: int | None = ...,
    n_jobs: int | None = ...,
    progress: bool | None = ...,
) -> QuantileResults: ...
def fit(
    formula: str,
    data: Any,
    *,
    tau: float | Literal["auto"] | Iterable[float] | None = None,
    family: str | Family = "auto",
    law: str | Law = "normal",
    penalty: str | Penalty | None = None,
    engine: str | Engine = "auto",
    covariance: str = "unstructured",
    scale: str | None = None,
    weights: Any = None,
    group_weights: Any = None,
    weight_type: str = "auto",
    cluster: str | Sequence[str] | None = None,
    se: str | None = "auto",
    missing: str = "drop",
    functions: Mapping[str, Callable[..., Any]] | None = None,
    start: Result | QuantileResults | Mapping[str, Any] | None = None,
    seed: int | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> Result | QuantileResults:
    """Fit a model written as in R, such as `pain ~ R*T + (1|id)`.

    Args:
        formula: The response, `~`, fixed terms, offsets, and random-effects terms. Factors after a bar, as in
            `y ~ x | firm + year`, are absorbed as fixed effects.
        data: A pandas, Polars or Dask data frame, a Polars lazy frame, a dict of arrays, or the path of a file.
            A Dask frame of over two million rows is fitted in parts, without being collected.
        tau: The quantile, 0.5 if left out. A list gives a mapping from each tau to its result.
            `"auto"` takes the tau of highest likelihood, for `ald`.
        family: The distribution of the response. Like the next three, it is an object or a string such as
            `"ald(tau=0.25)"`; `mixqr plugins` lists those installed. `"auto"` is `flexible` with random or
            absorbed effects or a response with bounds, and else `ald`, which is ordinary quantile regression.
        law: The law of the random effects.
        penalty: A penalty on the coefficients.
        engine: How to estimate. `"auto"` takes the most suitable engine.
        covariance: The structure of each random-effects term's covariance.
        scale: A formula for the log of the family's scale, such as `"~ Days"`. With `(1|g)`, each group has a random
            scale. For `flexible` it names the terms that the errors' scale and shape follow.
        weights: A column's name or an array, which multiplies each row's log density.
        group_weights: The same, or a mapping from group to weight, for each group's log-likelihood.
            With sampling weights, also a mapping from each nested grouping factor to its column.
        weight_type: `"auto"` goes by the weights' values, where they leave no doubt.
            `"frequency"` if weights count rows and groups; `"sampling"` for a survey's, whose size
            means nothing.
        cluster: A column, or a list of two, whose clusters are the independent units of the sandwich and the
            bootstrap. It changes no estimate.
        se: `"auto"` or `"sandwich"` for standard errors that hold whatever the errors' distribution, `"model"`
            for those that trust the family, `"bootstrap(replicates=200, kind='groups')"` (or `'residual'`), or None.
        missing: `"drop"` leaves out rows with a missing value in a column that the model uses; `"raise"` refuses them.
        functions: Further functions that the formula may call, by name.
        start: An earlier result, or a mapping from parameters' names to values.
        seed: Makes a random engine or a bootstrap repeatable. Without one, the seed drawn is kept in the result.
        n_jobs: The number of threads; all cores if left out. It never changes the result.
        progress: Whether to show the progress of long fits on standard error; by default, if that is a terminal.

    Raises:
        FormulaError, DataError, IncompatibleError: Kinds of `MixqrError`, with a message that names the cause.
    """
    named_family = resolve("family", PLAIN if is_auto(family) else family)
    named_law = resolve("law", law)
    written = {"family": named_family.label, "law": named_law.label}
    if penalty is not None:
        named_penalty = resolve("penalty", penalty)
        penalty, written["penalty"] = named_penalty.component, named_penalty.label
    tau = listed(tau)  # an iterator can be read only once
    components = components_by_tau(tau, named_family, named_law)
    bootstrap = bootstrap_of(se)
    seed = _seed(seed)
    threads = _threads(n_jobs)
    if covariance not in STRUCTURES:
        raise MixqrError(
            f"covariance={covariance!r} is not a structure; {suggestion(covariance, STRUCTURES)}"
        )

    with progress_display(progress) as display, serial_blas():
        keep_scratch_memory()
        display("reading the data")
        table = read_table(data) if isinstance(data, str | os.PathLike) else data
        shuffled = None
        if rows := rows_if_large(table):
            meant = resolve("family", GROUPED).component if is_auto(family) else components[0][0]
            options = {
                "penalty=": penalty is not None,
                "scale=": scale is not None,
                "weights": weights is not None or group_weights is not None,
                "cluster=": cluster is not None,
                "functions=": functions is not None,
                "engine=": not is_auto_engine(engine),
                "tau='auto'": is_auto(tau),
                "several tau at once for this family": len(components) > 1 and not working_model(meant),
                "REML": stated(named_family.component, Restricted),
                "a law other than the normal": is_flat(components[0][1]) or not normal_form(components[0][1]),
                f"covariance={covariance!r}": covariance not in ("unstructured", "diagonal"),
                f"se={se!r}": se not in ("auto", "sandwich", None),
                f"missing={missing!r}": missing != "drop",
            }
            shuffled = Shuffled(table, checked_formula(formula, table, meant, options), rows)
            table = shuffled.sample()
        design, labels = build_design(
            formula,
            table,
            scale=scale,
            weights=weights,
            group_weights=group_weights,
            weight_type=weight_type,
            cluster=cluster,
            missing=missing,
            functions=functions,
            two_levels=has_two_levels(named_family.component),
            ordered=has_thresholds(named_family.component),
            takes_trials=takes_trials(named_family.component),
            penalized=penalty is not None,
            free_correlations=covariance == "unstructured",
            is_flat=is_flat(named_law.component),
            has_counts=absorbs_by_totals(named_family.component),
        )
        if is_auto(family):
            plain = Problem(design, *components[0], penalty, covariance, threads)
            named_family = default_family(plain, labels.form is not None, tau, engine)
            family = written["family"] = named_family.label
            components = components_by_tau(tau, named_family, named_law)
        design, se = with_suited_terms(design, *components[0], se)
        design, labels = with_suited_columns(design, labels, components[0][0], penalty is not None)
        se = _suited_se(se, design, named_family.component)
        written |= _written_design(design)
        problems, labels = _checked_problems(
            [Problem(design, *pair, penalty, covariance, threads) for pair in components], labels
        )
        design = problems[0].design
        problems = [with_restriction(problem, named_family.component) for problem in problems]
        engines = [choose_engine(engine, problem) for problem in problems]
        if bootstrap is not None:
            bootstrap.check(design)
        standard, units = standardize(problems[0])
        given = {"family": family, "law": law, "engine": engine}
        jobs = [
            Job(
                replace(each, design=standard),
                chosen,
                design,
                units,
                labels,
                written,
                given,
                se,
                _start_values(start, each),
                seed,
            )
            for each, chosen in zip(problems, engines, strict=True)
        ]
        if shuffled is not None:
            records = fit_partitions(shuffled, jobs, display)
        elif is_auto(tau):
            records = [fit_at_likeliest_tau(jobs[0], named_law, display)]
        else:
            records = run_jobs(jobs, display)

    for note in merged_notes(records):
        if note.warning is not None:
            warnings.warn(note.text, note.warning, stacklevel=2)
    return several(records) if is_list_of_fits(tau, named_family) else Result(records[0])


def load(path: str | os.PathLike[str]) -> Result | QuantileResults:
    """Read a fit that `save` wrote. Nothing in the file is run as code.

    Raises:
        MixqrError: If the file is damaged, is of a newer format, or needs a plugin that is not installed.
    """
    from mixqr.io.saved._loading import load_fits

    records, is_list = load_fits(path)
    return several(records) if is_list else Result(records[0])


def compare(
    *results: Result | QuantileResults | Pooled,
    names: Sequence[str] | None = None,
    level: float = 0.95,
    digits: int | None = None,
    stars: bool | float | Sequence[float] = False,
    below: str | None = None,
    exponentiate: bool = False,
    labels: Mapping[str, str] | None = None,
    keep: str | Sequence[str] | None = None,
    rows: Mapping[str, Any] | None = None,
    notes: bool = False,
) -> Summary:
    """Fits side by side, each headed by its name, or else by what sets it apart. `tidy()` gives the numbers.

    The arguments from `digits` on make a table for a journal, as in `Result.summary`.
    """
    from mixqr.report._compare import side_by_side
    from mixqr.report._journal_options import journal_options

    if not results or not all(isinstance(result, Result | QuantileResults | Pooled) for result in results):
        raise MixqrError("compare takes one or more results of fit, as in compare(a, b) or compare(*fits)")
    options = journal_options(digits, stars, below, exponentiate, labels, keep, rows, notes)
    return side_by_side(
        [shown(record) for result in results for record in result._records], names, level, options
    )


def _start_values(start: object, problem: Problem) -> Mapping[str, Any] | None:
    """`start` as a mapping. An earlier result gives whatever parameters it shares with this model."""
    if isinstance(start, QuantileResults):
        tau = quantile_of(problem.family) or 0.5
        start = start[min(start, key=lambda other: abs(other - tau))]
    if isinstance(start, Result):
        values, known = {**start.coef.dropna(), "scale": start.scale}, parameter_names(problem)
        shared = {name: value for name, value in values.items() if name in known and value is not None}
        return {**shared, "random_cov": start.random_cov}
    if start is None or isinstance(start, Mapping):
        return start
    raise MixqrError(
        f"start must be an earlier result or a mapping of parameters, not {type(start).__name__}"
    )


def _suited_se(se: str | None, design: Design, family: Family) -> str | None:
    """Sampling weights and clusters need the sandwich. A working model's "auto" is one, until its checks fail."""
    if not (design.is_sampled or design.clusterings):
        return se
    if se == "model":
        why = "trusts the model's independence, so it would ignore cluster"
        if design.is_sampled:
            why = "takes weights as numbers of rows, so it is wrong for sampling weights"
        raise IncompatibleError(f"se='model' {why}; use the default sandwich")
    return "sandwich" if se == "auto" and not working_model(family) else se


def _written_design(design: Design) -> dict[str, str]:
    """What a summary's heading says of the sampling."""
    written = {"weights": "sampling"} if design.is_sampled else {}
    if design.clusterings:
        written["cluster"] = " and ".join(each.name for each in design.clusterings)
    return written


def _checked_problems(asked: Sequence[Problem], labels: Labels) -> tuple[list[Problem], Labels]:
    """The problems of one design, with their families suited to the response, and the notes on the data."""
    design, levels = asked[0].design, labels.coding.response_levels
    families = [
        Response(with_levels(each.family, levels), design.y).suited_family(labels.response) for each in asked
    ]
    doubts = check_extensions(design, families[0], labels.response, labels.form)
    problems = [replace(each, family=family).prepared() for each, family in zip(asked, families, strict=True)]
    notes = (*labels.notes, *doubts, *check_data(problems[0], labels.response))
    check_law(problems[0])
    return problems, replace(labels, notes=notes)


def _seed(seed: object) -> int:
    if seed is None:
        return secrets.randbits(32)
    if not isinstance(seed, Integral) or int(seed) < 0:
        raise MixqrError(f"seed must be a whole number, 0 or more, not {seed!r}")
    return int(seed)


def _threads(n_jobs: object) -> int:
    """As in joblib, -1 is every core and -2 all but one."""
    cores = usable_cores()
    if n_jobs is None:
        return cores
    if not isinstance(n_jobs, Integral) or n_jobs == 0:
        raise MixqrError(f"n_jobs must be a number of threads, or -1 for every core, not {n_jobs!r}")
    return int(n_jobs) if int(n_jobs) > 0 else max(cores + 1 + int(n_jobs), 1)
