"""One smooth's coefficients, whether it is the location's or the scale's."""

from typing import NamedTuple

import numpy as np

from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray


class SmoothEstimate(NamedTuple):
    """Zero for a column that is not estimable. `samples` are any draws or replicates."""

    coef: FloatArray
    cov: FloatArray | None
    samples: FloatArray | None = None


def smooth_estimate(record: Record, columns: list[str]) -> SmoothEstimate:
    """`columns` are among the coefficients, or else among the variance components."""
    known, p = record.uncertainty, record.beta.size
    if columns[-1] in record.labels.columns:
        places = [record.labels.columns.index(name) for name in columns]
        cov = None if known is None else np.nan_to_num(known.cov[np.ix_(places, places)])
        samples = None if known is None or known.samples is None else np.nan_to_num(known.samples[:, places])
        return SmoothEstimate(np.nan_to_num(record.beta[places]), cov, samples)
    coef = np.array([record.variance_components.get(name, 0.0) for name in columns])
    if known is None or known.component_cov is None:
        return SmoothEstimate(coef, None)
    picks = np.array([[name == other for other in known.component_errors] for name in columns], float)
    return SmoothEstimate(coef, picks @ known.component_cov[p:] @ picks.T)


def tested_rank(edf: float) -> int:
    """How many of a smooth's columns are tested. The rougher ones, which are nearly zero, would only blunt the test.

    This is the test of Wood (2013) with the rank rounded up.
    """
    return max(int(np.ceil(np.nan_to_num(edf) - 0.05)), 1)
