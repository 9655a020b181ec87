"""Small data sets with every kind of trouble, made from a seed."""

import numpy as np
import pandas as pd


def awkward_case(seed):
    """A formula, a table and a tau."""
    rng = np.random.default_rng(seed)
    groups = rng.choice([2, 3, 5, 12, 40])
    sizes = rng.choice([1, 2, 3, 6, 15], size=groups if rng.random() < 0.6 else 1) * np.ones(groups, int)
    sizes[0] = max(sizes[0], rng.choice([8, 400], p=[0.85, 0.15]))
    ids = np.repeat(np.arange(groups), sizes)
    x = rng.choice([rng.normal(size=ids.size), np.arange(ids.size) % 2, np.arange(ids.size) % 7])
    level, tilt = rng.normal(size=(2, groups))[:, ids] * rng.choice([0, 0.3, 1, 30], size=(2, 1))
    errors = rng.choice(
        [rng.normal(size=ids.size), rng.standard_t(1.5, ids.size), rng.exponential(size=ids.size)]
    )
    y = 1 + x + level + tilt * x * (rng.random() < 0.5) + errors
    y = rng.choice(
        [y, np.round(y), np.maximum(np.round(y), np.floor(np.quantile(y, 0.4)))], p=[0.6, 0.25, 0.15]
    )
    y_unit, x_unit = rng.choice([1e-6, 1, 1, 1e7], size=2)
    bar = rng.choice(
        ["(1|id)", "(x|id)", "(x||id)", "(0 + x|id)", "(1|id/half)", "(1|id) + (1|item)"],
        p=[0.4, 0.2, 0.1, 0.1, 0.1, 0.1],
    )
    rows = np.arange(ids.size)
    table = pd.DataFrame(
        {
            "y": y_unit * (y + rng.choice([0, 1e4])),
            "x": x_unit * x,
            "id": ids,
            "half": rows // 2 % 2,
            "item": rows % 3,
        }
    )
    return f"y ~ x + {bar}", table, float(rng.choice([0.01, 0.1, 0.25, 0.5, 0.5, 0.9, 0.99]))
