"""Checks for the authors of plugins.

Each takes a component or its name, and raises `AssertionError` with what is wrong. The required interface is
checked against itself (does the density integrate to 1, does the sampler follow it), and every optional
capability against the required interface.
"""

from mixqr.testing._engines import check_engine
from mixqr.testing._families import check_family
from mixqr.testing._laws import check_law
from mixqr.testing._penalties import check_penalty

__all__ = ["check_engine", "check_family", "check_law", "check_penalty"]
