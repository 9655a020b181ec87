"""From what the caller asked for, in the caller's units, to the priors of a standardised problem."""

from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from typing import Any

import numpy as np

from mixqr import MixqrError
from mixqr.model import (
    Family,
    Parameter,
    PiecewiseForm,
    Problem,
    RandomTerm,
    has_bounded_loss,
    has_location_scale,
    has_two_levels,
    scale_index,
    stated,
)
from mixqr.model.capabilities import LatentError, ScaleMixture
from mixqr.numerics import FloatArray, Patterned
from mixqr_plugins.engines.smcmc import _prior_laws as prior_laws
from mixqr_plugins.engines.smcmc._arrays import Coefficients, CovariancePrior, EffectColumns
from mixqr_plugins.engines.smcmc._prior_laws import LKJ, Normal, PenaltyPrior, PriorLaw, Size, penalty_prior
from mixqr_plugins.engines.smcmc._variances import PatternedTerm

_BASES = ("weak", "vague")
_VAGUE = 0.001  # the shape and the rate of the published gamma priors
_WEAK_DF, _WEAK_SIZE, _WEAK_COEFFICIENT = 3, 2.5, 10.0  # the last two in units of eta


def latent_form(family: Family) -> PiecewiseForm | None:
    """The law of a yes-or-no family's latent error, if that is a check loss with at most a `scale` to multiply it."""
    form, names = stated(family, LatentError), [parameter.name for parameter in family.parameters]
    return form if form is not None and not form.precision and names in ([], ["scale"]) else None


def read_priors(priors: object) -> tuple[str, dict[str, PriorLaw]]:
    """The base, and the priors set by hand."""
    by_hand = dict(priors) if isinstance(priors, Mapping) else {"base": priors}
    base = by_hand.pop("base", "weak")
    if not (isinstance(base, str) and base in _BASES):
        raise MixqrError(
            f"priors must be 'weak', 'vague' or a mapping such as {{'sd': 'half_t(3, 2)'}}, not {base!r}"
        )
    return base, {str(name): prior_laws.read_prior(name, text) for name, text in by_hand.items()}


@dataclass(frozen=True, eq=False)
class Priors:
    """`unit` is the size of a notable change in eta. `free` has a prior for each parameter of the family and the law.

    Each of those is `Normal`, or the coefficients of a `Size` on the distance from the parameter's bound.
    """

    coefficients: Coefficients
    covariance_prior: CovariancePrior
    free: tuple[Normal | FloatArray, ...]
    penalty: PenaltyPrior | None
    unit: float
    text: str
    patterned: tuple[PatternedTerm, ...] = ()


def make_priors(problem: Problem, layout: EffectColumns, priors: object, dispersion: float = 1.0) -> Priors:
    """A smooth's prior is its penalty over the family's `dispersion`, for which its weight was estimated."""
    chooser = _Chooser(problem, *read_priors(priors))
    penalty, p = penalty_prior(problem), problem.design.X.shape[1]
    root, target = chooser.coefficients(penalty)
    if problem.roughness is not None:
        rows, is_bent = (
            problem.roughness.root / np.sqrt(dispersion),
            problem.design.is_bent,
        )
        root[is_bent], target[is_bent] = rows[:, :-1], -rows[:, -1]
    covariance_prior = chooser.covariance_prior(layout)
    family, law = problem.rows.parameters, problem.law.parameters if problem.design.terms else ()
    has_scale = has_location_scale(problem.family) or (family and latent_form(problem.family))
    scale = scale_index(problem.family) if has_scale else None
    bends = problem.scale_precisions(p + len(family) + len(law))[p:]
    free = tuple(
        prior_laws.normal(0, bends[at] ** -0.5) if bends[at] else chooser.free(parameter, at == scale)
        for at, parameter in enumerate([*family, *law])
    )
    sizes = np.array([np.zeros(6) if scale is None else free[scale], chooser.rate(penalty)])
    chooser.refuse_unused()

    net = np.array(penalty.weights) if penalty and penalty.weights else np.zeros((2, p))
    lams = np.zeros(0) if penalty is None else penalty.lams
    coefficients = Coefficients(
        root.T @ root, root, root.T @ target, net, lams, sizes, *_dispersion_as_power(problem), bool(penalty)
    )
    return Priors(
        coefficients, covariance_prior, free, penalty, chooser.unit, chooser.text(), tuple(chooser.patterned)
    )


def _dispersion_as_power(problem: Problem) -> tuple[float, float]:
    """The family's dispersion as `unit * scale^power`, which only a family with one parameter need fit."""
    family, rows = problem.family, problem.rows
    params = np.array([parameter.start for parameter in rows.parameters], dtype=float)
    if params.size != 1 or not (has_location_scale(family) or latent_form(family)):
        return float(rows.dispersion(params)), 0.0
    unit = float(rows.dispersion(np.ones(1)))
    return unit, float(np.log2(rows.dispersion(np.full(1, 2.0)) / unit))


def _yardstick(problem: Problem) -> tuple[FloatArray, float]:
    """Where the weak prior centres beta, and the size of a notable change in eta."""
    design, family, centre = problem.design, problem.family, np.zeros(problem.design.X.shape[1])
    if has_location_scale(family):
        return centre, 1.0
    if (form := stated(family, LatentError)) is not None and not form.precision:
        return centre, float(np.hypot(1 / form.right, 1 / form.left) / 2)
    params, probe = (
        np.array([parameter.start for parameter in family.parameters], dtype=float),
        np.array([-0.7, 2.3]),
    )
    if not np.allclose(family.predict(probe, params), probe):
        return centre, 1.0
    y = (
        problem.response.numbers - design.offset
    )  # eta has the response's units, which nothing has standardised
    centre = design.X.T @ y / y.size * (True if problem.penalty is None else design.is_constant)
    return centre, float(np.abs(y - design.X @ centre).mean()) or 1.0


class _Chooser:
    """Picks each parameter's prior, and keeps account of what it picked."""

    def __init__(self, problem: Problem, base: str, by_hand: Mapping[str, PriorLaw]) -> None:
        self._problem, self._units, self._base, self._by_hand = problem, problem.units, base, by_hand
        self._centre, self.unit = _yardstick(problem)
        self.patterned: list[PatternedTerm] = []
        self._known: list[str] = []
        self._chosen: dict[str, str] = {}

    def text(self) -> str:
        names: dict[str, list[str]] = {}
        for name, text in self._chosen.items():
            names.setdefault(text, []).append(name)
        every = list(self._problem.design.columns)
        return "; ".join(
            f"{'coefficients' if named == every else ', '.join(named)}: {text}"
            for text, named in names.items()
        )

    def refuse_unused(self) -> None:
        for name in self._by_hand:
            if name not in self._known:
                choices = get_close_matches(name, dict.fromkeys(self._known)) or dict.fromkeys(self._known)
                raise MixqrError(
                    f"priors has '{name}', which takes no prior in this model; try {', '.join(choices)}"
                )

    def coefficients(self, penalty: PenaltyPrior | None) -> tuple[FloatArray, FloatArray]:
        """The square `root` and the `target` for which `root @ beta - target` is standard normal."""
        design, family, to_caller = (
            self._problem.design,
            self._problem.family,
            self._units.spread * self._units.X_map,
        )
        is_bounded = has_bounded_loss(family)  # then a flat prior leaves the posterior improper
        default = None
        if self._base == "vague" and not is_bounded:
            default = prior_laws.normal(0, 10) if has_two_levels(family) else prior_laws.flat()
        root, target, weak = np.zeros(to_caller.shape), np.zeros(len(to_caller)), []
        smooth_of = {name: smooth.name for smooth in design.smooths for name in smooth.bent}
        for at, name in enumerate(design.columns):
            if name in smooth_of:
                self._chosen[f"the bends of {smooth_of[name]}"] = "normal, with the estimated smoothness"
            elif penalty is not None and penalty.shrinkage.penalized[at]:
                self._chosen[name] = "the penalty"
            elif (prior_law := self._choose(name, [name, "coef"], Normal, default)) is None:
                self._chosen[name] = "weak normal, scaled to the data"
                weak.append(at)
            elif is_bounded and np.isinf(prior_law.sd):
                raise MixqrError(
                    f"with a robust family a flat prior on '{name}' makes the posterior improper"
                )
            else:
                root[at], target[at] = (
                    to_caller[at] / prior_law.sd,
                    (prior_law.mean - self._units.origin[at]) / prior_law.sd,
                )
        if weak:
            axes = (
                np.linalg.qr(to_caller[weak].T)[0].T
                if self._problem.penalty is None
                else np.eye(len(root))[weak]
            )
            root[weak] = axes / (_WEAK_COEFFICIENT * self.unit)
            target[weak] = root[weak] @ self._centre
        return root, target

    def covariance_prior(self, layout: EffectColumns) -> CovariancePrior:
        Q, terms = len(layout.Z), self._problem.design.terms
        units, sizes, bases, scaled, powers = np.zeros((Q, Q)), np.zeros((Q, 6)), [], [], []
        column_bounds, basis_bounds = [0], [0]
        for at in sorted(range(len(terms)), key=lambda at: layout.spans[at].start):
            span, structure = layout.spans[at], terms[at].structure(self._problem.covariance)
            to_caller = self._units.spread * self._units.Z_maps[at]
            lengths = np.linalg.norm(to_caller, axis=1)
            units[span, span] = to_caller / lengths[:, None]
            sizes[span], own_powers = self._term(terms[at], lengths, span)
            for matrix, power in zip(structure.basis if structure.is_linear else (), own_powers, strict=True):
                bases.append(np.pad(matrix, (span.start, Q - span.stop)))
                scaled.append(sum(np.abs(other @ matrix).max() > 1e-9 for other in structure.basis))
                powers.append(power)
            column_bounds.append(span.stop)
            basis_bounds.append(len(bases))
        basis = np.array(bases, float).reshape(len(bases), Q, Q)
        rank = np.trace(basis, axis1=1, axis2=2).round()
        bounds = np.array(column_bounds, np.intp), np.array(basis_bounds, np.intp)
        return CovariancePrior(
            *bounds, basis, rank, np.array(scaled, float) * (rank > 0), np.array(powers, float), units, sizes
        )

    def free(self, parameter: Parameter, is_scale: bool) -> Normal | FloatArray:
        family, name = self._problem.family, parameter.name
        if not is_scale and np.isinf(parameter.lower) == np.isinf(parameter.upper):
            wide = prior_laws.normal(parameter.start, _WEAK_COEFFICIENT * self.unit)
            prior_law = self._choose(
                name, [name], Normal, wide if np.isinf(parameter.lower) else prior_laws.flat()
            )
            if np.isinf(parameter.lower) and np.isinf(prior_law.sd):
                raise MixqrError(
                    f"a flat prior on '{name}' may make the posterior improper; give it a normal one"
                )
            return prior_law
        unit = self._units.spread if is_scale else 1.0
        if not (is_scale or name == "scale"):
            distance = min(parameter.start - parameter.lower, parameter.upper - parameter.start)
            default = prior_laws.half_t(1, _WEAK_SIZE * max(distance, self.unit))
        elif self._base == "weak" or has_bounded_loss(family):
            default = prior_laws.half_t(_WEAK_DF, _WEAK_SIZE * self.unit * unit)
        else:
            is_kinked = self._problem.rows.linear or latent_form(family)
            default = (prior_laws.inverse_gamma if is_kinked else prior_laws.precision_gamma)(_VAGUE, _VAGUE)
        return self._choose(name, [name], Size, default).per(unit)

    def rate(self, penalty: PenaltyPrior | None) -> FloatArray:
        """The prior of 1 / rate, if that is free."""
        if penalty is None:
            return np.zeros(6)
        if penalty.lams.size:
            values = ", ".join(f"{lam:g}" for lam in penalty.lams)
            self._chosen["lam"] = f"one of {values}" if penalty.lams.size > 1 else f"fixed at {values}"
            return np.zeros(6)
        unit, flattest = penalty.shrinkage.loss_unit, penalty.steepness[penalty.steepness > 0].min()
        default = prior_laws.half_t(_WEAK_DF, unit * (_WEAK_SIZE * self.unit * flattest) ** penalty.degree)
        if self._base == "vague":
            default = prior_laws.lasso_hierarchy(_VAGUE, _VAGUE, 1.0)
        return self._choose("dispersion/lam", ["dispersion/lam"], Size, default).per(unit)

    def _term(self, term: RandomTerm, lengths: FloatArray, span: slice) -> tuple[FloatArray, FloatArray]:
        """A term's `sizes` and `powers`: its priors, times the Jacobian from L to sds and correlations."""
        structure, q = term.structure(self._problem.covariance), len(term.names)
        names, sizes = [f"sd({term.group}:{name})" for name in term.names], np.zeros((q, 6))
        for at in range(1 if structure.shares_variance else q):
            named = names if structure.shares_variance else [names[at]]
            if len({self._by_hand[name] for name in named if name in self._by_hand}) > 1:
                raise MixqrError(
                    f"{' and '.join(named)} are one parameter under this covariance; give it one prior"
                )
            sizes[at] = self._choose(", ".join(named), [*named, "sd"], Size, self._sd(lengths[at])).per(
                lengths[at]
            )
        ranks = np.trace(structure.basis, axis1=1, axis2=2)
        if not structure.correlated:
            return sizes, np.zeros(ranks.size)
        name = f"cor({term.group})"
        excess = 2 * (self._choose(name, [name, "cor"], LKJ, prior_laws.lkj(1)).eta - 1)
        if isinstance(structure, Patterned):
            self.patterned.append(PatternedTerm(span, structure, excess))
            return sizes, np.zeros(0)
        if structure.shares_variance:
            sizes[0, 0] -= 3 + q * excess
            return sizes, 1 + ranks * excess
        sizes[:, 0] -= q + excess
        return sizes, ranks * (q - np.tril_indices(q)[0] + excess)

    def _sd(self, length: float) -> Size:
        if self._base == "weak":
            return prior_laws.half_t(_WEAK_DF, _WEAK_SIZE * self.unit * length)
        if (mixture := stated(self._problem.law, ScaleMixture)) is None:
            return prior_laws.precision_gamma(_VAGUE, _VAGUE)
        if np.isinf(mixture.shape):
            return prior_laws.lasso_hierarchy(_VAGUE, _VAGUE, 2 * mixture.rate)
        return prior_laws.square_gamma(_VAGUE, _VAGUE)

    def _choose(self, label: str, names: list[str], kind: type, default: PriorLaw | None) -> Any:
        """The prior set by hand under the first of `names` that has one, or else the default."""
        self._known += names
        prior_law = next((self._by_hand[name] for name in names if name in self._by_hand), default)
        if prior_law is not None:
            self._chosen[label] = prior_law.text
            if not isinstance(prior_law, kind):
                raise MixqrError(
                    f"'{label}' cannot have that prior; write one of {prior_laws.spellings(kind)}"
                )
        return prior_law
