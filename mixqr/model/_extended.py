"""Names that have moved."""

import numpy as np

from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._problem import Problem
from mixqr.model._rows import RowDistribution
from mixqr.numerics._arrays import FloatArray

extended = Problem.prepared
with_response = Problem.with_response


def extended_at(
    problem: Problem, params: FloatArray, scales: RowDistribution | None
) -> tuple[Problem, FloatArray]:
    if scales is None:
        return problem.prepared(), params
    return problem.prepared().with_scale_covariates(np.log(scales.factors)[:, None]), np.append(params, 1)


def plain_family(family: Family) -> Family:
    return family


def plain_design(problem: Problem) -> Design:
    return problem.design
