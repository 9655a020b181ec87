"""Arrays in, arrays out. The names listed here are public, for engines to build on."""

from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._blocks import BlockCholesky, BlockPattern, Factor
from mixqr.numerics._jit import inlined, kernel, summing_kernel
from mixqr.numerics._newton import Evaluation, Maximum, maximize
from mixqr.numerics._parallel import map_jobs
from mixqr.numerics._quantile_lp import QuantileSolution, check_loss, solve_quantile_lp

__all__ = [
    "BlockCholesky",
    "BlockPattern",
    "Evaluation",
    "Factor",
    "FloatArray",
    "IntArray",
    "Maximum",
    "QuantileSolution",
    "check_loss",
    "inlined",
    "kernel",
    "map_jobs",
    "maximize",
    "solve_quantile_lp",
    "summing_kernel",
]
