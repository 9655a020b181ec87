"""Any fits side by side."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from operator import attrgetter

import numpy as np

from mixqr.errors import MixqrError
from mixqr.inference._wald import coefficient_table
from mixqr.model._record import Record
from mixqr.model._row_digests import have_same_rows
from mixqr.report._cells import shows_criteria
from mixqr.report._frames import stacked
from mixqr.report._journal import Journal
from mixqr.report._journal_options import JournalOptions
from mixqr.report._summarize import dropped_line, grids_beside, heading, inference, methods
from mixqr.report._summary import Summary

_LONGEST_NAME = 32


def _restricted_to(record: Record) -> frozenset[str] | None:
    """A restricted likelihood is that of the residuals from the fixed terms, so it compares only with its like."""
    if record.details.get("criterion") != "REML":
        return None
    return frozenset(compress(record.labels.columns, ~np.isnan(record.beta)))


_UNLIKE: tuple[tuple[Callable[[Record], object], str], ...] = (
    (
        _restricted_to,
        "REML fits cannot be ranked against fits with other fixed terms or by maximum likelihood, so their "
        "likelihoods and criteria are left out. Fit them without reml=True, or test the terms with wald().",
    ),
    (
        attrgetter("approximation"),
        "These likelihoods do not come from one approximation, whose error can exceed the differences between "
        "them, so the approximate ones are left out. Fit all with one engine, or test the terms with wald().",
    ),
)


def side_by_side(
    records: Sequence[Record], names: Sequence[str] | None, level: float, options: JournalOptions | None
) -> Summary:
    names = _names(records) if names is None else [names] if isinstance(names, str) else list(map(str, names))
    if len(set(names)) != len(names) or len(names) != len(records):
        raise MixqrError(
            f"names must hold {len(records)} different names, one for each fit (each tau is a fit)"
        )

    def shared(sentences: Sequence[Sequence[str]]) -> list[str]:
        """Each sentence once, after the names of its fits unless it is true of all."""
        whose: dict[str, list[str]] = {}
        for name, said in zip(names, sentences, strict=True):
            for sentence in dict.fromkeys(said):
                whose.setdefault(sentence, []).append(name)
        return [
            text if len(who) == len(names) else f"{', '.join(who)}: {text}" for text, who in whose.items()
        ]

    records, cautions = _without_unlike_criteria(records)
    footing = dropped_line(records, " in every fit")
    if options is None:
        grids = [grid for grid in grids_beside(records, names, level) if grid.rows]
        tables = [coefficient_table(record, level).reset_index() for record in records]
        if any(record.uncertainty for record in records):
            footing.append(f"In brackets: {100 * level:g}% intervals.")
    else:
        journal = Journal(records, level, options)
        grids, tables = [journal.grid(names)], journal.numbers()
        footing[:0] = journal.legend(names)
        cautions += journal.notes(names)
    footing += shared([[inference(record)] for record in records])
    table = stacked(records, tables)
    table.insert(0, "fit", [name for name, rows in zip(names, tables, strict=True) for _ in rows.index])
    if options is not None and not options.notes:
        return Summary("", [], grids, footing, cautions, table)
    footing += shared(list(map(methods, records)))
    notes = shared([[note.text for note in (*record.labels.notes, *record.notes)] for record in records])
    lines = shared([[record.labels.formula] for record in records])
    lines += shared([[heading(record)] for record in records])
    return Summary("Comparison of fits", lines, grids, footing, notes + cautions, table)


def _without_unlike_criteria(records: Sequence[Record]) -> tuple[Sequence[Record], list[str]]:
    """The fits, less the likelihoods that would give a false ranking, and what is to be said of the criteria."""
    notes = []
    for kind_of, text in _UNLIKE:
        if len({kind_of(record) for record in records if shows_criteria(record)}) > 1:
            records = [
                replace(record, loglik=None, objective=np.nan) if kind_of(record) is not None else record
                for record in records
            ]
            notes.append(text)
    judged = list(filter(shows_criteria, records))
    if len({record.tau for record in judged}) > 1 or not have_same_rows(judged):
        notes.append(
            "These fits differ in their response, rows, weights or tau, so their likelihoods and criteria "
            "do not compare."
        )
    return records, notes


def _names(records: Sequence[Record]) -> list[str]:
    """The first thing that is short and tells all the fits apart; failing that, their numbers."""
    taus = ["" if record.tau is None else f"tau = {record.tau:g}" for record in records]
    alphas = [
        f"alpha = {r.details['alpha']}" if "alpha" in r.details else r.components["family"] for r in records
    ]
    kinds = [
        [record.components.get(kind, f"no {kind}") for record in records]
        for kind in ("law", "penalty", "engine")
    ]
    is_one_model = len({record.labels.formula for record in records}) == 1
    for names in (alphas, taus, *(kinds if is_one_model else ())):
        if len(set(names)) == len(records) and all(0 < len(name) <= _LONGEST_NAME for name in names):
            return names
    return [f"({at}) {tau if len(set(taus)) > 1 else ''}".strip() for at, tau in enumerate(taus, 1)]
