"""New responses for a design, drawn from its fit: the data of the residual bootstrap."""

from dataclasses import replace

import numpy as np

from mixqr.errors import DataError, IncompatibleError
from mixqr.model._components import Law
from mixqr.model._design import Design, RandomTerm
from mixqr.model._drift import drifts, effect_drifts
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._response import Response
from mixqr.model._traits import piecewise_form
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._structures import clipped_power


class Simulator:
    """With a check loss or least squares, errors are resampled from the residuals; otherwise the family draws them.

    A fit in two stages is drawn from its working model.
    """

    def __init__(self, problem: Problem, estimate: Parameters) -> None:
        design = problem.design
        self._problem, self._estimate, self._Psi = problem, estimate, estimate.Psi
        self._effect_scales = (
            estimate.working.effect_scales(design.spread_columns) if estimate.working else 1.0
        )
        self._fixed = design.X @ (estimate.working or estimate).beta + design.offset
        self._errors, self._laws = (
            None,
            estimate.working.errors(design.spread_columns) if estimate.working else None,
        )
        form = problem.rows.linear
        self._rows = None if problem.rows.V is None else problem.rows.at(estimate.family)
        self._factors = self._rows.factors if self._rows else np.ones(len(design.y))
        if self._laws is None and estimate.spread is None and (form or problem.rows.normal):
            residuals = (problem.response.numbers - self._fixed) / self._factors
            terms = tuple(replace(term, Z=term.Z / self._factors[:, None]) for term in design.terms)
            if len(design.terms) == 1:
                errors, Psi = _within_groups(residuals, terms[0], estimate.Psi[0])
                if piecewise_form(problem.law):  # another law's Psi need not be a variance
                    structure = design.terms[0].structure(problem.covariance)
                    L = structure.factor(structure.coefficients(Psi))
                    self._Psi = (L @ L.T,)
            else:
                errors = _within_all(residuals, terms)
            self._errors = errors - (np.quantile(errors, form.tau) if form else errors.mean())

    def __call__(self, rng: np.random.Generator) -> Design:
        problem, design, params, eta = self._problem, self._problem.design, self._estimate.family, self._fixed
        Psis, factors = self._Psi, np.ones(eta.size)
        if (spread := self._estimate.spread) is not None and (outer := design.outermost) is not None:
            c = rng.standard_normal(outer.n_groups)[outer.codes]
            eta = eta + c * self._effect_scales * sum(
                term.Z @ link for term, link in zip(design.terms, spread.links, strict=True)
            )
            Psis = tuple(
                clipped_power(Psi - np.outer(k, k), 1) for Psi, k in zip(Psis, spread.links, strict=True)
            )
            factors = np.exp(spread.sd * c)
        for term, Psi in zip(design.terms, Psis, strict=True):
            correlated = term.structure(problem.covariance).correlated
            b = draw_effects(problem.law, self._estimate.law, Psi, correlated, term.n_groups, rng)
            eta = eta + self._effect_scales * np.einsum("jk,jk->j", term.Z, b[term.codes])
        if self._laws is not None:
            values = eta + factors * self._laws.sample(rng)
        elif self._errors is not None:
            values = eta + self._factors * rng.choice(self._errors, eta.size)
        elif self._rows is None:
            values = Response(problem.family, problem.design.y).drawn(eta, params, rng)
        elif problem.design.y.ndim == 1:
            values = replace(self._rows, factors=self._factors * factors).sample(eta, rng)
        else:
            raise IncompatibleError(
                "a response with several columns cannot be drawn with a scale for each row"
            )
        return problem.with_response(values)


def draw_effects(
    law: Law, params: FloatArray, Psi: FloatArray, correlated: bool, groups: int, rng: np.random.Generator
) -> FloatArray:
    """Effects (groups, q). Those that are not `correlated` are independent, whatever the law."""
    if not correlated:
        return law.sample((groups * len(Psi), 1), params, rng).reshape(groups, -1) * np.sqrt(np.diag(Psi))
    if drifts(law):
        means, w = effect_drifts(law, Psi), rng.standard_exponential((groups, 1))
        normal = rng.standard_normal((groups, len(Psi))) @ clipped_power(Psi - np.outer(means, means), 0.5)
        return w * means + np.sqrt(w) * normal
    return law.sample((groups, len(Psi)), params, rng) @ clipped_power(Psi, 0.5)


def group_crossproducts(term: RandomTerm, right: FloatArray) -> FloatArray:
    """`Z' right` in each group, as (groups, q, columns)."""
    sums = [[np.bincount(term.codes, z * column, term.n_groups) for column in right.T] for z in term.Z.T]
    return np.array(sums).reshape(term.Z.shape[1], right.shape[1], term.n_groups).transpose(2, 0, 1)


def product_units(term: RandomTerm) -> FloatArray:
    """The products of the sizes of Z's columns."""
    sizes = np.sqrt(np.mean(term.Z**2, axis=0))
    return np.outer(sizes, sizes)


def group_inverses(term: RandomTerm) -> FloatArray:
    """The pseudo-inverse of each group's `Z'Z`, taken in units in which the columns are alike."""
    units = product_units(term)
    return np.linalg.pinv(group_crossproducts(term, term.Z) / units, 1e-12, hermitian=True) / units


def _within_groups(residuals: FloatArray, term: RandomTerm, Psi: FloatArray) -> tuple[FloatArray, FloatArray]:
    """The residuals about each group's own least-squares fit, and the covariance that those fits imply.

    Each is divided by `sqrt(1 - leverage)`, which for an intercept multiplies it by `sqrt(n / (n - 1))`.
    """
    inverses = group_inverses(term)
    group_fits = (inverses @ group_crossproducts(term, residuals[:, None]))[:, :, 0]
    free = 1 - np.einsum("ja,jab,jb->j", term.Z, inverses[term.codes], term.Z)
    errors = (residuals - np.einsum("jk,jk->j", term.Z, group_fits[term.codes]))[free > 1e-6] / np.sqrt(
        free[free > 1e-6]
    )
    whole = np.bincount(term.codes, 1 - free, term.n_groups) > len(term.names) - 0.5
    _check_enough(min(errors.size, int(whole.sum())))
    return errors, _implied_covariance(group_fits[whole], np.mean(errors**2) * inverses[whole], Psi)


def _implied_covariance(group_fits: FloatArray, noise: FloatArray, rough: FloatArray) -> FloatArray:
    """The covariance of the groups' `own` fits, less their `noise`, by weighted moments.

    Two visits close together give an extreme slope, so a group counts by its precision under the `rough` covariance.
    """
    variances = np.einsum("gaa->ga", rough + noise) + 1e-300
    weights = np.mean(variances / np.median(variances, axis=0), axis=1) ** -2.0
    weights /= weights.sum()
    centred, shares = group_fits - weights @ group_fits, weights * (1 - weights)
    return clipped_power((weights * centred.T @ centred - np.tensordot(shares, noise, 1)) / shares.sum(), 1)


def _within_all(residuals: FloatArray, terms: tuple[RandomTerm, ...]) -> FloatArray:
    """The residuals about the least-squares fit of every term, scaled up for the freedom that it takes."""
    if not terms:
        return residuals
    from scipy.sparse import csr_array, hstack
    from scipy.sparse.linalg import lsmr

    rows = np.arange(residuals.size)
    blocks = [
        csr_array((z / np.sqrt(np.bincount(term.codes, z * z) + 1e-300)[term.codes], (rows, term.codes)))
        for term in terms
        for z in term.Z.T
    ]
    Z = hstack(blocks, format="csr")

    def left(values: FloatArray) -> FloatArray:
        return values - Z @ lsmr(Z, values, atol=1e-10, btol=1e-10, maxiter=1000)[0]

    # Nested and crossed terms overlap, so the freedom of each row is measured on random signs.
    probes = np.random.default_rng(0).choice([-1.0, 1.0], (20, rows.size))
    free = np.mean([left(probe) ** 2 for probe in probes], axis=0)
    _check_enough(int(np.count_nonzero(free > 1e-6)))
    return left(residuals)[free > 1e-6] / np.sqrt(free[free > 1e-6].mean())


def _check_enough(number: int) -> None:
    if number < 2:
        raise DataError(
            "the residual bootstrap needs groups with more rows than random effects; use se='bootstrap' instead"
        )
