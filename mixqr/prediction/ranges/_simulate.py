"""New responses, drawn from a fit."""

from collections.abc import Callable

import numpy as np

from mixqr.formula._new_rows import NewRows
from mixqr.inference._simulation import draw_effects
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._rules import lower_roots
from mixqr.prediction.ranges._history import numbered_groups
from mixqr.prediction.ranges._joint import Joint
from mixqr.prediction.ranges._learning import links_in
from mixqr.prediction.ranges._responses import Responses, fixed_part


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
    for draw in found:
        eta, known = fixed.copy(), given_data and given_data(rng)
        for at, (term, Z, (seen, places)) in enumerate(zip(record.terms, rows.Z, groups, strict=True)):
            b = draw_effects(model.law, model.law_params, term.Psi, term.correlated, seen.size, rng)
            if known:
                old = seen[seen < len(term.means)]
                b[: old.size] = term.means[old] + known[at][old]
            eta += np.einsum("ja,ja->j", Z, b[places])
        draw[usable] = responses.drawn(rows, eta, rng)
    return found


def _given_data(record: Record) -> Callable[[np.random.Generator], list[FloatArray]]:
    """Draws each term's effects less their means."""
    if (links := links_in(record)) is not None:
        return Joint(record.terms, links).drawn
    roots = [lower_roots(term.covs) for term in record.terms]
    return lambda rng: [np.einsum("gab,gb->ga", root, rng.standard_normal(root.shape[:2])) for root in roots]
