"""Reading and writing files."""

from mixqr.io._tables import read_table

__all__ = ["read_table"]
