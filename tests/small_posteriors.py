"""Posteriors of tiny models by importance sampling from the prior, written without mixqr."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

TAU = 0.3
PRIORS = {"coef": "normal(0.5, 1)", "sd": "half_t(6, 0.8)", "cor": "lkj(2)", "scale": "inverse_gamma(8, 7)"}
DATA = pd.DataFrame(
    {
        "y": [2.9, 1.1, 3.6, -1.2, 0.4, -0.6, 1.3, 0.2, 2.0, 1.5],
        "yes": [1, 1, 1, 0, 1, 0, 0, 0, 1, 1],
        "count": [5, 2, 7, 0, 1, 0, 2, 1, 3, 2],
        "x": [0.9, -0.3, 1.6, 0.2, 1.1, -0.5, 0.7, 0.0, 1.4, 0.4],
        "v": [-0.6, 1.0, 0.3, 0.8, -1.1, 0.1, 0.5, -0.2, 0.9, -0.7],
        "o": [0.2, 0.0, -0.3, 0.1, 0.4, 0.0, -0.2, 0.3, 0.0, -0.1],
        "w": [1, 0.5, 1.5, 1, 0.7, 1.2, 0.4, 1, 2, 0.6],
        "g": [0, 0, 0, 1, 1, 1, 2, 2, 3, 3],
        "outer": [0, 0, 0, 1, 1, 1, 1, 1, 0, 0],
        "across": [0, 1, 2, 0, 1, 2, 0, 1, 2, 0],
    }
)


def _check_loss(r, tau):
    return r * (tau - (r < 0))


def _binary(eta):
    yes = np.where(eta <= 0, (1 - TAU) * np.exp(TAU * -abs(eta)), 1 - TAU * np.exp((1 - TAU) * -abs(eta)))
    return np.log(np.where(DATA.yes == 1, yes, 1 - yes) + 1e-300)


_Y, _COUNT = DATA.y.to_numpy(), DATA["count"].to_numpy()
_LOG_DENSITIES = {
    "ald": lambda eta, scale: -np.log(scale) - _check_loss(_Y - eta, TAU) / scale,
    "gaussian": lambda eta, scale: -np.log(scale) - ((_Y - eta) / scale) ** 2 / 2,
    "binary": lambda eta, scale: _binary(eta),
    "binary with a scale": lambda eta, scale: _binary(eta / scale),
    "poisson": lambda eta, scale: _COUNT * eta - np.exp(np.minimum(eta, 50)),
    "binomial": lambda eta, scale: _COUNT * special.log_expit(eta) + (7 - _COUNT) * special.log_expit(-eta),
}
DATA["t"] = pd.Categorical(np.arange(len(DATA)) % 3)
DATA[["t[0]", "t[1]", "t[2]"]] = np.eye(3)[DATA.t.cat.codes]


def standard_effects(law, shape, is_tied, rng, df=None):
    """`shape` is (draws, groups, q); tied effects share their mixing variable."""
    z, mixing = rng.normal(size=shape), (*shape[:2], 1 if is_tied else shape[2])
    if law == "laplace":
        return z * np.sqrt(rng.exponential(size=mixing))
    if law == "adaptive_laplace":
        return z * np.sqrt(rng.exponential(2 / rng.exponential(size=mixing)))
    if law == "student":
        return z * np.sqrt((df[:, None, None] - 2) / rng.chisquare(df[:, None, None], mixing))
    if law == "ald":
        above, below = rng.exponential(size=(2, *shape))
        return (above / TAU - below / (1 - TAU)) / np.hypot(1 / TAU, 1 / (1 - TAU))
    return z


def _correlations(structure, q, size, rng):
    """Uniform draws weighted by the determinant, which is lkj(2)."""
    R, (a, b) = np.tile(np.eye(q), (size, 1, 1)), np.triu_indices(q, 1)
    R[:, a, b] = R[:, b, a] = rng.uniform(-1, 1, (size, a.size if structure == "unstructured" else 1))
    R = R ** np.abs(np.arange(q)[:, None] - np.arange(q)) if structure == "ar1" else R
    determinant = np.maximum(1 - np.sum(R[:, a, b] ** 2, axis=1) + (q == 3) * 2 * R[:, a, b].prod(axis=1), 0)
    R[determinant < 1e-9] = np.eye(q)
    return R, np.log(determinant + 1e-300)


@dataclass
class Posterior:
    """Named draws from the prior, with their weights under the data."""

    values: dict
    weights: np.ndarray

    def moment(self, values):
        """A posterior mean, and its Monte Carlo error."""
        mean = self.weights @ values
        return mean, np.linalg.norm(self.weights * (values - mean))


def posterior(
    family, law="normal", terms=None, structure="diagonal", weights=1.0, slopes=None, size=150_000, sds=None
):
    """For `~ x + offset(o)` and random terms {group: columns}. `slopes(scale, rng)` draws x's from another prior.

    `sds(shape, rng)` does so for the standard deviations.
    """
    rng = np.random.default_rng(0)
    # Small scales are drawn more often than the prior would: there a close fit has a weight that swamps the rest.
    rate = 4.5 if family in ("ald", "gaussian") else 7
    scale, df = rate / rng.gamma(8, size=size), rng.uniform(2.5, 100, size)
    log_weights = (rate - 7) / scale
    values = {"Intercept": rng.normal(0.5, 1, size), "x": rng.normal(0.5, 1, size), "scale": scale, "df": df}
    values |= slopes(scale, rng) if slopes else {}
    eta = values["Intercept"][:, None] + np.outer(values["x"], DATA.x) + DATA.o.to_numpy()
    for group, names in (terms or {}).items():
        q, codes = len(names), DATA[group].to_numpy()
        shape = size, 1 if structure in ("identity", "compound", "ar1") else q
        sd = (sds(shape, rng) if sds else 0.8 * abs(rng.standard_t(6, shape))) * np.ones(q)
        is_tied = q > 1 and structure in ("unstructured", "compound", "cs", "ar1")
        b = standard_effects(law, (size, codes.max() + 1, q), is_tied, rng, df)
        if is_tied:
            R, log_prior = _correlations(structure, q, size, rng)
            b, log_weights = np.einsum("nab,ngb->nga", np.linalg.cholesky(R), b), log_weights + log_prior
            values |= {f"cor({group}:{names[i]},{names[j]})": R[:, i, j] for j in range(q) for i in range(j)}
        for at, name in enumerate(names):
            effects = b[:, :, at] * sd[:, [at]]
            eta += effects[:, codes] * (1 if name == "Intercept" else DATA[name].to_numpy())
            values |= {f"sd({group}:{name})": sd[:, at], f"{group}[0]:{name}": effects[:, 0]}
    log_weights += np.sum(_LOG_DENSITIES[family](eta, scale[:, None]) * np.asarray(weights), axis=1)
    return Posterior(values, special.softmax(log_weights))
