"""A fit's details, with those that cost enough to be computed only when they are read."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from mixqr.model._record import Record
from mixqr.predict._linear_effects import has_linear_effects, linear_effects


class RecordDetails(Mapping[str, Any]):
    """Each table is a copy."""

    def __init__(self, record: Record) -> None:
        self._record = record
        self._names = dict.fromkeys([*record.details, *["blp"] * has_linear_effects(record)])

    def __getitem__(self, name: str) -> Any:
        if name in self._names and name not in self._record.details:
            return linear_effects(self._record)
        return _copied(self._record.details[name])

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[str]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(self.copy())

    def copy(self) -> dict[str, Any]:
        return dict(self)


def _copied(value: Any) -> Any:
    if type(value) is dict:
        return {name: _copied(each) for name, each in value.items()}
    return value.copy() if isinstance(value, pd.Series | pd.DataFrame) else value
