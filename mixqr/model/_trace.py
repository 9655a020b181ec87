"""The path of a random engine that seeks a maximum."""

from collections.abc import Sequence
from dataclasses import dataclass

from mixqr.model._design import Design
from mixqr.model._parameters import Parameters


@dataclass(frozen=True, eq=False)
class Trace:
    """The parameters after each iteration, and the number of `draws` that each took.

    If the estimate is an average of the last steps, `averaged` counts them; its Monte Carlo error is then reported.
    It is 0 if the estimate was solved for exactly, and so has none.
    `design` is the one that the engine was given, since a penalised fit may hand it only some of the columns.
    """

    steps: Sequence[Parameters]
    draws: Sequence[int] | None = None
    averaged: int | None = None
    design: Design | None = None
