"""A fitted working model, in the caller's units: all that is needed of it for rows that it has not seen."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from mixqr.model._forms import MixtureForm, NormalMixtures
from mixqr.numerics._arrays import FloatArray

_ROWS = 8192  # at a time, which stay in the processor's cache


@dataclass(frozen=True, eq=False)
class WorkingFit:
    """`y = x' beta + z' b + unit e`, where e has the `form`, and its parameters are `table @ [1, x]`.

    Here x holds the columns that are estimable; in the table, those of the scale's formula if there is one.
    `spread_coef` has the coefficients of the errors' sd, by column.
    """

    form: MixtureForm
    beta: FloatArray
    unit: float
    table: FloatArray
    spread_coef: Mapping[str, float] = field(default_factory=dict)

    @property
    def floor(self) -> float:
        """The sd that every component has at least, in the caller's units."""
        return self.unit * self.form.floor

    def errors(self, X: FloatArray) -> NormalMixtures:
        """The law of each row's `unit e`, but for the wild share."""
        errors = self.form.errors(self.table[:, :1] + self.table[:, 1:] @ X.T)
        return NormalMixtures(errors.shares, self.unit * errors.means, self.unit * errors.sds)

    def scale(self, X: FloatArray, weights: FloatArray) -> float:
        """The mean of these rows' standard deviations."""
        sds = [np.sqrt(self.errors(X[at : at + _ROWS]).variance) for at in range(0, len(X), _ROWS)]
        return float(np.average(np.concatenate(sds), weights=weights))
