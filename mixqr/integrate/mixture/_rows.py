"""A mixture's rows as the kernels read them.

A row's log density depends on theta through a few channels: eta, the effects' sd, and each parameter of the mixture.
Entry i of theta moves the channel `channels[i]` by the row's covariate number `columns[i]`.
"""

from typing import NamedTuple

import numpy as np

from mixqr.model._components import Family
from mixqr.model._forms import NormalMixtures
from mixqr.model._predictors import Regressed, mixture_form
from mixqr.numerics._arrays import FloatArray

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
    """Some rows of a problem whose family is a `Regressed` mixture. `covariates` is `[X, 1, W]`."""

    def __init__(self, family: Family, X: FloatArray, y: FloatArray, weights: FloatArray) -> None:
        form = mixture_form(family)
        assert form is not None and isinstance(family, Regressed)
        self._family, self._form, self._p, self.X, self.weights = family, form, X.shape[1], X, weights
        self.y, self._wild = y[:, 0].copy(), form.wild_density(y[:, 0])
        self.ends: FloatArray | None = None
        self.covariates = np.concatenate([X, y], axis=1)
        self.covariates[:, self._p] = 1
        self.channels = np.append(np.full(self._p, ETA), FIRST_PARAMETER + family.places[0])
        self.columns = np.append(np.arange(self._p), self._p + family.places[1])

    def at(self, fixed: FloatArray, params: FloatArray) -> RowValues:
        """`fixed` is `x' beta`."""
        form, p, table = self._form, self._p, self._family.coefficients(params)
        spread, shifts, log_sds, _ = form.split(table[: -form.size] @ self.covariates[:, p:].T)
        logits, sigma = form.split(table[:, 0])[3], form.sigma(spread)
        rise = 1 / (1 + np.exp(np.clip(-spread / form.knee, -40, 40)))
        variances = (sigma * np.exp(np.minimum(log_sds, 100))) ** 2
        precisions, odds = 1 / (variances + form.floor**2), np.exp(logits - logits.max())
        return RowValues(
            self.y - fixed,
            self._wild,
            self.weights,
            sigma,
            rise / sigma,
            rise * (1 - rise) / (form.knee * sigma),
            shifts,
            sigma * shifts,
            np.sqrt(precisions),
            variances * precisions,
            odds / odds.sum(),
            1 - form.wild,
        )
