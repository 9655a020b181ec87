"""How a quantile of the whole population's response moves with a variable: the unconditional quantile effect.

With some covariates set, the population's distribution function is the mean of the rows' marginal ones, plus the mean
residual indicator of the rows that really have those values. A missing or a censored response enters with its chance
of lying below.

An estimate errs directly, through each unit's terms in those means, and through the model's parameters. The second
part comes from fits that leave out some units, and is not needed where the model cancels.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from mixqr.errors import MixqrError, MixqrWarning
from mixqr.fitting._jobs import map_fits
from mixqr.formula._inverse import Inverse, inverse_of
from mixqr.formula._new_rows import NewRows
from mixqr.inference._wald import wald_table
from mixqr.model._engine import Progress
from mixqr.model._note import Note
from mixqr.model._record import Record
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._roots import rising_roots
from mixqr.predict._grid import Effect, Grid
from mixqr.predict._posteriors import fitted_rows, learnt_afresh
from mixqr.predict._predictive import Predictive
from mixqr.predict._refits import estimated_from
from mixqr.predict._sample import Sample, Values, absorbs, in_new_groups, shuffled
from mixqr.predict._scores import unit_sums

_FEWEST_UNITS, _NEAREST = 10, 0.2  # with fewer units at a point, this share of the rows stands in for them
_FOLDS = 30
_ROWS_ALONE, _UNITS_ALONE = (
    1000,
    100,
)  # a fold that has as many is fitted by itself, in place of all the others
_BLUR = 0.15  # of an indicator that is compared between fits, in the responses' sds


class _Chances:
    """Some rows' marginal distribution functions. Equal rows are computed once."""

    def __init__(self, record: Record, rows: NewRows) -> None:
        rows = replace(rows, codes=rows.codes if absorbs(record) else (), group_labels=())
        columns = np.column_stack(
            [rows.X, rows.offset, *rows.Z, *rows.codes, *([] if rows.W is None else [rows.W])]
        )
        keys = pd.util.hash_pandas_object(pd.DataFrame(columns), index=False).to_numpy()
        self.keys, firsts, self.where = np.unique(keys, return_index=True, return_inverse=True)
        self._rows = rows.take(firsts)

    def below(self, record: Record, values: FloatArray) -> FloatArray:
        """(values, rows)."""
        predictive = Predictive(record, in_new_groups(record, self._rows))
        return ndtr(predictive.scores(np.repeat(values[:, None], self.keys.size, axis=1)))[:, self.where]

    def width(self, record: Record) -> float:
        """Roughly the pooled sd."""
        low, high = Predictive(record, in_new_groups(record, self._rows)).quantiles([-1.0, 1.0])[
            :, self.where
        ]
        if np.isnan(low).any():
            raise MixqrError("some of the population's rows would need a coefficient that is not estimable")
        return float(np.hypot(np.mean(high - low), np.std(high + low)) / 2)


@dataclass(frozen=True, eq=False)
class _Estimate:
    """A value at each tau; each row's direct influence on it, (rows, taus); and the units that it rests on.

    `moved` gives the value's change under a fit to some of the rows, and is None if it has none.
    """

    value: FloatArray
    scores: FloatArray
    units: float
    moved: Callable[[Record], FloatArray] | None

    def minus(self, other: "_Estimate") -> "_Estimate":
        def moved(record: Record) -> FloatArray:
            first, second = (each.moved(record) if each.moved else 0 * each.value for each in (self, other))
            return first - second

        return _Estimate(
            self.value - other.value,
            self.scores - other.scores,
            min(self.units, other.units),
            moved if self.moved or other.moved else None,
        )


class _Population:
    """The rows of the grid with the covariates of one `point` set, and the sample's rows that have those values."""

    def __init__(
        self, record: Record, sample: Sample, grid: Grid, point: Mapping[str, Any], taus: FloatArray
    ) -> None:
        self._record, self._grid, self._taus, self._size = record, grid, taus, sample.places.size
        self._set = _Chances(record, grid.coded(point))
        self._places = _rows_at(record, sample, point)
        self._matched = sample.take(self._places)
        self._own, self._values = _Chances(record, self._matched.rows), self._matched.values(record)
        self._shares = self._matched.weights / self._matched.weights.sum()
        self._width = self._set.width(record)
        # The density is taken over Hall and Sheather's window.
        z, self.units = ndtri(taus), self._matched.size
        half = (1.96**2 * 1.5 * np.exp(-z * z) / (2 * np.pi * (2 * z * z + 1) * self.units)) ** (1 / 3)
        half = np.minimum(half, 0.8 * np.minimum(taus, 1 - taus))
        self.quantiles, self.low, self.high = self._solved(
            np.concatenate([taus, taus - half, taus + half])
        ).reshape(3, -1)
        modelled = self.model_density(record, self.quantiles)
        self.sparsity = np.maximum(
            (self.high - self.low) / (2 * half), 0.1 / np.maximum(modelled, 0.02 / self._width)
        )

    def estimate(self, scale: Callable[[FloatArray], FloatArray]) -> _Estimate:
        """The quantiles, on another `scale`."""
        step = 1e-4 * self._width
        slopes = (scale(self.quantiles + step) - scale(self.quantiles - step)) / (2 * step) * self.sparsity
        before = self._smooth_part(self._record, self._values)

        def moved(record: Record) -> FloatArray:
            values = self._values if self._is_seen else self._matched.values(record)
            return -slopes * (self._smooth_part(record, values) - before)

        has_model = not (self._is_seen and self._cancels)
        return _Estimate(
            scale(self.quantiles), -slopes * self.scores, self.units, moved if has_model else None
        )

    def model_density(self, record: Record, values: FloatArray) -> FloatArray:
        step = 1e-3 * self._width
        low, high = np.split(
            self._set.below(record, np.append(values - step, values + step)) @ self._grid.shares, 2
        )
        return (high - low) / (2 * step)

    @cached_property
    def scores(self) -> FloatArray:
        """Each of the sample's rows' terms in the distribution function at the quantiles, (rows, taus)."""
        found, values = np.zeros((self._size, self._taus.size)), self._values
        indicators = np.array([values.means(1.0 * (values.values <= each)) for each in self.quantiles])
        residuals = indicators - self._own.below(self._record, self.quantiles)
        found[self._places] = _centred(residuals, self._shares) * np.sqrt(self.units / max(self.units - 1, 1))
        if self._grid.is_of_sample:
            found += _centred(self._set.below(self._record, self.quantiles), self._grid.shares)
        return found

    @property
    def _is_seen(self) -> bool:
        return self._values.owners.size == self._places.size

    @property
    def _cancels(self) -> bool:
        """Whether the two means of the model's distribution functions are over the same rows."""
        return np.array_equal(self._set.keys, self._own.keys) and np.allclose(
            np.bincount(self._set.where, self._grid.shares),
            np.bincount(self._own.where, self._shares),
            atol=1e-12,
        )

    def _model_part(self, record: Record, values: FloatArray) -> FloatArray:
        return (
            self._set.below(record, values) @ self._grid.shares
            - self._own.below(record, values) @ self._shares
        )

    def _smooth_part(self, record: Record, values: Values) -> FloatArray:
        """The distribution function at the quantiles, with blurred indicators."""
        below = ndtr((self.quantiles[:, None] - values.values) / (_BLUR * self._width))
        return self._model_part(record, self.quantiles) + below @ (
            self._shares[values.owners] * values.shares
        )

    def _solved(self, chances: FloatArray) -> FloatArray:
        """Each response has half its weight below it, with straight lines between them."""
        order = np.argsort(self._values.values)
        values, weights = (
            self._values.values[order],
            (self._shares[self._values.owners] * self._values.shares)[order],
        )
        below = np.cumsum(weights) - weights / 2
        start = np.interp(chances, below, values)
        if self._cancels:
            return start

        def excess(points: FloatArray, which: IntArray) -> FloatArray:
            return (
                np.interp(points, values, below, 0, 1)
                + self._model_part(self._record, points)
                - chances[which]
            )

        return rising_roots(excess, start, np.full(chances.size, 0.1 * self._width))


def _centred(values: FloatArray, shares: FloatArray) -> FloatArray:
    """The rows' terms in the error of a mean of `values`, which are (taus, rows)."""
    return ((values - (values @ shares)[:, None]) * shares).T


def _rows_at(record: Record, sample: Sample, point: Mapping[str, Any]) -> IntArray:
    """The rows that have the point's values; or if few units do, the nearest. The last covariate weighs most."""
    table, distances = pd.DataFrame(record.labels.variables).iloc[sample.places], np.zeros(sample.places.size)
    for rank, (name, value) in enumerate(point.items(), 1):
        if name in record.labels.coding.numeric and table[name].nunique() > 2:
            x = table[name].to_numpy(float)
            distances += np.abs(x - float(value)) / x.std()
        else:
            distances += (
                100.0**rank * ((table[name] != value) & (table[name].astype(str) != str(value))).to_numpy()
            )
    distances[~sample.is_informative] = np.inf
    exact = np.flatnonzero(distances <= distances.min() + 1e-12)
    if sample.take(exact).size >= _FEWEST_UNITS:
        return exact
    alike = distances[distances < distances.min() + 50]
    return np.flatnonzero(
        distances <= np.quantile(alike, max(_NEAREST, min(2 * _FEWEST_UNITS / alike.size, 1)))
    )


def _slope(
    record: Record,
    grid: Grid,
    effect: Effect,
    population: _Population,
    scale: Callable[[FloatArray], FloatArray],
) -> _Estimate:
    """The model's rate at which the rows' chances fall, over their density, at the population's quantiles."""
    both, factors = grid.tangent(effect, is_short=True)
    chances, step = _Chances(record, both), 1e-4 * (population.high - population.low) + 1e-12

    def falls(fit: Record, at: FloatArray) -> FloatArray:
        """Each row's, (taus, rows)."""
        return -np.einsum("tcj,cj->tj", chances.below(fit, at).reshape(at.size, 2, -1), factors)

    def slope(fit: Record, at: FloatArray) -> FloatArray:
        rises = (scale(at + step) - scale(at - step)) / (2 * step)
        return falls(fit, at).sum(axis=1) / population.model_density(fit, at) * rises

    value = slope(record, population.quantiles)
    reach = np.maximum(population.high - population.low, step) / 2
    trend = (slope(record, population.quantiles + reach) - slope(record, population.quantiles - reach)) / (
        2 * reach
    )
    scores = -trend * population.sparsity * population.scores
    return _Estimate(value, scores, population.units, lambda fit: slope(fit, population.quantiles) - value)


@dataclass(frozen=True, eq=False)
class QuantileEffects:
    """The `labels` of some effects, and their `estimates`, `influence` and `df`, one tau after another."""

    labels: pd.DataFrame
    estimates: FloatArray
    influence: FloatArray
    df: FloatArray
    notes: list[Note]

    def tables(self, level: float) -> list[pd.DataFrame]:
        variances, size = np.sum(self.influence**2, axis=0), len(self.labels)
        table = wald_table([""] * self.df.size, self.estimates, variances, None, None, level, self.df)
        parts = (table[at : at + size].reset_index(drop=True) for at in range(0, len(table), size))
        return [pd.concat([self.labels, part], axis=1) for part in parts]


def quantile_effects(
    record: Record,
    sample: Sample,
    grid: Grid,
    effects: Sequence[Effect],
    taus: FloatArray,
    *,
    has_errors: bool,
    progress: Progress,
) -> QuantileEffects:
    """The record has the predictive distribution, and its source."""
    inverse = inverse_of(record.labels) if grid.target.type == "original" else Inverse("")
    populations: dict[tuple[Any, ...], _Population] = {}

    def scale(values: FloatArray) -> FloatArray:
        values = inverse(
            np.exp(values) if record.labels.form == "counts" and grid.target.type != "link" else values
        )
        return np.log(values) if grid.takes_ratios else values

    def population(point: Mapping[str, Any]) -> _Population:
        if (key := tuple(point.items())) not in populations:
            populations[key] = _Population(
                record, sample, grid, point, taus if inverse.is_rising else 1 - taus
            )
        return populations[key]

    found = [
        _slope(record, grid, effect, population(effect.point), scale)
        if effect.levels is None
        else _Estimate.minus(*(population(point).estimate(scale) for point in effect.points))
        for effect in effects
    ]
    labels, notes = pd.DataFrame([effect.labels for effect in effects]), list[Note]()
    estimates = np.array([each.value for each in found]).T.ravel()
    if not has_errors:
        return QuantileEffects(
            labels, estimates, np.full((1, estimates.size), np.nan), estimates * np.nan, notes
        )
    scores = np.stack([each.scores for each in found], axis=2).reshape(sample.places.size, -1)
    df = np.tile([max(each.units - 1, 1) for each in found], taus.size)
    if not any(each.moved for each in found):
        return QuantileEffects(labels, estimates, sample.influence(scores), df, notes)
    direct, indirect = _by_fold(record, sample, found, scores, notes, progress)
    # The folds give the second part, and how it goes with the first, which is known for each unit.
    along = np.sum(direct * indirect, axis=0) / np.maximum(np.sum(direct**2, axis=0), 1e-300)
    apart = (indirect - along * direct) * np.sqrt(len(direct) / max(len(direct) - 1, 1))
    influence = np.vstack([sample.influence(scores * (1 + along)), apart])
    share = np.minimum(np.sum(indirect**2, axis=0) / np.maximum(np.sum(influence**2, axis=0), 1e-300), 1)
    df = 1 / (share**2 / max(len(direct) - 1, 1) + (1 - share**2) / df)
    return QuantileEffects(labels, estimates, influence, df, notes)


def _by_fold(
    record: Record,
    sample: Sample,
    found: Sequence[_Estimate],
    scores: FloatArray,
    notes: list[Note],
    progress: Progress,
) -> tuple[FloatArray, FloatArray]:
    """Each fold's direct influence on the estimates, and its influence through the model's parameters."""
    direct, indirect = [], []
    copies = np.sqrt(np.average(sample.copies, weights=sample.weights))
    for way, units in enumerate(sample.ways):
        folds = shuffled(units, np.nan_to_num(sample.steps[1], posinf=0)) % _FOLDS
        fits, is_alone = _fold_fits(record, sample, way, folds, progress)
        kept = [at for at, fit in enumerate(fits) if not isinstance(fit, str)]
        if failures := [fit for fit in fits if isinstance(fit, str)]:
            text = f"in {len(failures)} of {len(fits)} fits to part of the rows, {failures[0]}"
            if len(kept) < max(len(fits) / 2, 3):
                raise MixqrError(
                    f"these effects have no standard errors: {text}; fit with se=None for the estimates"
                )
            notes.append(
                Note(
                    f"The standard errors do without some folds: {text}.",
                    MixqrWarning if len(kept) < 0.8 * len(fits) else None,
                )
            )
        moves = np.array([_moves(fit, found) for fit in fits if not isinstance(fit, str)])
        size, factor = len(fits), np.sqrt(len(fits) / max(len(kept) - 1, 1))
        indirect.append((moves - moves.mean(axis=0)) * (1 if is_alone else 1 - size) / size * factor / copies)
        direct.append(unit_sums(folds, scores / np.sqrt(sample.copies)[:, None])[kept] * factor)
    return np.vstack(direct), np.vstack(indirect)


def _moves(fit: Record, found: Sequence[_Estimate]) -> FloatArray:
    return np.array([each.moved(fit) if each.moved else 0 * each.value for each in found]).T.ravel()


def _fold_fits(
    record: Record, sample: Sample, way: int, folds: IntArray, progress: Progress
) -> tuple[list[Record | str], bool]:
    """The fit without each fold; or if they are large, of each fold alone, which the second value says."""
    assert record.source is not None
    size, kept = int(folds.max()) + 1, record.memo.corrections.kept
    is_alone = record.nobs >= size * _ROWS_ALONE and sample.ways[way].max() >= size * _UNITS_ALONE
    if (key := f"folds of way {way}") not in kept:
        fitted = folds[~sample.is_missing]
        kept[key] = map_fits(
            partial(_fold_fit, record, bool(sample.is_missing.any()) or absorbs(record)),
            [(fitted == fold) == is_alone for fold in range(size)],
            record.source.problem,
            lambda done: progress("folds", done, size),
        )
    return kept[key], bool(is_alone)


def _fold_fit(record: Record, learns: bool, threads: int, is_inside: np.ndarray) -> Record | str:
    """If it `learns`, every group's effects are found again from all its rows. A rare level's rows always stay."""
    assert record.source is not None
    X = record.source.problem.design.X
    is_inside = is_inside | X[:, ~X[is_inside].any(axis=0)].any(axis=1)
    fit = estimated_from(record, np.flatnonzero(is_inside), 0, threads)
    return (
        learnt_afresh(fit, fitted_rows(record))
        if learns and record.terms and not isinstance(fit, str)
        else fit
    )
