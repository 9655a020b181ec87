"""mixqr's built-in components, registered through the same hooks as anyone's."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import mixqr

if TYPE_CHECKING:
    from mixqr.model import Engine, Family, Law

__all__ = ["mixqr_engines", "mixqr_families", "mixqr_laws"]


@mixqr.hookimpl
def mixqr_families() -> dict[str, Callable[..., Family]]:
    from mixqr_plugins.families.ald import ALD

    return {"ald": ALD}


@mixqr.hookimpl
def mixqr_laws() -> dict[str, Callable[..., Law]]:
    from mixqr_plugins.laws.ald import ALDLaw
    from mixqr_plugins.laws.laplace import LaplaceLaw
    from mixqr_plugins.laws.normal import NormalLaw

    return {"normal": NormalLaw, "laplace": LaplaceLaw, "ald": ALDLaw}


@mixqr.hookimpl
def mixqr_engines() -> dict[str, Callable[..., Engine]]:
    from mixqr_plugins.engines.mode import Mode
    from mixqr_plugins.engines.quadrature import Quadrature

    return {"quadrature": Quadrature, "mode": Mode}
