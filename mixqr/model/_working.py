"""A fitted working model, in the caller's units: all that is needed of it for rows that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mixqr.model._forms import MixtureForm, NormalMixtures
from mixqr.numerics._arrays import FloatArray

_ROWS = 8192  # at a time, which stay in the processor's cache
_KNEE = 0.05


def positive_part(linear: FloatArray) -> tuple[FloatArray, FloatArray]:
    """`max(linear, 0)` with its corner rounded off, and the slope of its log."""
    root = np.sqrt(linear * linear + 4 * _KNEE**2)
    return (linear + root) / 2 + 1e-12, 1 / root


@dataclass(frozen=True, eq=False)
class TiedComponents:
    """A `MixtureForm` whose slopes in a row are `shape * positive_part(params @ profiles)`.

    Each sd gains the `floor`, added in squares.
    """

    shape: FloatArray
    profiles: FloatArray
    floor: float

    @property
    def size(self) -> int:
        return self.shape.size

    def errors(self, params: FloatArray) -> NormalMixtures:
        """`params` is (profiles, rows)."""
        form = MixtureForm(self.size)
        slopes = self.shape[:, None] * positive_part(self.profiles.T @ params)[0]
        sds = np.sqrt((form.width * slopes) ** 2 + self.floor**2)
        return NormalMixtures(np.broadcast_to(form.shares[:, None], sds.shape), form.to_means @ slopes, sds)


@dataclass(frozen=True)
class FreeComponents:
    """The mixture of fits that were saved in format 2. Its parameters are s; then the components' m, l and logits.

    With `sigma = softplus(10 s) / 10`, a component has the mean `sigma m` and the sd `hypot(sigma exp(l), floor)`.
    """

    size: int
    floor: float

    def errors(self, params: FloatArray) -> NormalMixtures:
        shifts, log_sds, logits = np.split(params[1:], 3)
        sigma, odds = np.logaddexp(0, 10 * params[0]) / 10, np.exp(logits - logits.max(axis=0))
        sds = np.hypot(sigma * np.exp(np.minimum(log_sds, 100)), self.floor)
        return NormalMixtures(odds / odds.sum(axis=0), sigma * shifts, sds)


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """`y = x' beta + z' b + unit e`, where e has the `form`, and its parameters are `table @ [1, x]`.

    Here x holds the columns that are estimable; in the table, those of the scale's formula if there is one.
    `spread_coef` has the coefficients of the errors' sd, by column. A group's effects are `exp(effect_slopes @ [1, x])`
    times a draw from their law.
    """

    form: TiedComponents | FreeComponents
    beta: FloatArray
    unit: float
    table: FloatArray
    spread_coef: Mapping[str, float] = field(default_factory=dict)
    effect_slopes: FloatArray | None = None

    @property
    def floor(self) -> float:
        """The sd that every component has at least, in the caller's units."""
        return self.unit * self.form.floor

    def errors(self, X: FloatArray) -> NormalMixtures:
        """The distribution of each row's `unit e`, but for the outliers."""
        errors = self.form.errors(self.table[:, :1] + self.table[:, 1:] @ X.T)
        return NormalMixtures(errors.shares, self.unit * errors.means, self.unit * errors.sds)

    def effect_scales(self, X: FloatArray) -> FloatArray:
        """The factor on each row's effects, in a group that has not been seen."""
        if self.effect_slopes is None:
            return np.ones(len(X))
        return np.exp(np.clip(self.effect_slopes[0] + X @ self.effect_slopes[1:], -5, 5))

    def scale(self, X: FloatArray, weights: FloatArray) -> float:
        """The mean of these rows' standard deviations."""
        sds = [np.sqrt(self.errors(X[at : at + _ROWS]).variance) for at in range(0, len(X), _ROWS)]
        return float(np.average(np.concatenate(sds), weights=weights))
