"""A quantile that the rows do not reach, because those near it are censored."""

import numpy as np

from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record


def check_hidden_quantile(record: Record, design: Design) -> list[Note]:
    """Of the rows that should lie beyond the fitted quantile, most are not seen to, and censored rows might."""
    bounds, weights, quantile = design.bounds, design.total_weights, record.fitted
    if bounds is None or record.tau is None:
        return []
    is_unsure = (bounds.lower < quantile) & (quantile < bounds.upper)
    for side, expected, is_seen, open_ends in (
        ("above", 1 - record.tau, bounds.lower >= quantile, bounds.upper),
        ("below", record.tau, bounds.upper <= quantile, bounds.lower),
    ):
        seen, unsure = (
            np.average(rows, weights=weights) for rows in (is_seen, is_unsure & np.isinf(open_ends))
        )
        if seen < min(expected / 2, unsure):
            which = "zeros" if bounds.form == "counts" else "censored rows"
            text = (
                f"This quantile lies mostly among {which}: {expected:.0%} of the rows should be {side} it, and only "
                f"{seen:.1%} are known to be. Its coefficients rest on the assumed law of the errors, not on the data."
            )
            return [Note(text)]
    return []
