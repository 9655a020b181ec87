"""A record's arrays with their labels on, for pandas and for ArviZ."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from mixqr.errors import MixqrError
from mixqr.inference._wald import coefficient_table
from mixqr.model._record import Record, TermRecord
from mixqr.numerics._arrays import FloatArray, padded


def coefficient_cov(record: Record) -> pd.DataFrame:
    names = list(record.labels.columns)
    values = np.nan if record.uncertainty is None else record.uncertainty.cov.copy()
    return pd.DataFrame(values, index=names, columns=names)


def tidy(records: Sequence[Record], level: float) -> pd.DataFrame:
    """One row for each coefficient of each fit, with `tau` first where there is one, or else the `alpha` of a list."""
    tables = [coefficient_table(record, level).reset_index() for record in records]
    if len(records) > 1 and records[0].tau is None:
        for record, table in zip(records, tables, strict=True):
            table.insert(0, *record.setting)
    return stacked(records, tables)


def stacked(records: Sequence[Record], tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
    """The fits' tables as one, with `tau` first where there is one."""
    if any(record.tau is not None for record in records):
        for record, table in zip(records, tables, strict=True):
            table.insert(0, "tau", record.tau or np.nan)
    return pd.concat(tables, ignore_index=True)


def by_row(record: Record, values: FloatArray, name: str) -> pd.Series:
    record.labels.require_rows(f"each row's {name} value")
    return pd.Series(padded(values, record.labels.used), index=record.labels.index, name=name)


def _by_factor(record: Record) -> list[tuple[str, list[str], list[TermRecord]]]:
    """Each grouping factor with the names of its effects and the terms that they come from."""
    gathered = {
        group: [term for term in record.terms if term.group == group] for group in record.labels.groups
    }
    return [
        (group, [name for term in terms for name in term.names], terms) for group, terms in gathered.items()
    ]


def _tables_of_groups(record: Record) -> Iterator[tuple[str, pd.Index, Sequence[str], Sequence[TermRecord]]]:
    """Each table's name, groups, columns and terms: the factors', and then any random scale's logarithms."""
    for group, names, terms in _by_factor(record):
        yield group, record.labels.groups[group], names, terms
    if (own := record.spread) is not None:
        arrays = np.full((1, 1), own.law.sd**2), own.means[:, None], own.variances[:, None, None]
        term = TermRecord(own.group, ("Intercept",), *arrays, False)
        yield own.name, record.labels.groups[own.group], term.names, [term]


def _whole_cov(record: Record, term: TermRecord) -> FloatArray:
    """Where each group has one row for each effect, the errors' variance is part of their covariance."""
    if term.pattern == "us" and "scale" not in record.variance_components:
        return term.Psi + record.model.scale**2 * np.eye(len(term.Psi))
    return term.Psi


def random_cov(record: Record) -> dict[str, pd.DataFrame]:
    return {
        name: pd.DataFrame(
            block_diag(*(_whole_cov(record, term) for term in terms)), index=list(names), columns=list(names)
        )
        for name, _, names, terms in _tables_of_groups(record)
    }


def _by_group(record: Record, values: Callable[[TermRecord], FloatArray]) -> dict[str, pd.DataFrame]:
    record.labels.coding.require_groups("a table of the effects")
    return {
        name: pd.DataFrame(np.hstack(list(map(values, terms))), groups, list(names))
        for name, groups, names, terms in _tables_of_groups(record)
    }


def random_effects(record: Record) -> dict[str, pd.DataFrame]:
    return _by_group(record, lambda term: term.means)


def random_effects_sd(record: Record) -> dict[str, pd.DataFrame]:
    return _by_group(record, lambda term: np.sqrt(np.maximum(np.einsum("gii->gi", term.covs), 0)))


def variance_components(record: Record) -> pd.DataFrame:
    errors = {} if record.uncertainty is None else record.uncertainty.component_errors
    return pd.DataFrame(
        {"estimate": record.plain_components, "std_error": errors},
        list(record.plain_components),
        dtype=float,
    )


def group_coef(record: Record) -> dict[str, pd.DataFrame]:
    fixed, tables = pd.Series(record.beta, index=list(record.labels.columns)), {}
    for group, effects in random_effects(replace(record, spread=None)).items():
        names = list(dict.fromkeys([*fixed.index, *effects.columns]))
        tables[group] = effects.reindex(columns=names, fill_value=0.0) + fixed.reindex(names, fill_value=0.0)
    return tables


def to_arviz(draws: pd.DataFrame) -> Any:
    """A table indexed by chain and draw as ArviZ's container, whose posterior has a variable for each column.

    A column with the name of one of ArviZ's dimensions, `chain` or `draw`, gains an underscore.
    """
    try:
        import arviz
    except ImportError:
        raise MixqrError("to_arviz needs ArviZ; install it with: pip install 'mixqr[arviz]'") from None
    chains = draws.index.get_level_values("chain").nunique()
    posterior: dict[str, Any] = {}
    for name, values in draws.items():
        # A slash separates groups in xarray's trees and in netCDF files.
        key = str(name).replace("/", "\N{DIVISION SLASH}")
        while key in ("chain", "draw", *posterior) or (key != name and key in draws):
            key += "_"
        posterior[key] = values.to_numpy().reshape(chains, -1)
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior)
    return arviz.from_dict({"posterior": posterior})
