"""Fits of Dask frames that are too large to collect: a sample of groups first, then passes over the partitions."""
