"""A bounded loss can be lowest at infinity: the fit gives some rows up, and nothing holds what only they inform."""

import numpy as np

from mixqr._wording import count, listing
from mixqr.errors import ConvergenceWarning, MixqrWarning
from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._note import Note
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import has_bounded_loss, has_location_scale, likelihood_of
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._columns import whitening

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
