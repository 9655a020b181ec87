"""mixqr's built-in components, registered through the same hooks as anyone's."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import mixqr

if TYPE_CHECKING:
    from mixqr.model import Engine, Family, Law, Penalty

__all__ = ["mixqr_engines", "mixqr_families", "mixqr_laws", "mixqr_penalties"]


@mixqr.hookimpl
def mixqr_families() -> dict[str, Callable[..., Family]]:
    from mixqr_plugins.families.ald import ALD
    from mixqr_plugins.families.binary import Binary
    from mixqr_plugins.families.binomial import Binomial
    from mixqr_plugins.families.flexible import Flexible
    from mixqr_plugins.families.gaussian import Gaussian
    from mixqr_plugins.families.negative_binomial import NegativeBinomial1, NegativeBinomial2
    from mixqr_plugins.families.ordinal import Ordinal
    from mixqr_plugins.families.poisson import Poisson
    from mixqr_plugins.families.robust import (
        binomial_mdpde,
        gaussian_mdpde,
        nbinom1_mdpde,
        nbinom2_mdpde,
        poisson_mdpde,
    )
    from mixqr_plugins.families.student import StudentT

    return {
        "ald": ALD,
        "flexible": Flexible,
        "binary": Binary,
        "gaussian": Gaussian,
        "t": StudentT,
        "poisson": Poisson,
        "nbinom2": NegativeBinomial2,
        "nbinom1": NegativeBinomial1,
        "binomial": Binomial,
        "ordinal": Ordinal,
        "poisson_mdpde": poisson_mdpde,
        "nbinom2_mdpde": nbinom2_mdpde,
        "nbinom1_mdpde": nbinom1_mdpde,
        "binomial_mdpde": binomial_mdpde,
        "gaussian_mdpde": gaussian_mdpde,
    }


@mixqr.hookimpl
def mixqr_laws() -> dict[str, Callable[..., Law]]:
    from mixqr_plugins.laws.adaptive_laplace import AdaptiveLaplaceLaw
    from mixqr_plugins.laws.ald import ALDLaw
    from mixqr_plugins.laws.flat import FlatLaw
    from mixqr_plugins.laws.laplace import LaplaceLaw
    from mixqr_plugins.laws.normal import NormalLaw
    from mixqr_plugins.laws.student import StudentTLaw

    return {
        "normal": NormalLaw,
        "laplace": LaplaceLaw,
        "ald": ALDLaw,
        "adaptive_laplace": AdaptiveLaplaceLaw,
        "t": StudentTLaw,
        "flat": FlatLaw,
    }


@mixqr.hookimpl
def mixqr_penalties() -> dict[str, Callable[..., Penalty]]:
    from mixqr_plugins.penalties.concave import MCP, SCAD
    from mixqr_plugins.penalties.convex import AdaptiveLasso, ElasticNet, Lasso

    return {
        "lasso": Lasso,
        "adaptive_lasso": AdaptiveLasso,
        "elastic_net": ElasticNet,
        "scad": SCAD,
        "mcp": MCP,
    }


@mixqr.hookimpl
def mixqr_engines() -> dict[str, Callable[..., Engine]]:
    from mixqr_plugins.engines.ep import ExpectationPropagation
    from mixqr_plugins.engines.mcem import MonteCarloEM
    from mixqr_plugins.engines.mode import Mode
    from mixqr_plugins.engines.quadrature import Quadrature
    from mixqr_plugins.engines.saem import StochasticEM
    from mixqr_plugins.engines.smcmc import StructuredMCMC

    return {
        "quadrature": Quadrature,
        "ep": ExpectationPropagation,
        "mcem": MonteCarloEM,
        "saem": StochasticEM,
        "mode": Mode,
        "smcmc": StructuredMCMC,
    }
