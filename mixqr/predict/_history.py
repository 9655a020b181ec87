"""Earlier rows of groups that a fit has not seen, matched with the rows to predict."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.formula._matching import match_combinations
from mixqr.formula._new_rows import NewRows, code_rows
from mixqr.formula._table import is_empty
from mixqr.model._note import Note
from mixqr.model._record import Labels, Record
from mixqr.numerics._arrays import IntArray
from mixqr.predict._posteriors import learnt, links_in
from mixqr.predict._responses import check_observed


def numbered_groups(record: Record, rows: NewRows) -> tuple[IntArray, ...]:
    """The rows' codes, where groups that the fit has not seen are numbered on from its own."""
    found = []
    for term, codes, labels in zip(record.terms, rows.codes, rows.group_labels, strict=True):
        new, codes = np.flatnonzero(codes < 0), codes.copy()
        numbers = np.zeros(new.size, np.intp)
        for values in labels:
            numbers = pd.factorize(numbers * new.size + values.array[new].factorize()[0])[0]
        codes[new] = len(term.means) + numbers
        found.append(codes)
    return tuple(found)


@dataclass(frozen=True, eq=False)
class History:
    """Rows whose new groups are numbered on from the fit's. Later rows are coded by these `labels`."""

    rows: NewRows
    labels: Labels
    notes: tuple[Note, ...]

    def added_to(self, record: Record, jointly: bool = True) -> Record:
        """The record with the new groups. Unless `jointly`, those of several terms are taken as independent."""
        return (
            learnt(record, links_in(record) if jointly else None, self.rows) if len(self.rows.X) else record
        )

    def matched(self, record: Record, later: NewRows) -> NewRows:
        """The later rows, with the numbers of the groups that they share with these."""
        return _matched(record, self.rows, later) if len(self.rows.X) and len(later.X) else later


def check_history(history: Any, data: Any, effects: str) -> None:
    if history is not None and effects != "group":
        raise MixqrError(f"history= finds groups' own effects, so it does not go with effects={effects!r}")
    if history is not None and data is None:
        raise MixqrError("history= needs data too: the later rows of the same groups")


def read_history(record: Record, table: Any) -> History | None:
    """None if there is no table, or it has no rows, as before a first visit."""
    if table is None or is_empty(table):
        return None
    if not record.terms:
        raise MixqrError(
            "history= gives new groups their effects, and this model has no random-effects term such as (1|id)"
        )
    widths = [len(term.names) for term in record.terms]
    try:
        rows = code_rows(
            record.labels, table, slopes=True, groups=True, widths=widths, scale=True, response="weighted"
        )
        check_observed(record, rows)
    except DataError as error:
        raise DataError(f"in history, {str(error).replace('the new data lack', 'the rows lack')}") from None
    notes = list(rows.notes)
    if len(rows.X):
        assert rows.weights is not None
        rows = rows.take(np.flatnonzero(np.isfinite(rows.offset) & (rows.weights > 0)))
    if dropped := len(rows.index) - len(rows.X):
        text = f"Left out {count(dropped, 'row')} of the history's {len(rows.index):,}, for missing data or no weight."
        notes.append(Note(text, MixqrWarning))
    if not len(rows.X):
        return History(rows, record.labels, tuple(notes))
    _refuse_fitted_groups(record, rows)
    earlier = replace(rows, codes=numbered_groups(record, rows))
    if record.components.get("weights") == "sampling":
        assert earlier.weights is not None
        inner = max(earlier.codes, key=lambda codes: np.unique(codes).size)
        means = np.bincount(inner, earlier.weights) / np.maximum(np.bincount(inner), 1)
        earlier = replace(earlier, weights=earlier.weights / means[inner])
    labels = replace(record.labels, coding=replace(record.labels.coding, states=rows.states or {}))
    return History(earlier, labels, tuple(notes))


def _refuse_fitted_groups(record: Record, rows: NewRows) -> None:
    """Their rows may be in the fit already, and would then count twice."""
    if (is_old := np.all([codes >= 0 for codes in rows.codes], axis=0)).any():
        term, codes = max(zip(record.terms, rows.codes, strict=True), key=lambda pair: len(pair[0].means))
        names = record.labels.groups[term.group][np.unique(codes[is_old])]
        raise DataError(
            f"history is for groups that the fit has not seen, and it has seen {listing(names, 5)} of '{term.group}'; "
            "leave those rows out, or give the group a new label and all its rows, or fit again with them"
        )


def _matched(record: Record, earlier: NewRows, later: NewRows) -> NewRows:
    found, unseen = [], {}
    for at, term in enumerate(record.terms):
        codes, (numbers, firsts) = later.codes[at].copy(), np.unique(earlier.codes[at], return_index=True)
        firsts, new = firsts[numbers >= len(term.means)], np.flatnonzero(codes < 0)
        labels = [values.iloc[new] for values in later.group_labels[at]]
        if new.size and firsts.size:
            parts = [pd.Index(values.to_numpy()[firsts]) for values in earlier.group_labels[at]]
            places = match_combinations(labels, parts, [f"'{term.group}'"] * len(parts))
            codes[new] = np.where(places < 0, -1, len(term.means) + places)
        if (is_left := codes[new] < 0).any():
            strangers = dict.fromkeys(zip(*(values[is_left] for values in labels), strict=True))
            unseen[term.group] = [":".join(map(str, label)) for label in strangers]
        found.append(codes)
    return replace(later, codes=tuple(found), unseen=unseen)
