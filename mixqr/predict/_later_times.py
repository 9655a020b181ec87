"""An autoregression's effects at times that were declared, and that no fitted row has."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixqr.formula._expressions import Expression
from mixqr.formula._matching import match_labels
from mixqr.formula._new_rows import labels_in, parsed_again
from mixqr.formula._table import is_empty
from mixqr.model._forecast import Links
from mixqr.model._record import Memo, Record, TermRecord
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._structures import Autoregressive


def with_times_of(record: Record, *tables: Any) -> Record:
    """The record with an effect for each such time in the tables, unless another term needs that time's level."""
    if all(term.pattern != "ar1" for term in record.terms):
        return record
    parsed = parsed_again(record.labels)
    serial = {at: bar.effects[0][0] for at, bar in enumerate(parsed.bars) if bar.structure == "ar1"}
    others = [*parsed.fixed, *parsed.scale_terms]
    others += [term for at, bar in enumerate(parsed.bars) if at not in serial for term in bar.effects]
    for factor in dict.fromkeys(serial.values()):
        if not any(factor in term for term in others):
            terms = [at for at, each in serial.items() if each == factor]
            record = _with_times(record, factor, terms, [each for each in tables if each is not None])
    return record


def _with_times(record: Record, factor: Expression, places: list[int], tables: list[Any]) -> Record:
    coding = record.labels.coding
    if (steps := coding.states.get(f"steps of {factor.label}")) is None:
        return record
    declared, fitted = steps["declared"], steps["places"]
    found = [
        match_labels(labels_in(record.labels, table, factor), declared, f"'{factor.label}'")
        for table in tables
        if not is_empty(table)
    ]
    if not (added := np.setdiff1d(np.concatenate([fitted, *found]), [-1, *fitted])).size:
        return record
    terms, spread, links = list(record.terms), record.spread, record.memo.links
    for at in places:
        terms[at], weights = _continued(terms[at], fitted, added)
        if spread is not None:
            moved = tuple(
                weights @ link if place == at else link for place, link in enumerate(spread.law.links)
            )
            spread = replace(spread, law=replace(spread.law, links=moved))
    if links is not None:
        widths = [len(term.names) - Z.shape[1] for term, Z in zip(terms, links.Z, strict=True)]
        links = Links(
            tuple(np.pad(Z, ((0, 0), (0, more))) for Z, more in zip(links.Z, widths, strict=True)),
            links.codes,
        )
    levels = {**coding.levels, factor.label: pd.Index([*coding.levels[factor.label], *declared[added]])}
    return replace(
        record,
        labels=replace(record.labels, coding=replace(coding, levels=levels)),
        terms=tuple(terms),
        spread=spread,
        memo=Memo(links, record.memo.stand_in, record.memo.corrections),
    )


def _continued(term: TermRecord, fitted: IntArray, added: IntArray) -> tuple[TermRecord, FloatArray]:
    """The term at all the times, and the weights by which their effects follow from the fitted times'.

    Between two of the fit's steps, a negative correlation turns as a cosine does.
    """
    step = np.gcd.reduce(np.diff(fitted))
    process = Autoregressive(fitted.size, tuple(map(int, (fitted - fitted[0]) // step)))
    rho, every = process.correlation(process.angle(term.Psi)), np.append(fitted, added)
    lags = np.abs(np.subtract.outer(added, every)) / step
    covariances = term.Psi[0, 0] * np.abs(rho) ** lags * (np.cos(np.pi * lags) if rho < 0 else 1)
    with_fitted, among = np.hsplit(covariances, [fitted.size])
    forecasts = with_fitted @ np.linalg.pinv(term.Psi, 1e-12, hermitian=True)
    weights = np.vstack([np.eye(fitted.size), forecasts])
    innovations = block_diag(0 * term.Psi, among - forecasts @ with_fitted.T)
    continued = replace(
        term,
        names=(*term.names, *(f"step {each}" for each in added)),
        Psi=weights @ term.Psi @ weights.T + innovations,
        means=term.means @ weights.T,
        covs=weights @ term.covs @ weights.T + innovations,
    )
    return continued, weights
