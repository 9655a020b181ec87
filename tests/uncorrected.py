"""A fit's model at its estimates, to compare with closed forms."""

from dataclasses import replace

import mixqr
from mixqr.model._record import Memo


def uncorrected(result):
    """Without its source and its memo, a fit cannot ask its rows for corrections."""
    return mixqr.Result(replace(result._record, source=None, memo=Memo()))
