"""The joint mode of beta and the effects, for any family, law and penalty.

Newton's method eliminates the effects with the block Cholesky factor and takes a proximal step in beta.
Kinks are rounded less and less. Their curvature is the primal-dual one of Chan, Golub and Mulet (1999),
with which the steps stay long however sharp a kink becomes.
"""

from dataclasses import dataclass, replace

import numpy as np

from mixqr.integrate._parts import Layout, Part
from mixqr.integrate._sites import Posterior, Sites, sites_at_mode
from mixqr.model._coordinates import Coordinates
from mixqr.model._forms import PiecewiseForm
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._traits import has_bounded_loss, linear_form, piecewise_form, scale_of
from mixqr.numerics._arrays import FloatArray

_SHARPEST = 1e-8  # the last rounding, on the scale of the density


@dataclass(frozen=True, eq=False)
class JointMode:
    """beta, each term's effects b, and minus the rows' and the law's log densities, the latter less their peak."""

    beta: FloatArray
    effects: tuple[FloatArray, ...]
    eta: FloatArray
    law_loss: float
    converged: bool
    iterations: int


class _Kinks:
    """`right max(r, 0) + left max(-r, 0)`, with `|r|` rounded to `hypot(r, width)`."""

    def __init__(self, form: PiecewiseForm) -> None:
        self._half, self._tilt = form.kink / 2, (form.right - form.left) / 2
        self._signs: FloatArray | float = 0.0

    def loss(self, r: FloatArray, width: float) -> FloatArray:
        return self._half * np.hypot(r, width) + self._tilt * r

    def derivatives(self, r: FloatArray, width: float) -> tuple[FloatArray, FloatArray]:
        size = np.hypot(r, width)
        self._at = r, r / size, np.maximum(1 - self._signs * r / size, 1e-12) / size
        return self._half * self._at[1] + self._tilt, self._half * self._at[2]

    def follow(self, r: FloatArray) -> None:
        """Move the dual estimates of `sign(r)` along a full Newton step to r, each stopping short of 1."""
        before, signs, bend = self._at
        wanted = signs + bend * (r - before)
        self._signs = np.clip(wanted, 0.1 * self._signs - 0.9, 0.1 * self._signs + 0.9)


class _Objective:
    """Minus the joint log density of the rows and of the standardised effects u, plus the penalty."""

    def __init__(self, problem: Problem, parameters: Parameters) -> None:
        design, self.problem, self.parameters = problem.design, problem, parameters
        self.rows = problem.rows.weighted(design.total_weights)
        self.row_kinks = _Kinks(form) if self.rows.is_plain and (form := self.rows.linear) else None
        self.law_kinks = _Kinks(form) if (form := _cusp(problem, parameters)) else None
        self.weight = 1 / problem.rows.dispersion(parameters.family)
        self.part, self.size = None, 0
        if any(Psi.any() for Psi in parameters.Psi):
            where, layout = Coordinates(problem, parameters), Layout(design, problem.covariance)
            whole = replace(problem, design=replace(design, weights=design.total_weights))
            self.part = Part(whole, layout, where, slice(None), np.array([0, len(design.y)]), np.ones(1))
            self.point, self.size = self.part.at(theta := where.pack(parameters)), self.part.pattern.size
            self.roots, self._law_weights = where.roots(theta), np.empty(self.size)
            self._law_weights[self.part.pattern.index] = design.total_weights / design.weights

    def eta(self, beta: FloatArray, u: FloatArray) -> FloatArray:
        fixed = self.problem.design.X @ beta + self.problem.design.offset
        return fixed if self.part is None else fixed + self.part.pattern.to_rows(self.point.Z, u)

    def residuals(self, eta: FloatArray) -> FloatArray:
        return (self.rows.y - eta) / scale_of(self.rows.family, self.parameters.family)

    def value(self, beta: FloatArray, u: FloatArray, width: float) -> float:
        eta, shrinkage = self.eta(beta, u), self.problem.shrinkage
        if self.row_kinks:
            rows = self.rows.weights @ self.row_kinks.loss(self.residuals(eta), width)
        else:
            rows = -self.rows.log_density(eta, self.parameters.family).sum()
        return float(
            rows + self.law_loss(u, width) + (self.weight * shrinkage.value(beta) if shrinkage else 0)
        )

    def law_loss(self, u: FloatArray, width: float) -> float:
        """The part that the cusp accounts for, and the smooth rest."""
        if self.part is None:
            return 0.0
        total = self._law_weights @ self.law_kinks.loss(u, width) if self.law_kinks else 0.0
        for effects, weights in self._blocks(u, self._law_weights):
            total += weights[:, 0] @ self._rest(effects)
        return float(total)

    def law_derivatives(self, u: FloatArray, width: float) -> tuple[FloatArray, FloatArray]:
        """The rest gets at least the curvature of the parabola through the peak: reweighted least squares."""
        slope, bend = self.law_kinks.derivatives(u, width) if self.law_kinks else (0 * u, 0 * u)
        for effects, slopes, bends in self._blocks(u, slope, bend):
            h, middle = 1e-4, self._rest(effects)
            left, right = (
                np.array([self._rest(effects + step) for step in side * np.eye(effects.shape[1])]).T
                for side in (-h, h)
            )
            first = (right - left) / (2 * h)
            secant = np.sum(first * effects, axis=1) / np.maximum(np.sum(effects * effects, axis=1), h * h)
            slopes += first
            bends += np.maximum(
                (left + right - 2 * middle[:, None]) / h**2, np.maximum(secant[:, None], 1e-6)
            )
        return slope * self._law_weights, bend * self._law_weights

    def _blocks(self, *vectors: FloatArray) -> list[list[FloatArray]]:
        """Views of the vectors for each set of effects whose law is more than its cusp."""
        assert self.part is not None
        by_factor, blocks = (
            self.part.pattern.by_factor,
            [] if linear_form(self.problem.law) else self.part.layout.blocks,
        )
        return [[by_factor(vector)[block.factor][:, block.within] for vector in vectors] for block in blocks]

    def _rest(self, u: FloatArray) -> FloatArray:
        peak, here = (self.problem.law.log_density(values, self.parameters.law) for values in (0 * u[:1], u))
        return peak - here - (self.law_kinks.loss(u, 0.0).sum(axis=1) if self.law_kinks else 0)

    def newton_step(
        self, beta: FloatArray, u: FloatArray, width: float
    ) -> tuple[FloatArray, FloatArray, float]:
        """The new beta and u, and the slope of the objective toward them."""
        X, eta, params, shrinkage = (
            self.problem.design.X,
            self.eta(beta, u),
            self.parameters.family,
            self.problem.shrinkage,
        )
        if self.row_kinks:
            slope, bend = self.row_kinks.derivatives(self.residuals(eta), width)
            scale = scale_of(self.rows.family, params)
            g, W = self.rows.weights * slope / scale, self.rows.weights * bend / scale**2
        else:
            self.rows.calibrate(eta, params)
            g, W = self.rows.derivatives(eta, params)
            W = np.maximum(
                W,
                1e-3 * g**2 / self.rows.weights
                if self.rows.is_numerical or has_bounded_loss(self.rows.family)
                else 0,
            )
        B, R, du, pull, P = np.zeros((0, beta.size)), X, u, u, u
        if self.part is not None:
            pull, P = self.law_derivatives(u, width)
            blocks = [
                diagonal[:, :, None] * np.eye(diagonal.shape[1])
                for diagonal in self.part.pattern.by_factor(P)
            ]
            posterior = Posterior(self.part, replace(self.point, fixed=0 * eta), Sites(W, g, blocks, -pull))
            (B, R), du = posterior.explained(), posterior.u
        H, score = (R.T * W) @ R + (B.T * P) @ B, R.T @ g + B.T @ pull
        H += np.diag(1e-13 * np.diag(H) + 1e-10)
        new = shrinkage.solve(H, score, beta, self.weight) if shrinkage else beta + np.linalg.solve(H, score)
        new_u = u + du - B @ (new - beta)
        change = self.weight * (shrinkage.value(new) - shrinkage.value(beta)) if shrinkage else 0.0
        new_eta = self.eta(new, new_u)
        if self.row_kinks:
            self.row_kinks.follow(self.residuals(new_eta))
        if self.law_kinks and self.part is not None:
            self.law_kinks.follow(new_u)
        return new, new_u, float(change + pull @ (new_u - u) - g @ (new_eta - eta))


def _cusp(problem: Problem, parameters: Parameters) -> PiecewiseForm | None:
    """The law's two slopes at zero, if they differ."""
    if (form := piecewise_form(problem.law)) or not problem.design.terms:
        return form if form and form.kink else None
    left, peak, right = problem.law.log_density(np.array([[-1e-7], [0.0], [1e-7]]), parameters.law)
    form = PiecewiseForm(0.0, right=(peak - right) / 1e-7, left=(peak - left) / 1e-7)
    return form if form.kink > 1e-3 else None


def joint_mode(problem: Problem, parameters: Parameters, *, max_iter: int, tol: float) -> JointMode:
    """Start from `parameters.beta`, and hold the other parameters. `tol` is what a last step may gain, per row."""
    objective = _Objective(problem, parameters)
    beta, u, part = parameters.beta, np.zeros(objective.size), objective.part
    if part is not None and has_bounded_loss(problem.family):
        u = Posterior(part, objective.point, sites_at_mode(part, objective.point)).u
    is_smooth = not objective.row_kinks and (part is None or not objective.law_kinks)
    width, rows, converged = _SHARPEST if is_smooth else 0.5, objective.rows.weights.sum(), False
    for iteration in range(1, max_iter + 1):  # noqa: B007
        with np.errstate(all="ignore"):  # a long step may overflow, and is then shortened
            new, new_u, slope = objective.newton_step(beta, u, width)
            here, share = objective.value(beta, u, width), 1.0
            while share > 1e-12 and not objective.value(
                new, new_u, width
            ) <= here + 1e-4 * share * slope + 1e-14 * abs(here):
                new, new_u, share = (beta + new) / 2, (u + new_u) / 2, share / 2
        if share > 1e-12:
            beta, u = new, new_u
        converged = width <= _SHARPEST and -slope < rows * max(tol, 1e-7)
        if width <= _SHARPEST and (-slope < rows * max(tol, 0 if is_smooth else 1e-11) or share <= 1e-12):
            break
        if -slope < 0.02 * rows * width or share <= 1e-12:
            width = max(width / 5, _SHARPEST)
    effects = [np.zeros((term.n_groups, len(term.names))) for term in problem.design.terms]
    if part is not None:
        places = zip(part.layout.terms, objective.roots, strict=True)
        effects = [part.pattern.by_factor(u)[place.factor][:, place.within] @ L.T for place, L in places]
    return JointMode(
        beta, tuple(effects), objective.eta(beta, u), objective.law_loss(u, 0.0), converged, iteration
    )
