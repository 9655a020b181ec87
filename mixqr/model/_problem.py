"""What an engine is given and what it returns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from mixqr.model._components import Family, Law, Penalty
from mixqr.model._design import SCALE_PREFIX, Design, ScaleBasis, ScaleTerms
from mixqr.model._integrator import Effects, Integrator
from mixqr.model._note import Note
from mixqr.model._observations import stand_ins
from mixqr.model._parameters import Parameters
from mixqr.model._response import Response
from mixqr.model._rows import RowLikelihood
from mixqr.model._shrinkage import Shrinkage
from mixqr.model._smooth import Roughness, Smooth
from mixqr.model._traits import (
    absorbs_by_totals,
    likelihood_of,
    linear_form,
    scale_index,
    with_declared_kink,
    working_model,
)
from mixqr.model._units import EffectWeights, Units
from mixqr.numerics._arrays import FloatArray
from mixqr.numerics._newton import Evaluation
from mixqr.numerics._structures import Flat


@dataclass(frozen=True, eq=False)
class Trace:
    """The parameters after each iteration, and the number of `draws` that each took.

    If the estimate is an average of the last steps, `averaged` counts them; its Monte Carlo error is then reported.
    It is 0 if the estimate was solved for exactly, and so has none.
    `design` is the one that the engine was given, since a penalised fit may hand it only some of the columns.
    """

    steps: Sequence[Parameters]
    draws: Sequence[int] | None = None
    averaged: int | None = None
    design: Design | None = None


@dataclass(frozen=True, eq=False)
class Draws:
    """Draws in the units of the problem. Each array begins with the axes (chains, draws).

    The first four fields are those of `Parameters`; a sampler that leaves one out held it at the estimate.
    `effects` has each term's posterior moments, and `effect_draws` its (chains, draws, groups, q) if they
    were kept. `others` holds further quantities by name, ready to report.
    """

    beta: FloatArray
    family: FloatArray | None = None
    Psi: tuple[FloatArray, ...] = ()
    law: FloatArray | None = None
    effects: tuple[Effects, ...] = ()
    effect_draws: tuple[FloatArray, ...] = ()
    others: Mapping[str, FloatArray] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Problem:
    """A design with the components that make it a model. An engine may use up to `threads` threads.

    `penalty` is what the caller asked for. An engine that fits minds `shrinkage` alone: that penalty at one `lam`,
    and that of any smooths.
    """

    design: Design
    family: Family
    law: Law
    penalty: Penalty | None = None
    covariance: str = "unstructured"
    threads: int = 1
    shrinkage: Shrinkage | None = None
    is_restricted: bool = False
    """Whether the engine's estimate is taken on to the maximum of the restricted likelihood (REML)."""

    @property
    def response(self) -> Response:
        """The design's `y`, as the family reads it."""
        return Response(self.family, self.design.y)

    @cached_property
    def rows(self) -> RowLikelihood:
        """The rows' likelihood without weights: the family, with the design's bounds and the scale's formula."""
        return RowLikelihood.of(self.design, self.family)

    def prepared(self) -> "Problem":
        """The caller's problem as engines get it: with stand-ins that suit the family, and a basis for the scale."""
        design, family = self.design, self.family
        if working_model(family) or (design.bounds is None and design.scale is None):
            return self
        if self.penalty is None and likelihood_of(family) is family:
            family = with_declared_kink(family, design.y) or family
        if design.bounds is not None:
            design = replace(design, y=stand_ins(family, design.bounds))
        if design.scale is not None:
            basis = ScaleBasis.of(design.scale, design.total_weights)
            design = replace(design, scale=replace(design.scale, basis=basis, V=basis.V))
        return replace(self, design=design, family=family)

    def named(self, params: FloatArray) -> dict[str, FloatArray]:
        """The family's parameters, with the rows' mean scale, then the coefficients of the scale's formula.

        `params` may have further axes in front.
        """
        own = self.family.parameters
        values = {each.name: params[..., at] for at, each in enumerate(own)}
        if self.design.scale is None or (basis := self.design.scale.basis) is None:
            return values
        name, slopes = own[scale_index(self.family)].name, params[..., len(own) :]
        coef = np.concatenate([np.log(values[name])[..., None], slopes], axis=-1) @ basis.to_columns.T
        values[name] = values[name] * basis.mean_factor(slopes)
        return values | {SCALE_PREFIX + column: coef[..., at] for at, column in enumerate(basis.columns)}

    def component_slopes_in_beta(self, names: Sequence[str]) -> FloatArray:
        """The derivatives of the named variance components in the standardised beta. Only thresholds have any."""
        is_familys = np.isin(names, [each.name for each in self.family.parameters])
        return np.outer(is_familys, self.units.threshold_slopes)

    def with_response(self, values: FloatArray) -> Design:
        """The design with other true values, which are recorded as the observed ones were."""
        if self.design.bounds is None:
            return replace(self.design, y=values)
        bounds = self.design.bounds.recording(values)
        y = bounds.stand_ins if working_model(self.family) else stand_ins(self.family, bounds)
        return replace(self.design, y=y, bounds=bounds)

    def with_scale_covariates(self, V: FloatArray) -> "Problem":
        """With `V @ slopes` in each row's log scale, in place of any formula. The slopes are the last parameters."""
        scale = ScaleTerms(V, tuple(map(str, range(V.shape[1]))), V=V)
        return replace(self, design=replace(self.design, scale=scale))

    def at_held_scales(self, params: FloatArray) -> "Problem":
        """A check loss or least squares with one scale, whose weights hold each row's own at `params`.

        Its loss at the central scale is the same, so it has the same beta and effects. Other problems stay as they are.
        """
        rows = self.rows
        if rows.V is None or not (rows.linear or rows.normal):
            return self
        weights = self.design.weights / rows.factors(params) ** (1 if rows.linear else 2)
        return replace(self, design=replace(self.design, weights=weights, scale=None))

    @property
    def units(self) -> Units:
        """The way back to the caller's units."""
        p, maps = self.design.X.shape[1], tuple(np.eye(len(term.names)) for term in self.design.terms)
        return self.design.units or Units(np.zeros(p), 1.0, np.eye(p), maps)

    @property
    def log_jacobian(self) -> float:
        """How much higher the log-likelihood is here than in the caller's units, where a flat law has density 1."""
        of_rows = self.design.total_weights @ self.rows.has_density * np.log(self.units.spread)
        return float(of_rows - self._flat_volume)

    @property
    def is_profiled(self) -> bool:
        """Whether the effects are all absorbed, and are maximised out and not integrated."""
        return absorbs_by_totals(self.family) and 0 < len(self.design.absorbed) == len(self.design.terms)

    @property
    def _flat_volume(self) -> float:
        """Minus the log density of the wide normal laws that stand for flat ones. The terms share one constant."""
        design, units = self.design, self.units
        if self.is_profiled or not design.absorbed:
            return 0.0
        width, volume = np.sqrt(2 * np.pi) * Flat.sd * units.spread, 0.0
        for term, A in zip(design.terms, units.Z_maps, strict=True):
            if term.is_flat:
                groups: float = term.n_groups
                if design.group_weights is not None:
                    groups = np.sum(
                        design.total_weights / design.weights / np.bincount(term.codes)[term.codes]
                    )
                volume += groups * np.linalg.slogdet(width * A)[1]
        return float(volume - (len(design.absorbed) - 1) * np.log(width))

    @property
    def roughness(self) -> Roughness | None:
        return None if self.shrinkage is None else self.shrinkage.roughness

    def coefficient_map(self, columns: Sequence[str]) -> FloatArray:
        """From `[beta, 1]` to the caller's coefficients of these columns, over the response's unit."""
        places, units = [self.design.columns.index(name) for name in columns], self.units
        return np.column_stack([units.X_map[places], units.origin[places] / units.spread])

    def smoothing(self, dispersion: float) -> FloatArray:
        """The `smoothing` of an `Information`, with a row for each bend."""
        smooths = self.design.smooths
        return np.vstack(
            [
                np.sqrt(each.ratio * each.lam / dispersion) * self.coefficient_map(each.bent)[:, :-1]
                for each in smooths
            ]
        )

    def scale_precisions(self, size: int) -> FloatArray:
        """The penalty of the scale's smooths is `precisions @ theta**2 / 2`, for a theta of that size.

        theta begins with beta and the family's parameters, the last of which are the bends.
        """
        smooths, precisions = self.design.scale_smooths, np.zeros(size)
        if smooths and self.rows.V is not None:
            lams = [each.lam for each in smooths for _ in each.bent]
            precisions[: self.design.X.shape[1] + len(self.rows.parameters)][-len(lams) :] = lams
        return precisions

    def scale_penalty(self, parameters: Parameters) -> float:
        theta = np.append(parameters.beta, parameters.family)
        return float(self.scale_precisions(theta.size) @ theta**2 / 2)

    def less_scale_penalty(self, theta: FloatArray, found: Evaluation) -> Evaluation:
        if not self.design.scale_smooths:
            return found
        pull = (precisions := self.scale_precisions(theta.size)) * theta
        return Evaluation(
            found.value - float(pull @ theta) / 2, found.score - pull, found.curvature + np.diag(precisions)
        )

    def with_scale_smooths(self, smooths: Sequence[Smooth]) -> "Problem":
        scale = self.design.scale and replace(self.design.scale, smooths=tuple(smooths))
        return replace(self, design=replace(self.design, scale=scale)) if smooths else self

    def with_smooths(self, smooths: Sequence[Smooth] | None = None) -> "Problem":
        """With the shrinkage that these smooths call for, or else those of the design."""
        if not (smooths := self.design.smooths if smooths is None else tuple(smooths)):
            return self
        p = self.design.X.shape[1]
        root = np.vstack([np.sqrt(each.lam) * self.coefficient_map(each.bent) for each in smooths])
        walls = [np.zeros((0, p + 1))]
        for each in smooths:
            if each.rises is not None and self.design.has_walls(each):
                rises = each.rises @ self.coefficient_map(each.columns)
                walls.append(np.sqrt(each.firmness) * rises / np.linalg.norm(rises[:, :-1], axis=1)[:, None])
        shrinkage = replace(self.shrinkage or Shrinkage.none(p), roughness=Roughness(root, np.vstack(walls)))
        return replace(self, design=replace(self.design, smooths=smooths), shrinkage=shrinkage)

    def effect_weights(self, weights: FloatArray) -> EffectWeights:
        """How the law takes these weights of a term's groups. One that is not piecewise linear is taken as normal."""
        return EffectWeights(weights, weights ** (-1.0 if linear_form(self.law) else -0.5))


@dataclass(frozen=True, eq=False)
class Estimate:
    """An engine's answer. Only the parameters are required.

    `loss` is the summed loss, if that and not minus the log-likelihood was minimised; it is in the units
    of the family's dispersion. `maximised` is the value of a stand-in for the log-likelihood, if one was
    maximised in its place. `integrator` is one that the engine has already set up, to be used for the
    log-likelihood, the effects and the standard errors. A random engine adds its `trace`, and a sampler its `draws`.
    """

    parameters: Parameters
    converged: bool = True
    iterations: int | None = None
    loss: float | None = None
    maximised: float | None = None
    notes: tuple[Note, ...] = ()
    details: Mapping[str, object] = field(default_factory=dict)
    integrator: Integrator | None = None
    trace: Trace | None = None
    draws: Draws | None = None
