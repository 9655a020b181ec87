"""How the caller wants a table for a journal, checked."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral, Real

import numpy as np
import pandas as pd

from mixqr.errors import MixqrError
from mixqr.report._cells import significant

_USUAL_STARS = (0.05, 0.01, 0.001)
_MOST_STARS = 4
_MOST_DIGITS = 15


@dataclass(frozen=True)
class JournalOptions:
    """`stars` holds the p-value below which each further star is earned, from the largest down."""

    digits: int | None
    stars: tuple[float, ...]
    below: str
    exponentiate: bool
    labels: Mapping[str, str]
    keep: tuple[str, ...] | None
    rows: Mapping[str, tuple[str, ...]]
    notes: bool


def journal_options(
    digits: object,
    stars: object,
    below: object,
    exponentiate: object,
    labels: object,
    keep: object,
    rows: object = None,
    notes: object = False,
) -> JournalOptions | None:
    """None if nothing is asked for, which means the ordinary summary."""
    for name, value in {"exponentiate": exponentiate, "notes": notes}.items():
        if not isinstance(value, bool | np.bool_ | None):
            raise MixqrError(f"{name} must be True or False, not {value!r}")
    if below is not None and not (isinstance(below, str) and below in ("interval", "se")):
        raise MixqrError(f"below must be 'interval' or 'se', not {below!r}")
    options = JournalOptions(
        _digits(digits),
        _stars(stars),
        below or "interval",
        bool(exponentiate),
        _labels(labels),
        _keep(keep),
        _rows(rows),
        bool(notes),
    )
    given = any(value is not None for value in (digits, below, labels, keep, rows))
    return options if given or options.stars or options.exponentiate else None


def _digits(digits: object) -> int | None:
    if digits is None:
        return None
    if isinstance(digits, bool) or not isinstance(digits, Integral) or not 0 <= int(digits) <= _MOST_DIGITS:
        raise MixqrError(
            f"digits must be a whole number of decimals from 0 to {_MOST_DIGITS}, not {digits!r}"
        )
    return int(digits)


def _stars(stars: object) -> tuple[float, ...]:
    if isinstance(stars, bool | np.bool_ | None):
        return _USUAL_STARS if stars else ()
    given = list(stars) if isinstance(stars, Iterable) else [stars]
    cuts = {float(cut) for cut in given if isinstance(cut, Real) and 0 < float(cut) < 1}
    if not 0 < len(cuts) == len(given) <= _MOST_STARS:
        raise MixqrError(
            f"stars must be True, or up to {_MOST_STARS} different p-values between 0 and 1 such as "
            f"[0.1, 0.05, 0.01], not {stars!r}"
        )
    return tuple(sorted(cuts, reverse=True))


def _labels(labels: object) -> dict[str, str]:
    if labels is None:
        return {}
    if not isinstance(labels, Mapping | pd.Series):
        raise MixqrError(
            f"labels must map the names of rows to text, as in {{'age': 'Age (years)'}}, not {labels!r}"
        )
    for name, label in labels.items():
        if not isinstance(label, str):
            raise MixqrError(f"labels: the label of {name!r} must be text, not {label!r}")
    return {str(name): label for name, label in labels.items()}


def _keep(keep: object) -> tuple[str, ...] | None:
    if keep is None:
        return None
    names = list(keep) if isinstance(keep, Iterable) and not isinstance(keep, str) else [keep]
    if not names or not all(isinstance(name, str) for name in names):
        raise MixqrError(f"keep must name one or more rows, as in ['age', 'sex'], not {keep!r}")
    return tuple(map(str, names))


def _rows(rows: object) -> dict[str, tuple[str, ...]]:
    if not isinstance(rows, Mapping | None):
        raise MixqrError(
            f"rows must map each row's name to its cells, as in {{'Controls': ['No', 'Yes']}}, not {rows!r}"
        )
    return {_text(name): _row(cells) for name, cells in (rows or {}).items()}


def _row(cells: object) -> tuple[str, ...]:
    if isinstance(cells, Iterable) and not isinstance(cells, str):
        return tuple(map(_text, cells))
    return (_text(cells),)


def _text(value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "Yes" if value else "No"
    if isinstance(value, Real) and not isinstance(value, Integral):
        return significant(float(value))
    return "" if value is None else " ".join(str(value).splitlines())
