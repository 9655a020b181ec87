"""The complete-data log-likelihood averaged over draws, with its parameters expanded.

Plain EM holds the effects still while the parameters move, and crawls wherever the effects could stand in for a
parameter: in the intercept, in whatever varies mostly between groups, and in the effects' own scale. Here a step
in theta carries the draws along:

    u -> S^-1 (u - V step_beta)

V regresses X on the effects, as the mixed model equations do. S, in the form of L, rescales the effects by whatever
loses least. Neither changes the marginal likelihood, so the mean score is still its score, with less noise,
and the curvature comes closer to its curvature.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import block_diag

from mixqr.integrate.sampling import _kernels as kernels
from mixqr.integrate.sampling._sampler import IMPOSSIBLE, EffectSampler
from mixqr.model._parameter import Parameter, bounded
from mixqr.numerics._arrays import FloatArray

_BATCH = 100_000  # rows times draws held at once
_KEPT = 4  # draws on which a step is tried
_LAW_DRAWS = 4000
_STEP = 1e-3


class ExpandedLikelihood:
    """The E-step on a sampler's chain. `bend`, `rescaling` and `advance` refer to the last call of `expect`.

    Unless `expand`, it is plain EM's: V is zero, and S is the one that holds `b = L u` still.
    """

    def __init__(self, sampler: EffectSampler, expand: bool = True) -> None:
        self._expand = expand
        self._sampler, design, where = sampler, sampler.problem.design, sampler.coordinates
        self._scalings = sampler.layout.stacked([structure.scalings for structure in where.structures])
        self._row_weights = design.total_weights
        self._effect_weights = np.empty(sampler.pattern.size)
        self._effect_weights[sampler.pattern.index] = design.total_weights / design.weights
        self._group_weights = [weights[:, 0] for weights in sampler.pattern.by_factor(self._effect_weights)]
        self._curvatures = sampler.curvatures
        self._law_information = self._law_fisher()
        table = sampler.law[1]
        # Effects cannot be carried over the edge of a law whose density ends abruptly.
        self._may_carry = not np.any(
            (np.abs(np.diff(table)) > -IMPOSSIBLE / 2) & (np.maximum(table[:, 1:], table[:, :-1]) > -15)
        )

    def expect(self, draws: int) -> tuple[FloatArray, FloatArray]:
        """The score in theta and minus its Hessian, averaged over new draws."""
        sampler, where = self._sampler, self._sampler.coordinates
        Q, n, size = len(sampler.Z), len(sampler.rows.y), where.size
        slopes, bends = np.zeros((Q + 1, n)), np.zeros((Q + 1, Q + 1, n))
        pulls, stretch = np.zeros(sampler.pattern.size), np.zeros((Q, Q))
        score, curvature = np.zeros(size + len(self._scalings)), np.zeros((size + len(self._scalings),) * 2)
        batches = min(draws, -(-draws * n // _BATCH))
        for count in np.diff(np.arange(batches + 1) * draws // batches):
            u, eta = sampler.draw(int(count))
            first, second, family = self._row_terms(eta)
            kernels.add_row_moments(sampler.pattern.index, u, first, second, slopes, bends)
            pull = kernels.law_terms(sampler.law, sampler.blocks, u)[1]
            sampler.drifting.add_pulls(sampler.drifting_laws, u, pull)
            pull *= self._effect_weights
            pulls += pull.sum(axis=0)
            stretch += self._stretch(pull, u)
            shapes = [(where.family, family), (where.law, self._law_shape_terms(u))]
            shapes += [(where.effects, self._drift_terms(u))] if sampler.drifting else []
            for entries, (slope, bend) in shapes:
                score[entries] += slope / draws
                curvature[entries, entries] += bend / draws
        self._kept = u[:: -max(1, len(u) // _KEPT)][:_KEPT]

        if sampler.parameters.law.size or sampler.drifting:
            self._law_information = self._law_fisher()
        self._V = self._regress()
        # V must not depend on the draws that it is applied to, so it learns from them only now.
        self._curvatures = 0.7 * self._curvatures + 0.3 * sampler.rows.weights * bends[0, 0] / draws
        self._add_rows(
            score, curvature, slopes * (self._row_weights / draws), bends * (self._row_weights / draws)
        )
        self._add_law(score, curvature, pulls / draws, stretch / draws)

        if not self._expand:
            self._S = self._may_carry * self._holding_effects()
            both = np.vstack([np.eye(size), self._S])
            return score @ both, both.T @ curvature @ both
        self._S = -self._may_carry * np.linalg.solve(curvature[size:, size:], curvature[size:, :size])
        return score[:size] + score[size:] @ self._S, curvature[:size, :size] + curvature[
            :size, size:
        ] @ self._S

    def rescaling(self, step: FloatArray) -> FloatArray:
        """S - I for a step in theta."""
        return np.tensordot(self._S @ step, self._scalings, 1)

    def bend(self, step: FloatArray) -> float:
        """Twice what a step falls short of the tangent, on a few of the draws; infinite if it overflows."""
        with np.errstate(all="ignore"):
            here, near, far = (self._value(share * step) for share in (0, _STEP, 1))
        bend = 2 * ((near - here) / _STEP - (far - here))
        return bend if np.isfinite(bend) else np.inf

    def advance(self, step: FloatArray) -> None:
        """Move the sampler by a step in theta, and its effects with it."""
        self._sampler.move_to(self._sampler.theta + step, self._carry(self._sampler.u[None], step)[0][0])

    def _holding_effects(self) -> FloatArray:
        """The rescalings for which `L S` is each step in L."""
        sampler = self._sampler
        moves, steps = (
            (each.reshape(len(each), -1)).T for each in (sampler.L @ self._scalings, sampler.basis)
        )
        return np.asarray(np.linalg.lstsq(moves, steps, rcond=1e-6)[0], float)

    def _row_terms(self, eta: FloatArray) -> tuple[FloatArray, FloatArray, tuple[FloatArray, FloatArray]]:
        """Each draw's unweighted derivatives in eta, and the sums of those in the family's parameters."""
        sampler, rows = self._sampler, self._sampler.rows
        if sampler.form is not None:
            first, second, slope, bend = kernels.piecewise_derivatives(
                sampler.form, rows.y, self._row_weights, eta
            )
            return first, second, (np.array([slope]), np.array([[bend]]))
        first, second = rows.derivatives(eta, sampler.parameters.family)
        family = _shape_terms(
            lambda params: sampler.problem.rows.log_density(eta, params),
            rows.parameters,
            sampler.theta[sampler.coordinates.family],
            self._row_weights,
        )
        return first / rows.weights, np.maximum(second, 0) / rows.weights, family

    def _law_shape_terms(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        sampler, law = self._sampler, self._sampler.problem.law

        def log_density(params: FloatArray) -> FloatArray:
            by_factor = sampler.by_factor(u)
            return np.hstack(
                [law.log_density(by_factor[p.factor][..., p.within], params) for p in sampler.layout.blocks]
            )

        weights = self._effect_weights[sampler.blocks[:, 0]]
        return _shape_terms(log_density, law.parameters, sampler.theta[sampler.coordinates.law], weights)

    def _drift_terms(self, u: FloatArray) -> tuple[FloatArray, FloatArray]:
        """What L does to the law of u."""
        sampler, entries = self._sampler, self._sampler.coordinates.effects

        def log_density(free: FloatArray) -> FloatArray:
            theta = sampler.theta.copy()
            theta[entries] = free
            return self._drifting_densities(theta, u)

        free, weights = sampler.theta[entries], sampler.drifting.of_blocks(self._effect_weights)
        return _shape_terms(log_density, [Parameter("L", 0.0, -np.inf)] * free.size, free, weights)

    def _drifting_densities(self, theta: FloatArray, u: FloatArray) -> FloatArray:
        sampler = self._sampler
        laws = sampler.drifting.laws(sampler.layout.joined(sampler.coordinates.roots(theta)))
        return sampler.drifting.log_densities(laws, u)

    def _stretch(self, pull: FloatArray, u: FloatArray) -> FloatArray:
        """The weighted sum of `pull u' - I` over each factor's groups, (Q, Q): the law's score in S."""
        parts = zip(
            self._sampler.by_factor(pull), self._sampler.by_factor(u), self._group_weights, strict=True
        )
        return block_diag(
            *(
                np.tensordot(p, effects, ((0, 1), (0, 1))) - len(u) * w.sum() * np.eye(effects.shape[2])
                for p, effects, w in parts
            )
        )

    def _law_fisher(self) -> tuple[FloatArray, FloatArray]:
        """The law's information on where each effect is centred, and its total on S, from a fixed sample."""
        sampler, rng = self._sampler, np.random.default_rng(0)
        places, law = sampler.layout.blocks, sampler.problem.law
        blocks = np.array([(p.columns.start, p.within.stop - p.within.start) for p in places], np.intp)
        u = np.hstack([law.sample((_LAW_DRAWS, int(q)), sampler.parameters.law, rng) for q in blocks[:, 1]])
        pull = kernels.law_terms(sampler.law, blocks, np.array(u, float, order="C"))[1]
        for place, drifting in zip(sampler.drifting.places, sampler.drifting_laws, strict=True):
            u[:, place.columns] = drifting.sample(u[:, place.columns].shape, sampler.parameters.law, rng)
            pull[:, place.columns] = drifting.pull(u[:, place.columns])
        location = np.empty(sampler.pattern.size)
        location[sampler.pattern.index] = np.maximum(np.mean(pull**2, axis=0), 1e-3)[:, None]
        scores = (
            np.sum((pull @ self._scalings) * u, axis=2) - np.trace(self._scalings, axis1=1, axis2=2)[:, None]
        )
        totals = np.repeat([w.sum() for w in self._group_weights], [f.size for f in sampler.pattern.factors])
        scores *= np.sqrt(totals[self._scalings.any(axis=2).argmax(axis=1)])[:, None]
        return location, scores @ scores.T / _LAW_DRAWS

    def _regress(self) -> FloatArray:
        """V, as (p, effects)."""
        sampler, pattern, X = self._sampler, self._sampler.pattern, self._sampler.problem.design.X
        V = np.zeros((X.shape[1], pattern.size))
        priors = [
            diagonal[:, :, None] * np.eye(diagonal.shape[1])
            for diagonal in pattern.by_factor(self._law_information[0])
        ]
        factor = pattern.cholesky(sampler.scaled_Z, self._curvatures, priors)
        for at, column in enumerate(X.T if self._may_carry and self._expand else ()):
            V[at] = factor.solve(pattern.to_effects(sampler.scaled_Z, self._curvatures * column))
        return V if np.isfinite(V).all() else np.zeros_like(V)

    def _add_rows(
        self, score: FloatArray, curvature: FloatArray, slopes: FloatArray, bends: FloatArray
    ) -> None:
        """The rows see beta through what V leaves of X, and L through what S leaves of its step."""
        sampler, where, Z = self._sampler, self._sampler.coordinates, self._sampler.Z
        Q, beta = len(Z), where.beta
        R = sampler.problem.design.X.T.copy()
        for row, v in zip(R, self._V, strict=True):
            row -= sampler.pattern.to_rows(sampler.scaled_Z, v)
        change = np.concatenate([sampler.basis, -sampler.L @ self._scalings]).reshape(-1, Q * Q)
        score[beta] += R @ slopes[0]
        score += change @ (Z @ slopes[1:].T).ravel()
        cross, within = np.empty((len(R), Q, Q)), np.empty((Q, Q, Q, Q))
        for b in range(Q):
            cross[:, :, b] = R @ (Z * bends[b + 1, 0]).T
            for d in range(b + 1):
                within[:, b, :, d] = within[:, d, :, b] = (Z * bends[b + 1, d + 1]) @ Z.T
        mixed = cross.reshape(-1, Q * Q) @ change.T
        curvature += change @ within.reshape(Q * Q, Q * Q) @ change.T
        curvature[beta] += mixed
        curvature[:, beta] += mixed.T
        curvature[beta, beta] += (R * bends[0, 0]) @ R.T

    def _add_law(
        self, score: FloatArray, curvature: FloatArray, pulls: FloatArray, stretch: FloatArray
    ) -> None:
        where, (location, scale) = self._sampler.coordinates, self._law_information
        score[where.beta] += self._V @ pulls
        score[where.size :] += np.tensordot(self._scalings, stretch)
        curvature[where.beta, where.beta] += (self._V * (location * self._effect_weights)) @ self._V.T
        curvature[where.size :, where.size :] += scale

    def _carry(self, u: FloatArray, step: FloatArray) -> tuple[FloatArray, float]:
        """The draws after a step, and the weighted log of the map's determinant."""
        sampler = self._sampler
        inverse = np.linalg.inv(np.eye(len(sampler.L)) + self.rescaling(step))
        parts, jacobian, first = [], 0.0, 0
        for effects, weights in zip(
            sampler.by_factor(u - step[sampler.coordinates.beta] @ self._V), self._group_weights, strict=True
        ):
            columns = slice(first, first := first + effects.shape[2])
            parts.append((effects @ inverse[columns, columns].T).reshape(len(u), -1))
            jacobian += weights.sum() * np.log(np.linalg.det(inverse[columns, columns]))
        return np.hstack(parts), jacobian

    def _value(self, step: FloatArray) -> float:
        sampler, design = self._sampler, self._sampler.problem.design
        theta, (u, jacobian) = sampler.theta + step, self._carry(self._kept, step)
        at, Z = (
            sampler.coordinates.unpack(theta),
            sampler.layout.joined(sampler.coordinates.roots(theta)).T @ sampler.Z,
        )
        eta = design.X @ at.beta + design.offset + np.array([sampler.pattern.to_rows(Z, each) for each in u])
        rows = sampler.problem.rows.log_density(eta, at.family) @ self._row_weights
        law = kernels.law_terms(sampler.law_at(at.law) if at.law.size else sampler.law, sampler.blocks, u)[0]
        if sampler.drifting:
            rows += self._drifting_densities(theta, u) @ sampler.drifting.of_blocks(self._effect_weights)
        return float(np.mean(rows + law @ self._effect_weights[sampler.blocks[:, 0]]) + jacobian)


def _shape_terms(
    log_density: Callable[[FloatArray], FloatArray],
    parameters: Sequence[Parameter],
    free: FloatArray,
    weights: FloatArray,
) -> tuple[FloatArray, FloatArray]:
    """The weighted sums of a log density's slopes and curvatures in its own parameters, by differences.

    The curvature takes its correlations from the slopes, which keeps it positive definite far from the maximum.
    """
    if not free.size:
        return np.zeros(0), np.zeros((0, 0))
    here = log_density(bounded(parameters, free))
    up, down = (
        np.array([log_density(bounded(parameters, free + h)) for h in sign * _STEP * np.eye(free.size)])
        for sign in (1, -1)
    )
    slopes, bends = (up - down) / (2 * _STEP), np.sum((2 * here - up - down) @ weights, axis=1) / _STEP**2
    products = np.tensordot(slopes * weights, slopes, ((1, 2), (1, 2))) + 1e-100 * np.eye(free.size)
    # The constant halts a parameter that runs toward the end of its range, once nothing is left to gain.
    factors = np.sqrt(np.maximum(bends / np.diag(products), 0.05))
    return np.sum(slopes @ weights, axis=1), products * np.outer(factors, factors) + 0.02 * len(
        here
    ) * np.eye(free.size)
