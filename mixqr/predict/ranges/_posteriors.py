"""Moved to `predict._posteriors`."""

from mixqr.predict._posteriors import links_in

__all__ = ["links_in"]
