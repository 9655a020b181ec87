"""Reading and writing files."""

from mixqr.io.tables._formats import read_table

__all__ = ["read_table"]
