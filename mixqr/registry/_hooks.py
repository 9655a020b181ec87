"""The hooks that a plugin implements.

They only register. Each returns names mapped to factories; a factory takes the component's options as
keywords, and the first line of its docstring describes it. Heavy imports belong inside the factory.
"""

from collections.abc import Callable, Mapping

import pluggy

Factories = Mapping[str, Callable[..., object]]

hookspec = pluggy.HookspecMarker("mixqr")
hookimpl = pluggy.HookimplMarker("mixqr")


@hookspec
def mixqr_families() -> Factories | None:
    """Error families."""


@hookspec
def mixqr_laws() -> Factories | None:
    """Laws of the random effects."""


@hookspec
def mixqr_penalties() -> Factories | None:
    """Penalties on the coefficients."""


@hookspec
def mixqr_engines() -> Factories | None:
    """Estimation engines."""
