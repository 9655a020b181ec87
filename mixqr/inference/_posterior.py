"""A sampler's draws, in the caller's units, and what is reported from them."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mixqr._wording import count
from mixqr.fitting._run import Solution
from mixqr.inference._covariance import variance_component_slopes
from mixqr.inference._diagnostics import diagnose, judge
from mixqr.inference._sandwich import Bread, sandwich
from mixqr.model._note import Note
from mixqr.model._problem import Draws, Problem
from mixqr.model._record import Record, Uncertainty
from mixqr.model._traits import has_likelihood, linear_form
from mixqr.model._units import Units
from mixqr.model._variance_components import stacked_variance_components
from mixqr.numerics._arrays import FloatArray


def with_posterior(record: Record, solution: Solution, units: Units, se: str | None) -> Record:
    """The record, which has no uncertainty yet, completed from the solution's draws."""
    problem, draws = solution.problem, solution.estimate.draws
    assert draws is not None
    beta = units.origin + units.spread * draws.beta @ units.X_map.T
    components = _components(problem, draws, units)
    is_mixed, table, diagnostics, notes = _tables(problem.design.columns, beta, components, draws)

    known = None
    if se is not None:
        known = _raw(beta, components)
        if se == "sandwich" or (
            se == "auto" and (linear_form(problem.family) or not has_likelihood(problem.family))
        ):
            known, doubts = _corrected(solution, units, beta, components)
            notes += doubts
        known = known.padded(np.isin(record.labels.columns, problem.design.columns))

    by_coefficient = diagnostics[: beta.shape[2]].reindex(
        pd.Index(record.labels.columns, name="term", dtype=str)
    )
    details = {
        **record.details,
        "draws": table,
        "diagnostics": diagnostics,
        "ESS": by_coefficient["ess_bulk"],
        "R-hat": by_coefficient["r_hat"],
    }
    if draws.effect_draws:
        details["effect_draws"] = _effect_draws(record, draws, units).set_axis(table.index)
    said = (
        f"Estimates are posterior means, from {count(len(beta), 'chain')} of {count(beta.shape[1], 'draw')}"
    )
    said += "." if record.loglik is None else "; the log-likelihood is taken at them."
    return replace(
        _with_effects(record, solution, units),
        uncertainty=known,
        variance_components={
            **record.variance_components,
            **{name: float(values.mean()) for name, values in components.items()},
        },
        converged=record.converged and is_mixed,
        notes=(*record.notes, Note(said), *notes),
        details=details,
    )


def working_draws(problem: Problem, draws: Draws) -> tuple[bool, dict[str, object], list[Note]]:
    """Whether the chains of a working model have mixed, their details, and what to say of them."""
    units, names = problem.units, [f"working:{name}" for name in problem.design.columns]
    beta = units.origin + units.spread * draws.beta @ units.X_map.T
    is_mixed, table, diagnostics, notes = _tables(names, beta, _components(problem, draws, units), draws)
    text = "The draws are of the working model. The quantiles are fitted at its posterior means."
    return is_mixed, {"draws": table, "diagnostics": diagnostics}, [Note(text), *notes]


def _tables(
    names: Sequence[str], beta: FloatArray, components: Mapping[str, FloatArray], draws: Draws
) -> tuple[bool, pd.DataFrame, pd.DataFrame, list[Note]]:
    """Whether the chains have mixed; the draws; their diagnostics; and what to say of those."""
    columns = dict(zip(names, np.moveaxis(beta, 2, 0), strict=True))
    for name, values in {**components, **draws.others}.items():
        columns[f"{name}_" if name in columns else name] = values
    diagnostics = diagnose(columns)
    # lam may rightly never leave the best value of its list.
    is_mixed, notes = judge(
        diagnostics.drop([name for name, values in draws.others.items() if not np.ptp(values)])
    )
    index = pd.MultiIndex.from_product([range(size) for size in beta.shape[:2]], names=["chain", "draw"])
    return (
        is_mixed,
        pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index),
        diagnostics,
        notes,
    )


def _components(problem: Problem, draws: Draws, units: Units) -> dict[str, FloatArray]:
    """Each draw's `variance_components`."""
    Psis = [
        units.spread**2 * np.tensordot(standard, np.einsum("ia,jb->abij", A, A))
        for standard, A in zip(draws.Psi, units.Z_maps, strict=False)
    ]
    family = None if draws.family is None else units.restore_family(draws.family, draws.beta)
    return stacked_variance_components(problem, Psis, draws.law, family)


def _with_effects(record: Record, solution: Solution, units: Units) -> Record:
    """The effects' posterior moments, and the fitted values that go with them."""
    design, estimate = solution.problem.design, solution.estimate
    if estimate.draws is None or not estimate.draws.effects:
        return record
    eta, terms = design.X @ estimate.parameters.beta + design.offset, []
    for at, (term, old, effects) in enumerate(
        zip(design.terms, record.terms, estimate.draws.effects, strict=True)
    ):
        eta += np.einsum("jk,jk->j", term.Z, effects.mean[term.codes])
        restored = units.restore_effects(at, effects)
        terms.append(replace(old, means=restored.mean, covs=restored.cov))
    residuals = units.spread * (
        solution.problem.response.numbers - solution.problem.rows.at(estimate.parameters.family).predict(eta)
    )
    fitted = record.fitted + record.residuals - residuals
    return replace(record, terms=tuple(terms), fitted=fitted, residuals=residuals)


def _effect_draws(record: Record, draws: Draws, units: Units) -> pd.DataFrame:
    """Columns are named like `id[17]:Intercept`."""
    tables = []
    for at, (term, values) in enumerate(zip(record.terms, draws.effect_draws, strict=True)):
        names = [
            f"{term.group}[{label}]:{name}"
            for label in record.labels.groups[term.group]
            for name in term.names
        ]
        tables.append(
            pd.DataFrame(units.restore_effect_draws(at, values).reshape(-1, len(names)), columns=names)
        )
    return pd.concat(tables, axis=1)


def _raw(beta: FloatArray, components: Mapping[str, FloatArray]) -> Uncertainty:
    samples = np.concatenate(beta)
    centred = samples - samples.mean(axis=0)
    errors = {name: float(values.std(ddof=1)) for name, values in components.items()}
    method = "posterior standard deviations, with the draws' quantiles as intervals"
    others = np.concatenate(np.dstack([beta, *components.values()]))
    others -= others.mean(axis=0)
    joint = others.T @ others[:, beta.shape[2] :] / (len(samples) - 1)
    return Uncertainty(
        centred.T @ centred / (len(samples) - 1), np.inf, method, errors, samples, component_cov=joint
    )


def _corrected(
    solution: Solution, units: Units, beta: FloatArray, components: Mapping[str, FloatArray]
) -> tuple[Uncertainty, list[Note]]:
    """The infinitesimal jackknife: a group's influence is its marginal log-likelihood's posterior covariance.

    That log-likelihood is taken to first order, as its score times theta. Covariances with its draws would
    each carry Monte Carlo error, whose squares add up over the groups.
    """
    problem, draws = solution.problem, solution.estimate.draws
    information, p = solution.information(), beta.shape[2]
    assert draws is not None
    reported = np.concatenate(np.dstack([beta, *components.values()]))
    reported -= reported.mean(axis=0)
    sizes = reported[:, p:].std(axis=0) + 1e-300
    by_name = variance_component_slopes(information, problem, units)
    slopes = np.reshape([by_name[name] for name in components], (sizes.size, information.theta.size - p))
    slopes /= sizes[:, None]
    standard = np.concatenate(draws.beta)
    beyond_beta = reported[:, p:] - standard @ problem.component_slopes_in_beta(list(components)).T
    theta = np.hstack([standard, beyond_beta / sizes @ np.linalg.pinv(slopes).T])
    C = reported.T @ theta / (len(theta) - 1)

    beta_map, design = units.spread * units.X_map, problem.design
    bread = np.vstack([np.linalg.solve(beta_map, C[:p]), C[p:]]).T
    is_determined = problem.penalty is None
    known, doubts, cov, _ = sandwich(
        information, design, beta_map, problem.threads, None, Bread(bread, is_determined)
    )
    errors = dict(zip(components, np.sqrt(np.diag(cov)[p:]).tolist(), strict=True))
    known = replace(
        known,
        method=re.sub("(jackknife )?sandwich", "infinitesimal jackknife", f"the posterior's {known.method}"),
        component_errors=errors,
        component_cov=np.vstack([beta_map @ cov[:p, p:], cov[p:, p:]]),
    )
    return known, doubts
