"""The results of one robust model at several alpha."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NoReturn

import pandas as pd

from mixqr.errors import MixqrError
from mixqr.model._record import Record
from mixqr.result._quantiles import QuantileResults


class AlphaResults(QuantileResults):
    """A mapping from alpha to `Result`, with the tables that several quantiles have, but no joint tests."""

    def tidy(self, level: float = 0.95) -> pd.DataFrame:
        """`Result.tidy` for every alpha, with `alpha` as the first column and any `efficiency` as the last."""
        table = self._stacked([each.tidy(level) for each in self.values()])
        known = [each.details["efficiency"] for each in self.values() if "efficiency" in each.details]
        return table.assign(efficiency=pd.concat(known).to_numpy()) if known else table

    def _choose_one(self, *args: object, **options: object) -> NoReturn:
        raise MixqrError(
            f"this is about one fit, and there is one for each alpha; choose it, as in fits[{min(self):g}]"
        )

    wald = hausman = predict_interval = _choose_one

    @property
    def cov(self) -> pd.DataFrame:
        """Each fit's own covariance, indexed by alpha and term."""
        return pd.concat({alpha: result.cov for alpha, result in self.items()}, names=["alpha", "term"])

    def contrast(self, *hypotheses: str | Sequence[str], level: float = 0.95) -> pd.DataFrame:
        """`Result.contrast` at each alpha."""
        return pd.concat(
            {alpha: each.contrast(*hypotheses, level=level) for alpha, each in self.items()}, names=["alpha"]
        )

    @property
    def _central(self) -> Record:
        self._choose_one()


def several(records: Sequence[Record]) -> QuantileResults:
    return (AlphaResults if records[0].tau is None else QuantileResults)(records)
