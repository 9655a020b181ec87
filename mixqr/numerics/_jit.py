"""How kernels are compiled.

numba's cache does not notice a change in another file, so a kernel and its helpers share a module.
Kernels are serial and release the GIL: `parallel=True` is unsafe under threads and after a fork.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numba
from numba.core import event
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def _compile(function: Function, **options: Any) -> Function:
    options |= {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
    try:
        return numba.njit(cache=True, **options)(function)
    except RuntimeError:  # no folder is writable
        return numba.njit(**options)(function)


def kernel(function: Function) -> Function:
    """Compile on first use, keeping the order of floating-point operations."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Function) -> Function:
    """Compile on first use, free to reorder sums so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """Compile a small helper, which must not make or return an array, into its callers. Python runs it as written."""
    options = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract"}}
    return register_jitable(forceinline=True, no_cfunc_wrapper=True, **options)(function)


def watch_compiler(report: Callable[[int], None]) -> AbstractContextManager[object]:
    """Within this context, call `report` with 1 as a compilation starts and with -1 as it ends."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            report(1)

        def on_end(self, _: object) -> None:
            report(-1)

    return event.install_listener("numba:compile", Listener())
