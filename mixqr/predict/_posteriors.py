"""A record's groups after some rows: a history, a fold of its own, or all its own but one.

With a random scale, each group's rows are copied to an even grid of its c, as if they were further groups. The grid
follows the answer.
"""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import log_softmax, softmax

from mixqr.errors import DataError, IncompatibleError
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.model._forecast import Links
from mixqr.model._record import Memo, Record, TermRecord
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import group_parents
from mixqr.predict._effects import given_spreads, outer_term, spread_of
from mixqr.predict._evidence import Evidence, Joint
from mixqr.predict._responses import effect_scales, scaled_columns


def coded(record: Record, data: Any, *, groups: bool, response: str | None = None) -> NewRows:
    """With all that the distribution of their responses reads."""
    widths = [len(term.names) for term in record.terms]
    return code_rows(
        record.labels, data, slopes=True, groups=groups, widths=widths, scale=True, response=response
    )


def fitted_rows(record: Record) -> NewRows:
    """The rows in use, with their responses and their weights."""
    return coded(record, None, groups=True, response="observed")


def _by_group(scales: FloatArray, codes: IntArray, size: int = 0) -> FloatArray:
    """Each group's, from its rows'; and 1 for a group without rows."""
    found = np.ones(max(codes.max() + 1, size))
    found[codes] = scales
    return found


def _with_blank_groups(record: Record, rows: NewRows, keeps_its_own: bool) -> Record:
    """The record with room for the rows' groups, of which nothing is known yet."""

    def extended(values: FloatArray, blank: FloatArray | float, codes: IntArray) -> FloatArray:
        kept = values if keeps_its_own else values[:0]
        return np.concatenate([kept, np.full((codes.max() + 1, *values.shape[1:]), blank)[len(kept) :]])

    def priors(term: TermRecord, codes: IntArray) -> FloatArray:
        return _by_group(effect_scales(record, rows), codes)[:, None, None] ** 2 * term.Psi

    terms = tuple(
        replace(
            term, means=extended(term.means, 0.0, codes), covs=extended(term.covs, priors(term, codes), codes)
        )
        for term, codes in zip(record.terms, rows.codes, strict=True)
    )
    if (spread := spread_of(record)) is not None:
        codes = rows.codes[outer_term(record)]
        means, variances = (
            extended(spread.means, 0.0, codes),
            extended(spread.variances, spread.law.sd**2, codes),
        )
        spread = replace(spread, means=means, variances=variances)
    return replace(record, terms=terms, spread=spread)


def _evidence(before: Record, rows: NewRows, after: Record) -> Evidence:
    """With any spreads of the groups' own held where they are `after` the rows."""
    spread = spread_of(after)
    return Evidence(
        before, rows, None if spread is None else np.exp(spread.means[rows.codes[outer_term(after)]])
    )


def links_in(record: Record) -> Links | None:
    """For a record with several random terms, unless it is from a file that has neither its links nor its rows."""
    if len(record.terms) > 1 and record.memo.links is None and record.labels.variables is not None:
        rows = fitted_rows(record)
        with suppress(IncompatibleError):  # too many crossed effects
            record.memo.links = _evidence(_with_blank_groups(record, rows, False), rows, record).links()
    return record.memo.links


def left_out(record: Record, rows: NewRows) -> FloatArray:
    """Each fitted row given all the others, as a mixture: shares, means and variances of `z' b`, and stretches."""
    assert rows.weights is not None
    ones, blank = np.ones(rows.weights.size), _with_blank_groups(record, rows, False)
    copies = ones if record.components.get("weights") == "sampling" else rows.weights
    if blank.spread is not None:
        return left_out_with_spreads(blank, record, rows, copies)
    return np.array([ones, *Evidence(blank, rows).parts.without_own_row(copies), ones])[:, None]


def learnt_afresh(record: Record, rows: NewRows) -> Record:
    """The record with the effects that these rows alone give. Their codes leave no gaps."""
    blank = _with_blank_groups(record, rows, False)
    after = _after(blank, rows, 0)
    return replace(
        after, memo=Memo(links=_evidence(blank, rows, after).links() if len(after.terms) > 1 else None)
    )


def _after(before: Record, rows: NewRows, first_new: int) -> Record:
    if before.spread is None:
        return replace(before, terms=Evidence(before, rows).terms())
    return learnt_with_spreads(before, rows, first_new)


def learnt(record: Record, links: Links | None, rows: NewRows) -> Record:
    """The record after further rows, whose new groups have the codes that follow its own."""
    before = _with_blank_groups(record, rows, True)
    is_tied = any(codes.min() < len(term.means) for codes, term in zip(rows.codes, record.terms, strict=True))
    if links is None or before.spread or not (is_tied and normal_form(record.model.law)):
        after = _after(before, rows, len(record.spread.means) if record.spread else 0)
        return replace(after, memo=Memo(links=links and links.joined(_evidence(before, rows, after).links())))
    # The evidence takes known groups as independent, which is near enough for its sites but not for the answer.
    evidence = Evidence(before, rows)
    parts = evidence.parts
    joint = Joint(before.terms, links, Links(scaled_columns(record, rows), rows.codes), parts.precision)
    links, terms = links.joined(evidence.links()), []
    # Only the outermost groups that these rows are in move, and all that is within them has their scale.
    outer = int(np.argmin([len(term.means) for term in before.terms]))
    of_outer = _by_group(effect_scales(record, rows), rows.codes[outer], len(before.terms[outer].means))
    is_moved = np.isin(links.codes[outer], rows.codes[outer]) | np.all(of_outer == 1)
    moves = joint.moves(parts.score + parts.precision * parts.mean)
    for term, move, codes in zip(before.terms, moves, links.codes, strict=True):
        scales = _by_group(of_outer[links.codes[outer]], codes)[:, None]
        covs = term.covs.copy()
        covs[codes[is_moved]] = (scales[..., None] ** 2 * move.cov)[codes[is_moved]]
        terms.append(replace(term, means=term.means + scales * move.mean, covs=covs))
    return replace(before, terms=tuple(terms), memo=Memo(links=links))


_NODES = np.linspace(-5, 5, 15)
_MOST_MOVES, _ROWS = 8, 10_000


@dataclass(frozen=True, eq=False)
class _Grid:
    """Some whole groups, whose c is at `centres` plus `widths` times the nodes.

    The record's groups from `first_new` on have no rows yet, so their effects are still linked to c.
    """

    record: Record
    rows: NewRows
    first_new: int
    centres: FloatArray
    widths: FloatArray

    @cached_property
    def _outer(self) -> tuple[IntArray, IntArray]:
        return np.unique(self.rows.codes[outer_term(self.record)], return_inverse=True)

    @property
    def c(self) -> FloatArray:
        return self.centres + _NODES[:, None] * self.widths

    @cached_property
    def _groups(self) -> list[tuple[IntArray, IntArray, IntArray]]:
        """For each term: the groups that the rows are in, the rows' places among those, and their outer groups'."""
        found = []
        for term, codes in zip(self.record.terms, self.rows.codes, strict=True):
            seen, places = np.unique(codes, return_inverse=True)
            if (owners := group_parents(places, seen.size, self._outer[1])) is None:
                raise DataError(f"each group of '{term.group}' must lie within one group of the random scale")
            found.append((seen, places, owners))
        return found

    @cached_property
    def evidence(self) -> Evidence:
        spread, size, terms, codes = self.record.spread, _NODES.size, [], []
        assert spread is not None
        for term, link, (seen, places, owners) in zip(
            given_spreads(self.record).terms, spread.law.links, self._groups, strict=True
        ):
            is_new = self._outer[0][owners] >= self.first_new
            scales = _by_group(effect_scales(self.record, self.rows), places)[:, None]
            means = term.means[seen] + self.c[:, owners, None] * (is_new[:, None] * scales * link)
            covs = np.where(is_new[:, None, None], scales[..., None] ** 2 * term.Psi, term.covs[seen])
            terms.append(replace(term, means=np.vstack(list(means)), covs=np.tile(covs, (size, 1, 1))))
            codes.append((np.arange(size)[:, None] * seen.size + places).ravel())
        copies = replace(self.rows, group_labels=()).take(np.tile(np.arange(len(self.rows.X)), size))
        stretches = np.exp(spread.law.sd * self.c[:, self._outer[1]]).ravel()
        return Evidence(
            replace(self.record, terms=tuple(terms)), replace(copies, codes=tuple(codes)), stretches
        )

    @cached_property
    def _log_shares(self) -> FloatArray:
        """Each node's given the rows, as (nodes, groups)."""
        spread, (seen, places) = self.record.spread, self._outer
        assert spread is not None
        logs = np.empty(self.c.shape)
        logs[:, places] = self.evidence.group_logliks().reshape(_NODES.size, -1)
        before = (spread.law.sd * self.c - spread.means[seen]) ** 2 / spread.variances[seen]
        return log_softmax(np.nan_to_num(logs, nan=-1e300, neginf=-1e300) - before / 2, axis=0)

    @cached_property
    def shares(self) -> FloatArray:
        return np.exp(self._log_shares)

    @property
    def moments(self) -> tuple[FloatArray, FloatArray]:
        """The mean and the variance of each group's c."""
        mean = np.sum(self.shares * self.c, axis=0)
        return mean, np.sum(self.shares * (self.c - mean) ** 2, axis=0)

    def settled(self) -> "_Grid":
        grid = self
        for _ in range(_MOST_MOVES):
            mean, sd = grid.moments[0], np.sqrt(grid.moments[1])
            is_off = np.abs(mean - grid.centres) + 3 * sd > 5 * grid.widths
            if not (is_off | (sd < 0.45 * grid.widths)).any():
                break
            grid = replace(
                grid, centres=mean, widths=np.maximum(1.2 * sd, np.where(is_off, 1, 0.3) * grid.widths)
            )
        return grid

    def write_to(self, after: Record) -> None:
        """Put the groups' moments in the arrays of `after`."""
        assert after.spread is not None
        sd, (mean, variance) = after.spread.law.sd, self.moments
        after.spread.means[self._outer[0]], after.spread.variances[self._outer[0]] = (
            sd * mean,
            sd**2 * variance,
        )
        for term, by_node, (seen, _, owners) in zip(
            after.terms, self.evidence.terms(), self._groups, strict=True
        ):
            shares, means = self.shares[:, owners], by_node.means.reshape(_NODES.size, seen.size, -1)
            term.means[seen] = np.einsum("hg,hga->ga", shares, means)
            away = means - term.means[seen]
            covs = by_node.covs.reshape(*away.shape, -1) + away[..., None] * away[..., None, :]
            term.covs[seen] = np.einsum("hg,hgab->gab", shares, covs)

    def left_out(self, copies: FloatArray) -> FloatArray:
        """Given the other rows, at each node: its share, the mean and the variance of `z' b`, and the stretch."""
        evidence, shape = self.evidence, (_NODES.size, -1)
        move, variance = evidence.parts.without_own_row(np.tile(copies, _NODES.size))
        own = (evidence.parts.log_density / np.maximum(np.tile(copies, _NODES.size), 1)).reshape(shape)
        shares = softmax(self._log_shares[:, self._outer[1]] - own, axis=0)
        return np.array([shares.ravel(), evidence.known + move, variance, evidence.stretches]).reshape(
            4, *shape
        )


def _grids(
    record: Record, rows: NewRows, first_new: int, near: Record | None = None
) -> Iterator[tuple[IntArray, _Grid]]:
    """Some thousands of rows at a time. The grids start from the spreads of `near`, or else of the record."""
    spread, codes = (near or record).spread, rows.codes[outer_term(record)]
    assert spread is not None
    chunks = (np.cumsum(np.bincount(codes)) // _ROWS)[codes]
    order = np.argsort(chunks, kind="stable")
    for some in np.split(order, np.flatnonzero(np.diff(chunks[order])) + 1):
        seen = np.unique(codes[some])
        centres, widths = spread.means[seen] / spread.law.sd, np.sqrt(spread.variances[seen]) / spread.law.sd
        yield (
            some,
            _Grid(record, rows.take(some), first_new, centres, widths * (1.5 if near else 0.8)).settled(),
        )


def learnt_with_spreads(record: Record, rows: NewRows, first_new: int) -> Record:
    """The record's effects and spreads after the rows."""
    assert record.spread is not None
    after = replace(
        record,
        terms=tuple(replace(term, means=term.means.copy(), covs=term.covs.copy()) for term in record.terms),
        spread=replace(
            record.spread, means=record.spread.means.copy(), variances=record.spread.variances.copy()
        ),
    )
    for _, grid in _grids(record, rows, first_new):
        grid.write_to(after)
    return after


def left_out_with_spreads(blank: Record, fitted: Record, rows: NewRows, copies: FloatArray) -> FloatArray:
    """`_Grid.left_out` for the rows of a fit, as (4, nodes, rows). `blank` is that fit before any rows."""
    found = np.empty((4, _NODES.size, len(rows.X)))
    for some, grid in _grids(blank, rows, 0, fitted):
        found[..., some] = grid.left_out(copies[some])
    return found
