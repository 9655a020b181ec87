"""The caller's table, whatever library it comes from, read a column at a time and never changed."""

from collections.abc import Callable, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from mixqr.errors import DataError
from mixqr.formula._columns import as_factor, is_factor
from mixqr.numerics._arrays import BoolArray

_OBJECT_NUMBERS = ("decimal", "floating", "mixed-integer-float")


class Table:
    """Named columns of one length, with the caller's `index`."""

    def __init__(self, data: Any) -> None:
        self._read: Callable[[int], pd.Series]
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        elif isinstance(data, Mapping):
            data = _from_mapping(data)
        if isinstance(data, pd.DataFrame):
            names, self.index = list(data.columns), data.index
            self._read = lambda at: data.iloc[:, at].reset_index(drop=True)
        elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame):
            names, self.index = frame.columns, pd.RangeIndex(len(frame))
            self._read = lambda at: _from_narwhals(frame.get_column(names[at]))
        else:
            raise DataError(
                f"data must be a data frame, a dict of arrays or a file's path, not {type(data).__name__}"
            )
        if len(self.index) == 0:
            raise DataError("the table has no rows")
        self.names = [str(name) for name in names]
        self._columns: dict[str, pd.Series] = {}
        self.text_columns: set[str] = set()

    def column(self, name: str) -> pd.Series:
        """The column on a default index. Text comes as a factor, with empty strings as blanks."""
        if name not in self._columns:
            if self.names.count(name) > 1:
                raise DataError(f"{self.names.count(name)} columns are called '{name}'; rename all but one")
            self._columns[name] = self._tidy(name, self._read(self.names.index(name)))
        return self._columns[name]

    def _tidy(self, name: str, values: pd.Series) -> pd.Series:
        if values.dtype.kind == "f":
            return (
                values if values.dtype == np.float64 else pd.Series(values.to_numpy(float, na_value=np.nan))
            )
        if not is_factor(values):
            return values
        if isinstance(values.dtype, pd.ArrowDtype):
            values = values.astype("category" if str(values.dtype).startswith("dictionary") else object)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            contents = pd.api.types.infer_dtype(values)
            if contents in _OBJECT_NUMBERS:
                return pd.Series(values.to_numpy(float, na_value=np.nan))
            if contents == "boolean":
                return values.astype("boolean")
            if contents == "integer" and abs(values.dropna()).max() < 2**63:  # floats would merge long ids
                return values.astype("Int64")
            if contents in ("date", "datetime", "timedelta"):
                return (
                    pd.to_timedelta(values) if contents == "timedelta" else pd.to_datetime(values, utc=True)
                )
            self.text_columns.add(name)
        values = as_factor(values)
        levels = values.cat.categories
        return values.cat.remove_categories(levels[levels.astype(str).str.strip() == ""])


class Rows:
    """The rows of a table that a fit uses."""

    def __init__(self, table: Table, used: BoolArray) -> None:
        self._table, self._used, self.size = table, used, int(np.count_nonzero(used))

    def column(self, name: str) -> pd.Series:
        values = self._table.column(name)
        if self.size < self._used.size:
            values = values[self._used].reset_index(drop=True)
            values = as_factor(values) if is_factor(values) else values
        if values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype):
            return pd.Series(values.to_numpy(values.dtype.numpy_dtype))
        return values

    def is_text(self, name: str) -> bool:
        """Whether the column came as text, as opposed to being declared a factor."""
        return name in self._table.text_columns

    def label(self, position: int) -> object:
        """The caller's name for a row."""
        return self._table.index[np.flatnonzero(self._used)[position]]


def _from_mapping(data: Mapping[Any, Any]) -> pd.DataFrame:
    for name, values in data.items():
        if np.ndim(values) != 1:
            raise DataError(f"column '{name}' must be a one-dimensional array; put a single value in a list")
    lengths = {len(values): name for name, values in data.items()}
    if len(lengths) > 1:
        described = ", ".join(f"'{name}' has {length:,}" for length, name in lengths.items())
        raise DataError(f"the columns differ in length: {described}")
    try:
        return pd.DataFrame(dict(data), copy=False)
    except ValueError as error:
        raise DataError(f"the columns cannot be lined up: {error}") from None


def _from_narwhals(values: Any) -> pd.Series:
    if isinstance(values.dtype, nw.Enum):
        return pd.Series(pd.Categorical(values.to_list(), categories=values.dtype.categories))
    if values.dtype == nw.Categorical:
        return as_factor(pd.Series(values.to_list()))
    if values.dtype.is_integer() and values.null_count():
        return pd.Series(values.to_list(), dtype=object)
    return pd.Series(values.to_numpy())
