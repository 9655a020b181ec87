"""The path of a random engine that seeks a maximum."""

from collections.abc import Sequence
from dataclasses import dataclass

from mixqr.model._parameters import Parameters


@dataclass(frozen=True, eq=False)
class Trace:
    """The parameters after each iteration."""

    steps: Sequence[Parameters]
