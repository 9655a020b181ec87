"""Compiling one long loop from steps that live in several files.

Only the loop is cached, under a name that holds a digest of every file that it draws on, so that an edit
to a step cannot leave a stale loop behind.
"""

import hashlib
import inspect
import sys
from contextlib import suppress
from typing import Any

from numba.extending import is_jitted, register_jitable

from mixqr.numerics._jit import Function, kernel

_STEPS: set[object] = set()


def loop_step(function: Function) -> Function:
    """Let a `compiled_loop` call this function, which may reorder sums and must not allocate.

    Counting references to its arrays would cost more than a step on small data does. From Python the
    function runs as written.
    """
    _STEPS.add(function)
    options = {"_nrt": False, "error_model": "numpy", "fastmath": {"contract", "reassoc", "nsz"}}
    return register_jitable(no_cfunc_wrapper=True, **options)(function)


def compiled_loop(function: Function) -> Function:
    """A kernel that may use steps, kernels and named tuples imported by name from other files."""
    digest = hashlib.sha256()
    for name in sorted(_modules_behind(function.__module__, {__name__})):
        with suppress(OSError, TypeError):  # without a source file there is nothing to edit
            digest.update(inspect.getsource(sys.modules[name]).encode())
    function.__qualname__ += f"_{digest.hexdigest()[:12]}"
    return kernel(function)


def _modules_behind(name: str, found: set[str]) -> set[str]:
    found.add(name)
    for value in list(vars(sys.modules[name]).values()):
        if _is_compiled_in(value) and value.__module__ not in found:
            _modules_behind(value.__module__, found)
    return found


def _is_compiled_in(value: Any) -> bool:
    if inspect.isclass(value):
        return hasattr(value, "_fields")
    return is_jitted(value) or (inspect.isfunction(value) and value in _STEPS)
