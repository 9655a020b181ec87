"""Each row's and each effect's part in the quantiles' equations, for a sandwich whose clusters cut across groups."""

from collections.abc import Sequence

import numpy as np

from mixqr.integrate.mixture._expected_loss import Equation, Targets
from mixqr.integrate.mixture._groups import (
    Partition,
)
from mixqr.integrate.mixture._integrator import WorkingIntegrator, WorkingPosterior
from mixqr.integrate.mixture._propagation import MixturePropagation
from mixqr.integrate.mixture._rows import FULLY, Expected
from mixqr.numerics._arrays import FloatArray, IntArray


def score_contributions(
    integrator: WorkingIntegrator,
    found: WorkingPosterior,
    equations: Sequence[Equation],
    responses: FloatArray,
) -> tuple[IntArray, IntArray, FloatArray]:
    """The `rows` and the `factors` that `Pieces` have, and their scores (pieces, equations, p).

    `responses` say how the equations move with the rows' scores. Any random scale is held at its mean.
    """
    point, parts = integrator.point(found.theta), integrator.partitions
    if integrator.kind is not MixturePropagation or integrator.family.has_random_scale:
        parts = integrator.partitioned(MixturePropagation, 1)
        ends = np.cumsum([part.unit_weights.size for part in parts])
        for part, c in zip(
            parts, np.split(found.log_scales.mean[:, 0] / (point.omega or 1), ends[:-1]), strict=True
        ):
            part.scale_rule.centres = c

    def of(part: Partition) -> tuple[IntArray, IntArray, FloatArray]:
        integral, method, X = part.integrate(point, FULLY), part.method, part.design.X
        targets = [Targets(point, part.W).at(equation.tau)[0] for equation in equations]
        assert isinstance(method, MixturePropagation)

        def by_row(expected: Expected) -> FloatArray:
            errors = integral.error_mixtures(integrator.family.bandwidth, expected)
            own = [part.weights * e.residuals(X, errors, t) for e, t in zip(equations, targets, strict=True)]
            scores = np.tensordot(integral.row_scores(expected, np.arange(len(X) + 1))[0], responses, (1, 2))
            return (scores + np.transpose(own)[..., None] * X[:, None]).reshape(len(X), -1)

        (of_rows, pulls, sizes), (rows, factors) = (
            method.contributions(integral.found, by_row),
            method.part.places(),
        )
        scores = np.vstack([of_rows, pulls * sizes[:, None]]) * part.unit_weights[part.codes[rows], None]
        return part.index[rows], factors, scores.reshape(rows.size, len(equations), -1)

    rows, factors, scores = map(np.concatenate, zip(*integrator.map(of, parts), strict=True))
    return rows, factors, scores
