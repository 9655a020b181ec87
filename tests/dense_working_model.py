"""A fitted working model with one random intercept, integrated on a dense grid with SciPy's distributions."""

import numpy as np
from scipy import optimize, stats

OUTLIERS, OUTLIERS_WIDTH, COMPONENT_WIDTH = 1e-3, 2.5, 0.54


class DenseWorkingModel:
    """For groups of equal size, in order. Arrays are (rows or groups, nodes of c, nodes of the effect)."""

    def __init__(self, result, data, lower=None, upper=None, law=stats.norm):
        working, found = result._record.model.working, result.variance_components.estimate
        self.X = np.column_stack([np.ones(len(data)), data.x1, data.x2])
        self.fixed, self.groups = self.X @ working.beta, data.id.to_numpy()
        self.lower, self.upper = (
            np.asarray(data.y if each is None else each, float) for each in (lower, upper)
        )
        omega, rho = found.get("sd(id:scale)", 0.0), found.get("cor(id:Intercept,scale)", 0.0)
        c, u = np.linspace(-5, 5, 25) if omega else np.zeros(1), np.linspace(-6, 6, 121 if omega else 601)
        self.log_scales, self.c_shares = omega * c, stats.norm.pdf(c) / stats.norm.pdf(c).sum()
        self.b = found["sd(id:Intercept)"] * working.effect_scales(self.X)[:, None, None] * u

        errors, floor, stretch = working.errors(self.X), working.floor, np.exp(self.log_scales)[:, None]
        self.shares, free = errors.shares[:, 0], np.sqrt(errors.sds**2 - floor**2)[..., None, None]
        self.means, self.sds = errors.means[..., None, None] * stretch, np.hypot(free * stretch, floor)
        typical = np.tensordot(self.shares, free, 1)
        self.outliers = stats.t(2, scale=np.hypot(OUTLIERS_WIDTH * typical * stretch, floor))
        self.bandwidth = (3 / len(data)) ** 0.2 * np.hypot(typical / COMPONENT_WIDTH, floor) * stretch

        self.low, self.high = (
            (each - self.fixed)[:, None, None] - self.b for each in (self.lower, self.upper)
        )
        self.is_exact, self.rows = (self.lower == self.upper)[:, None, None], self._mixed("pdf", self.low)
        if not self.is_exact.all():
            self.rows = np.where(
                self.is_exact, self.rows, self._mixed("cdf", self.high) - self._mixed("cdf", self.low)
            )
        prior = (
            self.c_shares[:, None]
            * law.pdf((u - rho * c[:, None]) / np.sqrt(1 - rho**2))
            / np.sqrt(1 - rho**2)
        )
        masses = self.rows.reshape(data.id.nunique(), -1, c.size, u.size).prod(axis=1) * prior * (u[1] - u[0])
        self.loglik, self.masses = (
            np.log(masses.sum(axis=(1, 2))).sum(),
            masses / masses.sum((1, 2), keepdims=True),
        )

    def mean(self, values):
        """Given the data, by row."""
        return np.sum(self.masses[self.groups] * values, axis=(1, 2))

    def equation(self, tau, beta):
        """The mean of `x (tau_j - P_j)`."""
        q = (self.X @ beta - self.fixed)[:, None, None]
        below = stats.norm.cdf((q - self.low) / self.bandwidth)
        if not self.is_exact.all():
            e = np.linspace(-25, 25, 2001)
            sums = np.cumsum(self._mixed("pdf", e) * stats.norm.cdf((q - e) / self.bandwidth), axis=2) * (
                e[1] - e[0]
            )
            for row in np.flatnonzero(~self.is_exact):
                ends = [
                    np.interp(each[row, 0], e + (e[1] - e[0]) / 2, sums[row, 0])
                    for each in (self.low, self.high)
                ]
                below[row] = (ends[1] - ends[0]) / self.rows[row]
        return (self._targets(tau) - self.mean(below)) @ self.X / len(self.X)

    def _targets(self, tau):
        def chance(q, sds):
            below = stats.norm.cdf(q[:, None, None], self.means, sds)[..., 0]
            return np.tensordot(self.shares, below, 1) @ self.c_shares

        start = stats.norm.ppf(tau) * self.sds.mean(axis=(0, 2, 3))
        return chance(
            optimize.newton(lambda q: chance(q, self.sds) - tau, start), np.hypot(self.sds, self.bandwidth)
        )

    def _mixed(self, name, e):
        parts = zip(self.shares, self.means, self.sds, strict=True)
        normal = sum(share * getattr(stats.norm, name)(e, mean, sd) for share, mean, sd in parts)
        return (1 - OUTLIERS) * normal + OUTLIERS * getattr(self.outliers, name)(e)
