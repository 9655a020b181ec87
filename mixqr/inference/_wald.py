"""Wald intervals and tests for single coefficients, or for single combinations of them."""

from collections.abc import Sequence
from numbers import Real
from typing import TypeGuard

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mixqr.errors import MixqrError
from mixqr.model._design import SCALE_PREFIX
from mixqr.model._record import Record, Uncertainty
from mixqr.numerics._arrays import FloatArray

NORMAL_DF = 1e12  # t quantiles on this many degrees of freedom are normal ones


def check_level(level: float) -> None:
    if not isinstance(level, Real) or not 0 < level < 1:
        raise MixqrError(f"level must be strictly between 0 and 1, such as 0.95, not {level!r}")


def critical_values(df: FloatArray | float, level: float) -> FloatArray:
    """How many standard errors an interval reaches to each side."""
    check_level(level)
    return -stdtrit(np.minimum(df, NORMAL_DF), (1 - level) / 2)


def require_uncertainty(record: Record, purpose: str) -> Uncertainty:
    if record.uncertainty is None:
        advice = (
            "a penalised fit has none; use refit(), or se='bootstrap'"
            if "penalty" in record.components
            else "this fit was made with se=None"
        )
        raise MixqrError(f"{purpose} needs standard errors, and {advice}")
    return record.uncertainty


def coefficient_table(record: Record, level: float = 0.95) -> pd.DataFrame:
    """One row for each coefficient, indexed by its name. Without standard errors, only the estimate is known."""
    beta, known = record.beta, record.uncertainty
    variances = np.full(beta.size, np.nan) if known is None else np.diag(known.cov)
    samples = None if known is None else known.samples
    df = None if known is None else known.coefficient_df
    return wald_table(record.labels.columns, beta, variances, samples, known, level, df)


def scale_table(record: Record, level: float = 0.95) -> pd.DataFrame | None:
    """The same for the scale's formula, if there is one."""
    if not (names := record.scale_names):
        return None
    known = record.uncertainty
    errors = np.array([known.component_errors.get(name, np.nan) if known else np.nan for name in names])
    estimates = np.array([record.variance_components[name] for name in names])
    terms = [name.removeprefix(SCALE_PREFIX) for name in names]
    return wald_table(terms, estimates, errors**2, None, known, level)


def wald_table(
    names: Sequence[str],
    estimates: FloatArray,
    variances: FloatArray,
    samples: FloatArray | None,
    known: Uncertainty | None,
    level: float,
    df: FloatArray | None = None,
) -> pd.DataFrame:
    """Tests of zero, with intervals from any `samples`. Without their own `df`, rows have the fit's."""
    if df is None:
        df = np.full(len(estimates), np.nan if known is None else known.df, float)
    se = np.sqrt(np.maximum(variances, 0))
    reach = critical_values(df, level) * se
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where((estimates == 0) & (se == 0), 0.0, estimates / se)
    if known is not None and not known.testable:
        statistic = np.full(se.size, np.nan)
    columns = {
        "estimate": estimates,
        "std_error": se,
        "statistic": statistic,
        "p_value": 2 * stdtr(np.minimum(df, NORMAL_DF), -np.abs(statistic)),
        "lower": estimates - reach,
        "upper": estimates + reach,
        "df": np.where(np.isnan(estimates), np.nan, df),
    }
    if samples is not None:
        columns["lower"], columns["upper"] = np.quantile(samples, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return pd.DataFrame(columns, index=pd.Index(names, name="term", dtype=str))


def exponentiated(table: pd.DataFrame) -> pd.DataFrame:
    """The interval's ends are transformed, the standard error is the delta method's, and the test is unchanged."""
    with np.errstate(over="ignore"):
        ratios = {name: np.exp(table[name]) for name in ("estimate", "lower", "upper")}
    return table.assign(**ratios, std_error=ratios["estimate"] * table.std_error)


def gathers(detail: object, record: Record) -> TypeGuard[pd.Series]:
    """Whether a detail lists some of the family's parameters, as an ordinal fit's thresholds do."""
    return (
        isinstance(detail, pd.Series) and 0 < len(detail) == detail.index.isin(record.plain_components).sum()
    )
