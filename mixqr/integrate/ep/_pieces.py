"""The score in beta split among the rows and the effects, for clusters that cut through groups.

With `R = X - Z B`, what the effects leave of X, the score `X' g` is `R' g + B' Z' g`. To first order the first part
holds the rows' own errors, and the second the effects.
"""

from dataclasses import replace

import numpy as np

from mixqr.integrate._sites import Sites
from mixqr.integrate.ep._information import steadier_sites
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.ep._propagation import Propagation
from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.model._integrator import Integrator
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._row_curvatures import Pieces


def score_pieces(problem: Problem, parameters: Parameters, integrator: Integrator | None = None) -> Pieces:
    """The fit's `integrator` saves settling the sites again, if it is expectation propagation."""
    design = problem.design
    if not any(Psi.any() for Psi in parameters.Psi):
        pooled = replace(design, terms=(), weights=design.total_weights, group_weights=None)
        pieces = FixedIntegrator(replace(problem, design=pooled)).information(parameters).pieces
        assert pieces is not None
        return pieces().of_beta()
    if not isinstance(integrator, PropagationIntegrator):
        integrator = PropagationIntegrator(problem, parameters)
    methods = integrator.settled_propagations(parameters)
    sites, every = steadier_sites(methods), np.arange(len(design.y))
    return Pieces.joined(
        [
            _of_part(method, sites[at] if sites else None).among(every[method.part.index])
            for at, method in enumerate(methods)
        ]
    )


def _of_part(method: Propagation, sites: Sites | None) -> Pieces:
    part, posterior = method.part, method.with_sites(sites)
    (B, R), Z, weights = posterior.explained(), posterior.point.Z, part.cluster_weights[part.clusters]
    g, WR = weights * method.posterior.score, R * (weights * posterior.sites.precision)[:, None]
    pulled = np.empty_like(B)
    for at, column in enumerate(WR.T):
        pulled[:, at] = part.pattern.to_effects(Z, np.ascontiguousarray(column))
    left = np.vstack([R, B])
    scores = left * np.append(g, part.pattern.to_effects(Z, g))[:, None]
    return Pieces(*part.places(), scores, left, np.vstack([WR, pulled]), np.zeros((*scores.shape, 0)))
