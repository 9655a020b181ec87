"""Hausman's test in Mundlak's form: the model is fitted again with the covariates' group means, which are tested."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixqr._stages._again import source_of
from mixqr._stages._run import fit_again
from mixqr._wording import count, listing
from mixqr.errors import MixqrError
from mixqr.inference._contrasts import wald_of_columns
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.numerics._columns import independent_columns
from mixqr.numerics._groups import weighted_means
from mixqr.predict._measures import require_source
from mixqr.report._progress import Display


def hausman(records: Sequence[Record], display: Display) -> tuple[pd.Series, list[Note]]:
    """The test at all the records' quantiles at once, and the notes that only the wider fit has."""
    first = records[0]
    if not first.terms:
        raise MixqrError(
            "hausman() tests the random effects, and the formula has no random-effects term such as (1|id)"
        )
    if any(term.pattern == "flat" for term in first.terms):
        raise MixqrError(
            "hausman() tests what absorbed effects need not assume; call it on a fit with (1|id) alone"
        )
    if "penalty" in first.components:
        raise MixqrError("a penalised fit has no tests, since they would ignore the selection; see refit()")
    if (
        first.source is None
        and first.components.get("weights") == "sampling"
        and len(first.labels.groups) > 1
    ):
        raise MixqrError(
            "hausman() fits the model again, and the file lacks the inner groups' weights; call mixqr.fit"
        )
    records = [replace(record, source=source_of(record, "hausman()")) for record in records]
    source = require_source(records[0], "hausman()")
    design = source.problem.design
    wider = _with_group_means(design)
    labels = replace(first.labels, columns=wider.columns, notes=())
    again = fit_again(records, wider, labels, {}, source.se or "auto", display)
    test = wald_of_columns(again, np.arange(len(design.columns), len(wider.columns))).rename("hausman")
    known = {note for record in records for note in record.notes}
    notes = (note for record in again for note in record.notes if note not in known)
    return test, [replace(note, text=f"In the fit with group means: {note.text}") for note in notes]


def _with_group_means(design: Design) -> Design:
    """With each column's means in each grouping factor, but for those that the model has already.

    Of a smooth, only the straight part counts.
    """
    X, names = design.X, list(design.columns)
    for term, *_ in design.factors:
        means = weighted_means(design.X, term.codes, design.weights) * ~design.is_bent
        means[:, np.ptp(means, axis=0) <= 1e-9 * np.ptp(design.X, axis=0)] = (
            0  # all but for rounding, one value
        )
        kept = [
            at - len(names)
            for at in independent_columns(np.hstack([X, means[term.codes]]))
            if at >= len(names)
        ]
        if (
            kept
            and len(independent_columns(np.hstack([np.ones((len(means), 1)), means]))) >= term.n_groups - 1
        ):
            raise MixqrError(
                f"{count(term.n_groups, 'group')} of '{term.group}' are too few to test the means of "
                f"{listing(design.columns[at] for at in kept)}; add group_mean() of fewer covariates to the formula, "
                "and test those with wald()"
            )
        X = np.hstack([X, means[:, kept][term.codes]])
        names += [f"mean of {design.columns[at]} by {term.group}" for at in kept]
    if not (added := tuple(names[len(design.columns) :])):
        raise MixqrError(
            "there is nothing to test: each covariate is constant within groups, has the same mean in all, or has "
            "its group mean in the model already. Test a group_mean() term of the formula with wald()"
        )
    return replace(design, X=X, columns=tuple(names), column_terms=design.column_terms + added)
