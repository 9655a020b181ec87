"""What `fit` returns. Both classes only present records; each table is made afresh, so changing one is harmless."""

from mixqr.result._one import Result
from mixqr.result._quantiles import QuantileResults

__all__ = ["QuantileResults", "Result"]
