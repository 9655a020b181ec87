"""Small absorbed factors, such as years, as columns of X.

A flat term moves all quantiles alike. A year may also widen the distribution, and a covariate that rises over time
would be credited with that. As columns, the years have effects of their own at each quantile, and they leave the large
factor's groups independent. The columns come last, and a result shows them as the factor's effects.
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from mixqr.model._coding import Coding
from mixqr.model._design import SCALE_PREFIX, Design, RandomTerm
from mixqr.model._record import Labels, Record, TermRecord
from mixqr.model._within import absorbed_columns
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._structures import Flat

_STATE = "indicators of "
_MOST_LEVELS = 60  # of all such factors together
_FEWEST_ROWS = 10  # in a level, on average


@dataclass(frozen=True, eq=False)
class IndicatedFactor:
    """The levels at `places` have a column. `labels` and `parts` are as in `Labels.groups` and `Coding.group_parts`."""

    group: str
    labels: pd.Index
    parts: tuple[pd.Index, ...]
    places: IntArray

    @property
    def columns(self) -> tuple[str, ...]:
        return tuple(f"absorbed({self.group})[{label}]" for label in self.labels[self.places])

    def values(self, codes: IntArray) -> FloatArray:
        """Centred, so that the effects are. A code of -1 is a level that is not known, and gets their mean."""
        return (np.equal.outer(codes, self.places) - 1 / len(self.labels)) * (codes >= 0)[:, None]


def indicated_factors(coding: Coding) -> list[IndicatedFactor]:
    return [
        IndicatedFactor(name.removeprefix(_STATE), state["labels"], tuple(state["parts"]), state["places"])
        for name, state in coding.states.items()
        if name.startswith(_STATE)
    ]


def with_indicators(design: Design, labels: Labels) -> tuple[Design, Labels]:
    """Each small absorbed factor beside a larger term becomes columns, the smallest first."""
    room = _MOST_LEVELS
    for term in sorted(design.terms, key=lambda term: term.n_groups)[:-1]:
        is_alone = sum(other.group == term.group for other in design.terms) == 1
        is_small = term.n_groups <= min(room, len(design.y) / _FEWEST_ROWS)
        if term.is_flat and term.names == ("Intercept",) and is_alone and is_small:
            design, labels = _as_columns(term, design, labels)
            room -= term.n_groups
    return design, labels


def _as_columns(term: RandomTerm, design: Design, labels: Labels) -> tuple[Design, Labels]:
    coding, levels = labels.coding, labels.groups[term.group]
    parts = coding.group_parts.get(term.group, (levels,))
    factor = IndicatedFactor(term.group, levels, parts, np.arange(1, term.n_groups))
    wider = replace(
        design,
        X=np.hstack([design.X, factor.values(term.codes)]),
        columns=design.columns + factor.columns,
        column_terms=design.column_terms + (f"absorbed({term.group})",) * factor.places.size,
        terms=tuple(other for other in design.terms if other is not term),
    )
    kept = np.setdiff1d(wider.determined_columns(), absorbed_columns(wider, False))
    factor = replace(factor, places=factor.places[kept[len(design.columns) :] - len(design.columns)])
    if not factor.places.size or "Intercept" not in design.columns:
        return design, labels
    state = {"labels": levels, "parts": list(parts), "places": factor.places}
    coding = replace(
        coding,
        states={**coding.states, _STATE + term.group: state},
        group_parts={name: each for name, each in coding.group_parts.items() if name != term.group},
        terms={**coding.terms, **dict.fromkeys(factor.columns, wider.column_terms[-1])},
        aliases=np.pad(coding.aliases, ((0, factor.places.size), (0, 0))),
    )
    groups = {name: each for name, each in labels.groups.items() if name != term.group}
    labels = replace(labels, columns=labels.columns + factor.columns, groups=groups, coding=coding)
    return wider.with_columns(kept), labels


def shown(record: Record) -> Record:
    """The record with those columns as terms again. It serves tables and tests, not predictions."""
    labels, known = record.labels, record.uncertainty
    if not (factors := indicated_factors(labels.coding)):
        return record
    terms, hidden = [], {name for factor in factors for name in factor.columns}
    cov = np.full((record.beta.size,) * 2, np.nan) if known is None else known.cov
    for factor in factors:
        at = [labels.columns.index(name) for name in factor.columns]
        by_level = factor.values(np.arange(len(factor.labels)))
        means = by_level @ record.beta[at]
        variances = np.sum(by_level @ cov[np.ix_(at, at)] * by_level, axis=1)
        moments = np.array([[means.var(ddof=1)]]), means[:, None], variances[:, None, None]
        terms.append(TermRecord(factor.group, ("Intercept",), *moments, False, Flat.pattern))
    kept = np.array([name not in hidden for name in labels.columns])
    components = record.variance_components.items()
    states = {name: state for name, state in labels.coding.states.items() if not name.startswith(_STATE)}
    labels = replace(
        labels,
        columns=tuple(name for name in labels.columns if name not in hidden),
        groups={**labels.groups, **{factor.group: factor.labels for factor in factors}},
        coding=replace(labels.coding, states=states),
    )
    return replace(
        record,
        labels=labels,
        beta=record.beta[kept],
        uncertainty=known and known.with_columns(kept),
        terms=(*record.terms, *terms),
        variance_components={
            name: v for name, v in components if name.removeprefix(SCALE_PREFIX) not in hidden
        },
    )
