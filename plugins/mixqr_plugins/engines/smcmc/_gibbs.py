"""The chain for a model that is normal given its mixing variables."""

import math

import numpy as np

from mixqr.model import Parameters, PiecewiseForm, Problem, piecewise_form, scale_of, stated
from mixqr.model.capabilities import ScaleMixture
from mixqr_plugins.engines.smcmc._arrays import (
    CHOLESKY,
    DENSE,
    LAM,
    SCALE,
    Chances,
    EffectColumns,
    Ensemble,
    Kept,
    Mixture,
    Regression,
    RowArrays,
    Scratch,
    State,
)
from mixqr_plugins.engines.smcmc._binary_effects import MEMBERS
from mixqr_plugins.engines.smcmc._chains import Chain, ChainModel, writable
from mixqr_plugins.engines.smcmc._densities import curve_shape
from mixqr_plugins.engines.smcmc._priors import latent_form
from mixqr_plugins.engines.smcmc._sweep import sweep


def is_normal_mixture(model: ChainModel) -> bool:
    """Whether the family, the law and the penalty all are, and each L has a basis."""
    if model.priors.patterned:
        return False
    problem, penalty = model.problem, model.priors.penalty
    return None not in (_error_form(problem), _mixture(problem)) and (
        penalty is None or penalty.weights is not None
    )


def _error_form(problem: Problem) -> PiecewiseForm | None:
    """The law of the errors, seen or latent. A power of a latent response's probability is no mixture."""
    if (latent := latent_form(problem.family)) is None:
        return problem.rows.form if problem.rows.is_plain else None
    return latent if np.all(problem.design.weights == 1) else None


def _mixture(problem: Problem) -> Mixture | None:
    if not problem.design.terms:
        return Mixture(1.0, 0.0, 0.0, math.inf)
    if problem.law.parameters:
        return None
    if (mixture := stated(problem.law, ScaleMixture)) is not None:
        return Mixture(0.0, 0.0, math.sqrt(2 * mixture.rate), float(mixture.shape))
    form = piecewise_form(problem.law)
    is_tied = any(term.structure(problem.covariance).correlated for term in problem.design.terms)
    if form is None or (form.kink and is_tied):
        return None
    return Mixture(float(form.precision), float(form.left - form.right) / 2, float(form.kink) / 2, math.inf)


def compiled_rows(model: ChainModel) -> RowArrays:
    design, family, form = model.problem.design, model.problem.family, _error_form(model.problem)
    assert form is not None
    y, offset, weights, X = (
        np.ascontiguousarray(a, float) for a in (design.y, design.offset, design.weights, design.X.T)
    )
    precision, right, left = float(form.precision), float(form.right), float(form.left)
    is_latent, has_scale = latent_form(family) is not None, bool(family.parameters)
    return RowArrays(y, offset, weights, X, model.layout.Z, precision, right, left, is_latent, has_scale)


def _room_for_binary_moves(rows: RowArrays, layout: EffectColumns) -> tuple[Chances | None, Ensemble | None]:
    if not rows.is_latent:
        return None, None
    n, groups = rows.y.size, layout.columns.groups.max(initial=0)
    safe = max(int(600 / math.log((rows.right + rows.left) / min(rows.right, rows.left))), 1)
    base, direction, exponents, factors, z = np.empty((5, n))
    ensemble = Ensemble(np.empty(n, np.intp), z, *np.empty((7, MEMBERS, groups)))
    return Chances(base, direction, exponents, factors, safe), ensemble


class GibbsChain(Chain):
    """It starts from effects drawn from a normal law, with beta and every scale thrown off the start."""

    def __init__(
        self, model: ChainModel, rows: RowArrays, start: Parameters, rng: np.random.Generator
    ) -> None:
        super().__init__(model, rng)
        law, layout, prior = _mixture(model.problem), model.layout, model.priors.coefficients
        assert law is not None
        self.rows, self.law, (p, n) = rows, law, rows.X.shape
        beta = start.beta + model.priors.unit * rng.standard_normal(p) / np.sqrt(max(p, 4))
        L, u = self._dispersed_root(start), rng.standard_normal(layout.size)
        eta = beta @ rows.X + (0 if layout.pattern is None else layout.pattern.to_rows(L.T @ layout.Z, u))
        scale = (
            scale_of(model.problem.family, start.family) * np.exp(rng.uniform(-1, 1))
            if rows.has_scale
            else 1.0
        )
        lam = self._first_lam(dispersion := prior.unit * scale**prior.power)
        mixing = np.full(layout.size, law.precision or 1.0)
        self.state = State(beta, u, L, np.array([scale, lam / dispersion, lam]), eta, mixing)
        cubed = (layout.size + p if model.update == DENSE else layout.arrays.dense + p) ** 3
        self.cost = 5e-6 + n * ((3e-7 if rows.is_latent else 5e-8) + 1e-9 * (p + len(L)) ** 2) + 1e-9 * cubed

    def advance(self, keep: np.ndarray) -> Kept:
        model, priors, rows = self.model, self.model.priors, writable(self.rows)
        self.state, kept = writable(self.state), self._room(int(keep.sum()), self.state.scalars.size)
        pattern, columns = writable(model.layout.arrays), writable(model.layout.columns)
        (p, n), Q, size = rows.X.shape, len(rows.Z), model.layout.size
        W, d = rows.precision * rows.weights, size + p if model.update == DENSE else max(p, Q)
        normal = Regression(
            W=W,
            target=W * (rows.y - rows.offset),
            ZZ=np.empty(pattern.entries),
            ZX=np.empty((size, p + 1)),
            XX=np.empty((p, p + 1)),
            ridge=np.zeros(p),
            inverse=np.empty((Q, Q)),
        )
        curve = curve_shape(priors.covariance_prior)
        shapes = size, n, pattern.entries, (p + 1, size), (Q, Q), 3 * d * d, 2 * d, curve
        scratch = Scratch(*(np.empty(shape) for shape in shapes))
        fixed = (
            rows,
            pattern,
            columns,
            self.law,
            writable(priors.covariance_prior),
            writable(priors.coefficients),
        )
        update = None if model.update == CHOLESKY else model.update
        room = _room_for_binary_moves(rows, model.layout)
        sweep(*fixed, update, self.state, normal, scratch, *room, kept, np.array(keep), self.rng)
        return kept._replace(scalars=kept.scalars[:, [SCALE, LAM] if rows.has_scale else [LAM]])
