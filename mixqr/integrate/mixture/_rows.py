"""A mixture's rows as the kernels read them.

A row's log density depends on theta through a few channels: eta, the effects' sd, and each parameter of the mixture.
Entry i of theta moves the channel `channels[i]` by the row's covariate number `columns[i]`.
"""

from typing import NamedTuple

import numpy as np

from mixqr.model._components import Family
from mixqr.model._design import Design
from mixqr.model._forms import NormalMixtures
from mixqr.model._predictors import Regressed, mixture_form
from mixqr.numerics._arrays import FloatArray, IntArray
from mixqr.numerics._groups import take_rows

ETA, SD, FIRST_PARAMETER = 0, 1, 2


class RowValues(NamedTuple):
    """At one theta. `residuals` are `y - x' beta`; `slope` and `bend` are sigma's derivatives in s, over sigma.

    The next four are (components, rows): m, the mean, 1 / sd, and the share of the variance that is above the floor.
    """

    residuals: FloatArray
    wild: FloatArray
    weights: FloatArray
    sigma: FloatArray
    slope: FloatArray
    bend: FloatArray
    shifts: FloatArray
    means: FloatArray
    inverse_sds: FloatArray
    free: FloatArray
    shares: FloatArray
    tame: float

    @property
    def errors(self) -> NormalMixtures:
        return NormalMixtures(self.shares[:, None], self.means, 1 / self.inverse_sds)


class MixtureRows:
    """Some rows of a problem whose family is a `Regressed` mixture. `covariates` is `[X, 1, W]`.

    If the design has bounds, `ends` (2, rows) has them as distances from y, which are zero in an observed row.
    """

    def __init__(self, family: Family, design: Design, index: IntArray | slice) -> None:
        form, (X, y, weights) = (
            mixture_form(family),
            (take_rows(each, index) for each in (design.X, design.y, design.weights)),
        )
        assert form is not None and isinstance(family, Regressed)
        self._family, self._form, self._p, self.X, self.weights = family, form, X.shape[1], X, weights
        self._index, self._response, self._wild = index, y[:, 0].copy(), form.wild_density(y[:, 0])
        self.y, self._multipliers = self._response, np.ones(1)
        self.ends: FloatArray | None = None
        if design.bounds is not None:
            lower, upper = design.bounds.lower[index], design.bounds.upper[index]
            is_censored = lower < upper
            self.ends = np.where(is_censored, [lower - self.y, upper - self.y], 0.0)
            self._wild = np.where(is_censored, form.wild_chance(lower, upper), self._wild)
        self.covariates = np.concatenate([X, y], axis=1)
        self.covariates[:, self._p] = 1
        self.channels = np.append(np.full(self._p, ETA), FIRST_PARAMETER + family.places[0])
        self.columns = np.append(np.arange(self._p), self._p + family.places[1])

    def lift(self, shifts: FloatArray, multipliers: FloatArray) -> None:
        """From now on, move and stretch the errors of the design's rows by these."""
        self.y, self._multipliers = self._response - shifts[self._index], multipliers[self._index]

    def at(self, fixed: FloatArray, params: FloatArray) -> RowValues:
        """`fixed` is `x' beta`."""
        form, p, table = self._form, self._p, self._family.coefficients(params)
        spread, shifts, log_sds, _ = form.split(table[: -form.size] @ self.covariates[:, p:].T)
        logits, sigma = form.split(table[:, 0])[3], form.sigma(spread)
        rise = 1 / (1 + np.exp(np.clip(-spread / form.knee, -40, 40)))
        slope, sigma = rise / sigma, sigma * self._multipliers
        variances = (sigma * np.exp(np.minimum(log_sds, 100))) ** 2
        precisions, odds = 1 / (variances + form.floor**2), np.exp(logits - logits.max())
        return RowValues(
            self.y - fixed,
            self._wild,
            self.weights,
            sigma,
            slope,
            slope * (1 - rise) / form.knee,
            shifts,
            sigma * shifts,
            np.sqrt(precisions),
            variances * precisions,
            odds / odds.sum(),
            1 - form.wild,
        )
