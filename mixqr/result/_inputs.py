"""A caller's tables, and the warnings that go back."""

import os
import warnings
from collections.abc import Iterable
from typing import Any

from mixqr.formula._table import in_memory
from mixqr.io.tables._formats import table_with_notes
from mixqr.io.tables._reading import Options
from mixqr.model._note import Note
from mixqr.model._record import Record


def warn(notes: Iterable[Note], depth: int = 3) -> None:
    for note in dict.fromkeys(notes):
        if note.warning is not None:
            warnings.warn(note.text, note.warning, stacklevel=depth)


def as_table(data: Any, record: Record) -> Any:
    """The table in a file, if `data` is a path, or the rows of a lazy frame."""
    if not isinstance(data, str | os.PathLike):
        return in_memory(data)
    table, notes = table_with_notes(data, Options(), record.labels.coding.text_columns)
    warn(notes, depth=5)
    return table
