"""Simulated data in the shape of two published Bayesian studies."""

import numpy as np
import pandas as pd
from scipy import stats

BINARY = "y ~ 0 + x1 + x2 + x3 + x4 + x5 + x6 + (1|id)"
CHOLESTEROL = "y ~ age + (1|id)"

_ERROR_LAWS = {"normal": stats.norm(), "t3": stats.t(3), "laplace": stats.laplace()}


def binary(groups=50, size=5, tau=0.5, errors="ald", beta=(3, 1.5, 0, 0, 0, 1), seed=0):
    """Whether a latent response is positive. Its intercepts have sd 2, and its errors a tau-quantile of zero."""
    rng, rows = np.random.default_rng(seed), groups * size
    ids, x = np.arange(rows) // size, rng.normal(size=(rows, len(beta)))
    eta = x @ beta + rng.normal(0, 2, groups)[ids]
    if errors == "ald":
        above, below = rng.exponential(size=(2, rows))
        noise = above / tau - below / (1 - tau)
    else:
        noise = _ERROR_LAWS[errors].rvs(size=rows, random_state=rng) - _ERROR_LAWS[errors].ppf(tau)
    covariates = {f"x{k}": column for k, column in enumerate(x.T, 1)}
    return pd.DataFrame({"y": (eta + noise > 0).astype(int), "id": ids, **covariates})


def cholesterol(groups=12, seed=0):
    """Patients of doctors (sd 0.7), with residual variance 0.33. Age is left far from zero, which slows plain Gibbs."""
    rng = np.random.default_rng(seed)
    doctor = np.repeat(np.arange(groups), np.resize([36, 36, 39, 36], groups))
    age = rng.uniform(44, 86, doctor.size)
    level = 2.9 + 0.05 * age + rng.normal(0, 0.7, groups)[doctor]
    return pd.DataFrame({"y": level + rng.normal(0, np.sqrt(0.33), doctor.size), "id": doctor, "age": age})
