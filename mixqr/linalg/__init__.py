"""The block Cholesky factor of the effects' precision. The names listed here are public, for engines to build on."""

from mixqr.linalg._block_steps import (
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
from mixqr.linalg._blocks import MOST_DENSE_EFFECTS, BlockCholesky, BlockPattern, Factor

__all__ = [
    "MOST_DENSE_EFFECTS",
    "BlockCholesky",
    "BlockPattern",
    "Factor",
    "PatternArrays",
    "backward_blocks",
    "backward_dense",
    "expand_blocks",
    "factor_blocks",
    "factor_dense",
    "fill_blocks",
    "forward_blocks",
    "forward_dense",
]
