"""Moved to `result._quantiles`."""

from mixqr.result._quantiles import several

__all__ = ["several"]
