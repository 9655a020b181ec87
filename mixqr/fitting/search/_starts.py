"""Where an engine starts when the caller does not say. The problem is standardised, so X is orthonormal."""

from dataclasses import replace
from typing import cast

import numpy as np

from mixqr.errors import MixqrError
from mixqr.fitting._jobs import silent
from mixqr.fitting.assemble._standardize import without_gross_outliers
from mixqr.fitting.assemble._terms import repeated_measures_start
from mixqr.fitting.search._maximum import Climbable, maximize_likelihood
from mixqr.fitting.search._robust import best_of_many, median_fit, trimmed_fit, with_working_weights
from mixqr.integrate._choose import best_integrator
from mixqr.integrate.ep._integrator import PropagationIntegrator
from mixqr.integrate.mode._fixed import FixedIntegrator
from mixqr.model._design import Design
from mixqr.model._parameter import bounded, starting_values, unbounded
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_bounded_loss, has_location_scale, has_thresholds, with_scale
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._deferred import Indicators
from mixqr.numerics._quantile_lp import check_loss

_SEEN = 0.95  # the rows' share in a direction, beside a faint penalty's
_UNEVEN = 3.0  # the range of the rows' log scales
_APART = 0.3  # two starts' predictors, in sds of the residuals


def default_start(problem: Problem) -> Parameters:
    """Moment estimates from each row's rough eta, which a bounded loss first rids of its outliers."""
    design, family = problem.design, problem.family
    if design.smooths:
        return _without_faint_bends(problem)
    target = problem.rows.rough_eta(starting_values(problem.rows.parameters)) - design.offset
    target = without_gross_outliers(problem, target)
    if has_bounded_loss(family):
        start = _by_moments(problem, median_fit(design, target), target)
        return (
            _against_leverage(problem, start, target)
            if design.terms
            else best_of_many(problem, start, target)
        )
    start = repeated_measures_start(problem, _by_moments(problem, design.X.T @ target / target.size, target))
    if problem.rows.V is not None and has_location_scale(family):
        return _with_row_scales(problem, start, target)
    if has_thresholds(family):
        pooled = FixedIntegrator(problem)
        found = pooled.unpack(pooled.climb(replace(start, Psi=()), 20, 1e-3 * target.size).theta)
        return replace(start, beta=found.beta, family=found.family)
    if design.terms and not has_location_scale(family) and np.unique(target).size <= 2:
        # Two values say little of the size of beta, or of the effects.
        beta = FixedIntegrator(problem).climb(replace(start, Psi=()), 3, 0.1).theta[: start.beta.size]
        size = np.ptp(target) ** 2 / 5 / len(start.Psi)
        return replace(start, beta=beta, Psi=tuple(size * np.eye(len(cov)) / len(cov) for cov in start.Psi))
    return start


def _without_faint_bends(problem: Problem) -> Parameters:
    """The start among those directions of beta that the rows determine with no help from a penalty."""
    design = problem.design
    shares, vectors = np.linalg.eigh(design.X.T @ design.X / len(design.y))
    A = vectors[:, shares > _SEEN] / np.sqrt(shares[shares > _SEEN])
    names = tuple(map(str, range(A.shape[1])))
    narrow = replace(design, X=design.X @ A, columns=names, column_terms=names, units=None, smooths=())
    start = default_start(replace(problem, design=narrow, shrinkage=None))
    return replace(start, beta=A @ start.beta)


def _by_moments(problem: Problem, beta: FloatArray, target: FloatArray) -> Parameters:
    """The effects, their variances and the family's parameters that the residuals from beta suggest."""
    design, family, params = problem.design, problem.family, starting_values(problem.rows.parameters)
    beta, residuals, Psi = _backfit(design, beta, target - design.X @ beta, has_bounded_loss(family))
    if form := problem.rows.linear:
        rank = min(int(form.tau * residuals.size), residuals.size - 1)
        shift = np.partition(residuals, rank)[rank]
        beta = beta + shift * (np.ones(residuals.size) @ design.X) / residuals.size
        params = with_scale(
            family, params, max(form.kink * check_loss(residuals - shift, form.tau).mean(), 1e-4)
        )
    elif has_location_scale(family):
        sd = _robust_sd(residuals) if has_bounded_loss(family) else residuals.std()
        params = with_scale(family, params, max(sd, 1e-4))
    elif params.size and not has_thresholds(family):
        params = _scanned(problem, design.offset + target - residuals, params)
    with np.errstate(all="ignore"):
        first = problem.rows[:100].log_density((design.offset[:100] + target[:100] - residuals[:100]), params)
    if np.isnan(first).all():
        raise MixqrError("the family's log_density is NaN at the start; try mixqr.testing.check_family on it")
    return Parameters(beta, params, Psi, starting_values(problem.law.parameters))


def _with_row_scales(problem: Problem, start: Parameters, target: FloatArray) -> Parameters:
    """If the rows' scales differ greatly, the widest have set `start`; the calm rows then know beta and the effects."""
    design, family, V = problem.design, problem.family, problem.rows.V
    assert V is not None
    U, beta = np.column_stack([np.ones(target.size), V]), start.beta
    for turn in range(8):
        sizes = np.abs(target - design.X @ beta)
        line = np.linalg.lstsq(U, np.log(sizes + 0.05 * np.quantile(sizes, 0.1) + 1e-12))[0]
        scales = np.exp(U @ line)
        if not turn and np.ptp(np.log(scales)) < _UNEVEN:
            return start
        beta = np.linalg.lstsq(design.X / scales[:, None], target / scales)[0]
    params = with_scale(family, start.family, float(np.exp(line[0]) * np.mean(sizes / scales)))
    params[len(family.parameters) :] = line[1:]
    variance = 1 / np.mean(scales**-2.0)
    return replace(
        start, beta=beta, family=params, Psi=tuple(variance * np.eye(len(Psi)) for Psi in start.Psi)
    )


def _against_leverage(problem: Problem, start: Parameters, target: FloatArray) -> Parameters:
    """`start`, or a rival that ignores rows far out in X, if the two disagree and the rival's maximum is higher."""
    design = problem.design
    if not start.beta.size:
        return start
    beta = trimmed_fit(design, start.beta, target)
    residuals = target - design.X @ beta
    if (
        np.median(np.abs(residuals)) < 1e-3 * residuals.std()
    ):  # half are ties, as zeros or binary responses are
        rival = replace(start, beta=best_of_many(problem, replace(start, Psi=()), target).beta)
    else:
        rows = np.flatnonzero(np.abs(residuals) <= 2.5 * _robust_sd(residuals))
        rival = _by_moments(replace(problem, design=design.with_rows(rows)), beta, target[rows])
    if np.linalg.norm(rival.beta - start.beta) < _APART * _robust_sd(target - design.X @ start.beta):
        return start
    weighted_alike = with_working_weights(problem, start)
    return max(start, rival, key=lambda each: _height(weighted_alike, each))


def _height(problem: Problem, start: Parameters) -> float:
    """Roughly, the log-likelihood at the local maximum nearest the start. A grid for several effects is too slow."""
    is_scalar = sum(len(term.names) for term in problem.design.terms) == 1
    integrator = cast(Climbable, (best_integrator if is_scalar else PropagationIntegrator)(problem, start))
    found = maximize_likelihood(integrator, start, max_iter=15, tol=1e-2, progress=silent)
    return float(np.nan_to_num(integrator.loglik(found.parameters), nan=-np.inf))


def _robust_sd(values: FloatArray) -> float:
    return float(1.48 * np.median(np.abs(values)) or values.std())


def _scanned(problem: Problem, eta: FloatArray, params: FloatArray) -> FloatArray:
    """The family's parameters, each at the best point of a wide grid, since their units are not known."""
    some = slice(None, None, max(1, eta.size // 2000))
    rows = problem.rows[some]
    free = unbounded(rows.parameters, params)
    for direction in np.eye(free.size):
        trials = free + np.arange(-25, 26)[:, None] * direction
        with np.errstate(all="ignore"):
            values = np.array(
                [rows.log_density(eta[some], bounded(rows.parameters, t)).sum() for t in trials]
            )
        values = np.where(np.isfinite(values), values, -np.inf)
        # The nearest of the nearly best, lest a parameter start on a plateau at the end of its range.
        good = np.flatnonzero(values >= values.max() - 0.02 * eta[some].size)
        free = trials[good[np.abs(good - 25).argmin()]]
    return bounded(rows.parameters, free)


def _backfit(
    design: Design, beta: FloatArray, residuals: FloatArray, robust: bool
) -> tuple[FloatArray, FloatArray, tuple[FloatArray, ...]]:
    """beta, the residuals and the variances after the effects are predicted in turn, outer groups first."""

    def trusted(values: FloatArray) -> FloatArray:
        return np.clip(values, -(limit := 2.5 * _robust_sd(values)), limit) if robust else values

    if series := [at for at, term in enumerate(design.terms) if isinstance(term.Z, Indicators)]:
        return _beside_series(design, series[0], beta, residuals, robust)
    Psi = tuple(np.eye(len(term.names)) for term in design.terms)
    effects = [(term, cov, at) for term, cov in zip(design.terms, Psi, strict=True) for at in range(len(cov))]
    effects.sort(key=lambda effect: effect[0].n_groups)
    guesses = {id(cov): np.zeros((len(cov), term.n_groups)) for term, cov, _ in effects}
    taken: list[FloatArray | float] = [0.0] * len(effects)
    for done in range(min(len(effects), 2) * (20 if robust else 1)):
        if done:
            step = design.X.T @ trusted(residuals) / residuals.size
            beta, residuals = beta + step, residuals - design.X @ step
        for index, (term, cov, at) in enumerate(effects):
            partial = trusted(residuals) + taken[index] if done or robust else residuals
            guesses[id(cov)][at], cov[at, at] = _predict(partial, term.Z[:, at], term.codes, term.n_groups)
            predicted = term.Z[:, at] * guesses[id(cov)][at][term.codes]
            residuals, taken[index] = residuals + (taken[index] - predicted), predicted
    for cov in (cov for cov in Psi if len(cov) > 1):
        products, sd = guesses[id(cov)] @ guesses[id(cov)].T, np.sqrt(np.diag(cov))
        scales = sd / np.sqrt(np.diag(products) + 1e-300)
        cov[:] = 0.9 * products * np.outer(scales, scales) + 0.1 * np.diag(sd**2)
    return beta, residuals, Psi


def _beside_series(
    design: Design, at: int, beta: FloatArray, residuals: FloatArray, robust: bool
) -> tuple[FloatArray, FloatArray, tuple[FloatArray, ...]]:
    """The autoregression numbered `at` takes half of what the other terms leave, and its correlation from that."""
    term, others = design.terms[at], design.terms[:at] + design.terms[at + 1 :]
    beta, residuals, Psi = _backfit(replace(design, terms=others), beta, residuals, robust)
    Z, sd = Indicators.of(term.Z), _robust_sd(residuals) if robust else residuals.std()
    signs = np.zeros((term.n_groups, len(term.names)))
    signs[term.codes, Z.columns] = np.sign(residuals - np.median(residuals))
    agreements = signs[:, 1:] * signs[:, :-1]
    angle = np.clip(2 * agreements.sum() / max(np.count_nonzero(agreements), 1), -1.1, 1.1)
    cov = term.structure("").covariance(np.array([max(sd, 1e-4) / np.sqrt(2 * np.mean(Z.values**2)), angle]))
    return beta, residuals / np.sqrt(2), (*Psi[:at], cov, *Psi[at:])


def _predict(
    residuals: FloatArray, z: FloatArray, codes: np.ndarray, groups: int
) -> tuple[FloatArray, float]:
    """One effect's shrunken value in each group, and its variance."""
    information, sums = np.bincount(codes, z * z, groups), np.bincount(codes, z * residuals, groups)
    seen = int(np.count_nonzero(information > 1e-12))
    information = np.where(information > 1e-12, information, 1.0)
    explained, total = float(np.sum(sums**2 / information)), float(residuals @ residuals)
    noise = (
        max(total - explained, 0.0) / (residuals.size - seen) if residuals.size > seen else total / seen / 2
    )
    variance = max(explained - seen * noise, 0.2 * seen * noise, 1e-8) / (float(z @ z) or 1.0)
    return sums / (information + noise / variance), variance
