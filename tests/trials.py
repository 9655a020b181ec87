"""A simulated trial whose treatment doubles the differences between patients."""

import numpy as np
import pandas as pd
from scipy.special import expit

_EFFECTS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "skewed": lambda rng, n: rng.exponential(size=n) - 1,
    "two peaks": lambda rng, n: np.where(rng.random(n) < 0.2, 2, -0.5) + 0.2 * rng.normal(size=n),
}


def trial(patients=400, visits=4, effects="normal", dropout=False, seed=0):
    """With `dropout`, about a fifth leave, most of them after a high reading; their later rows have no response."""
    rng, arm = np.random.default_rng(seed), np.arange(patients) % 2
    levels = _EFFECTS[effects](rng, patients) * (1 + arm)
    y = levels[:, None] + 0.3 * np.arange(visits) + 0.7 * rng.normal(size=(patients, visits))
    if dropout:
        leaves = rng.random((patients, visits - 1)) < expit(y[:, :-1] - 3.6)
        y[:, 1:][leaves.cumsum(axis=1) > 0] = np.nan
    columns = {"id": np.arange(patients).repeat(visits), "arm": arm.repeat(visits)}
    return pd.DataFrame(columns | {"visit": np.tile(np.arange(visits), patients), "y": y.ravel()})
