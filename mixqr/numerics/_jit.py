"""How kernels are compiled, and how their machine code is kept between processes.

numba's own cache notices a change to a kernel's file, but not to a helper or a constant from another. Here
an entry is keyed by all that was compiled into it, and one that cannot be read or written is compiled again.
Kernels are serial and release the GIL: `parallel=True` is unsafe under threads and after a fork.
"""

import hashlib
import inspect
import pickle
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, suppress
from functools import cache
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any, TypeVar

import numba
import numpy as np
from numba.core import caching, event, serialize
from numba.extending import register_jitable

Function = TypeVar("Function", bound=Callable[..., Any])


def kernel(function: Function) -> Function:
    """Compile on first use, keeping the order of floating-point operations."""
    return _compile(function, fastmath={"contract"})


def summing_kernel(function: Function) -> Function:
    """Compile on first use, free to reorder sums so that they vectorise."""
    return _compile(function, fastmath={"contract", "reassoc", "nsz"})


def inlined(function: Function) -> Function:
    """Compile a small helper, which must not make or return an array, into its callers. Python runs it as written."""
    return _helper(function, forceinline=True, fastmath={"contract"})


def loop_step(function: Function) -> Function:
    """Let a kernel call this function, which may reorder sums and must not allocate. Python runs it as written.

    Counting references to its arrays would cost more than a step on small data does.
    """
    return _helper(function, fastmath={"contract", "reassoc", "nsz"})


def watch_compiler(report: Callable[[int], None]) -> AbstractContextManager[object]:
    """Within this context, call `report` with 1 as a compilation starts and with -1 as it ends."""

    class Listener(event.Listener):  # type: ignore[misc]
        def on_start(self, _: object) -> None:
            report(1)

        def on_end(self, _: object) -> None:
            report(-1)

    return event.install_listener("numba:compile", Listener())


def _compile(function: Function, **options: Any) -> Function:
    compiled = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    with suppress(RuntimeError):  # no folder is writable
        compiled._cache = _KernelCache(function)
    return compiled


def _helper(function: Function, **options: Any) -> Function:
    return register_jitable(_nrt=False, error_model="numpy", no_cfunc_wrapper=True, **options)(function)


class _KernelCache(caching.FunctionCache):  # type: ignore[misc]
    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def save_overload(self, signature: Any, compiled: Any) -> None:
        with suppress(OSError):  # a full disk, or a folder that is no longer writable
            super().save_overload(signature, compiled)

    def _index_key(self, signature: Any, codegen: Any) -> tuple[Any, ...]:
        """Asked at the first call, when the helpers that stand below the kernel are defined too."""
        sources = [_file_digest(__file__), *_described(self._py_func, set()), *_field_names(signature)]
        digest = hashlib.sha256(repr(sources).encode()).hexdigest()
        return (*super()._index_key(signature, codegen), digest)


class _CheckedFiles(caching.IndexDataCacheFile):  # type: ignore[misc]
    """Each entry carries a checksum and its key: damaged or misplaced machine code would end the process."""

    def save(self, key: Any, data: Any) -> None:
        payload = serialize.dumps((key, data))
        super().save(key, (hashlib.sha256(payload).digest(), payload))

    def load(self, key: Any) -> Any:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, payload = super().load(key)
            if hashlib.sha256(payload).digest() == checksum:
                stored_key, data = pickle.loads(payload)
                return data if stored_key == key else None
        return None

    def _load_index(self) -> dict[Any, str]:
        try:
            return dict(super()._load_index())
        except Exception:
            return {}


def _described(value: Any, seen: set[FunctionType]) -> Iterator[object]:
    """What numba compiles in where a kernel uses `value`, in terms that are the same in every process."""
    value = getattr(value, "py_func", value)
    value = getattr(value, "_defn", value)  # an intrinsic
    if isinstance(value, FunctionType):
        yield value.__module__, value.__qualname__
        if value not in seen and not _is_built_in(value.__module__):
            seen.add(value)
            yield _file_digest(value.__code__.co_filename)
            for used in _values_used(value):
                yield from _described(used, seen)
    elif isinstance(value, CodeType):  # the file may have changed since it was imported
        yield value.co_code, value.co_names
        yield from _described(value.co_consts, seen)
    elif isinstance(value, tuple):
        yield len(value), getattr(value, "_fields", None)
        for item in value:
            yield from _described(item, seen)
    elif isinstance(value, np.ndarray):
        yield value.dtype, value.shape, value.tobytes()
    elif isinstance(value, int | float | complex | str | bytes | np.generic | np.dtype):
        yield value
    else:
        yield getattr(value, "__name__", None), getattr(value, "_fields", None)


def _values_used(function: FunctionType) -> Iterator[object]:
    """A function's code, its defaults, and the values of the outer names in it, as `name` or `module.name`."""
    yield function.__code__
    yield function.__defaults__
    for cell in function.__closure__ or ():
        yield cell.cell_contents
    names = sorted(set(_names_in(function.__code__)))
    scopes = [function.__globals__]
    for scope in scopes:
        for value in (scope[name] for name in names if name in scope):
            yield value
            is_scope = inspect.ismodule(value) and not _is_built_in(value.__name__)
            if is_scope and not any(vars(value) is known for known in scopes):
                scopes.append(vars(value))


def _is_built_in(module: str | None) -> bool:
    """numba compiles its own versions of these packages' functions, and keys its cache by its release."""
    return str(module).partition(".")[0] in ("numba", "numpy", "scipy")


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)


def _field_names(types: Any) -> Iterator[object]:
    """The fields of named tuples among a signature's types, whose order numba's own key leaves out."""
    for each in getattr(types, "args", types):
        if isinstance(each, numba.types.BaseTuple):
            yield getattr(each, "fields", None)
            yield from _field_names(each.types)


@cache
def _file_digest(path: str) -> str | None:
    try:
        return hashlib.sha256(Path(path).read_bytes()).hexdigest()
    except OSError:  # a notebook's cell, or a zipped package
        return None
