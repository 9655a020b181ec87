"""Formats whose columns carry their types: Parquet, Feather, SAS, Stata and SPSS."""

import io
import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.formula._columns import as_factor, as_typed, spelt
from mixqr.formula._table import STORED_ORDER, stored_order
from mixqr.io.tables._reading import Reading

_DAY = 86_400
_FIRST, _LAST = np.datetime64("0001-01-01", "s"), np.datetime64("9999-12-31T23:59:59", "s")


@dataclass(frozen=True)
class Calendar:
    """A program's formats of each kind, as patterns, and the seconds in the unit of a date and of a time."""

    origin: str
    durations: str
    times: str
    dates: str
    date_unit: float
    time_unit: float = 1.0


SPSS = Calendar("1582-10-14", r"[DM]?TIME[\d.]*", r"(DATETIME|YMDHMS)[\d.]*", r"[AEJS]?DATE[\d.]*", 1)
STATA = Calendar("1960-01-01", r"%-?t[cC][HhMmSs:._+Aa]+", r"%-?t[cC].*", r"%-?t?d.*", _DAY, 0.001)
SAS = Calendar(
    "1960-01-01",
    r"(TIME|TIMEAMPM|TOD|HHMM|MMSS|HOUR|(E|B|IS)8601TM)[\d.]*",
    r"(DATETIME|DATEAMPM|MDYAMPM|DTDATE|(E|B|IS)8601D[TN])[\d.]*",
    r"(DATE|WEEKDAT[EX]|WORDDAT[EX]|(MMDDYY|DDMMYY|YYMMDD)[BCDNPS]?|(E|B|IS)8601DA)[\d.]*",
    _DAY,
)


def convert_times(
    frame: pd.DataFrame, formats: dict[str, str | None], calendar: Calendar, reading: Reading
) -> None:
    """A duration becomes seconds, which may pass a day. A column with a value that is no date becomes text."""
    durations, broken = [], []
    for name, form in formats.items():
        if not form or frame[name].dtype.kind not in "iuf":
            continue
        is_time = re.fullmatch(calendar.times, form)
        if re.fullmatch(calendar.durations, form):
            frame[name] = frame[name] / (1 / calendar.time_unit)
            durations.append(name)
        elif is_time or re.fullmatch(calendar.dates, form):
            unit = calendar.time_unit if is_time else calendar.date_unit
            frame[name], is_whole = _moments(frame[name], unit, calendar.origin, "us" if is_time else "D")
            broken += [] if is_whole else [name]
    if durations:
        reading.chose(f"{listing(durations, 5)} in seconds")
    if broken:
        reading.chose(f"{listing(broken, 5)} as text, for values that are not dates")


def _moments(stored: pd.Series, unit: float, origin: str, precision: str) -> tuple[np.ndarray, bool]:
    start = np.datetime64(origin, "s")
    low, high = ((limit - start).astype(float) / unit for limit in (_FIRST, _LAST))
    is_date = stored.between(low, high).to_numpy()
    seconds, fraction = np.divmod(stored.where(is_date, 0).to_numpy(float) * unit, 1)
    ticks = seconds.astype(np.int64) * 1_000_000 + np.rint(fraction * 1e6).astype(np.int64)
    moments = (start + ticks.astype("timedelta64[us]")).astype(f"datetime64[{precision}]")
    moments[~is_date] = np.datetime64("NaT")
    if (is_date | stored.isna()).all():
        return moments.astype(object) if precision == "D" else moments, True
    return np.where(
        is_date, moments.astype(str), stored.map(spelt, na_action="ignore").to_numpy(object)
    ), False


def read_parquet(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a Parquet file")
    with reading.library("a Parquet file", "pyarrow.parquet", "pyarrow") as parquet:
        return _from_arrow(parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False), reading)


def read_feather(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a Feather file")
    with reading.library("a Feather file", "pyarrow.ipc", "pyarrow") as ipc:
        return _from_arrow(ipc.open_file(content).read_all(), reading)


def _from_arrow(table: Any, reading: Reading) -> pd.DataFrame:
    """A named index becomes a column, and integers with missing values stay integers, so that long ids survive."""
    columns = [_arrow_column(table.select([at]), reading) for at in range(table.num_columns)]
    frame = pd.concat(columns, axis=1) if columns else pd.DataFrame()
    written = table.schema.pandas_metadata or {}
    for index in written.get("index_columns", ()):
        if isinstance(index, dict) and index["name"] is not None and index["name"] not in frame:
            frame[index["name"]] = range(index["start"], index["stop"], index["step"])
    _restore_factors(frame, written.get("columns", ()), reading)
    frame = frame.loc[:, [not name.startswith("__index_level_") for name in frame.columns]]
    return _with_stored_order(frame, stored_order(table.schema))


def _restore_factors(frame: pd.DataFrame, columns: Iterable[dict[str, Any]], reading: Reading) -> None:
    """Parquet stores a factor of numbers or dates as its values, and pandas' own record has only its type."""
    for column in (each for each in columns if each["pandas_type"] == "categorical"):
        name, is_ordered = column["field_name"], bool((column["metadata"] or {}).get("ordered"))
        if list(frame.columns).count(name) == 1 and frame[name].dtype != "category":
            factor = as_factor(frame[name])
            frame[name] = factor.cat.as_ordered() if is_ordered else factor
            reading.chose(f"the levels of '{name}' in rising order, since the file does not keep theirs")


def _arrow_column(table: Any, reading: Reading) -> pd.DataFrame:
    """One column, whose faults must not keep the others from being used."""
    exact = {"int64": pd.Int64Dtype(), "uint64": pd.UInt64Dtype()}
    try:
        return table.to_pandas(ignore_metadata=True, types_mapper=lambda kind: exact.get(str(kind)))
    except (ValueError, OverflowError):
        (name,), (column,) = table.column_names, table.columns
        reading.chose(f"'{name}' as text, for values that pandas cannot hold")
        return pd.DataFrame({name: column.cast("string").to_pandas()})


def _with_stored_order(frame: pd.DataFrame, names: Collection[str]) -> pd.DataFrame:
    if factors := [name for name, kind in frame.dtypes.items() if name in names and kind == "category"]:
        frame.attrs[STORED_ORDER] = factors
    return frame


def read_sas(content: bytes, reading: Reading) -> pd.DataFrame:
    """SAS keeps value labels in a catalogue apart, so its columns keep their codes."""
    reading.accept_only("a SAS file", "encoding")
    is_transport = content.startswith(b"HEADER")
    if is_transport and len(content) % 80:  # its records have 80 bytes, and it does not count its rows
        raise reading.error("it looks like a SAS file, but is damaged or cut short")
    if is_transport and len(re.findall(rb"HEADER RECORD\*{7}MEMB(?:ER|V8) ", content)) > 1:
        raise reading.error("it holds several SAS data sets; export the one to read by itself")
    return _read_stored(
        "a SAS file", "read_xport" if is_transport else "read_sas7bdat", SAS, content, reading
    )[0]


def read_stata(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a Stata file", "encoding", "value_labels")
    return _labelled(*_read_stored("a Stata file", "read_dta", STATA, content, reading), reading)


def read_spss(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("an SPSS file", "encoding", "value_labels")
    return _labelled(*_read_stored("an SPSS file", "read_sav", SPSS, content, reading), reading)


def read_portable_spss(content: bytes, reading: Reading) -> pd.DataFrame:
    reading.accept_only("a portable SPSS file", "value_labels")
    return _labelled(*_read_stored("a portable SPSS file", "read_por", SPSS, content, reading), reading)


def _read_stored(
    kind: str, function: str, calendar: Calendar, content: bytes, reading: Reading
) -> tuple[pd.DataFrame, dict[str, dict[Any, str]]]:
    """The table and its value labels. Values declared missing become NaN."""
    with reading.library(kind, "pyreadstat", "pyreadstat") as readstat:

        def read(encoding: str | None) -> Any:
            options = {} if encoding is None else {"encoding": encoding}
            return getattr(readstat, function)(
                io.BytesIO(content), disable_datetime_conversion=True, **options
            )

        try:
            frame, about = read(reading.options.encoding)
        except (UnicodeError, readstat.ReadstatError) as error:
            if reading.options.encoding or not (isinstance(error, UnicodeError) or "encoding" in str(error)):
                raise
            frame, about = read("latin1")  # in which any bytes are text, and different ones stay different
            reading.chose("its text as latin1, since some is not in the file's own encoding", "encoding")
    for name, stored in about.readstat_variable_types.items():
        if stored == "float":
            frame[name] = as_typed(frame[name].to_numpy(float))
    convert_times(frame, about.original_variable_types, calendar, reading)
    return frame, about.variable_value_labels


def _labelled(frame: pd.DataFrame, value_labels: dict[str, dict[Any, str]], reading: Reading) -> pd.DataFrame:
    """A column becomes a factor if every value has a label."""
    if reading.options.value_labels is False:
        return frame
    factors, partly = [], []
    for name, labels in value_labels.items():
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
    return _with_stored_order(frame, factors)


def _factor(values: pd.Series, labels: Mapping[Any, str]) -> "pd.Categorical[str]":
    """Levels in the order of their codes. Two codes with one label stay apart."""
    times = Counter(labels.values())
    levels = [
        label if times[label] == 1 and label.strip() else f"{label} ({_code(code)})".strip()
        for code, label in labels.items()
    ]
    return pd.Categorical.from_codes(pd.Index(list(labels)).get_indexer(values), pd.Index(levels))


def _code(code: object) -> str:
    return str(code).removesuffix(".0")
