"""The flat law."""

from dataclasses import dataclass
from typing import ClassVar

from mixqr_plugins.laws.normal import NormalLaw


@dataclass(frozen=True)
class FlatLaw(NormalLaw):
    """Fixed effects: no law at all, so they may depend on the covariates in any way."""

    name: ClassVar = "flat"
    is_flat: ClassVar = True  # the limit of the normal law, whose variance is then not estimated
