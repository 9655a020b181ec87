"""Names that have moved."""

from mixqr.model._design import SCALE_PREFIX, ScaleBasis

__all__ = ["SCALE_PREFIX", "ScaleBasis"]
