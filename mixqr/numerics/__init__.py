"""Arrays in, arrays out. The names listed here are public, for engines to build on."""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING

from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._jit import kernel, loop_step
from mixqr.numerics._newton import Evaluation, Maximum
from mixqr.numerics._parallel import map_jobs
from mixqr.numerics._patterns import Patterned
from mixqr.numerics._quantile_lp import check_loss
from mixqr.numerics._variance_mixture import VarianceMixture

if TYPE_CHECKING:
    from mixqr.linalg import (
        MOST_DENSE_EFFECTS,
        BlockCholesky,
        BlockPattern,
        Factor,
        PatternArrays,
        backward_blocks,
        backward_dense,
        expand_blocks,
        factor_blocks,
        factor_dense,
        fill_blocks,
        forward_blocks,
        forward_dense,
    )

compiled_loop = kernel

__all__ = [
    "MOST_DENSE_EFFECTS",
    "BlockCholesky",
    "BlockPattern",
    "BoolArray",
    "Evaluation",
    "Factor",
    "FloatArray",
    "IntArray",
    "Maximum",
    "PatternArrays",
    "Patterned",
    "VarianceMixture",
    "backward_blocks",
    "backward_dense",
    "check_loss",
    "compiled_loop",
    "expand_blocks",
    "factor_blocks",
    "factor_dense",
    "fill_blocks",
    "forward_blocks",
    "forward_dense",
    "kernel",
    "loop_step",
    "map_jobs",
]


def __getattr__(name: str) -> object:
    """The names of `mixqr.linalg` were released here. That package builds on this one, so they come on demand."""
    if name in __all__:
        return getattr(_import_module("mixqr.linalg"), name)
    raise AttributeError(f"module 'mixqr.numerics' has no attribute {name!r}")
