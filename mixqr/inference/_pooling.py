"""Rubin's rules for fits to several imputations of one table, with Barnard and Rubin's degrees of freedom."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mixqr._wording import listing, without_numbers
from mixqr.errors import MixqrError
from mixqr.inference._wald import gathers, require_uncertainty
from mixqr.model._note import Note
from mixqr.model._record import Record, Uncertainty
from mixqr.numerics._arrays import FloatArray


class Combined(NamedTuple):
    """`missing` is the share of each variance that the missing values cause."""

    estimates: FloatArray
    variances: FloatArray
    df: FloatArray
    missing: FloatArray


def rubins_rules(estimates: FloatArray, variances: FloatArray, complete_df: FloatArray) -> Combined:
    """Each argument has a row for each imputation, and a column for each quantity."""
    m = len(estimates)
    between = (1 + 1 / m) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    missing = np.divide(between, total, out=np.zeros(total.shape), where=total != 0)
    df = _barnard_rubin(missing**2 / (m - 1), missing, complete_df.mean(axis=0))
    return Combined(estimates.mean(axis=0), total, df, missing)


def between_cov(estimates: FloatArray) -> FloatArray:
    """What the differences between the imputations, one to a row, add to the covariance of their mean."""
    m, deviations = len(estimates), estimates - estimates.mean(axis=0)
    return (1 + 1 / m) * deviations.T @ deviations / (m - 1)


def pooled_f(estimates: FloatArray, within: FloatArray, complete_df: float) -> tuple[float, float]:
    """For a joint test: the factor on the covariance `within` imputations, and the denominator's degrees of freedom.

    This is D1 of Li, Raghunathan and Rubin (1991), whose degrees of freedom are combined with those of complete
    data as Barnard and Rubin's are. With one restriction it is the square of the pooled t test.
    """
    (m, q), sd = estimates.shape, np.sqrt(np.diag(within))
    increase = np.trace(np.linalg.solve(within / np.outer(sd, sd), between_cov(estimates / sd))) / q
    missing, t = increase / (1 + increase), q * (m - 1)
    if q == 1 or t <= 4:
        inverse_df = 2 * missing**2 / (t * (1 + 1 / q))
    else:
        inverse_df = increase**2 / (4 * increase**2 + (t - 4) * (increase + 1 - 2 / t) ** 2)
    return 1 + increase, float(_barnard_rubin(inverse_df, missing, np.array(complete_df)))


def _barnard_rubin(inverse_df: FloatArray, missing: FloatArray, complete_df: FloatArray) -> FloatArray:
    """`inverse_df` is one over the degrees of freedom that a large sample would have."""
    observed = (1 - 2 / (complete_df + 3)) * complete_df * np.maximum(1 - missing, 1e-12)
    with np.errstate(divide="ignore"):
        return np.maximum(1 / (inverse_df + 1 / observed), 1)


@dataclass(frozen=True, eq=False)
class PooledUncertainty(Uncertainty):
    """`cov` is Rubin's total covariance, and `imputations` are the fits that it comes from."""

    imputations: tuple[Record, ...] = ()

    @property
    def coefficient_df(self) -> FloatArray:
        return np.where(np.isnan(np.diag(self.cov)), np.nan, self.df_of(np.eye(len(self.cov))))

    def df_of(self, weights: FloatArray) -> FloatArray:
        return self.combined(weights).df

    def combined(self, weights: FloatArray) -> Combined:
        """Rubin's rules for `weights @ beta`, row by row."""
        known = [require_uncertainty(record, "pooling") for record in self.imputations]
        return rubins_rules(
            np.array([weights @ np.nan_to_num(record.beta) for record in self.imputations]),
            np.array([np.einsum("ip,ip->i", weights @ np.nan_to_num(each.cov), weights) for each in known]),
            np.array([each.df_of(weights) for each in known]),
        )


def imputations(records: Sequence[Record]) -> list[Sequence[Record]]:
    """For pooled records, each imputation's own at the same tau; for others, none."""
    known = [record.uncertainty for record in records]
    return list(
        zip(*(each.imputations for each in known if isinstance(each, PooledUncertainty)), strict=True)
    )


def pooled_record(records: Sequence[Record]) -> Record:
    """It serves tables and tests alone: what it holds of rows and groups is the first imputation's."""
    first, known = records[0], [require_uncertainty(record, "pooling") for record in records]
    notes = _check_alike(records)
    betas, names = np.array([record.beta for record in records]), _in_all(records)
    components = np.array([[record.variance_components[name] for name in names] for record in records])
    errors = np.array([[each.component_errors.get(name, np.nan) for name in names] for each in known])
    combined = rubins_rules(components, errors**2, np.array([[each.df] * len(names) for each in known]))
    scale_df = [df for name, df in zip(names, combined.df, strict=True) if name in first.scale_names]
    methods = "; ".join(dict.fromkeys(each.method for each in known))
    uncertainty = PooledUncertainty(
        cov=np.mean([each.cov for each in known], axis=0) + between_cov(betas),
        df=float(np.nanmin([known[0].df, *scale_df])),
        method=f"Rubin's rules over {len(records)} imputations, each with {methods}",
        component_errors=dict(zip(names, np.sqrt(combined.variances), strict=True)),
        testable=all(each.testable for each in known),
        imputations=tuple(records),
    )
    return replace(
        first,
        beta=betas.mean(axis=0),
        uncertainty=uncertainty,
        variance_components=dict(zip(names, combined.estimates, strict=True)),
        loglik=None,
        objective=np.nan,
        converged=all(record.converged for record in records),
        notes=(*notes, *_notes(records)),
        details=_details(records),
    )


def _in_all(records: Sequence[Record]) -> list[str]:
    """The variance components of every fit. The data may have given some fits a random scale, and not others."""
    return [
        name
        for name in records[0].variance_components
        if all(name in record.variance_components for record in records)
    ]


def _check_alike(records: Sequence[Record]) -> list[Note]:
    first = records[0]
    for number, record in enumerate(records[1:], 2):
        ours, theirs = _model(first), _model(record)
        for what in ours:
            if ours[what] != theirs[what]:
                raise MixqrError(
                    f"pool combines fits of one model, but fits 1 and {number} differ in {what}: "
                    f"{ours[what]}, against {theirs[what]}"
                )
    learnt = [
        call
        for call, state in first.labels.coding.states.items()
        if not all(_is_same(state, record.labels.coding.states.get(call)) for record in records)
    ]
    if smooths := [call for call in learnt if call.startswith("s(")]:
        raise MixqrError(
            f"{listing(smooths)} has another basis in each imputation, since its covariate was imputed, so its "
            "coefficients cannot be averaged; use a spline with given knots, as in bs(x, knots=[...])"
        )
    notes = []
    if learnt:
        text = f"{listing(learnt)} learnt its centre, scale or knots from each imputation, and so did its coefficients."
        notes.append(Note(text))
    if all(np.array_equal(first.beta, record.beta, equal_nan=True) for record in records):
        notes.append(
            Note("All the fits have the same estimates, so the imputations add nothing to the errors.")
        )
    return notes


def _model(record: Record) -> dict[str, object]:
    estimable = np.array(record.labels.columns)[~np.isnan(record.beta)]
    return {
        "the formula": " ".join(record.labels.formula.replace(" ", "").partition("~")),
        "the family": record.components["family"],
        "their coefficients": ", ".join(estimable),
    }


def _is_same(a: Any, b: Any) -> bool:
    if isinstance(a, Mapping):
        return isinstance(b, Mapping) and a.keys() == b.keys() and all(_is_same(a[key], b[key]) for key in a)
    if isinstance(a, list | tuple):
        return len(a) == len(b) and all(map(_is_same, a, b))
    if np.shape(a) == np.shape(b) and np.asarray(a).dtype.kind == "f":
        return np.allclose(a, b, rtol=1e-8, atol=1e-12 * np.abs(a).max(initial=0))
    return np.array_equal(a, b)


def _notes(records: Sequence[Record]) -> list[Note]:
    """Each kind of note once, in the words of the first fit that has it."""
    kinds: dict[str, list[Note]] = {}
    for record in records:
        for kind, note in {without_numbers(note.text): note for note in record.notes}.items():
            kinds.setdefault(kind, []).append(note)
    return [
        same[0]
        if len(same) == len(records)
        else replace(same[0], text=f"In {len(same)} of {len(records)} imputations: {same[0].text}")
        for same in kinds.values()
    ]


def _details(records: Sequence[Record]) -> dict[str, object]:
    """The words and numbers that all fits share, and the means of any thresholds and of the smooths' edf."""
    details: dict[str, object] = {
        name: value
        for name, value in records[0].details.items()
        if isinstance(value, str | float | int)
        and all(record.details.get(name) == value for record in records)
    }
    for name, value in records[0].details.items():
        if gathers(value, records[0]):
            details[name] = pd.DataFrame([record.details[name] for record in records]).mean()
    if records[0].edf:
        details["edf"] = pd.DataFrame([record.edf for record in records]).mean().to_dict()
    return details
