"""What one fit and several share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from mixqr._stages._again import forecaster, source_of
from mixqr._stages._hausman import hausman
from mixqr.errors import MixqrError
from mixqr.inference._wald import check_level
from mixqr.model._indicators import shown
from mixqr.model._record import Record
from mixqr.model._traits import shares_ranges, stand_in_of
from mixqr.numerics._arrays import padded, serial_blas
from mixqr.predict import _corrections, _predict
from mixqr.predict._averages import Averages
from mixqr.predict._grid import Grid
from mixqr.predict._marginal import predicts_quantile
from mixqr.predict._quantile_effects import quantile_effects
from mixqr.predict._sample import sample_of
from mixqr.report._comparisons import comparisons, contrasts
from mixqr.report._journal import journal_summary
from mixqr.report._journal_options import journal_options
from mixqr.report._progress import progress_display
from mixqr.report._summarize import merged_notes, summarize
from mixqr.report._summary import Summary
from mixqr.result._inputs import as_table, warn
from mixqr.result._ranges import Ranges

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Fits(Ranges):
    """The base of both kinds of result."""

    @cached_property
    def _shown(self) -> tuple[Record, ...]:
        """For tables and tests of the coefficients."""
        return tuple(map(shown, self._records))

    def summary(
        self,
        level: float = 0.95,
        *,
        digits: int | None = None,
        stars: bool | float | Sequence[float] = False,
        below: str | None = None,
        exponentiate: bool = False,
        labels: Mapping[str, str] | None = None,
        keep: str | Sequence[str] | None = None,
        rows: Mapping[str, Any] | None = None,
        notes: bool = False,
    ) -> Summary:
        """The report. `print` it for plain text, hand it to rich for colour, or let a notebook show it.

        Any argument but `level` makes it one table for a journal, with the counts of rows and groups at the foot.

        Args:
            digits: The decimals of the estimates; by default, those that give a standard error three digits.
            stars: True marks p < 0.05, 0.01 and 0.001; or give the p-values, such as `[0.1, 0.05, 0.01]`.
            below: What stands below each estimate: `"interval"` (the default) or `"se"`.
            exponentiate: Show the coefficients as rate or odds ratios.
            labels: Text to show for the names of rows, such as `{"age": "Age (years)"}`.
            keep: The coefficients to show, in order. A factor's name stands for all its coefficients.
            rows: Rows of your own, with a value for each column or one for all, such as `{"Controls": "Yes"}`.
            notes: Keep the formula and the fit's notes around the table.
        """
        if (
            options := journal_options(digits, stars, below, exponentiate, labels, keep, rows, notes)
        ) is None:
            return summarize(self._shown, level)
        return journal_summary(self._shown, level, options)

    @property
    def formula(self) -> str:
        """The formula as it was written."""
        return self._records[0].labels.formula

    @property
    def nobs(self) -> int:
        """The number of rows in use."""
        return self._records[0].nobs

    @property
    def ngroups(self) -> dict[str, int]:
        """The number of groups of each grouping factor."""
        return {name: len(labels) for name, labels in self._shown[0].labels.groups.items()}

    @property
    def weight_type(self) -> str:
        """How any weights were taken: `"frequency"` or `"sampling"`."""
        return self._records[0].components.get("weights", "frequency")

    @property
    def converged(self) -> bool:
        """Whether every search reached its maximum, and any chains mixed."""
        return all(record.converged for record in self._records)

    @property
    def family(self) -> str:
        """The name of the family, without its options."""
        return self._records[0].components["family"].partition("(")[0].strip()

    @property
    def engine(self) -> str:
        """The name of the engine that made the fit."""
        return self._records[0].engine

    @property
    def seed(self) -> int:
        """The seed that was given or drawn. Passing it to `fit` repeats the result."""
        return self._records[0].seed

    @property
    def notes(self) -> list[str]:
        """Whatever needs care, as the summary words it."""
        return [note.text for note in merged_notes(self._records)]

    def estimates(
        self,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        *,
        effects: str = "population",
        type: str = "response",
        level: float = 0.95,
    ) -> pd.DataFrame:
        """The prediction at each combination of the values in `at`, with its interval.

        It is averaged over the other covariates: those of `data`, or else of the fitted rows.
        """
        first = self._records[0]
        grid = Grid(first, at, as_table(data, first), _predict.Target(effects, type))
        averages = Averages(self._records, grid)
        table = self._stacked(averages.estimates(level))
        warn([*_predict.interval_notes(first, grid.target), *grid.notes])
        return comparisons(table, averages.cov, level)

    def average_effects(
        self,
        variable: str,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        *,
        effects: str = "population",
        type: str = "response",
        level: float = 0.95,
        compare: str = "reference",
        exponentiate: bool = False,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """How `estimates` changes with a covariate: its slope, or the differences between its levels.

        Args:
            compare: Each level with the first (`"reference"`), with every other (`"pairwise"`), or with the one before
                it (`"sequential"`).
            exponentiate: Give ratios. A difference on the scale of the linear predictor is exponentiated; rates,
                probabilities and original units are divided.
            adjust: `"holm"` or `"max-t"` makes the p-values and intervals keep their level for all rows at once.
        """
        first = self._records[0]
        grid = Grid(first, at, as_table(data, first), _predict.Target(effects, type), exponentiate)
        averages = Averages(self._records, grid)
        table = self._stacked(averages.effects(grid.effects(variable, compare), level))
        warn([*_predict.interval_notes(first, grid.target), *grid.notes])
        return comparisons(table, averages.cov, level, exponentiate, adjust)

    def quantile_effects(
        self,
        variable: str,
        at: Mapping[str, Any] | None = None,
        data: Any = None,
        level: float = 0.95,
        *,
        type: str = "response",
        compare: str = "reference",
        exponentiate: bool = False,
        adjust: str | None = None,
        progress: bool | None = None,
    ) -> pd.DataFrame:
        """How the tau-quantile of the whole population's response moves with a variable: its unconditional effect.

        The population is the rows of `data`, or else the fitted rows and those that lack only their response. The
        arguments and the columns are those of `average_effects`.
        """
        first, target = self._records[0], _predict.Target("marginal", type)
        if not predicts_quantile(first):
            raise MixqrError(
                f"quantile_effects needs a fit of a response's quantiles, and '{self.family}' is not one; "
                "for a mean or a probability, use average_effects(effects='marginal')"
            )
        check_level(level)
        first.labels.require_rows("quantile_effects")
        data, found = as_table(data, first), []
        with progress_display(progress) as display, serial_blas():
            for basis, records in self._bases():
                basis = replace(basis, source=source_of(basis, "quantile_effects"))
                grid = Grid(basis, at, data, target, exponentiate, sample := sample_of(basis))
                taus = np.array([record.tau for record in records])
                effects, has_errors = grid.effects(variable, compare), first.uncertainty is not None
                found.append(
                    quantile_effects(
                        basis, sample, grid, effects, taus, has_errors=has_errors, progress=display
                    )
                )
        table = self._stacked([table for each in found for table in each.tables(level)])
        warn([*grid.notes, *found[0].notes])
        influence = np.hstack([each.influence for each in found])
        return comparisons(table, partial(np.matmul, influence.T, influence), level, exponentiate, adjust)

    def contrast(
        self,
        *hypotheses: str | Sequence[str],
        level: float = 0.95,
        exponentiate: bool = False,
        adjust: str | None = None,
    ) -> pd.DataFrame:
        """An estimate, an interval and a test for each statement, such as `"R + 3*R:T = 0"` or a term's name.

        Several fits have each statement at each tau, unless the text names them, as in `"R@0.9 - R@0.1"`.

        Args:
            exponentiate: Give ratios, such as odds ratios, in place of differences.
            adjust: `"holm"` or `"max-t"` makes the p-values and intervals keep their level for all rows at once.
        """
        return contrasts(self._shown, isinstance(self, Mapping), hypotheses, level, exponentiate, adjust)

    def hausman(self, *, progress: bool | None = None) -> pd.Series:
        """The test, as from `wald`, that the random effects are unrelated to the covariates; at every tau at once.

        It fits the model again with each covariate's group means, and tests that their coefficients are zero.
        """
        with progress_display(progress) as display, serial_blas():
            test, notes = hausman(self._records, display)
        warn(notes)
        return test

    def plot(
        self,
        kind: str | None = None,
        path: str | os.PathLike[str] | None = None,
        *,
        x: str | None = None,
        by: str | None = None,
        terms: Sequence[str] | None = None,
        level: float = 0.95,
        effects: str | None = None,
        type: str | None = None,
        centiles: Sequence[float] | None = None,
        groups: Any = None,
        history: Any = None,
        data: Any = None,
        ax: Any = None,
        beside: Any = None,
        exponentiate: bool = False,
        adjust: str | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Figure:
        """A matplotlib figure, which is written to `path` if one is given, and is otherwise left open in pyplot.

        Args:
            kind: `coefficients`, `curves`, `differences`, `event`, `smooths`, `centiles`, `calibration`, `effects`,
                `qq`, `residuals`, `path`, `trace`, `autocorrelation`, `history` or `weights`; by default, the one
                that suits the fit.
            x: For `curves`, `differences`, `event` and `centiles`, the covariate along the axis.
            by: A covariate whose values are set apart, or for `differences` compared.
            terms: The coefficients, smooths or parameters to show.
            effects: For `curves` and `differences`, `"population"` (the default) or `"marginal"`, as in `predict`.
            type: `"original"` undoes a transform of the response, as `centiles` does unless this is `"response"`.
            centiles: The lines of a chart, between 0 and 1.
            groups: The labels of groups whose tracks a chart shows.
            history: The rows of further groups to show.
            data: For `centiles`, `calibration` and `differences`, rows in place of the fitted ones.
            ax: Where to draw: matplotlib's axes, a list with one for each panel, or a figure or subfigure.
            beside: For `coefficients`, `differences` and `event`, other fits to show, such as the mean's: one, a
                list, or a dict from names to fits.
            exponentiate: For those three, show ratios.
            adjust: For `differences` and `event`, `"max-t"` or `"holm"` gives each fit simultaneous intervals.
            labels: Text to show for the names of coefficients, columns and levels.
        """
        from mixqr.report._plots import OF_RANGES, Request, check_plot, plot

        check_plot(kind, path)
        history, data = as_table(history, self._records[0]), as_table(data, self._records[0])
        records = [forecaster(self._central)] if kind in OF_RANGES else self._records
        request = Request(
            x,
            by,
            terms,
            level,
            effects,
            type,
            centiles,
            groups,
            history,
            data,
            self,
            ax,
            beside,
            exponentiate,
            adjust,
            labels,
        )
        return plot(records, kind, path, request)

    def save(
        self,
        path: str | os.PathLike[str],
        rows: bool = False,
        groups: bool = True,
        *,
        overwrite: bool = False,
    ) -> None:
        """Write a file for `mixqr.load` and `mixqr predict`.

        Args:
            path: A new file, or an earlier saved fit.
            rows: Whether the file holds the fitted rows.
            groups: Whether it holds each group's label and effects. Without them, every group is a new one.
            overwrite: Whether it may replace a file that is not a saved fit.
        """
        from mixqr.io.saved._saving import save_fits

        self._find_corrections()
        save_fits(self._records, isinstance(self, Mapping), path, rows, groups, overwrite)

    def _predicted(self, data: Any, target: _predict.Target, history: Any, noncrossing: bool) -> pd.DataFrame:
        """A column for each fit."""
        data, history = as_table(data, self._records[0]), as_table(history, self._records[0])
        if target.effects == "predictive":
            columns = []
            for basis, records in self._bases():
                taus = [record.setting.value for record in records]
                values, rows, notes = _predict.predictive_quantiles(basis, taus, data, target, history)
                columns.append(values if rows.used.all() else padded(values, rows.used))
            table = _predict.quantile_table(self._records, np.vstack(columns).T, rows, target, noncrossing)
        else:
            records, rows, notes = _predict.with_history(self._records, data, target, history)
            table = _predict.predict_quantiles(records, rows, target, noncrossing)
        warn(notes, depth=4)
        return table

    def _bases(self) -> list[tuple[Record, Sequence[Record]]]:
        """Each record that has a predictive distribution, with the fits that share it."""
        if shares_ranges(self._records[0].model.family):
            return [(forecaster(self._central), self._records)]
        return [(record, [record]) for record in self._records]

    def _find_corrections(self) -> None:
        """All that a file needs to predict as this result does. Without effects, no prediction needs a stand-in."""
        first = self._records[0]
        for record in self._records:
            _corrections.as_marginal(record)
        needs_basis = first.source is not None and first.terms
        if needs_basis or first.memo.stand_in or not stand_in_of(first.model.family):
            with suppress(MixqrError):  # a stand-in that cannot be fitted leaves the fit's own predictions
                for basis, _ in self._bases():
                    _corrections.find_maps(basis)

    def _stacked(self, tables: Sequence[pd.DataFrame]) -> pd.DataFrame:
        """One table of those of all the records."""
        return tables[0]

    def __str__(self) -> str:
        return str(self.summary())

    def __rich__(self) -> Summary:
        return self.summary()

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
