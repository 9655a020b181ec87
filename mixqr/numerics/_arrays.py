"""The array types that every stage passes on."""

import numpy as np
from numpy.typing import NDArray

FloatArray = NDArray[np.float64]
IntArray = NDArray[np.intp]
BoolArray = NDArray[np.bool_]


def padded(values: FloatArray, known: BoolArray) -> FloatArray:
    """The values, with NaN put in along the last axis for the entries that are not `known`."""
    wide = np.full((*values.shape[:-1], known.size), np.nan)
    wide[..., known] = values
    return wide


def keep_scratch_memory() -> None:
    """Free one large block, which is never touched.

    glibc then keeps freed blocks up to that size for reuse. Until it has seen one, it hands every temporary
    array back to the system, and faulting the pages in again costs as much as the arithmetic.
    """
    np.empty(30_000_000, np.uint8)
