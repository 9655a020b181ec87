"""One column read as numbers or as a factor."""

import re
import unicodedata

import numpy as np
import pandas as pd

from mixqr._wording import count, listing
from mixqr.errors import DataError, MixqrWarning
from mixqr.model._note import Note
from mixqr.numerics._arrays import FloatArray

# Text that looks like this many different quantities is a measurement, not a set of labels.
_MOST_NUMERAL_LEVELS = 20
_QUANTITY = r"^\s*[(<>~≤≥$€£]?=?\s*[-+]?\.?\d"


def is_factor(values: pd.Series) -> bool:
    return values.dtype.kind in "OU"


def as_factor(values: pd.Series) -> pd.Series:
    """A categorical Series of the levels in use: in their own order if they have one, else sorted."""
    if isinstance(values.dtype, pd.CategoricalDtype):
        return values.cat.remove_unused_categories()
    try:
        codes, levels = pd.factorize(values, sort=True)
        is_mixed = levels.inferred_type in ("mixed", "mixed-integer") and any(
            isinstance(x, str) for x in levels
        )
    except TypeError:  # labels of kinds that have no common order
        is_mixed = True
    if is_mixed:  # 7 and '7' are one label
        codes, levels = pd.factorize(values.map(spelt, na_action="ignore"), sort=True)
    if levels.dtype.kind == "f" and (np.abs(levels) < 2**53).all() and (levels == np.rint(levels)).all():
        # One missing value turns integers into floats, and must not rename the levels.
        levels = levels.astype(np.int64)
    return pd.Series(pd.Categorical.from_codes(codes, levels, validate=False))


def natural_order(levels: pd.Index) -> pd.Index:
    """Text sorted by the numbers in it: "V2" before "V10", and "day -7" before "day 1"."""
    if levels.inferred_type != "string":
        return levels

    def key(at: int) -> list[object]:
        parts = re.split(r"((?:(?<!\w)-)?[0-9]+(?:\.[0-9]+)?)", levels[at])
        return [float(part) if place % 2 else part for place, part in enumerate(parts)]

    return levels[sorted(range(len(levels)), key=key)]


def spelt(label: object) -> str:
    return str(int(label) if isinstance(label, float) and label.is_integer() else label)


def as_typed(values: FloatArray) -> FloatArray:
    """Single-precision values as the short decimals that they stand for: 0.1, and not 0.10000000149."""
    typed = values.copy()
    with np.errstate(all="ignore"):
        places = -np.floor(np.log10(np.abs(values)))
        for digits in (7, 6):
            scale = 10.0 ** np.clip(places + digits - 1, 0, 22)  # these powers of ten are exact
            short = np.rint(values * scale) / scale
            np.copyto(typed, short, where=short.astype(np.float32) == values)
    return typed


def check_lookalikes(levels: pd.Index, name: str) -> list[Note]:
    """Warn of labels that differ only in case, in spaces, or in how an accent is stored."""
    if levels.inferred_type != "string":
        return []
    keys = ["".join(unicodedata.normalize("NFC", label).casefold().split()) for label in levels.tolist()]
    if len(set(keys)) == len(keys):
        return []
    by_key = pd.Series(levels, keys)
    sets = by_key[by_key.index.duplicated(keep=False)].groupby(level=0).agg(list).tolist()
    shown = "; ".join(listing(alike, 3) for alike in sets[:3]) + "; and others" * (len(sets) > 3)
    text = (
        f"In '{name}', labels that differ only in case or spaces are kept apart: {shown}. "
        "If they mean the same, spell them alike."
    )
    return [Note(text, MixqrWarning)]


def as_numbers(values: pd.Series, described: str) -> FloatArray:
    """Floats, or an error that shows the values which are not numbers."""
    if values.dtype.kind in "biuf":
        return (
            values.to_numpy(dtype=float, na_value=np.nan) if values.hasnans else values.to_numpy(dtype=float)
        )
    if values.dtype.kind in "mM":
        raise DataError(
            f"{described} holds dates or durations; turn them into numbers, such as days since the start"
        )
    if not is_factor(values):
        raise DataError(f"{described} holds {values.dtype} values, not real numbers")
    factor = as_factor(values)
    levels, codes = factor.cat.categories, factor.cat.codes.to_numpy()
    numbers = numerals(levels)
    if (words := np.isnan(numbers)).any():
        raise DataError(
            f"{_not_numbers(described, int(words[codes[codes >= 0]].sum()), levels[words])}; clean them"
        )
    return np.append(numbers, np.nan)[codes]


def has_numerals(levels: pd.Index) -> bool:
    return not np.isnan(numerals(levels)).all()


def check_text_is_factor(values: pd.Series, name: str) -> list[Note]:
    """Refuse text that is really numbers, which would silently become one dummy column for each value."""
    levels, rows = values.cat.categories, np.bincount(values.cat.codes)
    words = np.isnan(numerals(levels))
    quantities = np.count_nonzero(levels.astype(str).str.contains(_QUANTITY))
    many = quantities > _MOST_NUMERAL_LEVELS
    as_factor_advice = f"write C({name}) to treat it as a factor"
    if words.any():
        mostly_numbers = rows[~words].sum() > rows[words].sum() or (~words).sum() > 2 * words.sum()
        if many or mostly_numbers:
            problem = _not_numbers(f"column '{name}'", int(rows[words].sum()), levels[words])
            raise DataError(f"{problem}; clean them, or {as_factor_advice}")
        if 2 * quantities > len(levels):
            return [
                Note(f"Column '{name}' holds text such as {listing(levels[:3])}, and is taken as a factor.")
            ]
        return []
    problem = f"'{name}' holds numbers stored as text, such as {listing(levels[:3])}"
    if many:
        raise DataError(
            f"column {problem}; write as.numeric({name}) to use them as numbers, or {as_factor_advice}"
        )
    return [Note(f"Column {problem}, and is taken as a factor; as.numeric({name}) would give numbers.")]


def numerals(levels: pd.Index) -> FloatArray:
    """The number that each level spells, or NaN."""
    return np.asarray(pd.to_numeric(levels.astype(str).to_numpy(object), errors="coerce"), np.float64)


def _not_numbers(described: str, rows: int, examples: pd.Index) -> str:
    verb = "is not a number" if rows == 1 else "are not numbers"
    return f"{described} has {count(rows, 'value')} that {verb}, such as {listing(examples[:3])}"
