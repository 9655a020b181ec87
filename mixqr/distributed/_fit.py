"""From a sample's jobs to the whole table's records."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mixqr._stages import _direct, _two_stage
from mixqr._stages._diagnosis import _without_coefficient_errors, with_diagnosis, without_errors
from mixqr._stages._records import Job
from mixqr._wording import count, listing
from mixqr.distributed import _chunks
from mixqr.distributed._chunks import Influences, Model, Sums
from mixqr.distributed._frame import Shuffled, groupings, refusal
from mixqr.errors import ConvergenceWarning, MixqrWarning
from mixqr.fitting.assemble._resistant import grain
from mixqr.fitting.diagnose._identification import check_identification
from mixqr.fitting.quantiles._covariates import with_covariates
from mixqr.fitting.quantiles._two_stages import TwoStages
from mixqr.fitting.smoothing._solve import off_the_boundary
from mixqr.formula._new_rows import parsed_again
from mixqr.inference._covariance import component_errors, variance_component_slopes
from mixqr.inference._refitting import solve_tuned
from mixqr.inference._two_stage import _components
from mixqr.integrate._choose import best_integrator
from mixqr.integrate._samples import reweighted
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.exact._integrator import ExactIntegrator
from mixqr.integrate.mixture._expected_loss import Equation
from mixqr.integrate.mixture._integrator import WorkingIntegrator
from mixqr.io.saved._loading import _with_unknown_groups
from mixqr.model._coordinates import Coordinates
from mixqr.model._engine import Progress
from mixqr.model._integrator import Integrator
from mixqr.model._note import Note
from mixqr.model._problem import Estimate, Problem
from mixqr.model._record import Labels, Memo, Record, Uncertainty
from mixqr.model._traits import has_location_scale, quantile_of, stand_in_of, working_model
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation, Maximum, maximize
from mixqr.numerics._tolerances import TOLERANCES
from mixqr.predict._corrections import as_marginal, find_maps

_GAIN, _MOST_STEPS = 2e-3, 30  # the log-likelihood that a search may leave: a step of 0.06 standard errors
_ROUGH = 1e-5  # the error of an integral, for each row
_STALE = 3  # the passes that a working model's curvature serves
_FEWEST_GROUPS = 20  # that a coefficient's standard error may rest on, in effect


def fit_partitions(table: Shuffled, jobs: Sequence[Job], progress: Progress) -> list[Record]:
    """The jobs are those of the table's sample. Only a working model has several."""
    if working_model(jobs[0].problem.family):
        return _in_two_stages(table, jobs, progress)
    return [_directly(table, jobs[0], progress)]


class _Passes:
    """One model's passes over the table. Making one counts the rows and the groups."""

    def __init__(
        self,
        table: Shuffled,
        job: Job,
        problem: Problem,
        integrator: Callable[[Problem], Integrator],
        progress: Progress,
    ) -> None:
        self._table, self._job, self._progress, self._done = table, job, progress, 0
        self._labels = _without_rows(job.labels)
        y = problem.response.numbers
        ends = problem.design.with_rows(np.array([y.argmin(), y.argmax()]))
        self.model = Model(
            replace(problem, design=ends, threads=1),
            replace(self._labels, groups={}),
            groupings(parsed_again(job.labels)),
            integrator,
        )
        self.rows, self.log_jacobian, self.groups = _summed(table.map(self.model.counts))

    def map(self, function: Callable[..., Any], *arguments: object) -> list[Any]:
        self._done += 1
        self._progress("passes over the partitions", self._done)
        return self._table.map(partial(self.model.apply, partial(function, *arguments)))

    def total(self, function: Callable[..., Sums], *arguments: object) -> Sums:
        return _summed(self.map(function, *arguments))

    def climb(
        self, evaluate: Callable[[FloatArray], Evaluation], start: FloatArray, lower: FloatArray | None = None
    ) -> Maximum:
        known: dict[bytes, Evaluation] = {}

        def once(theta: FloatArray) -> Evaluation:
            if (key := theta.tobytes()) not in known:
                known[key] = evaluate(theta)
            return known[key]

        rough = 1 + _ROUGH * self.rows
        return maximize(once, start, max_iter=_MOST_STEPS, tol=_GAIN, lower=lower, rough=rough)

    def uncertainty(self, steps: FloatArray, errors: dict[str, float], moves: FloatArray) -> Uncertainty:
        """`steps` are the influences on the standardised beta, and `moves` those on the variance components."""
        units, groups = self._job.units, int(self.groups.min())
        influence = steps @ (units.spread * units.X_map).T
        return Uncertainty(
            influence.T @ influence,
            groups - 1,
            f"jackknife sandwich over {count(groups, 'group')}",
            errors,
            influence=influence,
            component_cov=np.hstack([influence, moves]).T @ moves,
        ).padded(self._job.estimable)

    def whole(self, record: Record, heavy: FloatArray, converged: bool, **totals: Any) -> Record:
        """The sample's record at the table's estimate, rid of all that is the sample's alone."""
        as_marginal(record)
        if not stand_in_of(record.model.family):
            find_maps(record)
        counts = {term.group: int(size) for term, size in zip(record.terms, self.groups, strict=True)}
        coding = replace(self._labels.coding, has_groups=False)
        labels = replace(self._labels, nobs=int(self.rows), coding=coding, notes=self._notes(record))
        notes = _of_sample(record.notes)
        if not converged:
            notes.append(Note("The passes over the partitions did not converge.", ConvergenceWarning))
        is_thin = np.sum(heavy**2, axis=0) > 1 / _FEWEST_GROUPS
        if record.uncertainty is not None and is_thin.any():
            names = np.array(self._job.design.columns)[is_thin].tolist()
            text = (
                f"No standard error for {listing(names)}: fewer than {_FEWEST_GROUPS} groups inform it, in effect, "
                "and a fit in parts cannot allow for that. Merge rare levels, or fit data.compute()."
            )
            notes.append(Note(text, MixqrWarning))
            record = _without_coefficient_errors(record, names)
        terms = []
        for term in record.terms:
            shape = counts[term.group], len(term.names)
            covs = np.broadcast_to(term.Psi, (*shape, shape[1]))
            terms.append(replace(term, means=np.zeros(shape), covs=covs))
        if (spread := record.spread) is not None:
            none = np.zeros(counts[spread.group])
            spread = replace(spread, means=none, variances=none + spread.law.sd**2)
        return replace(
            record,
            **totals,
            labels=_with_unknown_groups(labels, counts),
            terms=tuple(terms),
            spread=spread,
            converged=converged,
            fitted=np.zeros(0),
            residuals=np.zeros(0),
            notes=tuple(notes),
            details={name: value for name, value in record.details.items() if name != "joint_loglik"},
            source=None,
            memo=Memo(corrections=record.memo.corrections),
        )

    def _notes(self, record: Record) -> tuple[Note, ...]:
        text = (
            f"Fitted in parts, from a start on a sample of {count(record.nobs, 'row')}. The result keeps no rows and "
            "no groups' effects, so a prediction takes every group as new unless its rows are given as history."
        )
        notes = [Note(text), *_of_sample(record.labels.notes)]
        if dropped := int(self._table.rows - self.rows):
            text = f"Dropped {count(dropped, 'row')} of {self._table.rows:,} for missing values or no trials."
            notes.append(Note(text))
        return tuple(notes)


def _summed(found: Sequence[Sums]) -> Sums:
    return tuple(np.sum(each, axis=0) for each in zip(*found, strict=True))


def _joined(found: Sequence[Influences]) -> Influences:
    rows, heavy = map(np.vstack, zip(*found, strict=True))
    return Influences(np.asarray(np.linalg.qr(rows, mode="r")), heavy)


def _of_sample(notes: Sequence[Note]) -> list[Note]:
    return [replace(note, text=f"In the sample: {note.text}") for note in notes]


def _without_rows(labels: Labels) -> Labels:
    coding = replace(labels.coding, group_parts={}, response_ends=None)
    none: dict[str, Any] = dict.fromkeys(("variables", "weights", "row_weights"))
    return replace(labels, **none, index=pd.RangeIndex(0), used=np.zeros(0, bool), coding=coding)


def _lower_bounds(where: Coordinates) -> FloatArray:
    """Each L stays regular, so that its parameters lead back to the same theta."""
    lower = where.lower_bounds()
    for entries, structure in zip(where.terms, where.structures, strict=True):
        lower[entries] = np.where(structure.is_size, TOLERANCES.singular / 2, -np.inf)
    return lower


def _directly(table: Shuffled, job: Job, progress: Progress) -> Record:
    if job.problem.response.has_columns and has_location_scale(job.problem.family):
        raise refusal("a measured response of several columns")
    solution = solve_tuned(job.engine.component, job.problem, job.given_start(), job.seed, progress)
    problem, start = solution.problem, off_the_boundary(solution.estimate.parameters)
    make: Callable[[Problem], Integrator] = partial(best_integrator, parameters=start)
    if isinstance(solution.integrator, PropagationIntegrator):
        make = partial(PropagationIntegrator, reference=start)
    passes, integrator = _Passes(table, job, problem, make, progress), make(problem)
    point = integrator.information(start)
    lower = None if isinstance(integrator, ExactIntegrator) else _lower_bounds(Coordinates(problem, start))
    found = passes.climb(
        lambda theta: Evaluation(*passes.total(_chunks.likelihood, point.unpack(theta))), point.theta, lower
    )
    point, parameters = replace(point, theta=found.theta), point.unpack(found.theta)
    solution = replace(solution, estimate=Estimate(parameters), integrator=integrator)
    record, heavy = _direct._recorded(job, solution), np.zeros((0, 0))
    if job.method is not None:
        steps, heavy = _joined(
            passes.map(_chunks.likelihood_influences, parameters, found.evaluation.curvature)
        )
        own, others = np.hsplit(steps, [parameters.beta.size])
        slopes = variance_component_slopes(point, problem, job.units)
        errors = component_errors(others.T @ others, slopes, point, problem, job.units)
        moves = others @ np.nan_to_num(list(slopes.values())).T
        record = replace(record, uncertainty=passes.uncertainty(own, errors, moves))
    loglik = float(found.evaluation.value - passes.log_jacobian)
    return passes.whole(
        with_diagnosis(record, job, solution),
        heavy,
        found.converged,
        loglik=loglik,
        objective=-loglik,
        approximation=integrator.approximation,
    )


def _in_two_stages(table: Shuffled, jobs: Sequence[Job], progress: Progress) -> list[Record]:
    job, taus = jobs[0], [quantile_of(each.problem.family) or 0.5 for each in jobs]
    stages = TwoStages(job.engine.component, job.problem, job.design, job.seed, progress)
    sample, betas = stages.first, [each.estimate.parameters.beta for each in stages.solve(taus, progress)]
    start, factor = off_the_boundary(sample.estimate.parameters), table.rows / len(job.design.y)
    # The floor and the smoothing fade as the rows grow in number, so they are those of the table's size.
    assert job.design.outermost is not None
    sized = reweighted(job.problem, np.full(job.design.outermost.n_groups, factor))
    faded = with_covariates(sized, grain(job.design.y, job.design.weights), False)
    family = replace(sample.integrator.family, floor=faded.floor, bandwidth=faded.bandwidth)
    make = partial(WorkingIntegrator, reference=start, kind=sample.integrator.kind)
    integrator = make(replace(sample.problem, family=family))  # it has the priors, which count once
    bare = replace(sample.problem, family=replace(family, pseudo_rows=0.0))
    passes, where = _Passes(table, job, bare, make, progress), integrator.coordinates
    curvatures: list[FloatArray] = []
    losses: dict[bytes, FloatArray] = {}
    temper = min(tau * (1 - tau) for tau in taus)  # over which a gain in the loss is at least a likelihood's

    def of_first_stage(theta: FloatArray) -> Evaluation:
        is_stale = len(curvatures) % _STALE == 0
        curvatures.append(
            passes.total(_chunks.working_derivatives, theta, ())[0] if is_stale else curvatures[-1]
        )
        value, score = passes.total(_chunks.working_likelihood, where.unpack(theta))
        prior = integrator._prior(theta)
        return Evaluation(value + prior.value, score + prior.score, curvatures[-1] + prior.curvature)

    def equations_at(betas: FloatArray) -> list[Equation]:
        return list(map(Equation, taus, np.split(betas, len(taus))))

    def of_second_stage(betas: FloatArray) -> Evaluation:
        values, score, curvature = passes.total(_chunks.expected_losses, parameters, equations_at(betas))
        losses[betas.tobytes()] = -values * job.units.spread
        return Evaluation(values.sum() / temper, score / temper, curvature / temper)

    first = passes.climb(of_first_stage, where.pack(start), _lower_bounds(where))
    parameters, prior = where.unpack(first.theta), integrator._prior(first.theta)
    moved = np.array(betas) + parameters.beta - sample.estimate.parameters.beta
    second = passes.climb(of_second_stage, moved.ravel())
    equations = equations_at(second.theta)
    stages.first, solutions = _chunks.stages_at(parameters, equations, integrator)
    records, heavy = _two_stage._recorded(jobs, stages, solutions), np.zeros((0, 0))
    if job.method is not None:
        curvature, slopes = passes.total(_chunks.working_derivatives, first.theta, equations)
        derivatives, p = (curvature + prior.curvature, slopes), parameters.beta.size
        own = [
            temper * second.evaluation.curvature[at : at + p, at : at + p] for at in range(0, moved.size, p)
        ]
        rows, heavy = _joined(
            passes.map(_chunks.quantile_influences, parameters, equations, derivatives, own)
        )
        *steps, scores = np.hsplit(rows, p * np.arange(1, len(taus) + 1))
        expansion = _chunks.WholeExpansion(stages.first, solutions, *derivatives)
        components = _components(expansion, job.problem, scores)
        records = [
            replace(record, uncertainty=passes.uncertainty(each, *components))
            for record, each in zip(records, steps, strict=True)
        ]
    doubts = check_identification(job.problem)
    records = [
        replace(without_errors(record, doubts.names), notes=(*doubts.notes, *record.notes))
        for record in records
    ]
    loglik = float(first.evaluation.value - prior.value - passes.log_jacobian)
    return [
        passes.whole(
            record, heavy, first.converged and second.converged, loglik=loglik, objective=float(loss)
        )
        for record, loss in zip(records, losses[second.theta.tobytes()], strict=True)
    ]
