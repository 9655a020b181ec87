"""A record's groups after some rows: a history, a fold of its own, or all its own but one."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from mixqr.errors import IncompatibleError
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.model._forecast import Links
from mixqr.model._record import Memo, Record
from mixqr.model._traits import normal_form
from mixqr.numerics._arrays import FloatArray
from mixqr.predict._own_spread import outer_term, spread_of
from mixqr.predict.ranges._evidence import Evidence
from mixqr.predict.ranges._joint import Joint
from mixqr.predict.ranges._spread_evidence import learnt_with_spreads, left_out_with_spreads


def fitted_rows(record: Record) -> NewRows:
    """The rows in use, with their responses and their weights."""
    widths = [len(term.names) for term in record.terms]
    return code_rows(
        record.labels, None, slopes=True, groups=True, widths=widths, scale=True, response="observed"
    )


def _with_blank_groups(record: Record, rows: NewRows, keeps_its_own: bool) -> Record:
    """The record with room for the rows' groups, of which nothing is known yet."""

    def extended(values: FloatArray, blank: FloatArray | float, codes: np.ndarray) -> FloatArray:
        kept = values if keeps_its_own else values[:0]
        return np.concatenate(
            [kept, np.full((max(codes.max() + 1 - len(kept), 0), *values.shape[1:]), blank)]
        )

    terms = tuple(
        replace(term, means=extended(term.means, 0.0, codes), covs=extended(term.covs, term.Psi, codes))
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
    """For a record with several bar terms, unless it is from a file that has neither its links nor its rows."""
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
    joint = Joint(before.terms, links, Links(rows.Z, rows.codes), parts.precision)
    terms = tuple(
        replace(term, means=term.means + move.mean, covs=move.cov)
        for term, move in zip(
            before.terms, joint.moves(parts.score + parts.precision * parts.mean), strict=True
        )
    )
    return replace(before, terms=terms, memo=Memo(links=links.joined(evidence.links())))
