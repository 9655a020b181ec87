"""A fitted family as the distribution of new responses: the best way to it that its capabilities open."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
import pandas as pd

from mixqr.errors import DataError, MixqrError
from mixqr.formula._new_rows import NewRows
from mixqr.model._bounds import whole_counts
from mixqr.model._capabilities import (
    Candidates,
    Cumulative,
    Details,
    EtaRange,
    OrderedLevels,
    WithColumns,
    offered,
    stated,
)
from mixqr.model._components import Family
from mixqr.model._forms import NormalMixtures
from mixqr.model._observations import count_limits
from mixqr.model._record import Record
from mixqr.model._response import Response, level_values
from mixqr.model._rows import RowDistribution
from mixqr.model._traits import (
    has_location_scale,
    has_thresholds,
    has_two_levels,
    likelihood_of,
    normal_form,
    with_scale,
)
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.predict._distributions import Distributions, Integrated, Mixtures, Sampled

_MOVE = 1e-2  # of eta, in a second difference
_DRAWS, _LONGEST_SUM = 40_000, 20_000
_ENDS, _STEP, _UNIT = 24.0, 1e-3, 0.02  # an error's table is even in asinh(error / unit)


Way = Literal["mixture", "errors", "counts", "draws"]
"""As a normal mixture; or by integrating over eta a table of the errors' distribution, or a count's; or from draws."""


def point_masses(values: FloatArray) -> NormalMixtures:
    return NormalMixtures(np.ones((1, values.size)), values[None], np.zeros((1, values.size)))


def fitted_family(record: Record, has_columns: bool) -> Family:
    """The family as it was fitted. A loaded fit has it as it was written, before any choice among candidates."""
    family = record.model.family
    if choice := offered(family, Candidates):
        chosen = (
            each
            for each in choice.candidates()
            if all(record.details.get(name) == value for name, value in stated(each, Details, {}).items())
        )
        family = next(chosen, family)
    if has_columns and (wider := offered(family, WithColumns)):
        return wider.with_columns() or family
    return family


def fixed_part(record: Record, rows: NewRows) -> FloatArray:
    """`x' beta` and the offset, under the working model if there is one."""
    if (working := record.model.working) is None:
        return rows.X @ np.nan_to_num(record.beta) + rows.offset
    return estimable_columns(record, rows) @ working.beta + rows.offset


def estimable_columns(record: Record, rows: NewRows) -> FloatArray:
    return rows.X[:, ~lost] if (lost := np.isnan(record.beta)).any() else rows.X


def spread_columns(record: Record, rows: NewRows) -> FloatArray:
    """What a working model's errors follow."""
    return estimable_columns(record, rows) if rows.W is None else rows.W


def effect_scales(record: Record, rows: NewRows) -> FloatArray:
    """What the draws from their law are multiplied by, in each row's groups. A record's own effects include it."""
    working = record.model.working
    return working.effect_scales(spread_columns(record, rows)) if working else np.ones(len(rows.X))


def scaled_columns(record: Record, rows: NewRows) -> tuple[FloatArray, ...]:
    """Each term's Z, for effects that are draws from their law."""
    scales = effect_scales(record, rows)[:, None]
    return tuple(Z * scales for Z in rows.Z)


@dataclass(frozen=True, eq=False)
class Responses:
    """A record's responses given eta."""

    record: Record

    @property
    def has_trials(self) -> bool:
        """If so, the laws are those of the successes, which are reported as shares."""
        return self.record.labels.coding.has_trials

    @cached_property
    def _family(self) -> Family:
        return likelihood_of(fitted_family(self.record, self.has_trials))

    @cached_property
    def _least_count(self) -> int | None:
        """The least value of a response that is a count, as the family's draws show it."""
        if self.has_trials:
            return 0
        if self.record.model.working or has_location_scale(self._family):
            return None
        if has_thresholds(self._family) and (levels := self.record.labels.coding.response_levels) is not None:
            values = level_values(levels)
            return int(values.min()) if values.min() >= 0 and np.all(values == np.rint(values)) else None
        etas = np.repeat([-4.0, 0.5, 2.0], 200)
        try:
            with np.errstate(all="ignore"):
                draws = self._family.sample(etas, self.record.model.family_params, np.random.default_rng(0))
        except ValueError:  # a link under which eta must be positive
            return None
        return int(draws.min()) if np.all(draws == np.rint(draws)) and draws.min() in (0, 1) else None

    @property
    def are_counts(self) -> bool:
        return self._least_count is not None

    @cached_property
    def way(self) -> Way:
        """How the distribution function is found."""
        if self.record.model.working or normal_form(self._family):
            return "mixture"
        if has_location_scale(self._family):
            return "errors"
        return "counts" if self.are_counts and self.record.model.scale_coef is None else "draws"

    @property
    def cells(self) -> int:
        """Roughly how many numbers a row's distribution takes, for each component of its eta."""
        return {"mixture": 1, "draws": _DRAWS // 4}.get(self.way, 4)

    def given(
        self, rows: NewRows, errors: NormalMixtures | None, etas: NormalMixtures, stretches: FloatArray | None
    ) -> Distributions:
        """With each of eta's components, the errors may have a stretch. `errors` are the rows' `normal_errors`."""
        if errors is not None:
            working = self.record.model.working
            return Mixtures(errors, etas, stretches, working.floor if working else 0.0)
        if self.way == "errors":
            scales = self.scales(rows) * (np.ones(etas.means.shape) if stretches is None else stretches)
            scale, below = scales.ravel(), self._error_table
            width = np.hypot(np.sum(etas.shares * scales, axis=0), etas.width)
            return Integrated(
                etas,
                lambda values, eta, which: below((values - eta) / scale[which]),
                lambda z: (etas.mean + z * width, width),
            )
        if self.way == "counts":
            trials = self._trials(rows)
            return Integrated(
                etas,
                partial(self._counts_below, trials),
                partial(self._rough_counts, etas, trials),
                self._least_count,
            )
        return Sampled(self._sorted_draws(etas, self._row_params(rows), stretches))

    def precisions(self, rows: NewRows, eta: FloatArray) -> FloatArray:
        """Roughly what each row says of its eta: by the errors' width, or else the curvature of its log density."""
        if (errors := self.normal_errors(rows)) is not None:
            return errors.width**-2
        if self.way == "errors":
            unit = Integrated(
                point_masses(np.zeros(1)), lambda v, *_: self._error_table(v)[None], lambda z: (z, z * z)
            )
            low, high = unit.quantiles(np.array([[-1.0], [1.0]]))
            return ((high - low) / 2 * self.scales(rows)) ** -2
        assert rows.y is not None
        params, eta = self.record.model.family_params, self._within_range(eta)
        with np.errstate(all="ignore"):
            down, here, up = (
                self._family.log_density(rows.y, eta + move, params) for move in (-_MOVE, 0, _MOVE)
            )
        return np.maximum(np.nan_to_num((2 * here - down - up) / _MOVE**2, posinf=0), 1e-12)

    def centres(self, rows: NewRows, errors: NormalMixtures | None = None) -> FloatArray:
        """The fixed part of eta, and the errors' mean where that follows the covariates."""
        errors = errors or self.normal_errors(rows)
        return fixed_part(self.record, rows) + (0.0 if errors is None else errors.mean)

    def steps(self, rows: NewRows) -> tuple[FloatArray, FloatArray]:
        """Each observed response lies above the first and at or below the second; or is both, if they are equal."""
        if (bounds := rows.bounds) is not None and self.are_counts:
            lower, upper = count_limits(bounds)
            return lower - bounds.is_exact, upper
        if rows.bounds is not None:
            return rows.bounds.lower, rows.bounds.upper
        assert rows.y is not None
        y = rows.y[:, 0] if self.has_trials else rows.y
        return (y, y) if self._least_count is None else (y - 1, y)

    def whole(self, values: FloatArray) -> FloatArray:
        """The counts that smooth quantiles stand for."""
        return np.maximum(np.ceil(values), self._least_count or 0) + 0.0

    def reported(self, values: FloatArray, rows: NewRows) -> FloatArray:
        """Values of the laws on the scale of the predictions."""
        if self.record.labels.form == "counts":
            return whole_counts(values)
        return values if (trials := self._trials(rows)) is None else values / trials

    def drawn(
        self, rows: NewRows, eta: FloatArray, stretches: FloatArray | None, rng: np.random.Generator
    ) -> FloatArray:
        """A new response for each row, on the scale of the predictions."""
        model = self.record.model
        if model.working:
            at_eta = point_masses(eta)
            errors = model.working.errors(spread_columns(self.record, rows))
            return self.reported(errors.plus(at_eta, stretches, model.working.floor).sample(rng), rows)
        if scales := model.row_scales(rows.W):
            scales = scales if stretches is None else replace(scales, factors=scales.factors * stretches)
            return self.reported(scales.sample(self._within_range(eta), rng), rows)
        like = rows.y if self.has_trials and rows.y is not None else eta
        drawn = Response(self._family, like).drawn(self._within_range(eta), model.family_params, rng)
        return self.reported(drawn, rows) if drawn.ndim == 1 else Response(self._family, drawn).numbers

    def scales(self, rows: NewRows) -> FloatArray:
        scales = self.record.model.row_scales(rows.W)
        return self.record.model.scale * (scales.factors if scales else np.ones(len(rows.X)))

    def _row_params(self, rows: NewRows) -> list[FloatArray]:
        params = self.record.model.family_params
        if self.record.model.scale_coef is None:
            return [params] * len(rows.X)
        return [with_scale(self._family, params, scale) for scale in self.scales(rows)]

    def _trials(self, rows: NewRows) -> FloatArray | None:
        return rows.y.sum(axis=1) if self.has_trials and rows.y is not None else None

    def _within_range(self, eta: FloatArray) -> FloatArray:
        return np.clip(eta, *stated(self._family, EtaRange, (-np.inf, np.inf)))

    def normal_errors(self, rows: NewRows) -> NormalMixtures | None:
        model = self.record.model
        if model.working:
            return model.working.errors(spread_columns(self.record, rows))
        if form := normal_form(self._family):
            one = np.ones((1, 1))
            return NormalMixtures(one, 0 * one, one * self.scales(rows) / np.sqrt(form.precision))
        return None

    @cached_property
    def _error_table(self) -> Callable[[FloatArray], FloatArray]:
        """The distribution function of an error of scale 1, summed from the family's density."""
        places = np.arange(-_ENDS, _ENDS, _STEP) + _STEP / 2
        params = with_scale(self._family, self.record.model.family_params, 1.0)
        with np.errstate(all="ignore"):
            logs = self._family.log_density(_UNIT * np.sinh(places), np.zeros(places.size), params)
        masses = np.nan_to_num(np.exp(logs)) * np.cosh(places)
        masses /= masses.sum()
        before = np.cumsum(masses) - masses

        def below(errors: FloatArray) -> FloatArray:
            place = np.clip((np.arcsinh(errors / _UNIT) + _ENDS) / _STEP, 0, places.size - 1)
            cell = place.astype(np.intp)
            return before[cell] + (place - cell) * masses[cell]

        return below

    def _counts_below(
        self, trials: FloatArray | None, counts: FloatArray, eta: FloatArray, rows: IntArray
    ) -> FloatArray:
        family, params, eta = self._family, self.record.model.family_params, self._within_range(eta)
        least, most = (
            self._least_count or 0,
            np.full(rows.size, np.inf) if trials is None else trials[rows % trials.size],
        )
        if has_two_levels(family) and trials is None:
            most = np.ones(rows.size)
        inside = np.flatnonzero((counts >= least) & (counts < most))

        def response(k: FloatArray, which: IntArray) -> FloatArray:
            return k if trials is None else np.column_stack([k, most[which] - k])

        found = np.zeros(eta.shape) + (counts >= most)
        with np.errstate(over="ignore"):
            if able := offered(family, Cumulative):
                found[:, inside] = able.cumulative(response(counts[inside], inside), eta[:, inside], params)
                return found
            if (top := counts[inside].max(initial=0)) > _LONGEST_SUM:
                raise MixqrError(
                    f"a range or a centile here needs the chances of all counts up to {top:,.0f}, and at most "
                    f"{_LONGEST_SUM:,} are summed; the family should offer cumulative(y, eta, params)"
                )
            for k in range(least, int(top) + 1):
                if (inside := inside[counts[inside] >= k]).size:
                    y = response(np.full(inside.size, float(k)), inside)
                    found[:, inside] += np.nan_to_num(np.exp(family.log_density(y, eta[:, inside], params)))
        return found

    def _rough_counts(
        self, etas: NormalMixtures, trials: FloatArray | None, z: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        with np.errstate(over="ignore"):
            centre, moved = (
                np.minimum(self._family.predict(eta, self.record.model.family_params), 1e15)
                * (1 if trials is None else trials)
                for eta in (etas.mean, etas.mean + z * etas.width)
            )
        reach = np.sqrt((moved - centre) ** 2 + z * z * np.abs(centre))
        return np.rint(np.maximum(centre + np.sign(z) * reach, 0)), np.ceil(0.05 * reach + 0.01)

    def _sorted_draws(
        self, etas: NormalMixtures, params: Sequence[FloatArray], stretches: FloatArray | None
    ) -> FloatArray:
        """Every row uses the same random numbers, so its answer does not depend on the others."""
        found = np.empty((etas.means.shape[1], _DRAWS))
        for row, (shares, means, sds) in enumerate(zip(etas.shares.T, etas.means.T, etas.sds.T, strict=True)):
            rng = np.random.default_rng(0)
            chosen = rng.choice(shares.size, _DRAWS, p=shares / shares.sum())
            eta = self._within_range(rng.normal(means[chosen], sds[chosen]))
            if stretches is None:
                found[row] = self._family.sample(eta, params[row], rng)
            else:
                found[row] = RowDistribution(
                    self._family, params[row], stretches[chosen, row], "loop"
                ).sample(eta, rng)
        return np.sort(found, axis=1)


def check_observed(record: Record, rows: NewRows) -> None:
    """Raise `DataError` for responses that the family cannot have given."""
    if rows.y is None or rows.bounds is not None or not Responses(record).are_counts:
        return
    if (is_bad := (rows.y < 0) | (rows.y != np.rint(rows.y))).any():
        raise DataError(
            f"the response '{record.labels.response}' holds counts, and cannot be {rows.y[is_bad][0]:g}"
        )


def by_category(record: Record) -> list[Record]:
    """For each ordered category, a record that predicts its probability. Other fits have none."""
    family, levels = offered(record.model.family, OrderedLevels), record.labels.coding.response_levels
    if family is None or levels is None:
        return []
    families = (family.with_scores(indicator) for indicator in np.eye(len(levels)).tolist())
    return [replace(record, model=replace(record.model, family=each)) for each in families]


def as_categories(record: Record, table: pd.DataFrame) -> pd.DataFrame:
    """A table of responses, with the caller's labels in place of their scores if the fit has ordered categories."""
    levels = record.labels.coding.response_levels
    if levels is None or not offered(record.model.family, OrderedLevels):
        return table
    values = level_values(levels)
    if levels.dtype.kind in "iuf" and np.array_equal(values, levels):
        return table
    columns = [_labelled(codes, levels) for codes in table.fillna(-1).to_numpy(np.intp).T]
    return pd.DataFrame(dict(enumerate(columns)), table.index).set_axis(table.columns, axis=1)


def likeliest(probabilities: pd.DataFrame) -> pd.Series:
    """Each row's most probable category."""
    values = probabilities.to_numpy()
    codes = np.where(np.isnan(values).any(axis=1), -1, values.argmax(axis=1))
    return pd.Series(_labelled(codes, probabilities.columns), probabilities.index, name="prediction")


def _labelled(codes: np.ndarray, levels: pd.Index) -> pd.Categorical:
    return pd.Categorical.from_codes(codes, levels.rename(None), ordered=True)
