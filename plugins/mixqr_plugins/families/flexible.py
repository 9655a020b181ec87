"""Quantiles with errors of any shape and spread."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.model import MixtureForm, Note, Parameter, Predictor
from mixqr.numerics import FloatArray
from mixqr_plugins.families.ald import ALD

_FEWEST, _MOST = 3, 8


@dataclass(frozen=True)
class _MixtureErrors:
    """The working model: `size` normal laws whose places and widths follow the covariates, and a few wild values."""

    size: int = _FEWEST

    @property
    def normal_mixture(self) -> MixtureForm:
        return MixtureForm(size=self.size)

    @cached_property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(Parameter(name, float(start), -np.inf) for name, (start, *_) in self._shape.items())

    @cached_property
    def predictors(self) -> tuple[Predictor, ...]:
        return tuple(Predictor(name, *sds) for name, (_, *sds) in self._shape.items())

    @property
    def _shape(self) -> dict[str, tuple[float, float, float]]:
        """Each parameter's start, and the prior sds of its intercept and of its slopes.

        The priors are weak. They tell the components apart: a row of them for the body, and a rarer, wider one for
        the tails.
        """
        body = self.size - 1
        shifts = [*np.linspace(-1, 1, body) * (1.4 - 2.2 / body), 0.0]
        sds, logits = [0.7 * np.sqrt(2 / body)] * body + [1.8], [0.0] * body + [np.log(body / 2) - 2.5]
        return {
            "spread": (1.0, 0.0, 1.0),
            **{f"shift{k}": (start, 1.0, 0.2) for k, start in enumerate(shifts, 1)},
            **{f"log_sd{k}": (np.log(start), 0.6, 0.2) for k, start in enumerate(sds, 1)},
            **{f"logit{k}": (start, 1.5, 0.0) for k, start in enumerate(logits, 1)},
        }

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
    minimises the check loss that is expected under it. That model's errors are a mixture of normal laws, with 3 to 8
    `components`. More are slower, and follow skewed or bounded errors more closely, which matters in large tables.
    """

    components: int = _FEWEST
    name: ClassVar = "flexible"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (isinstance(self.components, int | np.integer) and _FEWEST <= self.components <= _MOST):
            raise MixqrError(
                f"components must be a whole number from {_FEWEST} to {_MOST}, not {self.components!r}"
            )

    @cached_property
    def working_model(self) -> _MixtureErrors:
        return _MixtureErrors(int(self.components))

    def at_tau(self, tau: float) -> "Flexible":
        return replace(self, tau=tau)
