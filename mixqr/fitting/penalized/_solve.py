"""A penalised fit: the pilot, the path, and the choice of `lam`."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mixqr._wording import suggestion
from mixqr.errors import DataError, MixqrError, MixqrWarning
from mixqr.fitting._jobs import map_fits, silent
from mixqr.fitting._run import Solution, solve
from mixqr.fitting.penalized import _tuning as tuning
from mixqr.fitting.penalized._path import Fitter, largest_lam, loss_score, null_start, widened
from mixqr.fitting.smoothing._solve import within_walls
from mixqr.model._capabilities import Exclude, Pilot, SamplesLam, Standardize, WithPilot, offered, stated
from mixqr.model._engine import Engine, Progress
from mixqr.model._note import Note
from mixqr.model._parameter import starting_values
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._shrinkage import Shrinkage
from mixqr.model._traits import lam_of, reweighting
from mixqr.numerics._arrays import FloatArray

_STEP = 0.82  # from one lam to the next
_MOST_STEPS = 60  # not counting those held back by a ridge, whose strength depends on the units
_MOST_HELD = 200
_MOST_BESIDE_SMOOTHS = 50  # columns, in the plain fit that gives the smooths their weights
_HOPELESS = 15  # coefficients' worth of BIC above the best, where a path ends


def solve_penalized(
    engine: Engine,
    problem: Problem,
    given: Callable[[Parameters], Parameters] | None,
    seed: int,
    progress: Progress,
) -> Solution:
    """Smooths keep one set of weights along the path: those of a plain fit, on all columns or else on those chosen."""
    fitter, design = Fitter(engine, seed, progress), problem.design
    if any(np.isnan(smooth.edf) for smooth in (*design.smooths, *design.scale_smooths)):
        columns = np.arange(len(design.columns))
        if np.sum(~design.in_smooth) > max(min(len(design.y) / 5, _MOST_BESIDE_SMOOTHS), 1):
            first = _solved(fitter.smoothed(problem, np.flatnonzero(design.is_constant)), None, fitter)
            sizes = np.abs(first.estimate.parameters.beta) * ~design.in_smooth + 1e100 * design.is_constant
            columns = np.argsort(-sizes)[: min(np.count_nonzero(sizes), len(design.y) // 3)]
        problem = fitter.smoothed(problem, columns)
    return within_walls(_solved(problem, given, fitter))


def _solved(problem: Problem, given: Callable[[Parameters], Parameters] | None, fitter: Fitter) -> Solution:
    lam, engine, seed, progress = lam_of(problem.penalty), fitter.engine, fitter.seed, fitter.progress
    problem = _bound(problem, fitter, piloted=lam != 0)
    assert problem.shrinkage is not None
    start, details = null_start(problem), dict[str, object]()
    if stated(engine, SamplesLam, False):
        shrinkage = problem.shrinkage.at(lam if isinstance(lam, float) else 1.0)
        return solve(engine, replace(problem, shrinkage=shrinkage), given, seed, progress, start)
    if lam == 0:
        plain, embedding = fitter.unpenalized(problem, np.arange(start.beta.size))
        if embedding.shape[1] < len(embedding):
            raise DataError(
                "with lam=0 nothing identifies columns that depend on each other; give a positive lam"
            )
        solution = widened(plain, replace(problem, shrinkage=problem.shrinkage.at(0)), embedding)
    elif isinstance(lam, float) and given is not None:
        solution = solve(
            engine, replace(problem, shrinkage=problem.shrinkage.at(lam)), given, seed, progress, start
        )
    elif isinstance(lam, float):
        solution = next(fitter.along(problem, [lam], start))
    else:
        solution, details["path"] = _tuned(problem, lam, start, fitter)
    assert solution.problem.shrinkage is not None
    details = {"lam": solution.problem.shrinkage.lam, **details, **solution.estimate.details}
    return replace(solution, estimate=replace(solution.estimate, details=details))


def _bound(problem: Problem, fitter: Fitter, piloted: bool = True, free: np.ndarray | None = None) -> Problem:
    """The problem with its penalty tied to the columns, and to a pilot fit if it asks for one."""
    design, units, penalty = problem.design, problem.units, problem.penalty
    assert penalty is not None
    free = design.is_constant | design.in_smooth if free is None else free.copy()
    exclude = stated(penalty, Exclude, ())
    for name in [exclude] if isinstance(exclude, str) else exclude:
        if not (named := (np.array(design.columns) == name) | (np.array(design.column_terms) == name)).any():
            hint = suggestion(name, [*design.columns, *design.column_terms])
            raise MixqrError(f"exclude has '{name}', which is neither a coefficient nor a term; {hint}")
        free |= named
    if free.all():
        why = ", since it leaves smooths alone" if design.smooths else ""
        raise MixqrError(f"the penalty has no coefficient to act on{why}; remove it, or exclude fewer terms")
    factors = units.spread * (
        np.ones(free.size) if stated(penalty, Standardize, True) else np.diag(units.X_map)
    )
    params = starting_values(problem.rows.parameters)
    loss_unit = problem.rows.dispersion(units.restore_family(params)) / problem.rows.dispersion(params)
    bound = penalty.bind(design.with_columns(np.flatnonzero(~free)))
    shrinkage = Shrinkage(
        bound, 1.0, int(np.sum(~free)), np.where(free, -1, np.cumsum(~free) - 1), factors, loss_unit
    )
    problem = replace(problem, shrinkage=shrinkage).with_smooths()
    if piloted and (tunable := offered(bound, WithPilot)):
        beta, curvature = _pilot(problem, fitter)
        bound = tunable.with_pilot((beta * factors)[~free], (curvature * loss_unit / factors**2)[~free])
    return replace(problem, shrinkage=replace(shrinkage, bound=bound, roughness=problem.roughness))


def _pilot(problem: Problem, fitter: Fitter) -> tuple[FloatArray, float]:
    """The coefficients of a plain fit, and the loss's mean curvature in one standardised column.

    With too many columns for that, the fit is on those that the penalty's own `pilot` keeps.
    """
    (n, p), shrinkage = problem.design.X.shape, problem.shrinkage
    assert shrinkage is not None
    columns = np.arange(p)
    if p > n / 5 or (p > 50 and problem.design.terms):
        if (penalty := offered(problem.penalty, Pilot)) is None:
            raise MixqrError(
                "with this many columns, a penalty that offers with_pilot must offer a pilot too"
            )
        first = replace(problem, penalty=penalty.pilot)
        solution = solve_penalized(fitter.engine, first, None, fitter.seed, fitter.progress)
        sizes = np.where(shrinkage.penalized, np.abs(solution.estimate.parameters.beta), np.inf)
        columns = np.argsort(-sizes)[
            : np.clip(np.count_nonzero(sizes), np.sum(~shrinkage.penalized) + 1, n // 3)
        ]
    plain, embedding = fitter.unpenalized(problem, columns)
    back, parameters = np.linalg.pinv(embedding), plain.estimate.parameters
    H = plain.information().curvature[: len(back), : len(back)]
    curvatures = np.diag(back.T @ H @ back)[shrinkage.penalized]
    mean = curvatures.sum() / max(np.count_nonzero(curvatures > 1e-12 * curvatures.max()), 1)
    return embedding @ parameters.beta, float(mean * problem.rows.dispersion(parameters.family))


def _tuned(
    problem: Problem, lam: str | list[float], start: Parameters, fitter: Fitter
) -> tuple[Solution, pd.DataFrame]:
    """The best solution along the path, and the path's table."""
    lams, solutions = _walk(problem, lam, start, fitter)
    betas = np.array([solution.estimate.parameters.beta for solution in solutions])
    df, errors = _freedom(problem, betas), None
    if lam == "cv":
        criterion, errors = _cross_validation(problem, lams, start, fitter)
    else:
        criterion = _bic(problem, solutions, fitter)
    converged = np.array([solution.estimate.converged for solution in solutions])
    best = int(np.argmin(np.where(converged | ~converged.any(), criterion, np.inf)))
    coefficients = problem.units.origin + problem.units.spread * betas @ problem.units.X_map.T
    path = pd.DataFrame(coefficients, pd.Index(lams, name="lam"), list(problem.design.columns))
    measures = {"df": df, "criterion": criterion, "criterion_se": errors}
    for name, values in measures.items():
        if values is not None:
            path.insert(path.shape[1], name, values, allow_duplicates=True)
    rule = (
        f"{len(set(tuning.folds(problem.design, 0)))}-fold cross-validation"
        if lam == "cv"
        else "the rescaled BIC"
    )
    skipped = (
        f", of which {np.sum(~converged)} did not converge and were passed over"
        if not converged.all()
        else ""
    )
    estimate = solutions[best].estimate
    notes = (*estimate.notes, Note(f"lam was chosen by {rule} among {len(lams)} values{skipped}."))
    first, last = (each.integrator.loglik(each.estimate.parameters) for each in (solutions[0], solutions[-1]))
    if (
        not isinstance(lam, list)
        and _is_held_back(solutions)
        and last - first < np.count_nonzero(betas[-1, ~problem.design.is_bent]) / 4
    ):
        text = (
            "The path ended while the penalty's ridge still held the coefficients back, so they may be far too "
            "small. Divide the response by its spread, or list the values of lam."
        )
        notes += (Note(text, MixqrWarning),)
    return replace(solutions[best], estimate=replace(estimate, notes=notes)), path


def _freedom(problem: Problem, betas: FloatArray) -> FloatArray:
    """For each row, the number of coefficients that are not zero, with a smooth counting for its own."""
    design = problem.design
    return np.count_nonzero(betas[:, ~design.in_smooth], axis=1) + sum(
        smooth.edf for smooth in design.smooths
    )


def _walk(
    problem: Problem, lam: str | list[float], start: Parameters, fitter: Fitter
) -> tuple[list[float], list[Solution]]:
    """The listed values; or down from the null model, until no more is to be gained."""
    assert problem.shrinkage is not None
    n, p = len(problem.design.y), int(np.sum(~problem.design.is_bent))
    solutions, scores, free_steps = [], [], 0
    if isinstance(lam, list):
        lams = sorted(set(lam), reverse=True)
    else:
        null, embedding = fitter.unpenalized(problem, np.flatnonzero(~problem.shrinkage.penalized))
        start = replace(null.estimate.parameters, beta=embedding @ null.estimate.parameters.beta)
        weighted = replace(problem, design=replace(problem.design, weights=null.problem.design.weights))
        top = 1.02 * largest_lam(problem.shrinkage, loss_score(weighted, start))
        for _ in range(8):  # that is exact for a convex penalty on the likelihood, and otherwise a guess
            beta = next(fitter.along(problem, [top], start)).estimate.parameters.beta
            if not beta[problem.shrinkage.penalized].any():
                break
            top /= _STEP**2
        lams = (top * _STEP ** np.arange(_MOST_STEPS + _MOST_HELD)).tolist()
    for solution in fitter.along(problem, lams, start):
        solutions.append(solution)
        fitter.progress("fitting the path", len(solutions), len(lams) if isinstance(lam, list) else None)
        parameters = solution.estimate.parameters
        df, loglik = (
            np.count_nonzero(parameters.beta[~problem.design.is_bent]),
            solution.integrator.loglik(parameters),
        )
        scores.append((df - 2 * loglik / np.log(n), loglik))
        is_saturated = df == p and len(scores) > 1 and abs(loglik - scores[-2][1]) < 0.02
        is_hopeless = scores[-1][0] > min(scores)[0] + _HOPELESS * (4 if lam == "cv" else 1)
        is_free = len(solutions) > 1 and not _is_held_back(solutions)
        free_steps += is_free
        is_done = is_free and (is_saturated or is_hopeless or free_steps + 1 >= _MOST_STEPS)
        if not isinstance(lam, list) and (is_done or df > max(n / 3, min(p, n - 5) * (p < n))):
            break
    return lams[: len(solutions)], solutions


def _is_held_back(path: Sequence[Solution]) -> bool:
    """Whether the penalty has a ridge in it, and the coefficients still grow as it fades.

    They may then be too small to matter yet, so the likelihood says nothing of what is to come.
    """
    shrinkage, beta = path[-1].problem.shrinkage, path[-1].estimate.parameters.beta
    assert shrinkage is not None
    before = path[-2].estimate.parameters.beta if len(path) > 1 else 0 * beta
    old, new = (np.linalg.norm(each[shrinkage.penalized]) for each in (before, beta))
    is_growing = new > 1.03 * old or new < 1e-6  # below that, an engine sees no reason to move
    return bool(is_growing and shrinkage.sparse.value(2 * beta) > 2.02 * shrinkage.sparse.value(beta))


def _bic(problem: Problem, solutions: Sequence[Solution], fitter: Fitter) -> FloatArray:
    """The deviance over one ratio for the whole path, from a pilot with fewer columns than there are groups."""
    betas = np.array([solution.estimate.parameters.beta for solution in solutions])
    design, (n, p) = problem.design, problem.design.X.shape
    most = min(p, 20, max(n // 10, 2), max(tuning.independent_units(design).max() - 1, 2))
    entered = np.argsort(-np.count_nonzero(betas, axis=0) * ~design.in_smooth, kind="stable")
    pilot, embedding = fitter.unpenalized(problem, entered[:most])
    reference = replace(pilot.estimate.parameters, beta=embedding @ pilot.estimate.parameters.beta)
    ratio, by_column = tuning.variance_ratios(pilot, embedding)
    df = _freedom(problem, betas)
    if design.clusterings:  # a covariate of whole clusters gains more by chance than one of rows does
        df = df + (betas != 0) @ (np.maximum(by_column / ratio - 1, 0) * ~design.in_smooth)
    if reweighting(problem.family):
        weighted_alike = tuning.with_common_weights(problem, reference)
        ratio *= weighted_alike.design.weights.sum() / pilot.problem.design.weights.sum()
        deviances = [tuning.deviance(weighted_alike, solution.estimate.parameters) for solution in solutions]
    else:
        jacobian = problem.log_jacobian
        deviances = [2 * (jacobian - each.integrator.loglik(each.estimate.parameters)) for each in solutions]
    return np.array(deviances) / ratio + df * np.log(max(design.total_weights.sum(), n))


def _cross_validation(
    problem: Problem, lams: list[float], start: Parameters, fitter: Fitter
) -> tuple[FloatArray, FloatArray]:
    """The deviance of the groups that were left out, summed over the folds, and its standard error."""
    folds = tuning.folds(problem.design, fitter.seed)
    if folds.max() < 2:
        raise DataError("cross-validation needs at least three groups; choose lam by 'bic', or give it")
    job = partial(_held_out, problem, lams, start, replace(fitter, progress=silent))
    masks = [folds == fold for fold in range(folds.max() + 1)]
    losses = np.array(
        map_fits(job, masks, problem, lambda done: fitter.progress("cross-validating", done, len(masks)))
    )
    return losses.sum(axis=0), (losses - losses.mean(axis=1, keepdims=True)).std(axis=0, ddof=1) * np.sqrt(
        len(masks)
    )


def _held_out(
    problem: Problem, lams: list[float], start: Parameters, fitter: Fitter, threads: int, out: np.ndarray
) -> list[float]:
    """A fold has a pilot of its own, and its share of each `lam`, which is in units of the summed loss."""
    design, shrinkage = problem.design, problem.shrinkage
    assert shrinkage is not None
    kept, left = (
        replace(problem, design=design.with_rows(np.flatnonzero(~out)), threads=threads),
        replace(problem, design=design.with_rows(np.flatnonzero(out))),
    )
    kept = _bound(kept, fitter, free=~shrinkage.penalized)
    share, weighted_alike = (
        kept.design.total_weights.sum() / design.total_weights.sum(),
        tuning.with_common_weights(left, start),
    )
    jacobian = 0 if reweighting(problem.family) else 2 * left.log_jacobian
    path = fitter.along(kept, [lam * share for lam in lams], start)
    return [tuning.deviance(weighted_alike, solution.estimate.parameters) + jacobian for solution in path]
