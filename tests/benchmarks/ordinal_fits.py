"""Cumulative logits beside the R package ordinal."""

import numpy as np
import pandas as pd
import peers
from timing import beside, header, row, warm_time


def scores(groups, categories):
    """Simulated, with 10 rows a group."""
    rng, ids = np.random.default_rng(0), np.arange(10 * groups) // 10
    x1, x2 = rng.normal(size=(2, ids.size))
    latent = 0.8 * x1 - 0.4 * x2 + rng.normal(size=groups)[ids] + rng.logistic(size=ids.size)
    y = np.searchsorted(np.linspace(-2, 2, categories - 1), latent)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "id": ids})


def ordinal(groups=10_000):
    header(f"ordinal, {10 * groups:,} rows", "mixqr", "clmm, 15 nodes")
    for categories in (3, 5, 11):
        data = scores(groups, categories)
        ours = warm_time("y ~ x1 + x2 + (1|id)", data, 3, family="ordinal")
        theirs = peers._r_time(
            "ordinal::clmm(y ~ x1 + x2 + (1|id), data = d, nAGQ = 15)", data, ["id", "y"], 1
        )
        row(f"{categories} categories", f"{ours:.3g} s", beside(theirs, ours))
