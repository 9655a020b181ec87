"""The caller's table, whatever library it comes from, read a column at a time and never changed."""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from mixqr.errors import DataError
from mixqr.formula._columns import as_factor, as_typed, is_factor
from mixqr.numerics._arrays import BoolArray

STORED_ORDER = "mixqr.stored_order"
"""In a frame's `attrs`, the factors whose levels are in the order of a file's codes, which nobody chose for a model."""

_OBJECT_NUMBERS = ("decimal", "floating", "mixed-integer-float")


class Table:
    """Named columns of one length, with the caller's `index`, whose named levels are columns too (`indexed`).

    A lazy frame is run once, since its rows may come in another order each time, and only when rows are needed.
    """

    def __init__(self, data: Any) -> None:
        self._read: Callable[[int], pd.Series]
        self.indexed: list[str] = []
        self._stored_order: Collection[str] = ()
        self._columns: dict[str, pd.Series] = {}
        self.text_columns: set[str] = set()
        self.declared: dict[str, pd.CategoricalDtype] = {}
        self._lazy = _as_lazy(data)
        self.names = self._open(data) if self._lazy is None else list(map(str, self._lazy.collect_schema()))
        self._read_names = self.names

    @property
    def index(self) -> pd.Index:
        self.collect(self.names)
        return self._index

    def collect(self, names: Collection[str]) -> None:
        """Run a lazy frame for these columns alone; no other can be read afterwards."""
        if self._lazy is not None:
            self._read_names = self._open(_collected(self._lazy.select(list(dict.fromkeys(names)))))
            self._lazy = None

    def _open(self, data: Any) -> list[str]:
        """The names of the columns that `_read` takes by position."""
        if isinstance(data, np.ndarray) and data.dtype.names:
            data = pd.DataFrame(data)
        elif isinstance(data, Mapping):
            data = _from_mapping(data)
        if isinstance(data, pd.DataFrame):
            names, self._index = list(map(str, data.columns)), data.index
            levels = [
                at for at, name in enumerate(data.index.names) if name is not None and str(name) not in names
            ]
            self.indexed = [str(data.index.names[at]) for at in levels]
            names += self.indexed
            self._read = lambda at: _from_pandas(data, at, levels)
            self._stored_order = data.attrs.get(STORED_ORDER, ())
        elif isinstance(frame := nw.from_native(data, pass_through=True), nw.DataFrame):
            names, self._index = frame.columns, pd.RangeIndex(len(frame))
            self._read = lambda at: _from_narwhals(frame.get_column(names[at]))
            if frame.implementation.is_pyarrow():
                self._stored_order = stored_order(frame.to_native().schema)
        else:
            raise DataError(
                f"data must be a data frame, a dict of arrays or a file's path, not {type(data).__name__}"
            )
        if len(self._index) == 0:
            raise DataError("the table has no rows")
        return [str(name) for name in names]

    def column(self, name: str) -> pd.Series:
        """The column on a default index. Text comes as a factor, with empty strings as missing."""
        if name not in self._columns:
            if self.names.count(name) > 1:
                raise DataError(f"{self.names.count(name)} columns are called '{name}'; rename all but one")
            self.collect(self.names)
            self._columns[name] = self._tidy(name, self._read(self._read_names.index(name)))
        return self._columns[name]

    def is_arranged(self, name: str) -> bool:
        """Whether the caller gave the column's levels an order, as opposed to their being sorted."""
        if (declared := self.declared.get(name)) is None:
            return False
        is_sorted = declared.categories.is_monotonic_increasing
        return bool(declared.ordered) or not (is_sorted or name in self._stored_order)

    def _tidy(self, name: str, values: pd.Series) -> pd.Series:
        if isinstance(values.dtype, pd.SparseDtype):
            values = values.sparse.to_dense()  # type: ignore[attr-defined]  # the stubs leave the accessor out
        if values.dtype == np.float64:
            return values
        if values.dtype.kind == "f":
            numbers = values.to_numpy(float, na_value=np.nan)
            return pd.Series(as_typed(numbers) if _numpy_dtype(values).itemsize == 4 else numbers)
        if isinstance(values.dtype, pd.ArrowDtype) and str(values.dtype).startswith("dictionary"):
            values = _from_dictionary(values.array.__arrow_array__())
            self._stored_order = [*self._stored_order, name]
        if not is_factor(values):
            return values
        if isinstance(values.dtype, pd.ArrowDtype):
            values = values.astype(object)
        if not isinstance(values.dtype, pd.CategoricalDtype):
            contents = pd.api.types.infer_dtype(values)
            if contents in _OBJECT_NUMBERS:
                return pd.Series(values.to_numpy(float, na_value=np.nan))
            if contents == "boolean":
                return values.astype("boolean")
            if contents == "integer" and abs(values.dropna()).max() < 2**63:  # floats would merge long ids
                return values.astype("Int64")
            if contents == "timedelta":
                return pd.to_timedelta(values)
            if contents in ("date", "datetime"):
                return _as_times(values)
            self.text_columns.add(name)
            values = as_factor(values)
        levels = values.cat.categories
        if (is_spaces := levels.astype(str).str.strip() == "").any():
            values = values.cat.set_categories(levels[~is_spaces])
        if name not in self.text_columns:
            self.declared[name] = pd.CategoricalDtype(values.cat.categories, values.cat.ordered)
        return as_factor(values)


def in_memory(data: Any) -> Any:
    """A lazy frame's rows; any other table as it is."""
    return data if (lazy := _as_lazy(data)) is None else _collected(lazy)


def _as_lazy(data: Any) -> nw.LazyFrame[Any] | None:
    if isinstance(data, pd.DataFrame | Mapping):
        return None
    return frame if isinstance(frame := nw.from_native(data, pass_through=True), nw.LazyFrame) else None


def _collected(lazy: nw.LazyFrame[Any]) -> Any:
    return lazy.collect().to_native()


def is_empty(data: Any) -> bool:
    """Whether this is a table with columns but no rows."""
    if isinstance(data, Mapping):
        return bool(data) and all(np.shape(values) == (0,) for values in data.values())
    return getattr(data, "shape", (None,))[:1] == (0,)


class Rows:
    """The rows of a table that a fit uses."""

    def __init__(self, table: Table, used: BoolArray) -> None:
        self._table, self._used, self.size = table, used, int(np.count_nonzero(used))

    def column(self, name: str) -> pd.Series:
        """A categorical column has all the levels that the caller gave it, whose positions may count."""
        values = self._table.column(name)
        if self.size < self._used.size:
            values = values[self._used].reset_index(drop=True)
            values = as_factor(values) if is_factor(values) else values
        if (declared := self._table.declared.get(name)) is not None:
            return values.cat.set_categories(declared.categories)
        if values.dtype.kind in "biu" and not isinstance(values.dtype, np.dtype):
            if values.hasnans:  # the open ends of intervals
                return pd.Series(values.to_numpy(float, na_value=np.nan))
            return pd.Series(values.to_numpy(_numpy_dtype(values)))
        return values

    def is_text(self, name: str) -> bool:
        """Whether the column came as text, as opposed to being declared a factor."""
        return name in self._table.text_columns

    def is_arranged(self, name: str) -> bool:
        return self._table.is_arranged(name)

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


def _from_pandas(data: pd.DataFrame, at: int, levels: list[int]) -> pd.Series:
    """The index's `levels` come after the columns."""
    if at < data.shape[1]:
        return data.iloc[:, at].reset_index(drop=True)
    return pd.Series(data.index.get_level_values(levels[at - data.shape[1]]))


def _as_times(values: pd.Series) -> pd.Series:
    """In microseconds, which reach the year 9999 that stands for an open end."""
    codes, distinct = pd.factorize(values)
    stamps = [pd.Timestamp(each) for each in distinct]
    ticks = np.array([*(each.to_datetime64() for each in stamps), "NaT"], "datetime64[us]")
    return pd.Series(ticks[codes]).dt.tz_localize("UTC")


def stored_order(schema: Any) -> list[str]:
    """An Arrow table's columns, unless it came from pandas: a dictionary may just list labels as they first occur."""
    return [] if schema.pandas_metadata else schema.names


def _from_dictionary(chunks: Any) -> pd.Series:
    """An Arrow dictionary's order. It may list a label twice, or a null."""
    whole = chunks.combine_chunks()
    places, levels = pd.factorize(whole.dictionary.to_pandas())
    codes = np.append(places, -1)[whole.indices.cast("int64").fill_null(-1).to_numpy()]
    return pd.Series(pd.Categorical.from_codes(codes, levels, whole.type.ordered))


def _numpy_dtype(values: pd.Series) -> np.dtype[Any]:
    """What holds the numbers of a column that may be masked, or Arrow's."""
    dtype: Any = values.dtype
    return getattr(dtype, "numpy_dtype", dtype)


def _from_narwhals(values: Any) -> pd.Series:
    if isinstance(values.dtype, nw.Enum | nw.Categorical):
        if values.implementation.is_pyarrow():
            return _from_dictionary(values.to_native())
        if isinstance(values.dtype, nw.Enum):
            return pd.Series(pd.Categorical(values.to_list(), list(values.dtype.categories), ordered=True))
        return pd.Series(pd.Categorical(values.to_list(), sorted(values.drop_nulls().unique().to_list())))
    if values.dtype in (nw.Int128, nw.UInt128) or (values.dtype.is_integer() and values.null_count()):
        return pd.Series(values.to_list(), dtype=object)
    return pd.Series(values.to_numpy())
