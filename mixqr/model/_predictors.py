"""Parameters that have a linear predictor of their own, beside the location's."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from mixqr.errors import MixqrError
from mixqr.model._capabilities import Derivatives, NormalMixture, Predictors, offered, stated
from mixqr.model._components import Family
from mixqr.model._forms import MixtureForm
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter, Predictor, bounded, starting_values, unbounded
from mixqr.model._response import Response
from mixqr.model._ridge import Ridge
from mixqr.model._traits import working_model
from mixqr.numerics._arrays import FloatArray, IntArray

_FEW_COVARIATES, _MANY_COVARIATES = 4, 12


@dataclass(frozen=True, eq=False)
class Regressed:
    """A family with further predictors, as an ordinary one that any engine can fit.

    The response's first column is y, and the other `width` are the standardised covariates W. A parameter of `base`
    with a predictor is `intercept + w' slopes` in its unbounded coordinate. Those coefficients are the parameters
    here, unless they are `held` at given values. A normal mixture's components gain the sd `blur`, added in squares.
    The columns of W in `bends` are those of smooths. Only the parameter whose slopes are the least restrained follows
    them, under these priors.
    """

    base: Family
    predictors: Sequence[Predictor]
    width: int
    held: FloatArray | None = None
    blur: float = 0.0
    bends: tuple[Ridge, ...] = ()

    @cached_property
    def bending(self) -> int:
        """Which parameter of `base` follows the smooths."""
        widest = max(self.predictors, key=lambda predictor: predictor.slope_sd).parameter
        return [parameter.name for parameter in self.base.parameters].index(widest)

    @property
    def shrunk(self) -> float:
        """How many of the parameters the smooths' penalties take away."""
        return float(np.nansum([ridge.entries.size - ridge.edf for ridge in self.bends]))

    @cached_property
    def _prior_sds(self) -> FloatArray:
        """For each parameter of `base`, those of its intercept and its slopes."""
        by_name = {predictor.parameter: predictor for predictor in self.predictors}
        found = [by_name.get(each.name, Predictor(each.name, slope_sd=0.0)) for each in self.base.parameters]
        sds = np.array([[each.intercept_sd, *[each.slope_sd] * self.width] for each in found])
        for ridge in self.bends:
            sds[:, 1 + ridge.entries] = 0
            sds[self.bending, 1 + ridge.entries] = (ridge.lam * ridge.strengths) ** -0.5
        return sds

    @cached_property
    def places(self) -> tuple[IntArray, IntArray]:
        """Each coefficient's parameter of `base`, and its column among `[1, W]`."""
        rows, columns = np.nonzero(self._prior_sds)
        return rows, columns

    @cached_property
    def _centres(self) -> FloatArray:
        centres = np.zeros(self._prior_sds.shape)
        centres[:, 0] = unbounded(self.base.parameters, starting_values(self.base.parameters))
        return centres

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        names = [parameter.name for parameter in self.base.parameters]
        return [
            Parameter(f"{names[row]}:{column}", self._centres[row, column], -np.inf, np.inf)
            for row, column in (zip(*self.places, strict=True) if self.held is None else ())
        ]

    @property
    def prior(self) -> Ridge:
        """The penalty on the coefficients' distances from their starts."""
        return Ridge(np.arange(self.places[0].size), 1.0, self._prior_sds[self.places] ** -2.0)

    @property
    def bend_roots(self) -> FloatArray:
        """A root of the prior's curvature in the bends: a row for each, over all the coefficients."""
        is_bent = np.isin(self.places[1] - 1, [at for ridge in self.bends for at in ridge.entries])
        return np.diag(1 / self._prior_sds[self.places])[is_bent]

    def holding(self, params: FloatArray) -> "Regressed":
        """The family with these coefficients, and so with no parameters."""
        return replace(self, held=params)

    def coefficients(self, params: FloatArray) -> FloatArray:
        """A row for each parameter of `base`: its intercept and its slopes."""
        table = self._centres.copy()
        table[self.places] = params if self.held is None else self.held
        return table

    def by_row(self, y: FloatArray, params: FloatArray) -> FloatArray:
        """The parameters of `base`, as (parameters, rows)."""
        table = self.coefficients(params)
        values = bounded(self.base.parameters, table[:, :1] + table[:, 1:] @ y[:, 1:].T)
        if self.blur and (form := stated(self.base, NormalMixture, None)):
            spread, _, log_sds, _ = form.split(values)
            log_sds[:] = np.logaddexp(2 * log_sds, 2 * np.log(self.blur / form.sigma(spread))) / 2
        return values

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        return self.base.check_response(y[:, 0])

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.base.log_density(y[:, 0], eta, self.by_row(y, params))

    def observed(self, y: FloatArray) -> FloatArray:
        return y[:, 0]

    def rough_eta(self, y: FloatArray) -> FloatArray:
        return Response(self.base, y[:, 0]).rough_eta(starting_values(self.base.parameters))

    def sample_like(
        self, y: FloatArray, eta: FloatArray, params: FloatArray, rng: np.random.Generator
    ) -> FloatArray:
        return np.column_stack([self.base.sample(eta, self.by_row(y, params), rng), y[:, 1:]])

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        """At the covariates' means, as are `predict` and `dispersion`."""
        return self.base.sample(eta, self._typical(params), rng)

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return self.base.predict(eta, self._typical(params))

    def dispersion(self, params: FloatArray) -> float:
        return self.base.dispersion(self._typical(params))

    @property
    def derivatives(self) -> Callable[..., tuple[FloatArray, FloatArray]] | None:
        if (base := offered(self.base, Derivatives)) is None:
            return None
        return lambda y, eta, params: base.derivatives(y[:, 0], eta, self.by_row(y, params))

    def _typical(self, params: FloatArray) -> FloatArray:
        return bounded(self.base.parameters, self.coefficients(params)[:, 0])


def mixture_form(family: Family) -> MixtureForm | None:
    """The form of a family whose errors are a normal mixture with coefficients still to be estimated."""
    if (
        isinstance(family, Regressed)
        and family.held is None
        and (form := stated(family.base, NormalMixture, None))
    ):
        return replace(form, floor=float(np.hypot(form.floor, family.blur)))
    return None


def working_family(family: Family, width: int) -> Regressed:
    """A family's working model, with predictors of `width` covariates.

    With many of those the priors tighten, so that together they allow what a few would. With very many, only the
    parameters whose slopes are the least restrained keep them.
    """
    model = working_model(family)
    if model is None or not offered(model, NormalMixture):
        raise MixqrError("a family's working_model must offer normal_mixture")
    predictors = stated(model, Predictors, ())
    widest = max((each.slope_sd for each in predictors), default=0.0)
    share = min(1.0, np.sqrt(_FEW_COVARIATES / max(width, 1)))
    return Regressed(
        model,
        [
            replace(
                each, slope_sd=each.slope_sd * share * (width <= _MANY_COVARIATES or each.slope_sd == widest)
            )
            for each in predictors
        ],
        width,
    )
