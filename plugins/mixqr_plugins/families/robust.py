"""Robust versions of the built-in families."""

from mixqr.model import Divergence
from mixqr_plugins.families.binomial import Binomial
from mixqr_plugins.families.gaussian import Gaussian
from mixqr_plugins.families.negative_binomial import NegativeBinomial1, NegativeBinomial2
from mixqr_plugins.families.poisson import Poisson


def poisson_mdpde(alpha: float | str = 0.3) -> Divergence:
    """Counts, fitted robustly by minimum density power divergence; alpha may be 'auto'."""
    return Divergence(Poisson(), alpha)


def nbinom2_mdpde(alpha: float | str = 0.3) -> Divergence:
    """`nbinom2`, fitted robustly by minimum density power divergence."""
    return Divergence(NegativeBinomial2(), alpha)


def nbinom1_mdpde(alpha: float | str = 0.3) -> Divergence:
    """`nbinom1`, fitted robustly by minimum density power divergence."""
    return Divergence(NegativeBinomial1(), alpha)


def binomial_mdpde(alpha: float | str = 0.3, link: str = "logit") -> Divergence:
    """The binomial family, fitted robustly by minimum density power divergence."""
    return Divergence(Binomial(link), alpha)


def gaussian_mdpde(alpha: float | str = 0.3) -> Divergence:
    """Normal errors, fitted robustly by minimum density power divergence."""
    return Divergence(Gaussian(), alpha)
