"""What needs care in a fit whose scale has a formula."""

from dataclasses import replace

import numpy as np

from mixqr._wording import count
from mixqr.errors import MixqrWarning
from mixqr.fitting.diagnose._ties import check_majority
from mixqr.fitting.diagnose._wild import check_wild_rows
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray

_COLLAPSED = 1e-5  # of the rows' mean scale


def check_row_scales(record: Record, design: Design, factors: FloatArray) -> list[Note]:
    """The record and the design are those of the plain family, and `factors` are proportional to the rows' scales."""
    factors = factors / np.average(factors, weights=design.total_weights)
    if (lost := factors < _COLLAPSED).any():
        first = record.labels.index[record.labels.used][int(lost.argmax())]
        text = (
            f"The scale is nearly zero in {count(int(lost.sum()), 'row')}, the first at index {first}. The model "
            "may pass through them, as when a level in the scale's formula has one row or one value; then the "
            "log-likelihood and the standard errors mean little. Merge such levels, or simplify that formula."
        )
        return [Note(text, MixqrWarning)]
    if design.bounds is not None:
        return []
    evened = replace(record, residuals=record.residuals / factors)
    return check_majority(design, record.model.family) or check_wild_rows(evened, design)
