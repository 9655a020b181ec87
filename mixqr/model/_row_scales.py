"""Names that have moved."""

from mixqr.model._rows import RowDistribution as RowScales
from mixqr.model._rows import prediction_follows_scale, way_of

__all__ = ["RowScales", "prediction_follows_scale", "way_of"]
