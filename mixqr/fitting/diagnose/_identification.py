"""Parameters that the data cannot identify, and those at their bounds.

The covariance of the response is a sum of matrices `V_k`, one for each parameter. A parameter is identified if its
matrix is no combination of the others, which shows in their Gram matrix `tr(V_k V_l)`.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import chdtrc

from mixqr._wording import listing
from mixqr.errors import MixqrWarning
from mixqr.model._design import RandomTerm
from mixqr.model._note import Note
from mixqr.model._parameter import bounded, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_collapsed, has_location_scale, has_two_levels, scale_index
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import Autoregressive, BesideErrors

_MOST_EFFECTS = 30  # in a term; the work grows with their fourth power
_MOST_TIMES = 6  # of an autoregression, whose two parameters more times than these always tell apart
_NULL = 1e-11


@dataclass(frozen=True)
class Unidentified:
    """The names of the variance components that are not identified, and the warnings about them."""

    names: frozenset[str]
    notes: list[Note]


def check_identification(problem: Problem) -> Unidentified:
    """The problem is standardised."""
    design, notes, names = problem.design, [], _confounded(problem)
    if names:
        text = (
            f"Not identified: the data cannot tell {listing(names)} apart, so other values of them fit about as "
            "well. This happens when groups have no more rows than effects, when two factors make the same groups, "
            "or with a slope on what is constant within groups. Simplify the random-effects terms."
        )
        notes.append(Note(text, MixqrWarning))
    for term in design.terms if problem.penalty is None else ():
        if term.is_flat:
            continue
        if absorbed := _absorbed(term, design.X, problem.units.Z_maps[design.terms.index(term)]):
            names += absorbed
            text = (
                f"Not identified: the fixed terms already give each group of '{term.group}' a coefficient of its own, "
                f"which leaves nothing to estimate {listing(absorbed)} from. Keep one of the two."
            )
            notes.append(Note(text, MixqrWarning))
    return Unidentified(frozenset(names), notes)


def _is_in_doubt(term: RandomTerm) -> bool:
    most = _MOST_TIMES if isinstance(term.fixed_structure, Autoregressive) else _MOST_EFFECTS
    return len(term.names) <= most and not term.is_flat


def _confounded(problem: Problem) -> list[str]:
    design, family = problem.design, problem.family
    terms = [at for at, term in enumerate(design.terms) if _is_in_doubt(term)]
    if not terms:
        return []
    directions = [_directions(design.terms[at], problem.covariance) for at in terms]
    gram = _gram([design.terms[at] for at in terms], directions)
    # A yes or a no has errors too, whose scale is fixed only by convention.
    has_errors = has_location_scale(family) or (has_two_levels(family) and design.y.ndim == 1)
    if not has_errors:
        gram = gram[:-1, :-1]
    sizes = np.sqrt(np.maximum(np.diag(gram), 0))
    sizes = np.where(sizes > 1e-7 * sizes.max(), sizes, sizes.max())
    values, vectors = np.linalg.eigh(gram / np.outer(sizes, sizes))
    if not (null := vectors[:, values < _NULL]).size:
        return []
    move = null @ np.random.default_rng(0).uniform(1, 2, null.shape[1]) / sizes
    parts, names = np.split(move, np.cumsum([len(each) for each in directions])), []
    least = 1e-5 * np.abs(move).max()
    for at, part, each in zip(terms, parts, directions, strict=False):
        term, A = design.terms[at], problem.units.Z_maps[at]
        A = A * np.linalg.norm(np.linalg.inv(A), axis=0)[:, None]  # to the caller's columns, each of size 1
        moved = np.abs(A @ np.tensordot(part, each, 1) @ A.T) > least
        sds, correlations = term.structure(problem.covariance).n_reported
        names += [f"sd({term.group}:{term.names[a]})" for a in np.flatnonzero(np.diag(moved))[:sds]]
        pairs = np.argwhere(np.triu(moved | np.diag(moved) | np.diag(moved)[:, None], 1))[:correlations]
        names += [f"cor({term.group}:{term.names[a]},{term.names[b]})" for a, b in pairs]
    return names + ["scale"] * int(has_errors and abs(move[-1]) > least)


def _directions(term: RandomTerm, covariance: str) -> FloatArray:
    """An orthonormal basis (k, q, q) of the ways in which the term's covariance may change."""
    structure = term.structure(covariance)
    somewhere = structure.is_size + 0.1 * np.cos(np.arange(len(basis := structure.basis))) / len(term.names)
    if not structure.is_linear:
        somewhere[-1] = 0.6  # an angle well away from no correlation
    moves = structure.tangents(somewhere) @ structure.factor(somewhere).T
    moves = (moves + moves.swapaxes(1, 2)).reshape(len(basis), -1)
    return np.linalg.qr(moves.T)[0].T.reshape(basis.shape)


def _gram(terms: list[RandomTerm], directions: list[FloatArray]) -> FloatArray:
    """With the identity matrix last. Two terms meet only in the cells where a group of each has rows."""
    blocks: list[list[FloatArray]] = [[np.zeros(0)] * len(terms) for _ in terms]
    for s, t in combinations_with_replacement(range(len(terms)), 2):
        a, b = terms[s], terms[t]
        cells = a.codes
        if a.group != b.group:
            cells = np.unique(a.codes.astype(np.int64) * b.n_groups + b.codes, return_inverse=True)[1]
        C = np.column_stack([np.bincount(cells, y * z) for y in a.Z.T for z in b.Z.T])
        products = (C.T @ C).reshape(2 * (len(a.names), len(b.names)))
        blocks[s][t] = np.einsum("kab,acbd,lcd->kl", directions[s], products, directions[t], optimize=True)
        blocks[t][s] = blocks[s][t].T
    traces = np.concatenate(
        [np.tensordot(each, term.Z.T @ term.Z) for term, each in zip(terms, directions, strict=True)]
    )
    return np.block([[np.block(blocks), traces[:, None]], [traces, len(terms[0].codes)]])


def _absorbed(term: RandomTerm, X: FloatArray, Z_map: FloatArray) -> list[str]:
    """The effects that X, which is orthonormal, can reproduce whatever their values."""
    if term.n_groups > X.shape[1]:
        return []
    values = np.random.default_rng(0).normal(size=term.n_groups)[term.codes]
    columns = term.Z @ np.linalg.inv(Z_map) * values[:, None]
    left = np.sum((columns - X @ (X.T @ columns) / len(X)) ** 2, axis=0) / np.sum(columns**2, axis=0)
    return [f"sd({term.group}:{name})" for name, share in zip(term.names, left, strict=True) if share < _NULL]


_BY_CHANCE = 1e-3
_ONWARD, _FLAT = (
    2.0,
    0.02,
)  # a move in a parameter's unbounded coordinate, and the most that it costs at a bound


def check_covariances(
    problem: Problem, parameters: Parameters, residuals: FloatArray | None, is_trusted: bool
) -> list[Note]:
    """A variance of 0 says that the groups are alike only if the fit `is_trusted`, and its residuals agree."""
    notes = []
    for term, Psi in zip(problem.design.terms, parameters.Psi, strict=True):
        if isinstance(term.fixed_structure, BesideErrors):  # its Psi always lacks a dimension
            continue
        # A series is singular if its first times are.
        values = np.linalg.eigvalsh(Psi[:2, :2] if isinstance(term.fixed_structure, Autoregressive) else Psi)
        if values[0] > 1e-13 * values[-1]:
            continue
        if term.structure(problem.covariance).correlated and Psi.any():
            extent = (
                "are perfectly correlated"
                if len(Psi) == 2
                else "vary in fewer directions than there are effects"
            )
            reason = (
                f"the effects of '{term.group}' {extent}; a simpler term, or one with ||, may fit as well"
            )
        else:
            idle = np.flatnonzero(np.diag(Psi) <= 1e-13 * values[-1])
            whose = "" if term.names == ("Intercept",) else f"{listing(term.names[at] for at in idle)} by "
            reason = f"the variance of {whose}'{term.group}' is 0"
            if (
                residuals is not None
                and has_location_scale(problem.family)
                and _ranks_differ(term, idle, residuals)
            ):
                reason += (
                    ", yet the ranks of the residuals do differ between its groups. The errors' shape may hide that "
                    "from this family; family='flexible' estimates the shape"
                )
            elif is_trusted:
                reason += "; in this, the groups differ no more than by chance"
        notes.append(Note(f"Singular fit: {reason}."))
    return notes or _check_random_scale(parameters)


def _check_random_scale(parameters: Parameters) -> list[Note]:
    pairs = zip(parameters.Psi, parameters.spread.links, strict=True) if parameters.spread else ()
    if all(link @ np.linalg.solve(Psi, link) < 1 - 1e-9 for Psi, link in pairs):
        return []
    text = (
        "Singular fit: the groups' random scale is perfectly correlated with their effects. If its sd is near zero, "
        "the groups differ in scale no more than by chance, and the scale's formula needs no (1|g)."
    )
    return [Note(text)]


def _ranks_differ(term: RandomTerm, effects: Collection[int], residuals: FloatArray) -> bool:
    """A score test on ranks, which for an intercept is nearly Kruskal and Wallis's."""
    rounded = np.round(residuals / (np.abs(residuals).mean() or 1), 7)
    _, places, counts = np.unique(rounded, return_inverse=True, return_counts=True)
    ranks = (np.cumsum(counts) - counts / 2)[places] - residuals.size / 2
    for at in effects:
        scores = term.Z[:, at] * ranks
        sums, squares = np.bincount(term.codes, scores), np.bincount(term.codes, scores**2)
        seen = squares > 0
        if seen.any() and chdtrc(seen.sum(), np.sum(sums[seen] ** 2 / squares[seen])) < _BY_CHANCE:
            return True
    return False


def at_bounds(
    problem: Problem, parameters: Parameters, loglik: Callable[[Parameters], float]
) -> tuple[set[str], list[Note]]:
    """The parameters of the family and the law that lose nothing by going on toward a bound, and notes on them."""
    family, found, notes = problem.family, set(), []
    scale = family.parameters[scale_index(family)] if has_location_scale(family) else None
    if scale is not None and has_collapsed(family, parameters.family):
        return {scale.name}, []
    shapes = [
        (kind, component.parameters, values, at)
        for kind, component, values in (
            ("family", problem.rows, parameters.family),
            ("law", problem.law, parameters.law),
        )
        for at, parameter in enumerate(component.parameters)
        if parameter is not scale and (kind == "family" or problem.design.terms)
    ]
    here = loglik(parameters) if shapes else 0.0
    for kind, declared, values, at in shapes:
        parameter = declared[at]
        if np.isinf(parameter.lower) and np.isinf(parameter.upper):
            continue
        with np.errstate(all="ignore"):
            free = unbounded(declared, values)
            is_high = free[at] > unbounded([parameter], np.array([parameter.start]))[0]
            free[at] += _ONWARD if is_high else -_ONWARD
            moved = replace(parameters, **{kind: bounded(declared, free)})  # type: ignore[arg-type]
            is_flat = np.isinf(free[at]) or loglik(moved) > here - _FLAT * min(
                problem.design.total_weights.mean(), 1
            )
        if is_flat:
            found.add(parameter.name)
            bound = (
                f"upper bound of {parameter.upper:g}" if is_high else f"lower bound of {parameter.lower:g}"
            )
            text = (
                f"Singular fit: '{parameter.name}' fits as well at its {bound}, so it has no standard error."
            )
            notes.append(Note(text))
    return found, notes
