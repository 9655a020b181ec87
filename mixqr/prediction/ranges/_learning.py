"""What rows with responses say of their groups' effects, at a record's parameters."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.fitting.robust._weights import with_working_weights
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.integrate._choose import best_integrator
from mixqr.integrate._rows_given_data import RandomParts, random_parts
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._propagation import PROPAGATION
from mixqr.model._design import Design, RandomTerm
from mixqr.model._extended import extended_at
from mixqr.model._forecast import Links
from mixqr.model._parameters import Parameters
from mixqr.model._predictors import Regressed, mixture_form, working_family
from mixqr.model._problem import Problem
from mixqr.model._record import Memo, Record, TermRecord
from mixqr.model._response import Response
from mixqr.model._scale import with_scale
from mixqr.model._traits import has_location_scale, normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._rules import lower_roots
from mixqr.prediction.ranges._joint import Joint, links_of
from mixqr.prediction.ranges._responses import fitted_family, fixed_part, spread_columns


@dataclass(frozen=True, eq=False)
class _Evidence:
    """Rows whose groups' effects have, before these rows, the means and the covariances of the `record`.

    They become a problem for the integrators, in the units of the errors, in which each group's effects are
    `mean + root u` with a standard u.
    """

    record: Record
    rows: NewRows

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray, FloatArray]]:
        """For each term: the groups that the rows are in, the rows' places among those, and the groups' roots."""
        found = []
        for term, codes in zip(self.record.terms, self.rows.codes, strict=True):
            seen, places = np.unique(codes, return_inverse=True)
            found.append((seen, places, lower_roots(term.covs[seen])))
        return found

    @cached_property
    def _unit(self) -> float:
        model = self.record.model
        return (
            model.working.unit if model.working else model.scale if has_location_scale(model.family) else 1.0
        )

    @cached_property
    def _problem(self) -> tuple[Problem, Parameters]:
        record, rows, model = self.record, self.rows, self.record.model
        assert rows.y is not None and rows.weights is not None
        family, params = fitted_family(record, rows.y.ndim > 1), model.family_params
        y, offset, known = rows.y, fixed_part(record, rows), np.zeros(len(rows.y))
        terms = []
        for term, Z, (seen, places, roots) in zip(record.terms, rows.Z, self._groups, strict=True):
            known += np.einsum("ja,ja->j", Z, term.means[seen][places])
            loadings = np.einsum("ja,jab->jb", Z, roots[places]) / self._unit
            terms.append(RandomTerm(term.group, term.names, loadings, places, seen.size, term.correlated))
        bounds = None if rows.bounds is None or rows.bounds.is_exact.all() else rows.bounds
        if bounds is not None and (model.working or has_location_scale(family)):
            bounds = bounds.moved(offset + known, self._unit)
        if model.working:
            X, plain = spread_columns(record, rows), working_family(family, 0)
            form = mixture_form(plain)
            assert form is not None
            blur = np.sqrt(max(model.working.form.floor**2 - form.floor**2, 0))
            family = Regressed(plain.base, plain.predictors, X.shape[1], blur=blur)
            params = model.working.table[family.places]
            y = np.column_stack([np.clip((y - offset - known) / self._unit, -1e9, 1e9), X])
            offset = known = 0 * known
        elif has_location_scale(family):
            y, params = (
                Response(family, y).moved(offset + known, self._unit).y,
                with_scale(family, params, 1.0),
            )
            offset = known = 0 * known
        design = Design(
            y, np.ones((len(y), 1)), offset, rows.weights, ("1",), ("1",), tuple(terms), bounds=bounds
        )
        Psi = tuple(np.eye(len(term.names)) for term in terms)
        problem = Problem(design, family, model.law)
        if not model.working:
            problem, params = extended_at(problem, params, model.row_scales(rows.W))
        parameters = Parameters(np.zeros(1), params, Psi, model.law_params)
        problem = with_working_weights(problem, parameters)
        return replace(problem, design=replace(problem.design, offset=offset + known)), parameters

    def terms(self) -> tuple[TermRecord, ...]:
        """The record's, after the rows, by the approximation that its own groups had."""
        problem, parameters = self._problem
        is_propagated = PROPAGATION in (self.record.approximation or "") and not mixture_form(problem.family)
        with np.errstate(all="ignore"):
            integrator = (PropagationIntegrator if is_propagated else best_integrator)(problem, parameters)
            effects, found = integrator.effects(parameters), []
        for term, u, (seen, _, roots) in zip(self.record.terms, effects, self._groups, strict=True):
            means, covs = term.means.copy(), term.covs.copy()
            means[seen] += np.einsum("gab,gb->ga", roots, u.mean)
            covs[seen] = roots @ u.cov @ roots.transpose(0, 2, 1)
            found.append(replace(term, means=means, covs=covs))
        return tuple(found)

    @cached_property
    def parts(self) -> RandomParts:
        """In the caller's units. The means are moves from the record's."""
        (mean, variance, score, precision), unit = random_parts(*self._problem), self._unit
        return RandomParts(mean * unit, variance * unit**2, score / unit, precision / unit**2)

    def links(self) -> Links:
        return links_of(self.rows.Z, self.rows.codes, self.parts.precision)


def _with_blank_groups(term: TermRecord, kept: int, size: int) -> TermRecord:
    """The first `kept` groups, and then as many that nothing is known of as make up `size`."""
    q = len(term.names)
    means = np.concatenate([term.means[:kept], np.zeros((size - kept, q))])
    return replace(
        term, means=means, covs=np.concatenate([term.covs[:kept], np.tile(term.Psi, (size - kept, 1, 1))])
    )


def _afresh(record: Record, rows: NewRows) -> _Evidence:
    terms = (
        _with_blank_groups(t, 0, codes.max() + 1) for t, codes in zip(record.terms, rows.codes, strict=True)
    )
    return _Evidence(replace(record, terms=tuple(terms)), rows)


def fitted_rows(record: Record) -> NewRows:
    """The rows in use, with their responses and their weights."""
    widths = [len(term.names) for term in record.terms]
    return code_rows(
        record.labels, None, slopes=True, groups=True, widths=widths, scale=True, response="observed"
    )


def links_in(record: Record) -> Links | None:
    """For a record with several bar terms, unless it is from a file that has neither its links nor its rows."""
    if len(record.terms) > 1 and record.memo.links is None and record.labels.variables is not None:
        with suppress(IncompatibleError):  # too many crossed effects
            record.memo.links = _afresh(record, fitted_rows(record)).links()
    return record.memo.links


def left_out_parts(record: Record, rows: NewRows) -> tuple[FloatArray, FloatArray]:
    """The mean and the variance of each fitted row's `z' b`, given all the other rows."""
    assert rows.weights is not None
    copies = np.ones(rows.weights.size) if record.components.get("weights") == "sampling" else rows.weights
    return _afresh(record, rows).parts.without_own_row(copies)


def learnt_afresh(record: Record, rows: NewRows) -> Record:
    """The record with the effects that these rows alone give. Their codes leave no gaps."""
    evidence = _afresh(record, rows)
    links = evidence.links() if len(record.terms) > 1 else None
    return replace(record, terms=evidence.terms(), memo=Memo(links=links))


def learnt(record: Record, links: Links | None, rows: NewRows) -> Record:
    """The record after further rows, whose new groups have the codes that follow its own."""
    sizes = [len(term.means) for term in record.terms]
    terms = tuple(
        _with_blank_groups(term, size, max(size, codes.max() + 1))
        for term, size, codes in zip(record.terms, sizes, rows.codes, strict=True)
    )
    evidence = _Evidence(replace(record, terms=terms), rows)
    is_tied = any(codes.min() < size for codes, size in zip(rows.codes, sizes, strict=True))
    if links is None or not (is_tied and normal_form(record.model.law)):
        terms = evidence.terms()
    else:  # the evidence takes known groups as independent, which is near enough for its sites but not for the answer
        parts = evidence.parts
        joint = Joint(terms, links, Links(rows.Z, rows.codes), parts.precision)
        terms = tuple(
            replace(term, means=term.means + move.mean, covs=move.cov)
            for term, move in zip(terms, joint.moves(parts.score + parts.precision * parts.mean), strict=True)
        )
    return replace(record, terms=terms, memo=Memo(links=links and links.joined(evidence.links())))
