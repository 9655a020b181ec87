"""Satterthwaite's degrees of freedom, for any combination of the coefficients."""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.numerics._arrays import BoolArray, FloatArray, padded


@dataclass(frozen=True, eq=False)
class Freedom:
    """The estimated variance of `c' beta` has the mean `c' total c` and the variance `2 sum_k (c' parts[k] c)^2`.

    `total` is (p, p) and `parts` are (r, p, p). They are principal components, so none belongs to one group. Where
    they would be large they are left out, and a combination gets the harmonic mean of its coefficients' degrees of
    freedom, weighted by what each adds to its variance.
    """

    of_coefficients: FloatArray
    total: FloatArray | None = None
    parts: FloatArray | None = None

    def of_combinations(self, weights: FloatArray, cov: FloatArray) -> FloatArray:
        """One for each row of `weights`."""
        if self.total is None or self.parts is None:
            shares = np.nan_to_num(weights**2 * np.diag(cov))
            return _ratio(shares.sum(axis=1), shares @ np.nan_to_num(1 / self.of_coefficients))
        means = np.einsum("ip,ip->i", weights @ self.total, weights)
        squares = sum(np.einsum("ip,ip->i", weights @ part, weights) ** 2 for part in self.parts)
        return _ratio(means**2, squares + np.zeros(len(weights)))

    def of_wishart(self, weights: FloatArray, cov: FloatArray) -> float:
        """Of the Wishart matrix that varies as much as the rows' covariance does (Pustejovsky and Tipton, 2018)."""
        if self.total is None or self.parts is None:
            return float(_ratio(1.0, float(np.mean(1 / self.of_combinations(weights, cov)))))
        standard = _uncorrelated(weights, self.total)
        parts, q = standard @ self.parts @ standard.T, len(standard)
        variance = np.sum(np.trace(parts, axis1=1, axis2=2) ** 2) + np.sum(parts**2)
        return float(_ratio(q * (q + 1.0), variance))

    def with_columns(self, kept: BoolArray) -> "Freedom":
        if self.total is None or self.parts is None:
            return Freedom(self.of_coefficients[kept])
        return Freedom(self.of_coefficients[kept], self.total[kept][:, kept], self.parts[:, kept][:, :, kept])

    def padded(self, estimable: BoolArray) -> "Freedom":
        """With room for the coefficients that are not estimable."""
        found = replace(self, of_coefficients=padded(self.of_coefficients, estimable))
        if self.total is None or self.parts is None:
            return found
        places = np.eye(estimable.size)[:, estimable]
        return replace(found, total=places @ self.total @ places.T, parts=places @ self.parts @ places.T)


def _uncorrelated(weights: FloatArray, cov: FloatArray) -> FloatArray:
    """Combinations of the rows of `weights` that have the identity as their covariance."""
    inner = weights @ cov @ weights.T
    sizes = np.sqrt(np.maximum(np.diag(inner), 1e-300))
    values, vectors = np.linalg.eigh(inner / np.outer(sizes, sizes))
    is_seen = values > 1e-10
    return (vectors[:, is_seen] / np.sqrt(values[is_seen])).T @ (weights / sizes[:, None])


def _ratio(above: FloatArray | float, below: FloatArray | float) -> FloatArray:
    """Infinite where nothing is estimated."""
    return np.divide(above, below, out=np.full(np.shape(above), np.inf), where=below > 0)
