"""Quantiles with errors of any shape and spread."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from mixqr.model import MixtureForm, Note, Parameter, Predictor
from mixqr.numerics import FloatArray
from mixqr_plugins.families.ald import ALD

# Each parameter's start, and the prior sds of its intercept and of its slopes. The priors are weak: they tell the
# components apart, two for the body and a rarer, wider one for the tails.
_SHAPE = {
    "spread": (1.0, 0.0, 1.0),
    **{f"shift{k}": (start, 1.0, 0.2) for k, start in enumerate((-0.3, 0.3, 0.0), 1)},
    **{f"log_sd{k}": (float(np.log(start)), 0.6, 0.2) for k, start in enumerate((0.7, 0.7, 1.8), 1)},
    **{f"logit{k}": (start, 1.5, 0.0) for k, start in enumerate((0.0, 0.0, -2.5), 1)},
}


@dataclass(frozen=True)
class _MixtureErrors:
    """The working model: three normal laws whose places and widths follow the covariates, and a few wild values."""

    normal_mixture: ClassVar = MixtureForm(size=3)
    parameters: ClassVar = tuple(Parameter(name, start, -np.inf) for name, (start, *_) in _SHAPE.items())
    predictors: ClassVar = tuple(Predictor(name, *sds) for name, (_, *sds) in _SHAPE.items())

    def check_response(self, y: FloatArray) -> list[Note]:
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return np.log(self._density(y, eta, params, 0)[0])

    def derivatives(
        self, y: FloatArray, eta: FloatArray, params: FloatArray
    ) -> tuple[FloatArray, FloatArray]:
        density, slope, bend = self._density(y, eta, params, 2)
        return slope / density, (slope / density) ** 2 - bend / density

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return y

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        form = self.normal_mixture
        errors = form.errors(
            np.broadcast_to(params.reshape(len(params), -1), (len(params), eta.size))
        ).sample(rng)
        is_wild, wild = rng.random(eta.shape) < form.wild, form.wild_width * rng.standard_cauchy(eta.shape)
        return np.where(is_wild, wild, eta + errors.reshape(eta.shape))

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return 1.0

    def _density(self, y: FloatArray, eta: FloatArray, params: FloatArray, order: int) -> list[FloatArray]:
        """The density, and its derivatives in eta up to that order."""
        form, residuals = self.normal_mixture, y - eta
        errors, sums = form.errors(params), [form.wild_density(y), *[np.zeros(1)] * order]
        for share, mean, sd in zip(errors.shares, errors.means, errors.sds, strict=True):
            t = np.clip((residuals - mean) / sd, -30, 30)
            part = (1 - form.wild) / np.sqrt(2 * np.pi) * share / sd * np.exp(-t * t / 2)
            parts = (part, part * t / sd, part * (t * t - 1) / sd**2) if order else (part,)
            sums = [total + each for total, each in zip(sums, parts, strict=True)]
        return sums


@dataclass(frozen=True)
class Flexible(ALD):
    """Quantiles given the group, for errors of any shape whose spread may follow the covariates.

    A working model, fitted once for all tau, says what the data know of each group's effects. Each quantile then
    minimises the check loss that is expected under it.
    """

    name: ClassVar = "flexible"
    working_model: ClassVar = _MixtureErrors()

    def at_tau(self, tau: float) -> "Flexible":
        return replace(self, tau=tau)
