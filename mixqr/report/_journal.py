"""One table for a journal: a column for each fit, with the counts of rows and groups at its foot."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

from mixqr._wording import count, listing, suggestion
from mixqr.errors import MixqrError
from mixqr.inference._wald import coefficient_table, exponentiated
from mixqr.io._export import TextTable
from mixqr.model._record import Record
from mixqr.model._traits import has_location_scale
from mixqr.predict._responses import by_category
from mixqr.report._cells import (
    NOT_ESTIMABLE,
    cell_places,
    component_cell,
    criteria,
    fixed,
    measures,
    places,
    shared_places,
    shown_components,
    smooth_cells,
    smooth_of,
    written,
)
from mixqr.report._frames import stacked
from mixqr.report._journal_options import JournalOptions
from mixqr.report._summarize import (
    absorbed,
    dropped_by_all,
    dropped_in_list,
    heading,
    inference_lines,
    merged_notes,
    method_lines,
    title,
)
from mixqr.report._summary import Summary

_Column = dict[str, str]
"""One fit's cells, by the names of their rows."""


def journal_summary(records: Sequence[Record], level: float, options: JournalOptions) -> Summary:
    if len(records) > 1:
        heads = [str(record.setting) for record in records]
    else:
        ratio = _ratio(records[0]) if options.exponentiate else None
        heads = [ratio.capitalize() if ratio else "exp(estimate)" if options.exponentiate else "Estimate"]
    table = Journal(records, level, options)
    footing = [*table.legend(heads), *dropped_in_list(records), *inference_lines(records)]
    grids, numbers = [table.grid(heads)], stacked(records, table.numbers())
    if not options.notes:
        return Summary("", [], grids, footing, table.notes(heads), numbers)
    notes = [*(note.text for note in merged_notes(records)), *table.notes(heads)]
    return Summary(
        title(records), [heading(records[0])], grids, footing + method_lines(records), notes, numbers
    )


def row_names(records: Sequence[Record]) -> list[str]:
    """Every row that a table of these fits could have."""
    parts = [
        (
            *record.labels.columns,
            *record.edf,
            *_components(record),
            *_counts(record),
            *_measures(record),
        )
        for record in records
    ]
    return _union([*parts, *_absorbed_effects(records)])


@dataclass(frozen=True)
class _Chosen:
    """The names of the rows to show, block by block."""

    coefficients: list[str]
    components: list[str]
    measures: list[str]


class Journal:
    """The parts of the table, for a summary or a comparison to put its own words around."""

    def __init__(self, records: Sequence[Record], level: float, options: JournalOptions) -> None:
        known = row_names(records)
        for name in options.labels:
            if name not in known:
                raise MixqrError(f"labels: the table has no row '{name}'; {suggestion(name, known)}")
        self._records, self._level, self._options = records, level, options
        self._chosen = _chosen(records, options.keep)
        tables = [coefficient_table(record, level) for record in records]
        self._tables = list(map(exponentiated, tables)) if options.exponentiate else tables
        self._rows: list[dict[Any, Any]] = [
            {row.Index: row for row in table.itertuples()} for table in self._tables
        ]
        names = self._chosen.coefficients
        self._places = shared_places(self._rows, names)
        if options.exponentiate:  # a small baseline must not lend its decimals to the ratios
            self._places |= shared_places(self._rows, [name for name in names if name != "Intercept"])

    def numbers(self) -> list[pd.DataFrame]:
        """Each fit's chosen coefficients at full precision, with a column of labels if there are any."""
        chosen = self._chosen.coefficients
        tables = [
            table.loc[[name for name in chosen if name in table.index]].reset_index()
            for table in self._tables
        ]
        for table in tables if self._options.labels else ():
            table.insert(1, "label", [self._options.labels.get(name, name) for name in table.term])
        return tables

    def grid(self, heads: Sequence[str]) -> TextTable:
        chosen, records = self._chosen, self._records
        coefficients = [
            {name: self._coefficient(rows[name]) for name in chosen.coefficients if name in rows}
            | smooth_cells(record, self._options.stars)
            for rows, record in zip(self._rows, records, strict=True)
        ]
        counts = list(map(_counts, records))
        effects = _absorbed_effects(records)
        blocks = [
            self._block(chosen.coefficients, coefficients),
            self._block(chosen.components, list(map(self._component_cells, records))),
            self._block(list(effects[0]), effects)
            + self._own_rows()
            + self._block(_union(counts), counts)
            + self._block(chosen.measures, list(map(_measures, records))),
        ]
        rows = [row for block in blocks for row in block]
        return TextTable(["", *heads], rows, [len(block) for block in blocks if block])

    def legend(self, heads: Sequence[str]) -> list[str]:
        """What a reader needs to be told of the cells."""
        records, options = self._records, self._options
        lines = _ratio_lines(records, heads, self._chosen.coefficients) if options.exponentiate else []
        if any(record.uncertainty for record in records):
            if options.below == "interval":
                lines.append(f"In brackets: {100 * self._level:g}% intervals.")
            else:
                method = ", by the delta method for the coefficients" if options.exponentiate else ""
                lines.append(f"In parentheses: standard errors{method}.")
        tested = [record.uncertainty is not None and record.uncertainty.testable for record in records]
        if options.stars and any(tested):
            cuts = [f"{'*' * number} p < {cut:g}" for number, cut in enumerate(options.stars, 1)]
            lines.append(f"{', '.join(cuts)}{', against a ratio of 1' if options.exponentiate else ''}.")
        if options.stars and not all(tested):
            untested = [head for head, is_tested in zip(heads, tested, strict=True) if not is_tested]
            lines.append(f"{_whose(untested, heads)}No stars, since there are no p-values.")
        accounted = {*self._chosen.coefficients, *dropped_by_all(records)}
        if smooths := {column for column, name in smooth_of(records).items() if name in accounted}:
            lines.append(
                "A smooth has its effective degrees of freedom (edf), and is tested against no effect."
            )
        accounted |= smooths
        if hidden := [name for name in _union(self._rows) if name not in accounted]:
            terms = {name: term for r in records for name, term in r.labels.coding.terms.items()}
            shown = {terms.get(name) for name in self._chosen.coefficients}
            # A factor that is left out whole is named once.
            names = [name if terms.get(name) in shown else terms.get(name, name) for name in hidden]
            labelled = dict.fromkeys(options.labels.get(name, name) for name in names)
            lines.append(f"Fitted but not shown: {listing(labelled, 12)}.")
        return lines

    def notes(self, heads: Sequence[str]) -> list[str]:
        """What would make the table mislead, and is said even without `notes=True`."""
        notes, digits = [], self._options.digits
        failed = [head for head, record in zip(heads, self._records, strict=True) if not record.converged]
        if failed and not self._options.notes:
            notes.append(f"{_whose(failed, heads)}The fit did not converge.")
        lost = [
            self._options.labels.get(name, name)
            for name in self._chosen.coefficients
            if digits is not None
            and any(_rounds_away(rows[name], digits) for rows in self._rows if name in rows)
        ]
        if lost:
            notes.append(
                f"With digits={digits}, rounding hides the size of {listing(lost)}; ask for more digits, or change "
                "the covariate's units."
            )
        return notes

    def _own_rows(self) -> list[list[str]]:
        rows, size = [], len(self._records)
        for name, cells in self._options.rows.items():
            if len(cells) not in (1, size):
                raise MixqrError(
                    f"rows: '{name}' has {len(cells)} values, and the table {count(size, 'column')} (each tau has "
                    "one); give a value for each, or one for all"
                )
            rows.append([name, *(cells * size)[:size]])
        return rows

    def _block(self, names: Sequence[str], columns: Sequence[_Column]) -> list[list[str]]:
        labels = self._options.labels
        return [
            [" ".join(labels.get(name, name).splitlines()), *(column.get(name, "") for column in columns)]
            for name in names
        ]

    def _coefficient(self, row: Any) -> str:
        if math.isnan(row.estimate):
            return NOT_ESTIMABLE
        options = self._options
        decimals = cell_places(row, self._places[row.Index])

        def number(value: float) -> str:
            if options.digits is not None:
                return fixed(value, options.digits)
            return written(value, decimals)

        estimate = number(row.estimate) + "*" * sum(row.p_value < cut for cut in options.stars)
        if math.isnan(row.std_error):
            return estimate
        if options.below == "se":
            return f"{estimate}\n({number(row.std_error)})"
        return f"{estimate}\n[{number(row.lower)}, {number(row.upper)}]"

    def _component_cells(self, record: Record) -> _Column:
        digits, known = self._options.digits, record.uncertainty
        errors = known.component_errors if known is not None and self._options.below == "se" else {}
        cells = {}
        for name, value in _components(record).items():
            se = errors.get(name, math.nan)
            if not math.isfinite(se):
                cells[name] = component_cell(name, value) if digits is None else fixed(value, digits)
            elif digits is None:
                cells[name] = f"{written(value, places(value, se))}\n({written(se, places(value, se))})"
            else:
                cells[name] = f"{fixed(value, digits)}\n({fixed(se, digits)})"
        return cells


def _union(parts: Iterable[Iterable[str]]) -> list[str]:
    return list(dict.fromkeys(name for part in parts for name in part))


def _absorbed_effects(records: Sequence[Record]) -> list[_Column]:
    """A row for each factor that any of the fits absorbs."""
    factors = _union(map(absorbed, records))
    return [
        {f"Absorbed effects ({name})": "Yes" if name in absorbed(record) else "No" for name in factors}
        for record in records
    ]


def _counts(record: Record) -> _Column:
    groups = {f"Groups ({name})": f"{len(labels):,}" for name, labels in record.labels.groups.items()}
    kinds = {f"Rows, {kind}": f"{rows:,}" for kind, rows in record.labels.row_kinds.items() if rows}
    return {"Rows": f"{record.nobs:,}", **kinds, **groups}


def _measures(record: Record) -> _Column:
    """With a working model's criteria, which `keep` may ask for."""
    return criteria(record) | measures(record)


def _components(record: Record) -> Mapping[str, float]:
    """With the coefficients of the scale's formula, if the caller wrote one."""
    shown, smooths = shown_components(record, bool(record.labels.scale)), smooth_of([record])
    return {name: value for name, value in shown.items() if name not in smooths}


def _chosen(records: Sequence[Record], keep: Sequence[str] | None) -> _Chosen:
    """`keep` narrows and orders the coefficients, and any other block of which it names a row."""
    coefficients = _union([*record.labels.columns, *record.scale_smooths] for record in records)
    others = [_union(map(_components, records)), _union(map(measures, records))]
    smooths = smooth_of(records)
    if keep is None:
        dropped = set(dropped_by_all(records))
        return _Chosen(
            _union([smooths.get(name, name)] for name in coefficients if name not in dropped), *others
        )
    meanings = {name: [name] for name in (*coefficients, *smooths.values())}
    by_term: dict[str, list[str]] = {}
    for record in records:
        for name, term in record.labels.coding.terms.items():
            by_term.setdefault(term, []).append(smooths.get(name, name))
    meanings |= by_term
    known = [*meanings, *row_names(records)]
    for name in keep:
        if name not in known:
            raise MixqrError(f"keep: the table has no row or term '{name}'; {suggestion(name, known)}")
    rest = [name for name in dict.fromkeys(keep) if name not in meanings]
    possible = [others[0], _union(map(_measures, records))]
    return _Chosen(
        _union(meanings.get(name, ()) for name in keep),
        *(
            [name for name in rest if name in every] or usual
            for every, usual in zip(possible, others, strict=True)
        ),
    )


def _rounds_away(row: Any, digits: int) -> bool:
    """Whether the standard error, or an estimate without one, is written as zero though it is not."""
    size = row.std_error if row.std_error > 0 else abs(row.estimate)
    return bool(size > 0 and round(size, digits) == 0)


def _ratio(record: Record) -> str | None:
    """What exp(beta) is called, found from what the family predicts, so that a plugin need not say."""
    model, eta = record.model, np.array([-1.0, 0.0, 0.5, 2.0])
    if has_location_scale(model.family):
        return None
    if categories := by_category(record):  # the chance of the highest, from its threshold
        model = categories[-1].model
    predicted = model.family.predict(
        eta + (model.family_params.max() if categories else 0), model.family_params
    )
    links = {"rate ratio": np.exp(eta), "odds ratio": expit(eta)}
    return next((name for name, values in links.items() if np.allclose(predicted, values)), None)


def _ratio_lines(records: Sequence[Record], heads: Sequence[str], shown: Sequence[str]) -> list[str]:
    whose: dict[str, list[str]] = {}
    for record, head in zip(records, heads, strict=True):
        if ratio := _ratio(record):
            has_intercept = "Intercept" in shown and "Intercept" in record.labels.columns
            baseline = f", and the intercept as the baseline {ratio.split()[0]}" if has_intercept else ""
            line = f"Coefficients are shown as {ratio}s{baseline}."
        elif has_location_scale(record.model.family):
            line = (
                "Coefficients are exponentiated; they are ratios only if the response is a natural logarithm."
            )
        else:
            line = "Coefficients are exponentiated; with this link they are neither odds nor rate ratios."
        whose.setdefault(line, []).append(head)
    return [_whose(some, heads) + line for line, some in whose.items()]


def _whose(some: Sequence[str], heads: Sequence[str]) -> str:
    return "" if len(some) == len(heads) else f"{', '.join(some)}: "
