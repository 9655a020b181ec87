"""A response with two levels, however they are written, as 0 and 1."""

import numpy as np

from mixqr._wording import listing
from mixqr.errors import DataError
from mixqr.formula._columns import as_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray

_NO = ("no", "n", "false", "f", "0", "none", "absent", "negative", "failure")
_YES = ("yes", "y", "true", "1", "present", "positive", "success")


def two_level_response(response: Expression, evaluator: Evaluator) -> tuple[FloatArray, list[Note]]:
    """The later level counts as 1, unless it is a word for no. Several columns are taken as they are."""
    if evaluator.is_matrix(response):
        return evaluator.numbers(response), []
    values = evaluator.labels(response)
    if values.dtype.kind == "f":
        evaluator.numbers(response)  # refuses infinities
    factor = as_factor(values)
    levels = [f"{level:g}" if isinstance(level, float) else str(level) for level in factor.cat.categories]
    if len(levels) != 2:
        advice = (
            "; for counts out of a total, write cbind(successes, failures)"
            if values.dtype.kind in "iuf"
            else ""
        )
        raise DataError(
            f"the response '{response.label}' must have two levels, and has {len(levels):,}: "
            f"{listing(levels, 5)}{advice if len(levels) > 2 else ''}"
        )
    first, second = (level.strip().casefold() for level in levels)
    is_reversed = values.dtype.kind not in "biuf" and (first in _YES and second in _NO)
    y = np.asarray(factor.cat.codes == (one := int(not is_reversed)), float)
    text = f"In '{response.label}', '{levels[one]}' counts as 1 and '{levels[1 - one]}' as 0."
    return y, [] if levels == ["0", "1"] else [Note(text)]
