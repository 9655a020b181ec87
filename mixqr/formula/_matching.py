"""New labels found among those of a fit, though a file or a missing value may have changed their type."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from mixqr._wording import listing
from mixqr.errors import DataError
from mixqr.formula._columns import as_factor, as_typed
from mixqr.numerics._arrays import IntArray


def match_labels(values: pd.Series, known: pd.Index, described: str) -> IntArray:
    """The place of each value among the distinct labels `known`; -1 for a new one or a missing value."""
    factor = as_factor(values)
    new = factor.cat.categories
    if new.dtype == known.dtype and (known.dtype.kind == "i" or isinstance(known.dtype, pd.StringDtype)):
        found = known.get_indexer(
            new
        )  # the index keeps its hash table, so a few rows are quick among many groups
    elif known.dtype.kind == "M" or new.dtype.kind == "M":
        found = _places(_as_times(new), _as_times(known), new, described)
    elif new.dtype.kind in "biuf" or known.dtype.kind in "biuf":
        if new.dtype.kind == "f" and known.dtype.kind != "f" and np.abs(new).max() >= 2**53:
            raise DataError(f"{described} holds long ids as floats, which lose digits; give integers or text")
        found = _places(_as_numbers(new), _as_numbers(known), new, described)
    else:
        found = _places(list(map(str, new)), list(map(str, known)), new, described)
    return np.append(found, -1)[factor.cat.codes.to_numpy()]


def known_labels(values: pd.Series, levels: pd.Index, described: str) -> IntArray:
    """The same, but a new label is an error."""
    codes = match_labels(values, levels, described)
    if (is_new := (codes < 0) & values.notna().to_numpy()).any():
        raise DataError(
            f"{described} has {listing(values[is_new].unique())}, which the fit has not seen; "
            f"its levels are {listing(levels)}"
        )
    return codes


def match_combinations(
    values: Sequence[pd.Series], parts: Sequence[pd.Index], described: Sequence[str]
) -> IntArray:
    """The group of each row, or -1, where group i has the label `parts[k][i]` in the factor `values[k]`."""
    if len(parts) == 1 and parts[0].is_unique:
        return match_labels(values[0], parts[0], described[0])
    old, new = [], []
    for given, part, name in zip(values, parts, described, strict=True):
        places, distinct = part.factorize()
        old.append(places)
        new.append(match_labels(given, pd.Index(distinct), name))
    if len(parts) == 1:
        return new[0]
    return pd.MultiIndex.from_arrays(old).get_indexer(pd.MultiIndex.from_arrays(new))


def _places(keys: list[object], known: list[object], labels: pd.Index, described: str) -> IntArray:
    places: dict[object, int] = {}
    for at, key in enumerate(known):
        places[key] = -2 if key in places else at
    found = np.array([places.get(key, -1) for key in keys], dtype=np.intp)
    if (found == -2).any():
        raise DataError(
            f"{described} has {listing(labels[found == -2], 3)}, which could be more than one label of the fit, "
            "as 7 could be '7' or '007'; give the column as text"
        )
    return found


def _as_numbers(labels: pd.Index) -> list[object]:
    """Python's own numbers, in which long integers keep every digit. Other text stays as it is."""

    def number(label: object) -> object:
        for kind in (int, float) if isinstance(label, str) else ():
            try:
                return kind(str(label))
            except ValueError:
                continue
        return {"true": True, "false": False}.get(str(label).casefold(), label)

    if labels.dtype.kind == "f":  # a fit may hold a single-precision label with all its digits
        return as_typed(labels.to_numpy(float)).tolist()
    return labels.tolist() if labels.dtype.kind in "biu" else [number(label) for label in labels]


def _as_times(labels: pd.Index) -> list[object]:
    written = labels if labels.dtype.kind == "M" else labels.astype(str)
    times = pd.to_datetime(written, utc=True, errors="coerce", format="ISO8601")
    return [str(label) if pd.isna(time) else time for label, time in zip(labels, times, strict=True)]
