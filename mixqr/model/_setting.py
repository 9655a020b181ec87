"""What tells apart the fits of one call."""

from collections.abc import Mapping
from numbers import Real
from typing import NamedTuple


class Setting(NamedTuple):
    """A fit's tau, or else its robust family's alpha."""

    name: str
    value: float

    def __str__(self) -> str:
        return f"{self.name} = {self.value:g}"


def setting_of(tau: float | None, details: Mapping[str, object]) -> Setting:
    alpha = details.get("alpha")
    return (
        Setting("alpha", float(alpha))
        if tau is None and isinstance(alpha, Real)
        else Setting("tau", tau or 0.0)
    )
