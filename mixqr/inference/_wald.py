"""Wald intervals and tests for single coefficients."""

from numbers import Real

import numpy as np
import pandas as pd
from scipy.special import stdtr, stdtrit

from mixqr.errors import MixqrError
from mixqr.model._record import Record


def coefficient_table(record: Record, level: float = 0.95) -> pd.DataFrame:
    """One row for each coefficient, indexed by its name. Without standard errors, only the estimate is known."""
    if not isinstance(level, Real) or not 0 < level < 1:
        raise MixqrError(f"level must be strictly between 0 and 1, such as 0.95, not {level!r}")
    beta, known = record.beta, record.uncertainty
    se = np.full(beta.size, np.nan) if known is None else np.sqrt(np.maximum(np.diag(known.cov), 0))
    df = 1e12 if known is None else min(known.df, 1e12)
    with np.errstate(divide="ignore", invalid="ignore"):
        statistic = np.where((beta == 0) & (se == 0), 0.0, beta / se)
    reach = -stdtrit(df, (1 - level) / 2) * se
    columns = {
        "estimate": beta,
        "std_error": se,
        "statistic": statistic,
        "p_value": 2 * stdtr(df, -np.abs(statistic)),
        "lower": beta - reach,
        "upper": beta + reach,
    }
    if known is not None and known.samples is not None:
        columns["lower"], columns["upper"] = np.quantile(
            known.samples, [(1 - level) / 2, (1 + level) / 2], axis=0
        )
    return pd.DataFrame(columns, index=pd.Index(record.labels.columns, name="term", dtype=str))
