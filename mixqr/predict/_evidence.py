"""What rows with responses say of their groups' effects, at a record's parameters."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixqr.fitting.search._robust import with_working_weights
from mixqr.formula._new_rows import NewRows
from mixqr.integrate._choose import best_integrator
from mixqr.integrate._parts import Layout
from mixqr.integrate._rows_given_data import RandomParts, random_parts
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._propagation import PROPAGATION
from mixqr.integrate.mixture._given import GivenErrors
from mixqr.linalg._beliefs import pattern_of
from mixqr.model._design import Design, RandomTerm
from mixqr.model._drift import drifts
from mixqr.model._forecast import Links
from mixqr.model._forms import NormalMixtures
from mixqr.model._integrator import Effects, Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Record, TermRecord
from mixqr.model._response import Response
from mixqr.model._traits import has_location_scale, with_scale
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._rules import lower_roots
from mixqr.predict._responses import fitted_family, fixed_part, scaled_columns, spread_columns


@dataclass(frozen=True, eq=False)
class Evidence:
    """Rows whose groups' effects have, before these rows, the means and the covariances of the `record`.

    They become a problem for the integrators, in the units of the errors, in which each group's effects are
    `mean + root u` with a standard u. The rows' errors may have `stretches`.
    """

    record: Record
    rows: NewRows
    stretches: FloatArray | None = None

    @cached_property
    def _groups(self) -> list[tuple[np.ndarray, np.ndarray, FloatArray]]:
        """For each term: the groups that the rows are in, the rows' places among those, and the groups' roots."""
        found = []
        for term, codes in zip(self.record.terms, self.rows.codes, strict=True):
            seen, places = np.unique(codes, return_inverse=True)
            roots = lower_roots(term.covs[seen]) @ np.linalg.inv(lower_roots(self._correlation(term)[None]))
            found.append((seen, places, roots))
        return found

    def _correlation(self, term: TermRecord) -> FloatArray:
        """That of u. A law that drifts needs the effects' own, since its skew follows their columns."""
        sd, eye = np.sqrt(np.diag(term.Psi)), np.eye(len(term.names))
        if not (term.correlated and drifts(self.record.model.law) and sd.all()):
            return eye
        return (term.Psi / np.outer(sd, sd) + 1e-8 * eye) / (1 + 1e-8)

    @cached_property
    def known(self) -> FloatArray:
        """Each row's `z' b` at the record's means."""
        terms = zip(self.record.terms, self.rows.Z, self.rows.codes, strict=True)
        return np.sum([np.einsum("ja,ja->j", Z, term.means[codes]) for term, Z, codes in terms], axis=0)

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
        y, offset, known = rows.y, fixed_part(record, rows), self.known
        terms = []
        for term, Z, (seen, places, roots) in zip(record.terms, rows.Z, self._groups, strict=True):
            loadings = np.einsum("ja,jab->jb", Z, roots[places]) / self._unit
            terms.append(RandomTerm(term.group, term.names, loadings, places, seen.size, term.correlated))
        bounds = None if rows.bounds is None or rows.bounds.is_exact.all() else rows.bounds
        if bounds is not None and (model.working or has_location_scale(family)):
            bounds = bounds.moved(offset + known, self._unit)
        if model.working:
            y, params = np.clip((y - offset - known) / self._unit, -1e9, 1e9), np.zeros(0)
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
        Psi = tuple(map(self._correlation, record.terms))
        problem = Problem(design, family, model.law)
        if not model.working:
            if (scales := model.row_scales(rows.W)) and self.stretches is not None:
                scales = replace(scales, factors=scales.factors * self.stretches)
            problem = problem.prepared()
            if scales is not None:
                problem = problem.with_scale_covariates(np.log(scales.factors)[:, None])
                params = np.append(params, 1)
        parameters = Parameters(np.zeros(1), params, Psi, model.law_params)
        problem = with_working_weights(problem, parameters)
        return replace(problem, design=replace(problem.design, offset=offset + known)), parameters

    @cached_property
    def _given(self) -> GivenErrors | None:
        """Under a working model."""
        if (working := self.record.model.working) is None:
            return None
        errors, point = working.errors(spread_columns(self.record, self.rows)), np.zeros((1, 1))
        errors = errors.plus(NormalMixtures(point + 1, point, point), self.stretches, working.floor)
        return GivenErrors(
            *self._problem, replace(errors, means=errors.means / self._unit, sds=errors.sds / self._unit)
        )

    @cached_property
    def _integrator(self) -> Integrator:
        """By the approximation that the record's own groups had."""
        is_propagated = self.stretches is not None or PROPAGATION in (self.record.approximation or "")
        with np.errstate(all="ignore"):
            return (PropagationIntegrator if is_propagated else best_integrator)(*self._problem)

    def group_logliks(self) -> FloatArray:
        """With stretches: that of each row's outermost group, up to a constant."""
        problem, parameters = self._problem
        assert problem.design.outermost
        if self._given:
            return self._given.group_values()[problem.design.outermost.codes]
        integrator = self._integrator
        assert isinstance(integrator, PropagationIntegrator)
        with np.errstate(all="ignore"):
            values = integrator.by_cluster(integrator.coordinates.pack(parameters), True)[0]
        return values[problem.design.outermost.codes]

    def terms(self) -> tuple[TermRecord, ...]:
        """The record's, after the rows."""
        with np.errstate(all="ignore"):
            effects, found = (
                self._given.effects() if self._given else self._integrator.effects(self._problem[1]),
                [],
            )
        for term, u, (seen, _, roots) in zip(self.record.terms, effects, self._groups, strict=True):
            means, covs = term.means.copy(), term.covs.copy()
            means[seen] += np.einsum("gab,gb->ga", roots, u.mean)
            covs[seen] = roots @ u.cov @ roots.transpose(0, 2, 1)
            found.append(replace(term, means=means, covs=covs))
        return tuple(found)

    @cached_property
    def parts(self) -> RandomParts:
        """In the caller's units. The means are moves from the record's."""
        (mean, variance, score, precision, logs), unit = (
            self._given.random_parts() if self._given else random_parts(*self._problem),
            self._unit,
        )
        return RandomParts(mean * unit, variance * unit**2, score / unit, precision / unit**2, logs)

    def links(self) -> Links:
        return links_of(scaled_columns(self.record, self.rows), self.rows.codes, self.parts.precision)


def links_of(Z: Sequence[FloatArray], codes: Sequence[IntArray], precision: FloatArray) -> Links:
    """Rows with these precisions, as the columns of a Cholesky factor for each combination of groups."""
    cells = np.zeros(precision.size, np.intp)
    for each in codes:
        _, first, cells = np.unique(cells * (each.max() + 1) + each, return_index=True, return_inverse=True)
    columns = np.hstack(Z).T
    products = np.array([[np.bincount(cells, precision * a * b) for a in columns] for b in columns]).T
    roots = lower_roots(products).transpose(0, 2, 1)
    is_needed = np.einsum("gaa->ga", roots) ** 2 > 1e-12 * np.einsum("gaa->ga", products) + 1e-200
    is_needed[:, 0] = True
    rows, ends = first[np.nonzero(is_needed)[0]], np.cumsum([z.shape[1] for z in Z])[:-1]
    return Links(tuple(np.hsplit(roots[is_needed], ends)), tuple(each[rows] for each in codes))


class Joint:
    """The normal law of all effects about their means, under the `links` and further `rows` with their `weights`."""

    def __init__(
        self,
        terms: Sequence[TermRecord],
        links: Links,
        rows: Links | None = None,
        weights: FloatArray | float = 0.0,
    ) -> None:
        self._first, every = links.codes[0].size, links if rows is None else links.joined(rows)
        self._roots = [lower_roots(term.Psi[None])[0] for term in terms]
        bars = tuple(
            RandomTerm(term.group, term.names, Z, codes, len(term.means))
            for term, Z, codes in zip(terms, every.Z, every.codes, strict=True)
        )
        size = every.codes[0].size
        blank = np.zeros(size)
        layout = Layout(Design(blank, np.zeros((size, 0)), blank, blank, (), (), bars), "diagonal")
        self._places, self._pattern = layout.terms, pattern_of(layout.factors)
        self._Z, precision = np.empty((layout.size, size)), np.ones(size)
        for place, Z, root in zip(self._places, every.Z, self._roots, strict=True):
            self._Z[place.columns] = root.T @ Z.T
        precision[self._first :] = weights
        self._cholesky = self._pattern.cholesky(self._Z, precision)

    def row_variances(self) -> FloatArray:
        """Those of `z' b` in the further rows."""
        return np.maximum(self._cholesky.covariances().variances[self._first :], 0)

    def moves(self, scores: FloatArray) -> list[Effects]:
        """How far the means move for these slopes of the further rows' log densities, and the covariances."""
        pulls = self._pattern.to_effects(self._Z, np.append(np.zeros(self._first), scores))
        blocks, means = self._cholesky.covariances().blocks, self._by_term(self._cholesky.solve(pulls))
        return [
            Effects(mean, root @ blocks[place.factor][:, place.within, place.within] @ root.T)
            for mean, place, root in zip(means, self._places, self._roots, strict=True)
        ]

    def mimicked(self, columns: FloatArray) -> FloatArray:
        """The effects' fit of each column, if it were the links' response."""
        pattern, found = self._pattern, np.empty(columns.shape)
        for at, column in enumerate(columns.T):
            pulls = pattern.to_effects(self._Z, np.ascontiguousarray(column))
            found[:, at] = pattern.to_rows(self._Z, self._cholesky.solve(pulls))
        return found

    def drawn(self, rng: np.random.Generator) -> list[FloatArray]:
        """Each term's effects less their means, as (groups, q)."""
        return self._by_term(self._cholesky.correlate(rng.standard_normal(self._pattern.size)))

    def _by_term(self, u: FloatArray) -> list[FloatArray]:
        by_factor = self._pattern.by_factor(u)
        return [
            by_factor[place.factor][:, place.within] @ root.T
            for place, root in zip(self._places, self._roots, strict=True)
        ]


def joint_variances(
    terms: Sequence[TermRecord], links: Links, Z: Sequence[FloatArray], codes: Sequence[IntArray]
) -> FloatArray:
    """The variance of the known groups' part of each row's `z' b`. A code of -1 is a group that is not known."""
    if any(each.min() < 0 for each in codes):
        # A row borrows its missing groups, with no weight, from a link of its innermost one, so nesting is kept.
        donors = np.zeros(codes[0].size, np.intp)
        for at in np.argsort([len(term.means) for term in terms]):
            link_of = np.empty(len(terms[at].means), np.intp)
            link_of[links.codes[at]] = np.arange(links.codes[at].size)
            donors = np.where(codes[at] < 0, donors, link_of[codes[at]])
        Z = [z * (each >= 0)[:, None] for z, each in zip(Z, codes, strict=True)]
        codes = [
            np.where(each < 0, theirs[donors], each) for each, theirs in zip(codes, links.codes, strict=True)
        ]
    return Joint(terms, links, Links(tuple(Z), tuple(codes))).row_variances()
