"""Counts that vary more than a family without a free scale allows."""

import numpy as np

from mixqr.model._capabilities import RowInformation, Support, offered
from mixqr.model._design import Design
from mixqr.model._divergence import Divergence
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.model._rows import RowLikelihood
from mixqr.model._traits import has_likelihood, has_two_levels, likelihood_of
from mixqr.numerics._arrays import FloatArray

_NOTABLE, _SURE = 1.25, 3.5  # a dispersion, and its distance from 1 in standard errors


def check_dispersion(record: Record, design: Design, eta: FloatArray, trusts_family: bool) -> list[Note]:
    """`trusts_family` says whether the standard errors rest on the family's variance."""
    family = record.model.family
    is_single_trial = has_two_levels(family) and design.y.ndim == 1
    if design.bounds is not None:
        return []
    if family.parameters or is_single_trial or not offered(likelihood_of(family), Support):
        return []
    if (df := len(eta) - _used(record, design)) < 1:
        return []
    with np.errstate(all="ignore"):
        found = (
            _pearson(record, design, eta, df)
            if has_likelihood(family)
            else _without_outliers(record, design, eta)
        )
    if found is None:
        return []
    remedy = "add a random effect for each row, as in (1|row) with a column that numbers the rows"
    if not has_two_levels(family) and design.y.ndim == 1:
        suffix = "" if has_likelihood(family) else "_mdpde"
        remedy = f"use family='nbinom2{suffix}' or 'nbinom1{suffix}', or {remedy}"
    if trusts_family:
        text = (
            f"These standard errors trust the family, so they are too small; use se='sandwich', or {remedy}"
        )
    elif design.terms:
        text = f"The standard errors allow for that, but the variances between groups take some of it up; {remedy}"
    else:
        text = f"The standard errors allow for that; to model it, {remedy}"
    return [Note(f"Overdispersion: {found}. {text}.")]


def _used(record: Record, design: Design) -> int:
    """The degrees of freedom that the coefficients take."""
    plain = np.count_nonzero(record.parameters.beta[~design.in_smooth])
    return int(plain + round(sum(record.edf.values())))


def _pearson(record: Record, design: Design, eta: FloatArray, df: int) -> str | None:
    family, params, weights = (
        likelihood_of(record.model.family),
        record.model.family_params,
        design.total_weights,
    )
    first, second = RowLikelihood(family, design.y, np.ones(1)).derivatives(eta, params)
    shares = weights / weights.sum() * len(eta) / df
    # The observed information costs far less than the expected, and for a canonical link is the same.
    if (
        max(
            shares @ np.nan_to_num(first**2 / second), shares @ first**2 / np.average(second, weights=weights)
        )
        < 1.1
    ):
        return None
    information = np.maximum(Divergence(family, 0).row_information(design.y, eta, params)[0][0, 0], 1e-300)
    dispersion = shares @ (first**2 / information)
    error = np.sqrt(shares**2 @ (2 + 1 / np.maximum(information, 1e-3)))  # a Poisson count's
    if not dispersion > max(_NOTABLE, 1 + _SURE * error):
        return None
    return f"the response varies {dispersion:,.1f} times as much as the family allows (Pearson's dispersion)"


def _without_outliers(record: Record, design: Design, eta: FloatArray) -> str | None:
    """A robust fit expects outliers, so its measure is the sandwich's variance over the model's, which they spare."""
    family, params, weights = record.model.family, record.model.family_params, design.total_weights
    if design.terms or (informed := offered(family, RowInformation)) is None:
        return None
    first, second = RowLikelihood(family, design.y, np.ones(1)).derivatives(eta, params)
    J, K = (each[0, 0] for each in informed.row_information(design.y, eta, params))
    if not (usable := (J > 0) & (K > 0)).any():
        return None
    spread, bend = (np.mean((weights * each)[usable]) / weights.mean() for each in (first**2 / K, second / J))
    informative = np.minimum(J[usable], 1).sum()  # a row with a small mean is part of one
    if not (ratio := spread / max(bend, 0.01) ** 2) > np.exp(0.4 + 10 / np.sqrt(informative)):
        return None
    return (
        f"even without the outliers, the estimates vary about {ratio:,.0f} times as much as the family allows"
    )
