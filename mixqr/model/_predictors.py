"""A working model as a family: errors of a flexible shape, some of whose parameters follow the covariates."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Protocol

import numpy as np
from scipy.special import logsumexp, ndtr

from mixqr.errors import IncompatibleError
from mixqr.model._capabilities import lacking
from mixqr.model._components import Family
from mixqr.model._forms import MixtureForm, NormalMixtures
from mixqr.model._note import Note
from mixqr.model._parameter import Parameter, Predictor, bounded, starting_values, unbounded
from mixqr.model._ridge import Ridge
from mixqr.model._traits import has_likelihood, has_location_scale, name_of, scale_of, working_model
from mixqr.model._working import TiedComponents
from mixqr.numerics._arrays import FloatArray, IntArray

_FEW_COVARIATES, _MANY_COVARIATES = 4, 12
_LEAST_SLOPE = 0.15
_ERRORS = np.sinh(np.linspace(-12, 12, 4801)) / 10  # in scales: where a family's density is read


class ErrorShape(Protocol):
    """Errors given by the slope of their quantile function against the normal score z, in units of a typical error.

    In a row that slope is `exp(log_slopes) * max(p @ profiles, 0)`. Here p holds the row's values of the first
    parameters, one for each profile, which may follow the covariates; `log_slopes` takes the others. No parameter has
    a bound, and `predictors` has the priors of all.
    """

    @property
    def parameters(self) -> Sequence[Parameter]: ...

    @property
    def predictors(self) -> Sequence[Predictor]: ...

    @property
    def effect_slope_sd(self) -> float:
        """The prior sd of the slopes of the effects' log sd, in covariates that are constant within groups."""

    def profiles(self, z: FloatArray) -> FloatArray:
        """As (profiles, z)."""

    def log_slopes(self, z: FloatArray, params: FloatArray) -> FloatArray: ...


@dataclass(frozen=True)
class FamilyShape:
    """The errors of a location-scale family, whose scale is linear in the covariates."""

    family: Any
    effect_slope_sd: float = 0.2

    def __post_init__(self) -> None:
        if not (has_location_scale(self.family) and has_likelihood(self.family)) or working_model(
            self.family
        ):
            raise IncompatibleError(
                "a working model needs a density of errors, `y = eta + scale * error`, and "
                f"'{name_of(self.family)}' has none; a family of that kind says location_scale = True"
            )

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        own = self.family.parameters
        starts = zip(own, unbounded(own, starting_values(own)), strict=True)
        return [Parameter("spread", 1.0, -np.inf), *(Parameter(p.name, x, -np.inf) for p, x in starts)]

    @cached_property
    def predictors(self) -> Sequence[Predictor]:
        return [Predictor("spread", 0.0, 1.0), *(Predictor(p.name, 2.0, 0.0) for p in self.family.parameters)]

    def profiles(self, z: FloatArray) -> FloatArray:
        return np.ones((1, z.size))

    def log_slopes(self, z: FloatArray, params: FloatArray) -> FloatArray:
        """From the quantiles half a step to each side, which are read off the integral of the density."""
        params = bounded(self.family.parameters, params)
        errors, half = _ERRORS * scale_of(self.family, params), (z[1] - z[0]) / 2
        with np.errstate(all="ignore"):
            density = np.nan_to_num(np.exp(self.family.log_density(errors, np.zeros(errors.size), params)))
        below = np.append(0, np.cumsum(np.diff(errors) * (density[1:] + density[:-1])))
        quantiles = np.interp(ndtr(np.append(z - half, z[-1] + half)) * below[-1], below, errors)
        return np.log(np.maximum(np.diff(quantiles) / (2 * half), 1e-9))


@dataclass(frozen=True, eq=False)
class WorkingFamily:
    """An `ErrorShape` as a mixture of that `form`, with the covariates `[1, spread_columns] @ to_covariates`.

    The parameters are the coefficients at the `places` of the shape's table, and then the slopes of the effects' log
    sd along `between`, the directions of the covariates that are constant within groups. The covariates in `bends`
    are those of smooths, which only the first profile follows. Each component's sd gains the `floor`, in squares,
    and each row's log density loses `pseudo_rows (s + 1 / s)`, where s is its first parameter. The second stage smooths
    an error by `bandwidth` times its width.
    """

    shape: ErrorShape
    to_covariates: FloatArray = field(default_factory=lambda: np.ones((1, 1)))
    form: MixtureForm = field(default_factory=MixtureForm)
    floor: float = 0.0
    pseudo_rows: float = 0.0
    bandwidth: float = 0.0
    bends: tuple[Ridge, ...] = ()
    between: FloatArray = field(default_factory=lambda: np.zeros((1, 0)))
    has_random_scale: bool = False

    def covariates(self, columns: FloatArray) -> FloatArray:
        """With a constant first."""
        return self.to_covariates[0] + columns @ self.to_covariates[1:]

    @cached_property
    def profiles(self) -> FloatArray:
        return np.asarray(self.shape.profiles(self.form.z), float)

    def log_slopes(self, params: FloatArray) -> FloatArray:
        """The shape's, at the components. With a random scale none is far below their mean.

        A wide group could otherwise put its rows on a sharp edge of the errors, and pass its level off as its scale.
        """
        found = np.asarray(self.shape.log_slopes(self.form.z, params), float)
        if not self.has_random_scale:
            return found
        return np.logaddexp(found, np.log(_LEAST_SLOPE) + logsumexp(found, b=self.form.shares))

    @property
    def shrunk(self) -> float:
        """How many of the parameters the smooths' penalties take away."""
        return float(np.nansum([ridge.entries.size - ridge.edf for ridge in self.bends]))

    @property
    def _tightening(self) -> tuple[float, float]:
        """Factors on the slopes' prior sds: the first profile's, and the others'.

        Many covariates together may do what a few would. Of very many, only the first profile keeps its slopes.
        """
        free = self.to_covariates.shape[1] - 1 - sum(ridge.entries.size for ridge in self.bends)
        share = min(1.0, float(np.sqrt(_FEW_COVARIATES / max(free, 1))))
        return share, share * (free <= _MANY_COVARIATES)

    @cached_property
    def _prior_sds(self) -> FloatArray:
        """For each parameter of the shape, those of its intercept and its slopes."""
        by_name, width = {each.parameter: each for each in self.shape.predictors}, self.to_covariates.shape[1]
        found = [by_name.get(each.name, Predictor(each.name, slope_sd=0.0)) for each in self.shape.parameters]
        sds, profiles = np.zeros((len(found), width)), len(self.profiles)
        sds[:, 0] = [each.intercept_sd for each in found]
        for at, each in enumerate(found[:profiles]):
            sds[at, 1:] = each.slope_sd * factor if (factor := self._tightening[at > 0]) else 0.0
        for ridge in self.bends:
            sds[:, 1 + ridge.entries] = 0
            sds[0, 1 + ridge.entries] = (ridge.lam * ridge.strengths) ** -0.5
        return sds

    @cached_property
    def places(self) -> tuple[IntArray, IntArray]:
        """Each coefficient's parameter of the shape, and its covariate."""
        rows, columns = np.nonzero(self._prior_sds)
        return rows, columns

    @cached_property
    def effect_axes(self) -> FloatArray:
        """The directions that have a slope of the effects' log sd."""
        return self.between[:, : None if self.shape.effect_slope_sd * self._tightening[1] else 0]

    @cached_property
    def _centres(self) -> FloatArray:
        centres = np.zeros(self._prior_sds.shape)
        centres[:, 0] = starting_values(self.shape.parameters)
        return centres

    @cached_property
    def parameters(self) -> Sequence[Parameter]:
        names = [parameter.name for parameter in self.shape.parameters]
        pairs = zip(*self.places, strict=True)
        own = [
            Parameter(f"{names[row]}:{column}", self._centres[row, column], -np.inf) for row, column in pairs
        ]
        return own + [Parameter(f"effects:{at}", 0.0, -np.inf) for at in range(self.effect_axes.shape[1])]

    @property
    def precisions(self) -> FloatArray:
        """Those of the parameters' normal priors, about their starts."""
        of_effects = np.full(self.effect_axes.shape[1], self.shape.effect_slope_sd * self._tightening[1])
        return np.append(self._prior_sds[self.places], of_effects) ** -2.0

    @property
    def bend_roots(self) -> FloatArray:
        """A root of the prior's curvature in the bends: a row for each, over all the parameters."""
        is_bent = np.isin(self.places[1] - 1, [at for ridge in self.bends for at in ridge.entries])
        return np.diag(np.sqrt(self.precisions))[np.flatnonzero(is_bent)]

    def coefficients(self, params: FloatArray) -> FloatArray:
        """A row for each parameter of the shape, and a column for each covariate."""
        table = self._centres.copy()
        table[self.places] = params[: self.places[0].size]
        return table

    def effect_slopes(self, params: FloatArray) -> FloatArray:
        """Those of the effects' log sd, for each covariate."""
        return self.effect_axes @ params[self.places[0].size :]

    def components(self, params: FloatArray) -> tuple[TiedComponents, FloatArray]:
        """The mixture, and the coefficients of its rows' parameters."""
        table, profiles = self.coefficients(params), len(self.profiles)
        shape = np.exp(np.clip(self.log_slopes(table[profiles:, 0]), -30, 30))
        return TiedComponents(shape, self.profiles, self.floor), table[:profiles]

    def check_response(self, y: FloatArray) -> Sequence[Note]:
        return []

    def log_density(self, y: FloatArray, eta: FloatArray, params: FloatArray) -> FloatArray:
        """At the covariates' means and without outliers, as is `sample`. A fit reads each row's own mixture."""
        errors = self._typical(params, 1)
        t = ((y - eta)[..., None] - errors.means.T) / errors.sds.T
        return logsumexp(-t * t / 2, axis=-1, b=(errors.shares / errors.sds).T / np.sqrt(2 * np.pi))

    def sample(self, eta: FloatArray, params: FloatArray, rng: np.random.Generator) -> FloatArray:
        return eta + self._typical(params, eta.size).sample(rng).reshape(eta.shape)

    def _typical(self, params: FloatArray, rows: int) -> NormalMixtures:
        components, table = self.components(params)
        return components.errors(table[:, :1].repeat(rows, axis=1))

    def predict(self, eta: FloatArray, params: FloatArray) -> FloatArray:
        return eta

    def dispersion(self, params: FloatArray) -> float:
        return 1.0

    def refined(self, size: int) -> "WorkingFamily":
        """With that many components. The parameters keep their meaning."""
        return replace(self, form=MixtureForm(size))


def mixture_form(family: Family) -> MixtureForm | None:
    """The form of a working model whose shape is still to be estimated."""
    return family.form if isinstance(family, WorkingFamily) else None


def working_family(family: Family) -> WorkingFamily:
    """A family's working model, as yet without covariates."""
    model: Any = working_model(family)
    return WorkingFamily(FamilyShape(model) if lacking(model, ErrorShape) else model)
