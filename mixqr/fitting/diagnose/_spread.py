"""A check loss with effects in small groups, where the errors' spread follows the covariates.

Each group's predicted effect then takes in part of its errors, which pulls the slopes at different tau together.
"""

from statistics import NormalDist

import numpy as np
from scipy.special import chdtrc

from mixqr.model._note import Note
from mixqr.model._problem import Problem
from mixqr.model._record import Record
from mixqr.model._traits import linear_form

_BY_CHANCE, _NOTABLE = 0.01, 0.5  # a test's level, and a bias in standard errors
_PULL = 1.5  # over the rows for each effect: the share of the slopes' difference that is lost, by simulation


def check_spread(record: Record, problem: Problem) -> list[Note]:
    """The problem is standardised, so its columns are orthonormal unless it has a penalty."""
    design, form = problem.design, linear_form(problem.family)
    if form is None or not problem.rows.is_plain or not any(term.Psi.any() for term in record.terms):
        return []
    X, n = design.X, len(design.y)
    if problem.penalty is not None:
        X = np.linalg.qr(X[:, record.parameters.beta != 0])[0] * np.sqrt(n)
    some = record.residuals[:: max(1, n // 20_000)]
    low, centre, high = np.quantile(some, [0.1, 0.5, 0.9])
    if not (width := (high - low) / 2.563) > 0:
        return []
    sizes = np.minimum(np.abs(record.residuals - centre) / width, 3)
    slopes = (sizes - sizes.mean()) @ X / n
    explained, columns = n * slopes @ slopes / (sizes.var() or 1), max(X.shape[1] - 1, 1)
    if chdtrc(columns, explained) > _BY_CHANCE:
        return []
    stretch = np.sqrt((explained - columns) / n) * sizes.std() / sizes.mean()
    reach = abs(np.clip(some, centre - 4 * width, centre + 4 * width).mean()) / width
    error = np.sqrt(form.tau * (1 - form.tau) / n) / NormalDist().pdf(NormalDist().inv_cdf(form.tau))
    pull = min(_PULL * max(term.n_effects for term in design.terms) / n, 1)
    if pull * stretch * reach < _NOTABLE * error:
        return []
    text = (
        "The errors' spread follows the covariates, and the groups are small. This family then pulls the slopes "
        "toward those in the middle, and its intervals can miss the truth; use family='flexible'."
    )
    return [Note(text)]
