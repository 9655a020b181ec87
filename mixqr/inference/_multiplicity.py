"""Many estimates read as one family: p-values and intervals that keep their level for all of them at once."""

import numpy as np
import pandas as pd
from scipy.optimize import brentq
from scipy.special import fdtrc, stdtrit

from mixqr.errors import MixqrError
from mixqr.inference._wald import NORMAL_DF, critical_values
from mixqr.numerics._arrays import FloatArray

_MOST_FOR_MAX_T = 2000
_BATCHES, _BATCH, _BINS = 32, 4096, 2000


def holm(table: pd.DataFrame, level: float) -> pd.DataFrame:
    """Holm's p-values. His steps have no intervals of their own, so those are Bonferroni's."""
    p = table["p_value"].to_numpy()
    size = np.isfinite(p).sum()
    order = np.argsort(p, kind="stable")[:size]
    adjusted = p.copy()
    adjusted[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(size, 0, -1)), 1)
    return _with_family(table, adjusted, (1 - level) / max(size, 1))


def max_t(table: pd.DataFrame, cov: FloatArray, level: float) -> pd.DataFrame:
    """Single-step p-values and simultaneous intervals, from the largest of the correlated t statistics.

    Each row's own p-value is carried to a t statistic on the rows' median degrees of freedom. Where all rows have
    the same, that is the multivariate t of Dunnett's and Tukey's tests.
    """
    p = table["p_value"].to_numpy()
    varies = np.isfinite(p) & (np.diag(cov) > 0)
    if varies.sum() < 2:
        return table
    df = min(float(np.median(table["df"].to_numpy()[varies])), NORMAL_DF)
    largest = _LargestT(cov[np.ix_(varies, varies)], df)
    adjusted = np.array([largest.family_p(each) for each in p])
    alpha = 1 - level
    each = brentq(lambda single: largest.family_p(single) - alpha, alpha / (2 * p.size), (1 + alpha) / 2)
    return _with_family(table, adjusted, each)


def check_family_size(rows: int) -> None:
    if rows > _MOST_FOR_MAX_T:
        raise MixqrError(
            f"adjust='max-t' takes at most {_MOST_FOR_MAX_T:,} rows, not {rows:,}; use adjust='holm'"
        )


def _with_family(table: pd.DataFrame, p: FloatArray, alpha: float) -> pd.DataFrame:
    """`alpha` is the chance that one interval misses. It lies too far out for a bootstrap's percentiles."""
    reach = critical_values(table["df"].to_numpy(), 1 - alpha) * table["std_error"]
    return table.assign(p_value=p, lower=table["estimate"] - reach, upper=table["estimate"] + reach)


class _LargestT:
    """The distribution of max |T|, for a multivariate t with this covariance's correlations.

    With the correlations as A A', of rank r, T = R A u for a uniform direction u and R^2 / r ~ F(r, df). Only the
    direction is simulated, so P(max |T| > c) = E P(F > c^2 / (r max |A u|^2)) is smooth in c, far into the tail.
    """

    def __init__(self, cov: FloatArray, df: float) -> None:
        sd = np.sqrt(np.diag(cov))
        values, vectors = np.linalg.eigh(cov / np.outer(sd, sd))
        kept = values > 1e-10
        root = vectors[:, kept] * np.sqrt(values[kept])
        root /= np.linalg.norm(root, axis=1, keepdims=True)
        self._size, self._rank = root.shape
        self._df = df
        rng = np.random.default_rng(0)
        reaches = np.concatenate([self._reaches(root, rng) for _ in range(_BATCHES)])
        bins = np.unique((reaches * _BINS).astype(int), return_inverse=True)[1]
        self._shares = np.bincount(bins) / bins.size
        self._squares = np.bincount(bins, reaches**2) / np.bincount(bins)

    @staticmethod
    def _reaches(root: FloatArray, rng: np.random.Generator) -> FloatArray:
        normals = rng.standard_normal((root.shape[1], _BATCH))
        return np.abs(root @ normals).max(axis=0) / np.linalg.norm(normals, axis=0)

    def family_p(self, p: float) -> float:
        """The chance that the least of the p-values is below `p`. It lies between `p` and Bonferroni's bound."""
        t = stdtrit(self._df, max(p, 1e-100) / 2)
        tail = self._shares @ fdtrc(self._rank, self._df, t**2 / (self._rank * self._squares))
        return float(np.clip(tail, p, min(self._size * p, 1)))
