"""Tables of contrasts and effects, ready to report: as ratios, adjusted for their number, and exported."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from mixqr.errors import MixqrError
from mixqr.inference._contrasts import contrast, contrast_cov, names_tau
from mixqr.inference._multiplicity import check_family_size, holm, max_t
from mixqr.inference._pooling import between_cov, rubins_rules
from mixqr.inference._wald import exponentiated, wald_table
from mixqr.io._export import TextTable
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray
from mixqr.report._cells import aligned, df_cell, interval, p_value, places, statistic_cell, written
from mixqr.report._summary import Summary

_NUMBERS = ("estimate", "std_error", "statistic", "p_value", "lower", "upper", "df")
_ADJUSTMENTS = {
    "holm": "Holm's p-values and Bonferroni's intervals",
    "max-t": "Simultaneous p-values and intervals (max-t)",
}


def comparisons(
    table: pd.DataFrame,
    cov: Callable[[], FloatArray],
    level: float,
    exponentiate: bool = False,
    adjust: str | None = None,
) -> Comparisons:
    """The rows of `wald_table`, with any columns that label them, as a caller gets them.

    All the rows are one family, whichever tau they are of. `cov` gives their joint covariance, and is called for
    `"max-t"` alone. To `exponentiate`, the estimates must be logarithms of the ratios that are wanted.
    """
    if not isinstance(exponentiate, bool | np.bool_):
        raise MixqrError(f"exponentiate must be True or False, not {exponentiate!r}")
    if adjust is not None and str(adjust) not in _ADJUSTMENTS:
        raise MixqrError(f"adjust must be 'holm', 'max-t' or None, not {adjust!r}")
    (labels, numbers), legend = _labels_and_numbers(table), []
    if adjust is not None:
        numbers = _adjusted(numbers, cov, level, adjust)
        legend.append(f"{_ADJUSTMENTS[adjust]}, for a family of {numbers['p_value'].count():,}.")
    if exponentiate:
        numbers = exponentiated(numbers)
        legend.append("Estimates are exponentiated, and are tested against a ratio of 1.")
    result = Comparisons(pd.concat([labels, numbers], axis=1))
    result._level = level
    result._legend = tuple(legend)
    result._cov = cov
    return result


def contrasts(
    records: Sequence[Record],
    is_list: bool,
    hypotheses: Sequence[object],
    level: float,
    exponentiate: bool,
    adjust: str | None,
) -> Comparisons:
    """A list of fits has the statements of each in turn, unless they name their tau."""
    by_tau = is_list and records[0].tau is not None and names_tau(hypotheses)
    if is_list and not by_tau:
        tables = {record.setting.value: contrast([record], hypotheses, level) for record in records}
        table = pd.concat(tables, names=[records[0].setting.name])
    else:
        table = contrast(records, hypotheses, level, by_tau)
    return comparisons(table, lambda: contrast_cov(records, hypotheses, by_tau), level, exponentiate, adjust)


def pooled_comparisons(
    tables: Sequence[Comparisons], level: float, exponentiate: bool, adjust: str | None
) -> Comparisons:
    """Rubin's rules, for what each imputation's fit gave with the same `exponentiate` and no adjustment."""
    labels, numbers = zip(*map(_labels_and_numbers, tables), strict=True)
    if not all(labels[0].equals(each) for each in labels):
        raise MixqrError("the imputations give different rows, as when a level occurs in only some of them")
    estimates, errors, df = (
        np.array([each[name] for each in numbers]) for name in ("estimate", "std_error", "df")
    )
    if exponentiate:
        estimates, errors = np.log(estimates), errors / estimates
    found = rubins_rules(estimates, errors**2, df)
    pooled = wald_table([""] * len(found.df), found.estimates, found.variances, None, None, level, found.df)
    pooled = pooled[numbers[0].columns].set_axis(numbers[0].index)
    untested = [name for name, values in numbers[0].items() if values.isna().all()]
    pooled[untested] = np.nan

    def cov() -> FloatArray:
        within = [_rescaled(table._cov(), se) for table, se in zip(tables, errors, strict=True)]
        return np.mean(within, axis=0) + between_cov(estimates)

    return comparisons(pd.concat([labels[0], pooled], axis=1), cov, level, exponentiate, adjust)


def _rescaled(cov: FloatArray, se: FloatArray) -> FloatArray:
    ratios = se / np.sqrt(np.maximum(np.diag(cov), 1e-300))
    return ratios[:, None] * cov * ratios


def _labels_and_numbers(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """A covariate in `at` may have the name of a column of numbers. It then comes first."""
    is_number = table.columns.isin(_NUMBERS) & ~table.columns.duplicated(keep="last")
    return pd.DataFrame(table.loc[:, ~is_number]), pd.DataFrame(table.loc[:, is_number])


def _adjusted(table: pd.DataFrame, cov: Callable[[], FloatArray], level: float, adjust: str) -> pd.DataFrame:
    if table["p_value"].isna().all():
        raise MixqrError(
            "adjust needs p-values, and this fit has none: it is penalised, or has no standard errors"
        )
    if adjust == "holm":
        return holm(table, level)
    check_family_size(len(table))
    return max_t(table, cov(), level)


class Comparisons(pd.DataFrame):
    """A data frame of estimates that prints its labels whole, and exports as a summary does.

    An export that is given any of pandas' own options is pandas' own.
    """

    _metadata = ["_level", "_legend"]  # noqa: RUF012  (pandas carries these over to slices and pickles)
    _level: float | None = None
    _legend: tuple[str, ...] = ()
    _cov: Callable[[], FloatArray]  # of the whole table alone

    @property
    def _constructor(self) -> type[Comparisons]:
        return Comparisons

    def __repr__(self) -> str:
        with _whole_labels():
            return "\n".join([repr(pd.DataFrame(self)), *self._legend])

    def _repr_html_(self) -> str:
        with _whole_labels():
            table = pd.DataFrame(self).to_html(max_rows=pd.get_option("display.max_rows"), notebook=True)
        legend = "".join(f"<p>{line}</p>" for line in self._legend)
        return f'<div class="tex2jax_ignore mathjax_ignore">{table}{legend}</div>'

    def to_csv(self, *args: Any, **options: Any) -> Any:
        """The table at full precision. Like the other exports, it is also written to a path, if one is given."""
        return self._export("to_csv", *args, **options)

    def to_json(self, *args: Any, **options: Any) -> Any:
        """The table as a list of objects."""
        return self._export("to_json", *args, **options)

    def to_markdown(self, *args: Any, **options: Any) -> Any:
        """The rounded table and its legend, as a pipe table."""
        return self._export("to_markdown", *args, **options)

    def to_latex(self, *args: Any, **options: Any) -> Any:
        """The same, as a fragment that needs no package."""
        return self._export("to_latex", *args, **options)

    def to_html(self, *args: Any, **options: Any) -> Any:
        """The same, as a fragment in ASCII."""
        return self._export("to_html", *args, **options)

    def _export(self, name: str, /, path: Any = None, *args: Any, **options: Any) -> Any:
        if args or options or not isinstance(path, str | os.PathLike | None):
            given = () if path is None and not args else (path, *args)
            return getattr(pd.DataFrame(self), name)(*given, **options)
        is_labelled = any(self.index.names) or self.index.dtype.kind not in "iu"
        table = pd.DataFrame(self).reset_index(drop=not is_labelled, allow_duplicates=True)
        if table.columns.nlevels > 1:  # as after a pivot
            table.columns = [" ".join(map(str, parts)).strip() for parts in table.columns]
        summary = Summary("", [], [_rounded(table, self._level)], self._legend, [], table)
        return getattr(summary, name)(path)


def _whole_labels() -> pd.option_context:
    return pd.option_context(
        "display.max_colwidth", None, "display.max_columns", None, "expand_frame_repr", False
    )


def _rounded(table: pd.DataFrame, level: float | None) -> TextTable:
    """Labels as they are, and numbers as in a summary. The caller may have dropped columns, or added some."""
    numbers = {
        name: values
        for name, values in table.items()
        if name in _NUMBERS and pd.api.types.is_float_dtype(values)
    }
    missing = pd.Series(math.nan, table.index)
    # Without the standard errors, a quarter of the intervals' width sets the digits.
    errors = numbers.get("std_error", (numbers.get("upper", missing) - numbers.get("lower", missing)) / 4)
    decimals = aligned(list(map(places, numbers.get("estimate", missing), errors)))

    columns: list[tuple[str, list[str]]] = []
    for at, (name, values) in enumerate(table.items()):
        match name if name in numbers and name not in table.columns[at + 1 :] else None:
            case "estimate":
                columns.append(("Estimate", list(map(written, values, decimals))))
            case "std_error":
                columns.append(("SE", list(map(written, values, decimals))))
            case "statistic":
                columns.append(("Statistic", list(map(statistic_cell, values))))
            case "p_value":
                columns.append(("p", list(map(p_value, values))))
            case "df":
                columns.append(("df", list(map(df_cell, values)) if np.isfinite(values).any() else []))
            case "lower" if "upper" in numbers:
                head = "Interval" if level is None else f"{100 * level:g}% interval"
                columns.append((head, list(map(interval, values, numbers["upper"], decimals))))
            case "upper" if "lower" in numbers:
                pass
            case _:
                columns.append((str(name), list(map(_label, values))))
    shown = [(head, cells) for head, cells in columns if any(cells)] or columns
    rows = zip(*(cells for _, cells in shown), strict=True)
    return TextTable([head for head, _ in shown], list(rows))


def _label(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, Real) and not isinstance(value, bool) else str(value)
