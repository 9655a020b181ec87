"""The simulated pain trial."""

import numpy as np
import pandas as pd


def simulate_pain() -> pd.DataFrame:
    """Pain climbs under placebo and hardly under medication, and spreads as it climbs. Some women leave early."""
    rng = np.random.RandomState(0)  # the one generator whose stream NumPy promises never to change
    women, readings = 90, 6
    woman, T = np.repeat(np.arange(women), readings), np.tile(np.arange(1, readings + 1), women)
    R = woman % 2
    trend = (8.0 - 6.5 * R) * T
    pain = (
        22 + trend + 11 * rng.standard_normal(women)[woman] + (4 + 0.25 * trend) * rng.standard_normal(T.size)
    )
    last = np.minimum(rng.randint(2, 9, women), readings)
    trial = pd.DataFrame({"id": woman + 1, "R": R, "T": T, "pain": pain.clip(0, 100).round(1)})
    return trial[last[woman] >= T].reset_index(drop=True)
