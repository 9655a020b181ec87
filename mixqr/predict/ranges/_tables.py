"""Moved to `predict._ranges`."""

from mixqr.predict._ranges import Question, natural_type, observed, quantiles, steps

__all__ = ["Question", "natural_type", "observed", "quantiles", "steps"]
