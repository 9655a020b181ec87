"""Arrays in, arrays out. The names listed here are public, for engines to build on."""

from mixqr.numerics._arrays import BoolArray, FloatArray, IntArray
from mixqr.numerics._chunks import map_jobs
from mixqr.numerics._jit import kernel, loop_step
from mixqr.numerics._newton import Evaluation, Maximum
from mixqr.numerics._quantile_lp import check_loss
from mixqr.numerics._rules import VarianceMixture
from mixqr.numerics._structures import Patterned
from mixqr.numerics._tolerances import TOLERANCES

compiled_loop = kernel

__all__ = [
    "TOLERANCES",
    "BoolArray",
    "Evaluation",
    "FloatArray",
    "IntArray",
    "Maximum",
    "Patterned",
    "VarianceMixture",
    "check_loss",
    "compiled_loop",
    "kernel",
    "loop_step",
    "map_jobs",
]
