"""Formats whose columns carry their types: Parquet, Feather, Stata and SPSS."""

import io
from collections import Counter
from collections.abc import Mapping
from typing import Any

import pandas as pd

from mixqr._wording import listing
from mixqr.io.tables._reading import Reading


def read_parquet(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a Parquet file")
    with reading.library("a Parquet file", "pyarrow.parquet", "pyarrow") as parquet:
        return _from_arrow(parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False))


def read_feather(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a Feather file")
    with reading.library("a Feather file", "pyarrow.ipc", "pyarrow") as ipc:
        return _from_arrow(ipc.open_file(content).read_all())


def _from_arrow(table: Any) -> pd.DataFrame:
    """A named index becomes a column, and integers with blanks stay integers, so that long ids survive."""
    exact = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
    frame = table.to_pandas(ignore_metadata=True, types_mapper=lambda kind: exact.get(str(kind)))
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in frame:
            frame[index["name"]] = range(index["start"], index["stop"], index["step"])
    return frame.loc[:, [not name.startswith("__index_level_") for name in frame.columns]]


def read_stata(content: bytes, reading: Reading) -> pd.DataFrame:
    return _read_labelled("a Stata file", "read_dta", content, reading)


def read_spss(content: bytes, reading: Reading) -> pd.DataFrame:
    return _read_labelled("an SPSS file", "read_sav", content, reading)


def _read_labelled(kind: str, function: str, content: bytes, reading: Reading) -> pd.DataFrame:
    """A column becomes a factor if every value has a label. Values declared missing become blanks."""
    reading.accept_only(kind, "encoding", "value_labels")
    with reading.library(kind, "pyreadstat", "pyreadstat") as readstat:
        frame, about = getattr(readstat, function)(io.BytesIO(content), encoding=reading.options.encoding)
    if reading.options.value_labels is False:
        return frame
    factors, partly = [], []
    for name, labels in about.variable_value_labels.items():
        codes = sorted(frame[name].dropna().unique())
        labelled = [code for code in codes if code in labels]
        if labelled and all(code in labels or code == "" for code in codes):
            frame[name] = _factor(frame[name], {code: labels[code] for code in labelled})
            factors.append(name)
        elif labelled:
            partly.append(f"{name}: {_code(labelled[-1])} = {labels[labelled[-1]]}")
    if factors and reading.options.value_labels is None:
        reading.chose(f"the value labels of {listing(factors, 5)} as levels", "no_value_labels")
    if partly:
        reading.doubt(
            f"columns with labels for only some values ({listing(partly, 3)}) keep their codes; "
            "a code that means 'missing' must be declared so in the file"
        )
    return frame


def _factor(values: pd.Series, labels: Mapping[Any, str]) -> pd.Categorical:
    """Levels in the order of their codes. Two codes with one label stay apart."""
    times = Counter(labels.values())
    levels = [
        label if times[label] == 1 and label.strip() else f"{label} ({_code(code)})".strip()
        for code, label in labels.items()
    ]
    return pd.Categorical.from_codes(pd.Index(list(labels)).get_indexer(values), levels)


def _code(code: object) -> str:
    return str(code).removesuffix(".0")
