"""Fits to several imputations of one table, combined."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.inference._pooling import pooled_record
from mixqr.model._indicators import shown
from mixqr.report._comparisons import pooled_comparisons
from mixqr.report._summary import Summary
from mixqr.result._one import Result
from mixqr.result._quantiles import QuantileResults

_FROM_COEFFICIENTS = (
    *("coef", "se", "pvalues", "cov", "conf_int", "tidy", "summary", "contrast", "wald"),
    *("variance_components", "scale", "scale_coef", "tau"),
    *("formula", "family", "nobs", "ngroups", "converged", "notes"),
)
_PLOTS = ("coefficients", "differences", "event")


def pool(fits: Iterable[Result | QuantileResults]) -> Pooled:
    """Combine fits of one model to several imputations of a table, by Rubin's rules.

    Every coefficient, contrast and effect gets Barnard and Rubin's degrees of freedom.

    Raises:
        MixqrError: If there are fewer than two fits, or they differ in their formula, family, tau or coefficients.
    """
    found = [] if isinstance(fits, Mapping) or not isinstance(fits, Iterable) else list(fits)
    if len(found) < 2 or not all(isinstance(fit, Result | QuantileResults) for fit in found):
        raise MixqrError(
            "pool takes a list of two or more fits, as in pool([mixqr.fit(formula, table) for table in imputations])"
        )
    settings = [[record.setting for record in fit._records] for fit in found]
    for number, (fit, own) in enumerate(zip(found, settings, strict=True), 1):
        if own != settings[0] or type(fit) is not type(found[0]):
            raise MixqrError(
                f"pool combines fits at the same tau, but fit 1 is {found[0]!r} and fit {number} {fit!r}"
            )
    return (PooledQuantiles if isinstance(found[0], Mapping) else Pooled)(found)


class Pooled:
    """What `pool` returns. `fits` holds the imputations' own results, for predictions and random effects.

    It has these of a result's members: `coef`, `se`, `pvalues`, `cov`, `conf_int`, `tidy`, `summary`, `contrast`,
    `wald`, `variance_components`, `scale`, `scale_coef`, `tau`, `formula`, `family`, `nobs`, `ngroups`, `converged`
    and `notes`. For a list of tau, it is also a mapping from tau to its own pooled fit.
    """

    def __init__(self, fits: Sequence[Any]) -> None:
        self.fits = tuple(fits)
        self._records = tuple(
            map(pooled_record, zip(*(map(shown, fit._records) for fit in fits), strict=True))
        )
        self._result = fits[0]._with(self._records)

    def __getattr__(self, name: str) -> Any:
        if name in _FROM_COEFFICIENTS:
            return getattr(self._result, name)
        raise AttributeError(f"a pooled fit has no {name!r}; each imputation's own result is in .fits")

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *filter(dir(self._result).__contains__, _FROM_COEFFICIENTS)]

    def estimates(
        self, at: Any = None, data: Any = None, *, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """`Result.estimates` of each imputation, pooled."""
        return self._pooled("estimates", at, data, level=level, **options)

    def average_effects(
        self, variable: str, at: Any = None, data: Any = None, **options: Any
    ) -> pd.DataFrame:
        """`Result.average_effects` of each imputation, pooled. Ratios are pooled as logarithms."""
        return self._pooled("average_effects", variable, at, data, **options)

    def quantile_effects(
        self, variable: str, at: Any = None, data: Any = None, level: float = 0.95, **options: Any
    ) -> pd.DataFrame:
        """`Result.quantile_effects` of each imputation, pooled."""
        return self._pooled("quantile_effects", variable, at, data, level=level, **options)

    def _pooled(
        self, method: str, /, *args: Any, level: float = 0.95, adjust: str | None = None, **options: Any
    ) -> pd.DataFrame:
        tables = [getattr(fit, method)(*args, **options) for fit in self.fits]
        return pooled_comparisons(tables, level, options.get("exponentiate", False), adjust)

    def plot(self, kind: str = "coefficients", *args: Any, **options: Any) -> Any:
        """`Result.plot`, of the kinds `coefficients`, `differences` and `event`."""
        if kind not in _PLOTS:
            raise MixqrError(
                f"a pooled fit has the plots {listing(_PLOTS)}; for {kind!r}, choose one of .fits"
            )
        return type(self._result).plot(self, kind, *args, **options)

    def __repr__(self) -> str:
        return f"<mixqr.Pooled from {len(self.fits)} of {self.fits[0]!r}>"

    def __str__(self) -> str:
        return str(self._result)

    def __rich__(self) -> Summary:
        return self._result.summary()

    def _repr_html_(self) -> str:
        return self._result._repr_html_()


class PooledQuantiles(Pooled, Mapping[float, Pooled]):
    def __getitem__(self, tau: float) -> Pooled:
        return Pooled([fit[tau] for fit in self.fits])

    def __iter__(self) -> Iterator[float]:
        return iter(self._result)

    def __len__(self) -> int:
        return len(self._result)
