"""From a caller's table to one of ranges, of centiles or of draws, with what to warn of."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mixqr._wording import count, listing, suggestion
from mixqr.errors import ConvergenceWarning, DataError, MixqrError, MixqrWarning
from mixqr.formula._inverse import Inverse, inverse_of
from mixqr.formula._new_rows import NewRows, code_rows, has_group_columns
from mixqr.inference._wald import check_level
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, padded
from mixqr.predict._history import check_history, read_history
from mixqr.predict._posteriors import links_in
from mixqr.predict._predictive import Forecast, simulate, within_steps
from mixqr.predict._responses import Responses, check_observed

_CHOICES = {
    "effects": ("group", "marginal"),
    "type": ("response", "original"),
    "new_groups": ("marginal", "warn", "raise"),
}
_MOST_DRAWS = 500_000_000


@dataclass(frozen=True, eq=False)
class Question:
    """The rows to answer for, or None for the fitted ones, and how."""

    data: Any = None
    effects: str = "group"
    history: Any = None
    type: str = "response"
    new_groups: str = "marginal"

    def __post_init__(self) -> None:
        for name, choices in _CHOICES.items():
            if not isinstance(value := getattr(self, name), str) or value not in choices:
                raise MixqrError(f"{name}={value!r} is not known here; {suggestion(value, choices)}")
        check_history(self.history, self.data, self.effects)

    def inverse(self, record: Record) -> Inverse:
        return inverse_of(record.labels) if self.type == "original" else Inverse(record.labels.response)


def natural_type(record: Record) -> str:
    """The original units, if there is a way back to them."""
    try:
        inverse_of(record.labels)
    except MixqrError:
        return "response"
    return "original"


def _coded(record: Record, data: Any, groups: bool, response: str) -> NewRows:
    widths = [len(term.names) for term in record.terms]
    return code_rows(
        record.labels, data, slopes=True, groups=groups, widths=widths, scale=True, response=response
    )


def observed(record: Record, question: Question, groups: bool) -> tuple[FloatArray, NewRows]:
    """The responses of the rows in use, on the scale of the ranges."""
    rows = _coded(record, question.data, groups, "observed")
    y = np.zeros(0) if rows.y is None else rows.y
    return question.inverse(record)(Responses(record).reported(y, rows)), rows


def _prepared(
    record: Record, question: Question, response: str, groups: bool = False
) -> tuple[Record, NewRows, list[Note]]:
    """The record with any history, and the coded rows."""
    history = read_history(record, question.history)
    labels = history.labels if history else record.labels
    rows = _coded(
        replace(record, labels=labels), question.data, groups or question.effects == "group", response
    )
    notes = list(rows.notes)
    if not record.converged:
        text = "The fit behind these ranges and centiles did not converge, so do not rely on them unchecked."
        notes.append(Note(text, ConvergenceWarning))
    if question.effects == "marginal":
        return record, rows, notes
    if len(record.terms) > 1 and links_in(record) is None:
        text = "This fit does not hold how its bar terms' effects are correlated, so a known group's range is too wide."
        notes.append(Note(text, MixqrWarning))
    if history:
        record, rows, notes = (
            history.added_to(record),
            history.matched(record, rows),
            [*notes, *history.notes],
        )
    for group, unseen in rows.unseen.items():
        subject = "The fit has not" if question.history is None else "Neither the fit nor the history has"
        text = f"{subject} seen {count(len(unseen), 'group')} of '{group}': {listing(unseen, 5)}"
        if question.new_groups == "raise":
            raise DataError(
                f"{text[0].lower()}{text[1:]}; remove those rows, or let new_groups be 'marginal'"
            )
        if question.new_groups == "warn" or question.history is not None:
            notes.append(Note(f"{text}. They get the marginal range.", MixqrWarning))
    return record, rows, notes


def _frame(values: FloatArray, rows: NewRows, columns: Any) -> pd.DataFrame:
    whole = values if rows.used.all() else padded(values, rows.used)
    return pd.DataFrame(whole.T, rows.index, columns, copy=False)


def quantiles(
    record: Record, question: Question, z: Sequence[float] | FloatArray, names: Sequence[Any]
) -> tuple[pd.DataFrame, list[Note]]:
    """A column for each z-score."""
    inverse = question.inverse(record)
    record, rows, notes = _prepared(record, question, "trials")
    values = Forecast(record, rows).quantiles(np.array(z) * (1 if inverse.is_rising else -1))
    return _frame(inverse(values), rows, names), notes


def ranges(record: Record, question: Question, level: float) -> tuple[pd.DataFrame, list[Note]]:
    check_level(level)
    z = ndtri((1 - level) / 2)
    return quantiles(record, question, [0.0, z, -z], ["estimate", "lower", "upper"])


def steps(record: Record, question: Question) -> tuple[FloatArray, NewRows, list[Note]]:
    """`Forecast.steps` for the rows in use."""
    record, rows, notes = _prepared(record, question, "observed")
    check_observed(record, rows)
    is_left_out = question.data is None and question.effects == "group"
    return Forecast(record, rows, is_left_out).steps(), rows, notes


def centiles(record: Record, question: Question) -> tuple[pd.DataFrame, list[Note]]:
    sign = 1 if question.inverse(record).is_rising else -1
    found, rows, notes = steps(record, question)
    z = sign * within_steps(found)
    return _frame(np.array([ndtr(z), z]), rows, ["centile", "z"]), notes


def draws(
    record: Record, question: Question, n: int, rng: np.random.Generator
) -> tuple[pd.DataFrame, list[Note]]:
    if not isinstance(n, Integral) or isinstance(n, bool) or n < 1:
        raise MixqrError(f"n must be a whole number of draws, 1 or more, not {n!r}")
    inverse, has_groups = question.inverse(record), has_group_columns(record.labels, question.data)
    record, rows, notes = _prepared(record, question, "trials", has_groups)
    if n * len(rows.index) > _MOST_DRAWS:
        raise MixqrError(
            f"{n:,} draws of {count(len(rows.index), 'row')} are more than the limit of {_MOST_DRAWS:,} numbers; "
            "draw them in parts, each with its own seed"
        )
    values = simulate(record, rows, n, question.effects == "group", rng)
    return _frame(inverse(values), rows, pd.RangeIndex(n, name="draw")), notes
