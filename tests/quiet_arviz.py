"""ArviZ, without the warning that it gives on the first import of each day."""

import warnings

with warnings.catch_warnings(action="ignore", category=FutureWarning):
    import arviz

__all__ = ["arviz"]
