"""A law of effects as data that a compiled sampler can use."""

import math
from dataclasses import dataclass


@dataclass(frozen=True)
class VarianceMixture:
    """A law's `variance_mixture`: `u = sqrt(w) N(0, I)`, with one exponential w for the group.

    With a finite `shape` each group has a rate of its own, from the gamma law whose mean is `rate`.
    """

    rate: float
    shape: float = math.inf
