"""What a sampler returns."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from mixqr.model._integrator import Effects
from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws in the units of the problem. Each array begins with the axes (chains, draws).

    The first four fields are those of `Parameters`; a sampler that leaves one out held it at the estimate.
    `effects` has each term's posterior moments, and `effect_draws` its (chains, draws, groups, q) if they
    were kept. `others` holds further quantities by name, ready to report.
    """

    beta: FloatArray
    family: FloatArray | None = None
    Psi: tuple[FloatArray, ...] = ()
    law: FloatArray | None = None
    effects: tuple[Effects, ...] = ()
    effect_draws: tuple[FloatArray, ...] = ()
    others: Mapping[str, FloatArray] = field(default_factory=dict)
