"""For a component that takes another as an option."""

from typing import Any

from mixqr.registry._resolve import resolve

__all__ = ["component"]


def component(kind: str, spec: object) -> Any:
    """The family, law, penalty or engine that a string such as `"t(df=4)"` names; an object is checked and returned."""
    return resolve(kind, spec).component
