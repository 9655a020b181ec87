"""Predictions of a response of ordered categories."""

from dataclasses import replace

import numpy as np
import pandas as pd

from mixqr.model._capabilities import OrderedLevels, offered
from mixqr.model._record import Record
from mixqr.model._response import level_values


def by_category(record: Record) -> list[Record]:
    """For each ordered category, a record that predicts its probability. Other fits have none."""
    family, levels = offered(record.model.family, OrderedLevels), record.labels.coding.response_levels
    if family is None or levels is None:
        return []
    families = (family.with_scores(indicator) for indicator in np.eye(len(levels)).tolist())
    return [replace(record, model=replace(record.model, family=each)) for each in families]


def as_categories(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table of responses, with the caller's labels in place of their scores if the fit has ordered categories."""
    levels = record.labels.coding.response_levels
    if levels is None or not offered(record.model.family, OrderedLevels):
        return table
    values = level_values(levels)
    if levels.dtype.kind in "iuf" and np.array_equal(values, levels):
        return table
    columns = [_labelled(codes, levels) for codes in table.fillna(-1).to_numpy(np.intp).T]
    return pd.DataFrame(dict(enumerate(columns)), table.index).set_axis(table.columns, axis=1)


def likeliest(probabilities: pd.DataFrame) -> pd.Series:
    """Each row's most probable category."""
    values = probabilities.to_numpy()
    codes = np.where(np.isnan(values).any(axis=1), -1, values.argmax(axis=1))
    return pd.Series(_labelled(codes, probabilities.columns), probabilities.index, name="prediction")


def _labelled(codes: np.ndarray, levels: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels.rename(None), ordered=True)
