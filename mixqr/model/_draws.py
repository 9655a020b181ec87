"""What a sampler returns."""

from dataclasses import dataclass

from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Draws:
    """The coefficients, as (chains, draws, p)."""

    beta: FloatArray
