"""Draws in ArviZ's form."""

from typing import Any

import pandas as pd

from mixqr.errors import MixqrError


def to_arviz(draws: pd.DataFrame) -> Any:
    """A table indexed by chain and draw as ArviZ's container, whose posterior has a variable for each column.

    A column with the name of one of ArviZ's dimensions, `chain` or `draw`, gains an underscore.
    """
    try:
        import arviz
    except ImportError:
        raise MixqrError("to_arviz needs ArviZ; install it with: pip install 'mixqr[arviz]'") from None
    chains = draws.index.get_level_values("chain").nunique()
    posterior: dict[str, Any] = {}
    for name, values in draws.items():
        # A slash separates groups in xarray's trees and in netCDF files.
        key = str(name).replace("/", "\N{DIVISION SLASH}")
        while key in ("chain", "draw", *posterior) or (key != name and key in draws):
            key += "_"
        posterior[key] = values.to_numpy().reshape(chains, -1)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})
