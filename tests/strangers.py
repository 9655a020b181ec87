"""Components in plain NumPy that offer the required interface, and little or nothing more."""

import numpy as np
from scipy import special, stats

from mixqr.model import Parameter


class _PlainFamily:
    parameters = (Parameter("scale"),)

    def check_response(self, y):
        return []

    def predict(self, eta, params):
        return eta

    def dispersion(self, params):
        return 1.0


class PlainGaussian(_PlainFamily):
    def log_density(self, y, eta, params):
        return -0.5 * ((y - eta) / params[0]) ** 2 - np.log(params[0] * np.sqrt(2 * np.pi))

    def sample(self, eta, params, rng):
        return rng.normal(eta, params[0])


class PlainLaplace(_PlainFamily):
    """The ALD at tau = 0.5, with a kink that nothing announces."""

    def log_density(self, y, eta, params):
        return -np.abs(y - eta) / (2 * params[0]) - np.log(4 * params[0])

    def sample(self, eta, params, rng):
        return rng.laplace(eta, 2 * params[0])


class PlainALD(_PlainFamily):
    def __init__(self, quantile):
        self.quantile = quantile

    def log_density(self, y, eta, params):
        u = (y - eta) / params[0]
        return np.log(self.quantile * (1 - self.quantile) / params[0]) - u * (self.quantile - (u < 0))

    def sample(self, eta, params, rng):
        up, down = rng.exponential(params[0], (2, *eta.shape))
        return eta + up / self.quantile - down / (1 - self.quantile)


class LaplaceByVariance(PlainLaplace):
    """Its parameter is no scale, so it has no `piecewise` form to be found."""

    parameters = (Parameter("variance"),)

    def log_density(self, y, eta, params):
        return super().log_density(y, eta, np.sqrt(params / 8))

    def sample(self, eta, params, rng):
        return super().sample(eta, np.sqrt(params / 8), rng)


class PlainPoisson(_PlainFamily):
    parameters = ()

    def log_density(self, y, eta, params):
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    def sample(self, eta, params, rng):
        return rng.poisson(np.exp(eta)).astype(float)

    def predict(self, eta, params):
        return np.exp(eta)


class PlainNormalLaw:
    parameters = ()

    def log_density(self, u, params):
        return np.sum(-0.5 * u**2 - 0.5 * np.log(2 * np.pi), axis=-1)

    def sample(self, shape, params, rng):
        return rng.normal(size=shape)


class StudentLaw:
    """Spherical, with a free number of degrees of freedom and unit variance."""

    parameters = (Parameter("df", start=6, lower=2.5, upper=100),)

    def log_density(self, u, params):
        df, q = params[0], u.shape[-1]
        constant = special.gammaln((df + q) / 2) - special.gammaln(df / 2) - q / 2 * np.log((df - 2) * np.pi)
        return constant - (df + q) / 2 * np.log1p(np.sum(u**2, axis=-1) / (df - 2))

    def sample(self, shape, params, rng):
        spread = np.sqrt((params[0] - 2) / stats.chi2.rvs(params[0], size=(shape[0], 1), random_state=rng))
        return spread * rng.normal(size=shape)


class Ridge:
    """A penalty with only the required interface."""

    def __init__(self, lam):
        self.lam, self.standardize = lam, False

    def bind(self, design):
        return self

    def value(self, beta, lam):
        return lam * float(beta @ beta) / 2

    def proximal(self, beta, lam, step):
        return beta / (1 + lam * step)


class WideShares(_PlainFamily):
    parameters = ()

    def observed(self, y):
        return y[:, 0] / y.sum(axis=1)

    def log_density(self, y, eta, params):
        k, n = y[:, 0], y.sum(axis=1)
        return np.log(special.binom(n, k)) + k * eta - n * np.logaddexp(0, eta)

    def sample_like(self, y, eta, params, rng):
        k = rng.binomial(y.sum(axis=1).astype(int), special.expit(eta))
        return np.column_stack([k, y.sum(axis=1) - k])

    def predict(self, eta, params):
        return special.expit(eta)


class Shares(_PlainFamily):
    """A yes or a no, or `cbind(successes, failures)`, with no guess at eta."""

    parameters, two_levels, wide = (), True, WideShares()

    def with_columns(self):
        return self.wide

    def log_density(self, y, eta, params):
        return y * eta - np.logaddexp(0, eta)

    def sample(self, eta, params, rng):
        return 1.0 * (rng.random(eta.shape) < special.expit(eta))

    def predict(self, eta, params):
        return special.expit(eta)


class _UnitNormal(_PlainFamily):
    parameters = ()

    def log_density(self, y, eta, params):
        return stats.norm.logpdf(y - eta)

    def sample(self, eta, params, rng):
        return rng.normal(eta)


class Welsch(_UnitNormal):
    """A bounded loss that is no divergence, for errors of sd 1."""

    is_robust, likelihood = True, _UnitNormal()

    def log_density(self, y, eta, params):
        return 4 * (self.robust_weights(y, eta, params) - 1)

    def robust_weights(self, y, eta, params):
        return np.exp(-((y - eta) ** 2) / 8)
