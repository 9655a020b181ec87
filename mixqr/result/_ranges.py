"""Ranges, centiles and draws of new responses, which one fit and several share."""

from __future__ import annotations

import secrets
from collections.abc import Sequence
from dataclasses import replace
from numbers import Integral
from typing import Any, Self

import numpy as np
import pandas as pd

from mixqr._stages._again import forecaster, source_of
from mixqr.errors import MixqrError
from mixqr.model._record import Record
from mixqr.model._traits import shares_ranges
from mixqr.predict import _ranges
from mixqr.predict._refits import calibrate
from mixqr.predict._responses import as_categories
from mixqr.report._progress import progress_display
from mixqr.result._inputs import as_table, warn


class Ranges:
    """They describe the response and not one of its quantiles, so several tau give one answer."""

    _records: tuple[Record, ...]

    def predict_range(
        self,
        data: Any = None,
        level: float = 0.9,
        effects: str = "group",
        *,
        history: Any = None,
        type: str = "response",
        new_groups: str = "marginal",
    ) -> pd.DataFrame:
        """Where a new response will fall with probability `level`: its median as `estimate`, `lower` and `upper`.

        Args:
            effects: `"group"` uses what is known of each row's groups, and `"marginal"` takes them all as new.
            history: Earlier rows, with their responses, of groups that the fit has not seen.
            type: `"original"` undoes a transform of the response, such as `log(y)`.
            new_groups: A group that the fit has not seen gets the marginal range: in silence (`"marginal"`), or with
                a warning (`"warn"`), unless this is `"raise"`.
        """
        question = self._question(data, effects, history, type, new_groups)
        table, notes = _ranges.ranges(forecaster(self._central), question, level)
        warn(notes)
        return as_categories(self._central, table)

    def centiles(
        self,
        data: Any = None,
        effects: str = "marginal",
        *,
        history: Any = None,
        type: str = "response",
        new_groups: str = "marginal",
    ) -> pd.DataFrame:
        """Where each observed response stands: its `centile`, from 0 to 1, and its z-score `z`.

        `"marginal"` compares it with all groups, and `"group"`, which `history` implies, with its own; then without
        `data`, each fitted row is left out of its group. The other arguments are those of `predict_range`.
        """
        effects = "group" if history is not None and effects == "marginal" else effects
        question = self._question(data, effects, history, type, new_groups)
        table, notes = _ranges.centiles(forecaster(self._central), question)
        warn(notes)
        return table

    def simulate(
        self,
        n: int = 1,
        data: Any = None,
        effects: str = "marginal",
        seed: int | None = None,
        *,
        history: Any = None,
        type: str = "response",
    ) -> pd.DataFrame:
        """New responses for the rows of `data`, or of the fitted table, with a column for each of `n` draws.

        A group's rows share its effects, which each draw takes anew: from their law (`"marginal"`), or given the
        data (`"group"`, which `history` implies).
        """
        effects = "group" if history is not None and effects == "marginal" else effects
        question, rng = self._question(data, effects, history, type), np.random.default_rng(_seed(seed))
        table, notes = _ranges.draws(forecaster(self._central), question, n, rng)
        warn(notes)
        return as_categories(self._central, table)

    def calibrated(self, folds: int = 5, seed: int | None = None, *, progress: bool | None = None) -> Self:
        """A copy whose ranges and centiles are corrected on rows, and on groups, that are left out in turn.

        It fits the model twice for each fold. `seed` draws the folds; without it, the fit's own seed does.
        """
        seed = self._central.seed if seed is None else _seed(seed)
        self._central.labels.require_rows("calibrated()")

        def of(record: Record) -> dict[str, Any]:
            basis = forecaster(record)
            with progress_display(progress) as display:
                found, notes = calibrate(
                    replace(basis, source=source_of(basis, "calibrated()")), folds, seed, display
                )
            warn(notes, depth=4)
            return {"calibration": found, "notes": tuple(dict.fromkeys((*record.notes, *notes)))}

        common = of(self._central)["calibration"] if shares_ranges(self._central.model.family) else None
        return self._with(
            [replace(each, **({"calibration": common} if common else of(each))) for each in self._records]
        )

    @property
    def _central(self) -> Record:
        return min(self._records, key=lambda record: abs((record.tau or 0.5) - 0.5))

    def _with(self, records: Sequence[Record]) -> Self:
        """A result of the same kind."""
        raise NotImplementedError

    def _question(
        self, data: Any, effects: str, history: Any, type: str, new_groups: str = "marginal"
    ) -> _ranges.Question:
        data, history = as_table(data, self._central), as_table(history, self._central)
        return _ranges.Question(data, effects, history, type, new_groups)


def _seed(seed: object) -> int:
    if seed is not None and (not isinstance(seed, Integral) or int(seed) < 0):
        raise MixqrError(f"seed must be a whole number, 0 or more, not {seed!r}")
    return secrets.randbits(32) if seed is None else int(seed)
