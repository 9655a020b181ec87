"""One fit to make, and the parts of its record that do not depend on how its estimate was reached."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from mixqr.fitting.assemble._given_start import overlay_start
from mixqr.fitting.diagnose._censoring import check_hidden_quantile
from mixqr.fitting.diagnose._outliers import check_row_scales
from mixqr.inference._absorbed import with_errors_of_means
from mixqr.inference._bootstrap import bootstrap_of
from mixqr.model._bounds import whole_counts
from mixqr.model._capabilities import Unidentified, stated
from mixqr.model._design import SCALE_PREFIX, Design
from mixqr.model._integrator import Effects
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import WorkingFamily
from mixqr.model._problem import Problem
from mixqr.model._record import FittedModel, Labels, Record, Source, TermRecord
from mixqr.model._response import Response
from mixqr.model._rows import RowLikelihood, prediction_follows_scale
from mixqr.model._smooth import Smooth
from mixqr.model._traits import quantile_of
from mixqr.model._units import Units
from mixqr.numerics._arrays import BoolArray, FloatArray, padded
from mixqr.numerics._structures import clipped_power
from mixqr.registry._resolve import Named


@dataclass(frozen=True, eq=False)
class Job:
    """One fit to make. `problem` is standardised; `design` is in the caller's units.

    `components` has the family, the law and the penalty as the summary names them; `given` has the family, the law and
    the engine as the caller gave them.
    """

    problem: Problem
    engine: Named
    design: Design
    units: Units
    labels: Labels
    components: Mapping[str, str]
    given: Mapping[str, object]
    se: str | None
    start: Mapping[str, Any] | None
    seed: int

    @property
    def estimable(self) -> BoolArray:
        """Which of the formula's columns the design has kept."""
        return np.isin(self.labels.columns, self.design.columns)

    @property
    def method(self) -> str | None:
        """The standard errors that were asked for, unless a bootstrap is to give them."""
        return self.se if bootstrap_of(self.se) is None else None

    @property
    def source(self) -> Source:
        return Source(
            replace(self.problem, design=self.design), self.engine.component, self.given["engine"], self.se
        )

    def given_start(self) -> Callable[[Parameters], Parameters] | None:
        """What lays the caller's start over a default one, if there is such a start."""
        if (start := self.start) is None:
            return None
        return lambda default: self.units.standardize(
            overlay_start(start, self.units.restore(default), self.problem)
        )

    def check_start(self) -> None:
        """Raise `MixqrError` if the caller's start does not suit the model. It is for fits that need none."""
        if self.start is not None:
            problem, Psi = self.problem, tuple(np.eye(len(term.names)) for term in self.design.terms)
            family, law = starting_values(problem.rows.parameters), starting_values(problem.law.parameters)
            overlay_start(
                self.start, Parameters(np.zeros(len(self.design.columns)), family, Psi, law), problem
            )


def term_records(job: Job, parameters: Parameters, standard: Sequence[Effects]) -> tuple[TermRecord, ...]:
    """`parameters` are in the caller's units, and the effects are still `standard`."""
    terms = []
    for at, (term, Psi) in enumerate(zip(job.design.terms, parameters.Psi, strict=True)):
        effects = job.units.restore_effects(at, standard[at])
        structure = term.structure(job.problem.covariance)
        if term.is_flat:  # a new group is taken to be like these
            Psi = clipped_power(np.cov(effects.mean.T) - np.median(effects.cov, axis=0), 1)
        form = structure.correlated, structure.pattern
        terms.append(TermRecord(term.group, term.names, Psi, effects.mean, effects.cov, *form))
    return tuple(terms)


def linear_predictor(design: Design, beta: FloatArray, terms: Sequence[TermRecord]) -> FloatArray:
    """eta, with each group's predicted effects."""
    eta = design.X @ beta + design.offset
    for term, record in zip(design.terms, terms, strict=True):
        eta += term.predicted(record.means)
    return eta


def fitted_rows(
    design: Design, model: FittedModel, beta: FloatArray, terms: Sequence[TermRecord]
) -> tuple[FloatArray, FloatArray]:
    """The fitted values and the residuals."""
    with np.errstate(over="ignore"):  # a coefficient that runs to infinity has a warning of its own
        fitted = model.family.predict(linear_predictor(design, beta, terms), model.family_params)
    return fitted, Response(model.family, design.y).numbers - fitted


def new_record(
    job: Job, model: FittedModel, beta: FloatArray, terms: tuple[TermRecord, ...], **fields: Any
) -> Record:
    """A record without notes or standard errors. `fields` are those that the job and the estimate do not settle."""
    fitted, residuals = fitted_rows(job.design, model, beta, terms)
    return Record(
        labels=job.labels,
        components={**job.components, "engine": job.engine.label},
        engine=job.engine.name,
        tau=quantile_of(model.family),
        beta=padded(beta, job.estimable),
        uncertainty=None,
        terms=terms,
        seed=job.seed,
        fitted=fitted,
        residuals=residuals,
        notes=(),
        model=model,
        source=job.source,
        **fields,
    )


def count_parameters(problem: Problem, parameters: Parameters) -> float:
    variances = sum(len(term.structure(problem.covariance).basis) for term in problem.design.terms)
    if parameters.spread is not None:
        variances += 1 + sum(int(np.count_nonzero(link)) for link in parameters.spread.links)
    if problem.is_profiled:
        variances += sum(term.n_groups - 1 for term in problem.design.terms)
    coefficients = parameters.beta.size if problem.penalty is None else int(np.count_nonzero(parameters.beta))
    own = parameters.family.size - len(stated(problem.family, Unidentified))
    total = coefficients + own + variances + (parameters.law.size if variances else 0)
    if not ((design := problem.design).smooths or design.scale_smooths):
        return total
    counted = design.in_smooth & ((parameters.beta != 0) | (problem.penalty is None))
    if isinstance(problem.family, WorkingFamily):
        shrunk = problem.family.shrunk
    else:
        columns = design.scale.columns if design.scale else ()
        shrunk = sum(np.isin(each.columns, columns).sum() - each.edf for each in design.scale_smooths)
    return float(
        total - counted.sum() + np.nansum([each.edf for each in design.smooths]) - np.nan_to_num(shrunk)
    )


def smooth_details(smooths: Sequence[Smooth], of_scale: Sequence[Smooth]) -> dict[str, object]:
    edf = {each.name: float(each.edf) for each in smooths}
    edf |= {SCALE_PREFIX + each.name: float(each.edf) for each in of_scale}
    return {"edf": edf} if edf else {}


def finished(record: Record, job: Job) -> Record:
    design, model = job.design, record.model
    record = with_errors_of_means(record, job.units)
    if model.extended_params is not None:
        rows = RowLikelihood.of(design, model.family).at(model.extended_params)
        if prediction_follows_scale(model.family, model.family_params):
            fitted = rows.predict(linear_predictor(design, record.parameters.beta, record.terms))
            record = replace(record, fitted=fitted, residuals=record.fitted + record.residuals - fitted)
        notes = check_row_scales(record, design, rows.factors)
        record = replace(record, notes=(*notes, *record.notes))
    if design.bounds is not None:
        record = replace(record, notes=(*record.notes, *check_hidden_quantile(record, design)))
        if design.bounds.form == "counts":
            fitted = whole_counts(record.fitted)
            record = replace(record, fitted=fitted, residuals=whole_counts(design.bounds.stand_ins) - fitted)
    return record
