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
from mixqr.formula._new_rows import NewRows, has_group_columns
from mixqr.inference._wald import check_level
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray, padded
from mixqr.predict._corrections import corrector
from mixqr.predict._history import check_history, read_history
from mixqr.predict._later_times import with_times_of
from mixqr.predict._posteriors import coded, fitted_rows, links_in
from mixqr.predict._predictive import Predictive, simulate, within_steps
from mixqr.predict._responses import Responses, check_observed

_CHOICES = {
    "effects": ("group", "marginal"),
    "type": ("response", "original"),
    "new_groups": ("marginal", "warn", "raise"),
}
_MOST_DRAWS = 500_000_000
_DISTINCT = 0.9  # the share of distinct responses beyond which none comes again by chance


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


def observed(record: Record, question: Question, groups: bool) -> tuple[FloatArray, NewRows]:
    """The responses of the rows in use, on the scale of the ranges."""
    rows = coded(record, question.data, groups=groups, response="observed")
    y = np.zeros(0) if rows.y is None else rows.y
    return question.inverse(record)(Responses(record).reported(y, rows)), rows


def _prepared(
    record: Record, question: Question, response: str, groups: bool = False
) -> tuple[Record, NewRows, list[Note]]:
    """The record with any history, and the coded rows."""
    record = with_times_of(record, question.data, question.history)
    history = read_history(record, question.history)
    labels = history.labels if history else record.labels
    rows = coded(
        replace(record, labels=labels),
        question.data,
        groups=groups or question.effects == "group",
        response=response,
    )
    notes = list(rows.notes)
    if not record.converged:
        text = "The fit behind these ranges and centiles did not converge, so do not rely on them unchecked."
        notes.append(Note(text, ConvergenceWarning))
    if question.effects == "marginal":
        return record, rows, notes
    if len(record.terms) > 1 and links_in(record) is None:
        text = "This fit does not hold how its terms' effects are correlated, so a known group's range is too wide."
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
    learnt, rows, notes = _prepared(record, question, "trials")
    values = Predictive(learnt, rows, corrector(record)).quantiles(
        np.array(z) * (1 if inverse.is_rising else -1)
    )
    return _frame(inverse(Responses(record).reported(values, rows)), rows, names), notes


def ranges(record: Record, question: Question, level: float) -> tuple[pd.DataFrame, list[Note]]:
    check_level(level)
    z = ndtri((1 - level) / 2)
    return quantiles(record, question, [0.0, z, -z], ["estimate", "lower", "upper"])


def steps(record: Record, question: Question) -> tuple[FloatArray, NewRows, list[Note]]:
    """`Predictive.steps` for the rows in use. A fitted row is left out of its groups, even if it is passed again."""
    learnt, rows, notes = _prepared(record, question, "observed")
    check_observed(record, rows)
    is_left_out = question.data is None and question.effects == "group"
    found = Predictive(learnt, rows, corrector(record), is_left_out=is_left_out).steps()
    if (
        not is_left_out
        and record.labels.variables is not None
        and any((codes >= 0).any() for codes in rows.codes)
    ):
        twins = _fitted_twins(rows, fitted := fitted_rows(record))
        if (again := np.flatnonzero(twins >= 0)).size:
            found[:, again] = _left_out_steps(record, fitted, twins[again])
    return found, rows, notes


def _fitted_twins(rows: NewRows, fitted: NewRows) -> IntArray:
    """The place of each row among the fitted ones, or -1.

    A twin has the same groups, covariates and response. Where fitted responses tie, as counts do, a new row can have
    those by chance; so it must also have its label in the index, unless its group's rows have all come again.
    """

    def keys(of: NewRows) -> np.ndarray:
        assert of.y is not None
        columns = np.column_stack([of.X, of.offset, *of.Z, of.y, *of.codes])
        return pd.util.hash_pandas_object(
            pd.DataFrame(columns.astype(np.float32) + 0.0), index=False
        ).to_numpy()

    known, firsts, counts = np.unique(keys(fitted), return_index=True, return_counts=True)
    twins = pd.Index(known).get_indexer(pd.Index(given := keys(rows)))
    assert fitted.y is not None
    if len(np.unique(fitted.y, axis=0)) < _DISTINCT * len(fitted.y):
        passed = np.bincount(twins[twins >= 0], minlength=known.size)
        inner = max(fitted.codes, key=np.max)[firsts]
        is_whole = np.bincount(inner, passed < counts)[inner] == 0
        is_whole &= np.bincount(inner, counts)[inner] > 1
        labelled = pd.MultiIndex.from_arrays([fitted.index[fitted.used].to_flat_index(), keys(fitted)])
        is_same = pd.MultiIndex.from_arrays([rows.index[rows.used].to_flat_index(), given]).isin(labelled)
        twins = np.where(is_same | is_whole[twins], twins, -1)
    return np.where(twins < 0, -1, firsts[twins])


def _left_out_steps(record: Record, fitted: NewRows, wanted: IntArray) -> FloatArray:
    """Of some fitted rows. One grouping factor needs only their own groups' rows."""
    codes = fitted.codes[0] if len(record.labels.groups) == 1 else np.zeros(len(fitted.X), np.intp)
    needed = np.flatnonzero(np.isin(codes, codes[wanted]))
    found = Predictive(record, fitted.take(needed), corrector(record), is_left_out=True).steps()
    return found[:, np.searchsorted(needed, wanted)]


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
