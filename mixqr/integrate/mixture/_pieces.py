"""The planes' equations dealt out among the rows and the effects, for clusters that cut through groups."""

from collections.abc import Sequence

import numpy as np

from mixqr.integrate._marginal import MarginalIntegrator
from mixqr.integrate._parts import split
from mixqr.integrate.mixture._crossed import dealt_out
from mixqr.integrate.mixture._integrator import Plane
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.numerics._arrays import FloatArray, IntArray


def equation_pieces(
    problem: Problem, parameters: Parameters, planes: Sequence[Plane], responses: FloatArray, H: FloatArray
) -> tuple[IntArray, IntArray, FloatArray]:
    """The `rows` and the `factors` that `Pieces` have, and each plane's scores (planes, pieces, p).

    `responses` (planes, p, k) say how the equations move with the working model's scores, whose curvature is H.
    """
    methods, found = [MixturePropagation(part, problem.design) for part in split(problem, parameters)], []
    MarginalIntegrator(problem, methods).loglik(parameters)
    first, every = methods[0].mixture.channels.size, np.arange(len(problem.design.y))
    shear = H[first:, :first] @ np.linalg.pinv(H[:first, :first], hermitian=True)
    responses = responses[..., :first] + responses[..., first:] @ shear
    for method in methods:
        part, (of_rows, pulls, sizes) = method.part, dealt_out(method, planes)
        scores, own = np.hsplit(np.vstack([of_rows, pulls * sizes[:, None]]), [first])
        scores = scores * part.cluster_weights[np.append(part.clusters, part.owners), None]
        rows, factors = part.places()
        own = own.reshape(len(own), len(planes), -1) + np.tensordot(scores, responses, (1, 2))
        found.append((every[part.index][rows], factors, own))
    rows, factors, scores = map(np.concatenate, zip(*found, strict=True))
    return rows, factors, scores.swapaxes(0, 1)
