"""New responses, drawn from a fit."""

from collections.abc import Callable

import numpy as np

from mixqr.formula._new_rows import NewRows
from mixqr.inference._simulation import draw_effects
from mixqr.model._group_spread import SpreadRecord
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._rules import lower_roots
from mixqr.predict._own_spread import given_spreads, outer_term, spread_of
from mixqr.predict.ranges._history import numbered_groups
from mixqr.predict.ranges._joint import Joint
from mixqr.predict.ranges._posteriors import links_in
from mixqr.predict.ranges._responses import Responses, fixed_part


def simulate(
    record: Record, rows: NewRows, n: int, keeps_groups: bool, rng: np.random.Generator
) -> FloatArray:
    """(n, rows). A group's rows share its effects in each draw; without `codes`, each row is a group of its own.

    If it `keeps_groups`, those that the record knows have their effects drawn given the data.
    """
    found, fixed, model = np.full((n, len(rows.X)), np.nan), fixed_part(record, rows), record.model
    if not (usable := np.flatnonzero(np.isfinite(fixed))).size:
        return found
    rows, fixed, responses = rows.take(usable), fixed[usable], Responses(record)
    codes = numbered_groups(record, rows) if rows.codes else [np.arange(usable.size)] * len(record.terms)
    groups = [np.unique(each, return_inverse=True) for each in codes]
    given_data = _given_data(record) if keeps_groups and record.terms else None
    spread, plain = spread_of(record), given_spreads(record)
    for draw in found:
        eta, known, stretches = fixed.copy(), given_data and given_data(rng), None
        for at, (term, Z, (seen, places)) in enumerate(zip(plain.terms, rows.Z, groups, strict=True)):
            b = draw_effects(model.law, model.law_params, term.Psi, term.correlated, seen.size, rng)
            if known:
                old = seen[seen < len(term.means)]
                b[: old.size] = term.means[old] + known[at][old]
            eta += np.einsum("ja,ja->j", Z, b[places])
        if spread is not None:
            moves, stretches = _drawn_spreads(spread, rows, *groups[outer_term(record)], keeps_groups, rng)
            eta += moves
        draw[usable] = responses.drawn(rows, eta, stretches, rng)
    return found


def _drawn_spreads(
    spread: SpreadRecord,
    rows: NewRows,
    seen: IntArray,
    places: IntArray,
    keeps_groups: bool,
    rng: np.random.Generator,
) -> tuple[FloatArray, FloatArray]:
    """What new groups' spreads add to each row's eta, and its stretch."""
    c, old = rng.standard_normal(seen.size), seen[seen < keeps_groups * len(spread.means)]
    logs = spread.law.sd * c
    logs[: old.size] = spread.means[old] + np.sqrt(spread.variances[old]) * c[: old.size]
    c[: old.size] = 0
    links = sum(Z @ link for Z, link in zip(rows.Z, spread.law.links, strict=True))
    return links * c[places], np.exp(logs[places])


def _given_data(record: Record) -> Callable[[np.random.Generator], list[FloatArray]]:
    """Draws each term's effects less their means."""
    if (links := links_in(record)) is not None:
        return Joint(record.terms, links).drawn
    roots = [lower_roots(term.covs) for term in record.terms]
    return lambda rng: [np.einsum("gab,gb->ga", root, rng.standard_normal(root.shape[:2])) for root in roots]
