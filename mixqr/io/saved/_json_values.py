"""Arrays, tables and other plain values as JSON, and back with every digit.

What JSON lacks becomes an object whose `type` says how to read it. Only the types listed here can come back.
"""

import hashlib
import json
import math
from collections.abc import Mapping
from datetime import date
from typing import Any
from uuid import UUID

import numpy as np
import pandas as pd

FORMAT, VERSION = "mixqr fit", 1
_DTYPES = {"b": "bool", "i": "int64", "u": "uint64", "f": "float64"}


def checksum(content: object) -> str:
    return hashlib.sha256(json.dumps(content, separators=(",", ":")).encode()).hexdigest()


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
        return [encode(item) for item in value]
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray) and value.dtype.kind in _DTYPES:
        flat = value.ravel().tolist()
        if not np.isfinite(value).all():
            flat = [number if math.isfinite(number) else str(number) for number in flat]
        return {
            "type": "array",
            "dtype": _DTYPES[value.dtype.kind],
            "shape": list(value.shape),
            "values": flat,
        }
    if isinstance(value, pd.Timestamp):
        return {"type": "time", "value": value.isoformat()}
    if isinstance(value, pd.Timedelta):
        return {"type": "duration", "value": value.isoformat()}
    if isinstance(value, date | UUID | pd.Interval | pd.Period):  # as labels, these are matched by their text
        return str(value)
    return _encode_labelled(value)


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
        return {"type": "factor", "levels": encode(factor.categories), "codes": factor.codes.tolist()}
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in _DTYPES:
        return encode(values.to_numpy())
    return encode(values.tolist())


def decode(value: Any) -> Any:
    """Damage raises one of Python's ordinary errors, such as KeyError, TypeError or ValueError."""
    if isinstance(value, list):
        return [decode(item) for item in value]
    if not isinstance(value, dict):
        return value
    match value["type"]:
        case "float":
            return float(value["value"])
        case "mapping":
            return {_key(decode(key)): decode(item) for key, item in value["items"]}
        case "array" if value["dtype"] in _DTYPES.values() and None not in value["values"]:
            return np.array(value["values"], dtype=value["dtype"]).reshape(value["shape"])
        case "time":
            return pd.Timestamp(value["value"])
        case "duration":
            return pd.Timedelta(value["value"])
        case "factor":
            return pd.Categorical.from_codes(value["codes"], decode(value["levels"]))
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


def _key(value: Any) -> Any:
    return tuple(map(_key, value)) if isinstance(value, list) else value


def _column(value: Any) -> Any:
    values = decode(value)
    if not isinstance(values, list):
        return values
    if None in values and all(isinstance(item, int | None) for item in values):
        return pd.array(values)  # floats would merge long ids
    return pd.Series(list(map(_key, values))).array
