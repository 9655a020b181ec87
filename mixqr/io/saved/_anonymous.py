"""Fits that hold nothing about any one group. Loaded, they know only how many groups there were."""

import re
from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from mixqr.errors import MixqrError
from mixqr.model._note import Note
from mixqr.model._record import Labels

_NOT_SAVED = "(not saved)"


def anonymous_labels(labels: Labels) -> Labels:
    coding = labels.coding
    for group, names in labels.groups.items():
        if len(names) > 1 and any(f"{group}[{name}]" in labels.columns for name in names[:2]):
            raise MixqrError(
                f"groups=False cannot be kept: each group of '{group}' has a coefficient of its own"
            )
    states = {text: _without_groups(state) for text, state in coding.states.items()}
    coding = replace(coding, states=states, group_parts={}, group_fits=None, has_groups=False)
    return replace(labels, coding=coding, notes=anonymous_notes(labels.notes, labels))


def anonymous_notes(notes: Collection[Note], labels: Labels) -> tuple[Note, ...]:
    """Without the groups' labels, and cut short where they begin to name rows."""
    known = [
        *labels.groups.values(),
        *(part for parts in labels.coding.group_parts.values() for part in parts),
    ]
    quoted = [f"'{label}'" for each in known for label in each] if notes else []

    def anonymous(text: str) -> str:
        for label in sorted({label for label in quoted if label in text}, key=len, reverse=True):
            text = text.replace(label, _NOT_SAVED)
        return re.sub(r"\b(by|at) index\b.*", rf"\1 index {_NOT_SAVED}.", text, flags=re.DOTALL)

    return tuple(replace(note, text=anonymous(note.text)) for note in notes)


def is_by_group(value: object, labels: Labels) -> bool:
    """Whether a detail, or any part of it, has an entry for each group."""
    groups = labels.groups.values()
    if isinstance(value, pd.Series | pd.DataFrame):
        levels = [axis.get_level_values(at).unique() for axis in value.axes for at in range(axis.nlevels)]
        return any(level.equals(names) for level in levels for names in groups)
    if isinstance(value, Mapping):
        return is_by_group(pd.Series(0, list(value)), labels) or is_by_group(list(value.values()), labels)
    if isinstance(value, list | tuple):
        return any(is_by_group(part, labels) for part in value)
    return isinstance(value, np.ndarray) and any(len(names) in value.shape for names in groups)


def placeholders(count: int) -> pd.Index:
    """Labels that no row's group has, so that every group is new."""
    return pd.Index([f"{_NOT_SAVED} {at}" for at in range(count)])


def _without_groups(state: dict[str, Any]) -> dict[str, Any]:
    """`group_mean` and its like remember each group's value. One value for the whole table stays."""
    if "groups" not in state or len(state["values"]) == 1:
        return state
    return {**state, "groups": [labels[:0] for labels in state["groups"]], "values": state["values"][:0]}
