"""The covariance of the coefficients, by the method that `se` names."""

import numpy as np

from mixqr._wording import count, listing, suggestion
from mixqr.errors import MixqrError, MixqrWarning
from mixqr.inference._jackknife import inverse_root, jackknife
from mixqr.model._integrator import Information
from mixqr.model._note import Note
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.numerics._arrays import FloatArray

_METHODS = ("auto", "sandwich", "model")


def check_method(se: object) -> str | None:
    if se is None or (isinstance(se, str) and se in _METHODS):
        return se
    raise MixqrError(
        f"se={se!r} is not a way to get standard errors; {suggestion(se, _METHODS)} (None gives none)"
    )


def uncertainty(
    method: str, information: Information, problem: Problem, beta_map: FloatArray
) -> tuple[Uncertainty, list[Note]]:
    """The covariance of `beta_map @ beta`, with notes on whatever makes it doubtful."""
    design, p, notes = problem.design, len(beta_map), []
    if method == "model":
        T = inverse_root(information.curvature if information.expected is None else information.expected, p)
        cov, df, label = T @ T.T, np.inf, "model-based, so right only if the family is"
    elif information.score_variance is not None:
        T = inverse_root(information.curvature, p)
        cov = T @ (T.T @ information.score_variance @ T) @ T.T
        df, label = max(len(design.y) - p, 1), "sandwich, with a kernel estimate of the density"
    else:
        assert design.outermost is not None
        found, group = jackknife(information, p, problem.threads), design.outermost.group
        cov, df, label = (
            found.cov,
            found.groups - 1,
            f"jackknife sandwich over {count(found.groups, 'group')}",
        )
        if len(found.lone):
            names = _most_involved(found.lone, information.curvature[:p, :p], beta_map, design.columns)
            text = f"One group of '{group}' alone determines {listing(names)}, so the standard error is too small."
            notes.append(Note(text, MixqrWarning))
    cov = beta_map @ cov[:p, :p] @ beta_map.T
    return Uncertainty((cov + cov.T) / 2, float(df), label), notes


def _most_involved(
    directions: FloatArray, H: FloatArray, beta_map: FloatArray, names: tuple[str, ...]
) -> list[str]:
    """The coefficients that move most, in standard errors, along any of the directions."""
    size = np.linalg.norm(beta_map @ inverse_root(H, len(H)), axis=1)
    moves = np.abs(directions @ beta_map.T) / size
    involved = (moves > 0.5 * moves.max(axis=1, keepdims=True)).any(axis=0)
    return [name for name, chosen in zip(names, involved, strict=True) if chosen]
