"""Quantile mixed models from an R-style formula.

result = mixqr.fit("pain ~ R*T + (1|id)", data, tau=[0.25, 0.5, 0.75])
print(result.summary())
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from mixqr.errors import (
    ConvergenceWarning,
    DataError,
    FormulaError,
    IncompatibleError,
    MixqrError,
    MixqrWarning,
)
from mixqr.registry._hooks import hookimpl

if TYPE_CHECKING:
    from mixqr import datasets
    from mixqr.api import compare, fit, load
    from mixqr.registry._discovery import register
    from mixqr.result import QuantileResults, Result
    from mixqr.result._pooled import Pooled, pool

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "DataError",
    "FormulaError",
    "IncompatibleError",
    "MixqrError",
    "MixqrWarning",
    "Pooled",
    "QuantileResults",
    "Result",
    "compare",
    "datasets",
    "fit",
    "hookimpl",
    "load",
    "pool",
    "register",
]

# pandas and numba take most of a second to import; `mixqr --help` and a plugin's hooks need neither.
_LAZY = {
    "compare": "mixqr.api",
    "fit": "mixqr.api",
    "load": "mixqr.api",
    "pool": "mixqr.result._pooled",
    "Pooled": "mixqr.result._pooled",
    "register": "mixqr.registry._discovery",
    "Result": "mixqr.result",
    "QuantileResults": "mixqr.result",
}


def __getattr__(name: str) -> object:
    if name in ("datasets", "io"):
        return _import_module(f"mixqr.{name}")
    if name in _LAZY:
        return getattr(_import_module(_LAZY[name]), name)
    raise AttributeError(f"module 'mixqr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
