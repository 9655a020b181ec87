"""Coefficients that run to infinity: by separation, or because a robust fit gives up their rows."""

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import ConvergenceWarning, MixqrWarning
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import has_bounded_loss, has_location_scale, likelihood_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import whitening

_CERTAIN = 1e-3  # the fitted probability of anything but what was seen


def check_separation(design: Design, family: Family, parameters: Parameters, eta: FloatArray) -> list[Note]:
    return _by_a_plane(
        design.without_bends(), family, parameters.beta[~design.is_bent], parameters.family, eta
    )


def check_curved_separation(
    design: Design, family: Family, params: FloatArray, eta: FloatArray
) -> list[Note]:
    """A smooth's penalty holds it back, but fades as the curve grows, so a stretch of zeros can still run away."""
    if not design.smooths or has_location_scale(family):
        return []
    with np.errstate(all="ignore"):
        certain = (
            np.abs(RowLikelihood.of(design, likelihood_of(family)).log_density(eta, params)) < _CERTAIN**3
        )
    if certain.mean() < 0.05:
        return []
    text = (
        f"Separation: the curves predict the response perfectly in {count(int(certain.sum()), 'row')}. There their "
        "height and their bands mean little, and so does their test. Merge those values, or leave those rows out."
    )
    return [Note(text, MixqrWarning)]


def _by_a_plane(
    design: Design, family: Family, beta: FloatArray, params: FloatArray, eta: FloatArray
) -> list[Note]:
    """There is separation if the rows that are still in doubt leave some direction of beta free."""
    if has_location_scale(family) or not beta.size:
        return []
    with np.errstate(all="ignore"):
        log_f = RowLikelihood.of(design, likelihood_of(family)).log_density(eta, params)
    if not (certain := (log_f > -_CERTAIN) & (log_f <= 1e-12)).any():
        return []
    A = whitening(design.X)
    doubtful = design.X[~certain] @ A
    values, vectors = np.linalg.eigh(doubtful.T @ doubtful)
    if not (free := vectors[:, values < 1e-8]).size:
        return []
    direction = A @ free @ (free.T @ np.linalg.solve(A, beta))
    if not np.all(np.abs(design.X @ direction)[certain].max() > 1):
        return []
    sizes = np.abs(direction) * design.X.std(axis=0)
    names = [name for name, size in zip(design.columns, sizes, strict=True) if size > 0.3 * sizes.max()]
    text = (
        f"Separation: the response is predicted perfectly by {listing(names or design.columns)} in "
        f"{count(int(certain.sum()), 'row')}. Such coefficients have no finite estimate: they run to infinity, and "
        "their standard errors mean nothing. Drop or merge the term, or add a penalty."
    )
    return [Note(text, MixqrWarning)]


_FLAT = 1e-4  # a row's slope plus its curvature, in eta


def _free_directions(design: Design, family: Family, eta: FloatArray, params: FloatArray) -> FloatArray:
    """The directions (p, k) of beta in which every row that moves has a flat loss. X has independent columns."""
    none = np.zeros((design.X.shape[1], 0))
    if not has_bounded_loss(family) or has_location_scale(family) or not len(none):
        return none
    with np.errstate(all="ignore"):
        first, second = RowLikelihood(family, design.y, np.ones(1)).derivatives(eta, params)
    if (is_held := np.abs(first) + np.abs(second) > _FLAT).all():
        return none
    held = design.X[is_held] @ (A := whitening(design.X))
    values, vectors = np.linalg.eigh(held.T @ held)
    free = vectors[:, values < 1e-8]
    return A @ free


def check_runaway(
    design: Design, family: Family, eta: FloatArray, params: FloatArray, converged: bool
) -> tuple[list[str], list[Note]]:
    """The coefficients that run to infinity, and the warning about them."""
    design = design.without_bends()
    if not (free := _free_directions(design, family, eta, params)).size:
        return [], []
    moves = np.abs(design.X @ free).max(axis=1) > 1e-6
    with np.errstate(all="ignore"):
        lost = moves & ~(likelihood_of(family).log_density(design.y, eta, params) > -1)
    if not lost.any():  # plain separation, which has its own warning
        return [], []
    sizes = np.linalg.norm(free, axis=1) * np.sqrt(np.mean(design.X**2, axis=0))
    names = [name for name, size in zip(design.columns, sizes, strict=True) if size > 1e-4 * sizes.max()]
    text = (
        f"No finite minimum: the estimate of {listing(names)} runs to infinity, since the robust fit "
        f"gives up {lost.sum():,} of the {count(int(moves.sum()), 'row')} that inform it. Its value "
        "means nothing, and it has no standard error. Lower alpha, drop or merge the term, or add a penalty."
    )
    return names, [Note(text, MixqrWarning if converged else ConvergenceWarning)]
