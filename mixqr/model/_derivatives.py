"""Names that have moved."""

from mixqr.model._observations import parameter_slopes
from mixqr.model._rows import RowLikelihood

__all__ = ["RowLikelihood", "parameter_slopes"]
