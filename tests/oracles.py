"""Slow, plain answers that share no code with mixqr."""

from itertools import pairwise

import numpy as np
from scipy import integrate, optimize, sparse, special, stats


def rho(r, tau):
    return np.maximum(tau * r, (tau - 1) * r)


def ald(sigma, tau):
    """The log density of y given eta."""
    return lambda y, eta: np.log(tau * (1 - tau) / sigma) - rho(y - eta, tau) / sigma


def law_density(law, sd, tau=0.5):
    """The log density of one effect with that standard deviation."""
    if law == "normal":
        return lambda b: -0.5 * (b / sd) ** 2 - np.log(sd * np.sqrt(2 * np.pi))
    if law == "laplace":
        return lambda b: -np.abs(b) * np.sqrt(2) / sd - np.log(sd * np.sqrt(2))
    if law == "t":
        return stats.t(5, scale=sd * np.sqrt(3 / 5)).logpdf
    if law == "adaptive_laplace":  # `sd` is its scale; the Laplace density's rate nu has nu^2 ~ Exp(1)
        nu = np.exp(np.arange(-14, 2, 0.2))
        return lambda b: np.log(np.exp(-np.multiply.outer(np.abs(b) / sd, nu) - nu**2) @ nu**3 * 0.2 / sd)
    unit_sd = np.hypot(1 / tau, 1 / (1 - tau))  # of a difference of two exponentials
    return lambda b: ald(sd / unit_sd, tau)(b, 0)


def _by_group(groups, *arrays):
    groups = np.asarray(groups)
    for label in np.unique(groups):
        yield [np.asarray(array, dtype=float)[groups == label] for array in arrays]


def _split_integral(r, z, w, family, prior, sd):
    def log_integrand(b):
        return w @ family(r, z * b) + prior(b)

    knots = np.unique(np.append(r[z != 0] / z[z != 0], 0))
    peak = optimize.minimize_scalar(lambda b: -log_integrand(b), bracket=(-sd, sd), tol=1e-13).x
    cuts = np.unique(np.concatenate([knots, peak + sd * np.outer([-1, 1], 4.0 ** np.arange(-8, 5)).ravel()]))
    top = max(map(log_integrand, cuts))

    def moment(k):
        def part(low, high):
            return integrate.quad(lambda b: b**k * np.exp(log_integrand(b) - top), low, high, epsabs=1e-15)[0]

        return sum(part(*ends) for ends in pairwise(cuts) if max(map(log_integrand, ends)) > top - 45)

    mass = moment(0)
    return top + np.log(mass), moment(1) / mass


def split_integrals(residuals, groups, family, prior, sd, z=None, weights=None):
    """Each group's log-likelihood and mean effect, by adaptive integration between the knots."""
    z, weights = (np.ones(len(residuals)) if given is None else given for given in (z, weights))
    found = [_split_integral(*rows, family, prior, sd) for rows in _by_group(groups, residuals, z, weights)]
    return np.array(found).T


def grid_loglik(y, eta, groups, family, sd, law="normal", tau=0.5, points=4001):
    """The log-likelihood with a random intercept, by the rectangle rule."""
    b, step = np.linspace(-12 * sd, 12 * sd, points, retstep=True)
    if law == "adaptive_laplace":  # its tails reach further
        t, step = np.linspace(-7, 7, points, retstep=True)
        b, step = sd * np.sinh(t), sd * np.cosh(t) * step
    prior = law_density(law, sd, tau)(b) + np.log(step)
    return sum(
        special.logsumexp(family(y[:, None], eta[:, None] + b).sum(axis=0) + prior)
        for y, eta in _by_group(groups, y, eta)
    )


def plane_loglik(y, eta, x, groups, family, Psi, density=None, reach=6, points=300):
    """The same with a random slope of x too. `density` is that of the two standardised effects."""
    axis, step = np.linspace(-reach, reach, points, retstep=True)
    u = np.array([np.repeat(axis, points), np.tile(axis, points)])
    prior = (density(u) if density else stats.norm.logpdf(u).sum(axis=0)) + 2 * np.log(step)
    level, tilt = np.linalg.cholesky(Psi + 1e-14 * np.eye(2)) @ u
    return sum(
        special.logsumexp(family(y[:, None], eta[:, None] + level + np.outer(x, tilt)).sum(axis=0) + prior)
        for y, eta, x in _by_group(groups, y, eta, x)
    )


def least_check_loss(X, y, tau, weights=None):
    """The minimum of the weighted check loss, by HiGHS."""
    n, p = X.shape
    weights = np.ones(n) if weights is None else weights
    constraints = sparse.hstack([X, sparse.eye(n), -sparse.eye(n)])
    cost = np.concatenate([np.zeros(p), tau * weights, (1 - tau) * weights])
    return optimize.linprog(
        cost, A_eq=constraints, b_eq=y, bounds=[(None, None)] * p + [(0, None)] * 2 * n
    ).fun


def gradient(function, theta, step=1e-5):
    """Central differences, with one row for each entry of theta."""
    return np.array(
        [(function(theta + h) - function(theta - h)) / (2 * step) for h in step * np.eye(theta.size)]
    )
