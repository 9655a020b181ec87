"""A saved fit's document: arrays, tables and other plain values as JSON, and back with every digit.

What JSON lacks becomes an object whose `type` says how to read it. Only the types listed here can come back.
"""

import base64
import hashlib
import json
import math
import re
from collections.abc import Mapping
from datetime import UTC, date, timedelta, timezone
from typing import Any
from uuid import UUID
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from mixqr.errors import DataError
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._deferred import Deferred

FORMAT, VERSION = "mixqr fit", 3
_DTYPES = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}
_LAYOUTS = ("|b1", "|i1", "<i2", "<i4", "<i8", "|u1", "<u2", "<u4", "<u8", "<f8")
_TIMES = [f"{kind}[{unit}]" for kind in ("datetime64", "timedelta64") for unit in ("s", "ms", "us", "ns")]
_LONGEST_WRITTEN_OUT = 1000  # a number takes a microsecond to spell, and as long to read
_PLAIN = {str, int, bool, type(None)}


def checksum(content: object) -> str:
    return hashlib.sha256(_compact(content)).hexdigest()


def document(content: object, written_by: str) -> bytes:
    """The whole file. Its content, which may be long, is spelt once for both the digest and the file."""
    body = _compact(content)
    header = {"format": FORMAT, "version": VERSION, "written_by": written_by}
    opening = json.dumps({**header, "sha256": hashlib.sha256(body).hexdigest()}).removesuffix("}")
    return b"".join([opening.encode(), b', "content": ', body, b"}\n"])


def content_of(text: bytes) -> Any:
    try:
        document = json.loads(text)
    except (ValueError, RecursionError):
        if FORMAT.encode() in text[:100]:
            raise DataError("it is damaged or cut short") from None
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise DataError("it is damaged, or not a fit that mixqr saved")
    if document["version"] > VERSION:
        raise DataError(
            f"its format is version {document['version']}, from a newer mixqr, and this one reads up to "
            f"version {VERSION}; upgrade mixqr"
        )
    if document["version"] not in range(1, VERSION + 1) or document["sha256"] != checksum(
        document["content"]
    ):
        raise DataError("it is damaged: its content has changed since it was saved")
    return document["content"]


def require(holds: object, name: str) -> None:
    if not holds:
        raise DataError(f"it is damaged: its '{name}' does not agree with the rest")


class SavedObject:
    """An object of the file, whose fields are checked as they are read."""

    def __init__(self, fields: Any) -> None:
        self.raw = fields

    def get(self, name: str, kind: Any) -> Any:
        require(isinstance(value := decode(self.raw[name]), kind), name)
        return value

    def has(self, name: str) -> bool:
        """A field that an older format lacks reads as one that is null."""
        return self.raw.get(name) is not None

    def optional(self, name: str, kind: Any) -> Any:
        return self.get(name, kind) if self.has(name) else None

    def part(self, name: str) -> "SavedObject":
        return SavedObject(self.raw[name])

    def number(self, name: str) -> float | None:
        return None if (value := self.get(name, int | float | None)) is None else float(value)

    def texts(self, name: str) -> tuple[str, ...]:
        require(all(isinstance(item, str) for item in self.get(name, list)), name)
        return tuple(self.raw[name])

    def mapping(self, name: str, kind: Any) -> dict[str, Any]:
        items = self.get(name, dict)
        require(all(isinstance(key, str) and isinstance(item, kind) for key, item in items.items()), name)
        return items

    def array(self, name: str, *shape: int | None) -> FloatArray:
        values = self.get(name, np.ndarray)
        require(all(wanted in (None, size) for wanted, size in zip(shape, values.shape, strict=True)), name)
        return values.astype(float)

    def rows(self, name: str, *shape: int) -> FloatArray | None:
        """An array with at least one row, or nothing."""
        if not self.has(name):
            return None
        require(len(values := self.array(name, None, *shape)), name)
        return values


def _compact(content: object) -> bytes:
    return json.dumps(content, separators=(",", ":"), allow_nan=False).encode()


def encode(value: Any) -> Any:
    """Raises TypeError for a value that has no form here."""
    if value is None or value is pd.NA or value is pd.NaT:
        return None
    if isinstance(value, np.bool_ | np.number):
        return encode(value.item())
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "value": str(value)}
    if isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return list(value) if _is_plain(value) else [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray | Deferred) and value.dtype.kind in _DTYPES:
        return _encode_array(np.asarray(value))
    if isinstance(value, pd.Timestamp):
        return {"type": "time", "value": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return {"type": "duration", "value": value.isoformat()}
    if isinstance(value, date | UUID | pd.Interval | pd.Period):  # as labels, these are matched by their text
        return str(value)
    return _encode_labelled(value)


def _is_plain(items: list[Any] | tuple[Any, ...]) -> bool:
    return set(map(type, items)) <= _PLAIN


def _encode_array(values: NDArray[Any]) -> dict[str, Any]:
    form = {"dtype": _DTYPES[values.dtype.kind], "shape": list(values.shape)}
    if values.size <= _LONGEST_WRITTEN_OUT:
        flat = [number if math.isfinite(number) else str(number) for number in values.ravel().tolist()]
        return {"type": "array", **form, "values": flat}
    layout = np.dtype(float) if values.dtype.kind == "f" else values.dtype
    packed = np.ascontiguousarray(values, layout.newbyteorder("<"))
    return {
        "type": "packed",
        **form,
        "layout": packed.dtype.str,
        "base64": base64.b64encode(packed.data).decode(),
    }


def _encode_labelled(value: Any) -> Any:
    if isinstance(value, pd.Index):
        levels = [_encode_column(value.get_level_values(at)) for at in range(value.nlevels)]
        return {"type": "index", "names": encode(list(value.names)), "levels": levels}
    if isinstance(value, pd.Series):
        return {
            "type": "series",
            "name": encode(value.name),
            "index": encode(value.index),
            "values": _encode_column(value),
        }
    if isinstance(value, pd.DataFrame):
        values = [_encode_column(column) for _, column in value.items()]
        return {
            "type": "table",
            "index": encode(value.index),
            "columns": encode(value.columns),
            "values": values,
        }
    raise TypeError(f"a saved fit has no form for a {type(value).__name__}")


def _encode_column(values: pd.Series | pd.Index) -> Any:
    if isinstance(values.dtype, pd.CategoricalDtype):
        factor = pd.Categorical(values)
        parts = {"levels": factor.categories, "codes": factor.codes, "ordered": factor.ordered}
        return {"type": "factor", **{name: encode(part) for name, part in parts.items()}}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in _DTYPES:
        return encode(values.to_numpy())
    if isinstance(values.array, pd.arrays.DatetimeArray | pd.arrays.TimedeltaArray):
        return _encode_times(values.array)
    if (
        len(values) <= _LONGEST_WRITTEN_OUT
        or values.array[:_LONGEST_WRITTEN_OUT].unique().size == _LONGEST_WRITTEN_OUT
    ):
        return encode(values.to_numpy(object).tolist())
    codes, distinct = values.array.factorize(use_na_sentinel=False)
    return {"type": "repeats", "values": encode(distinct.astype(object).tolist()), "codes": encode(codes)}


def _encode_times(times: Any) -> dict[str, Any]:
    """The zone is a name, or failing that the seconds by which the first time is ahead of UTC."""
    zone = None
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        ahead = sum(time.utcoffset().total_seconds() for time in times.dropna()[:1])
        zone = str(times.tz) if re.fullmatch(r"[A-Za-z][-\w/]*", str(times.tz)) else ahead
        times = times.tz_convert(None)
    ticks = times.to_numpy()
    return {"type": "times", "dtype": str(ticks.dtype), "zone": zone, "ticks": encode(ticks.view(np.int64))}


def decode(value: Any) -> Any:
    """Damage raises one of Python's ordinary errors, such as KeyError, TypeError or ValueError."""
    if isinstance(value, list):
        return list(value) if _is_plain(value) else [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "float":
            return float(value["value"])
        case "mapping":
            return {_key(decode(key)): decode(item) for key, item in value["items"]}
        case "array" if value["dtype"] in _DTYPES.values() and None not in value["values"]:
            return np.array(value["values"], dtype=value["dtype"]).reshape(value["shape"])
        case "packed" if value["dtype"] in _DTYPES.values() and value["layout"] in _LAYOUTS:
            packed = np.frombuffer(base64.b64decode(value["base64"]), value["layout"])
            return packed.astype(value["dtype"]).reshape(value["shape"])
        case "times" if value["dtype"] in _TIMES:
            return _in_zone(pd.array(decode(value["ticks"]).astype(value["dtype"])), value["zone"])
        case "repeats":
            return _column(value["values"]).take(decode(value["codes"]))
        case "time":
            return pd.Timestamp(value["value"])
        case "duration":
            return pd.Timedelta(value["value"])
        case "factor":
            return pd.Categorical.from_codes(
                decode(value["codes"]), decode(value["levels"]), value.get("ordered") is True
            )
        case "index":
            levels, names = (
                [_column(level) for level in value["levels"]],
                list(map(_key, decode(value["names"]))),
            )
            return (
                pd.Index(levels[0], name=names[0])
                if len(levels) == 1
                else pd.MultiIndex.from_arrays(levels, names=names)
            )
        case "series":
            return pd.Series(
                _column(value["values"]), decode(value["index"]), name=_key(decode(value["name"]))
            )
        case "table":
            table = pd.DataFrame(dict(enumerate(map(_column, value["values"]))), decode(value["index"]))
            return table.set_axis(decode(value["columns"]), axis=1)
    raise ValueError(f"a value of the type {value['type']!r} cannot be read")


def _in_zone(times: Any, zone: str | float | None) -> Any:
    if zone is None:
        return times
    times = times.tz_localize(UTC)
    if not isinstance(zone, str):
        return times.tz_convert(timezone(timedelta(seconds=zone)))
    try:
        return times if zone == "UTC" else times.tz_convert(ZoneInfo(zone))
    except ZoneInfoNotFoundError:  # the instants are right without it
        return times


def _key(value: Any) -> Any:
    return tuple(map(_key, value)) if isinstance(value, list) else value


def _column(value: Any) -> Any:
    values = decode(value)
    if not isinstance(values, list):
        return values
    if None in values and all(isinstance(item, int | None) for item in values):
        return pd.array(values)  # floats would merge long ids
    return pd.Series(values if _is_plain(values) else list(map(_key, values))).array
