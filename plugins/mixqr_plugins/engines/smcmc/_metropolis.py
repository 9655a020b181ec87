"""The chain for any model: the same blocks, drawn from a normal approximation and accepted or not."""

from collections.abc import Callable
from functools import partial

import numpy as np

from mixqr.model import Parameters, has_two_levels
from mixqr.numerics import FloatArray
from mixqr_plugins.engines.smcmc._arrays import SINGLE, Kept
from mixqr_plugins.engines.smcmc._chains import Chain, ChainModel
from mixqr_plugins.engines.smcmc._mixing import draw_precision
from mixqr_plugins.engines.smcmc._priors import latent_form
from mixqr_plugins.engines.smcmc._target import Approximation, LogPosterior, Proposals, dispersed_start
from mixqr_plugins.engines.smcmc._variances import PatternedTerm

Move = Callable[[float], tuple[FloatArray, FloatArray, float]]

_REPEATS = 2  # of each cheap step along a line


class MetropolisChain(Chain):
    """`normal` is the approximation behind the proposals, which follows the chain during the warm-up.

    `free` holds the family's parameters and the law's. `log_f` is each row's log density at `eta`.
    """

    def __init__(self, model: ChainModel, warmup: int, start: Parameters, rng: np.random.Generator) -> None:
        super().__init__(model, rng)
        self.target, self.proposals = LogPosterior(model), Proposals(rng)
        self.warmup, self.done, self.split = warmup, 0, start.family.size
        self.L = self._dispersed_root(start)
        given = np.concatenate([start.family, start.law])[: len(self.target.parameters)]
        self.free = np.array(
            [self.target.moved(at, x, rng.uniform(-0.5, 0.5))[0] for at, x in enumerate(given)]
        )
        if any(parameter.follows for parameter in self.target.parameters):
            self.free[: self.split].sort()
        self.lam = self._first_lam(dispersion := model.problem.rows.dispersion(self.family))
        self.rate = self.lam / dispersion
        self.cost = 1e-3 + 1e-6 * len(model.problem.design.y)
        with np.errstate(all="ignore"):
            ridge = self.target.rough_ridge(self.rate)
            self.beta, self.u = dispersed_start(self.target, start.beta, self.L, self.family, ridge, rng)
            self.eta = self.target.eta(self.beta, self.L, self.u)
            self.log_f = self.target.rows.log_density(self.eta, self.family)
            self.normal = Approximation(self.target, self.target.curvatures(self.eta, self.family))

    @property
    def family(self) -> FloatArray:
        return self.free[: self.split]

    @property
    def law(self) -> FloatArray:
        return self._law_at(self.L)

    def _law_at(self, L: FloatArray) -> FloatArray:
        """The parameters of the target's `laws`, which may follow L."""
        return self.target.laws.params(self.free[self.split :], L)

    def advance(self, keep: np.ndarray) -> Kept:
        kept, draw = self._room(int(keep.sum()), self.free.size + 1), 0
        for is_kept in keep:
            self._iterate()
            if is_kept:
                kept.beta[draw], kept.L[draw], kept.scalars[draw] = self.beta, self.L, [*self.free, self.lam]
                for factor, (effects, columns, _) in enumerate(self.target.factors):
                    b = self.target.by_group(self.u, factor) @ self.L[columns, columns].T
                    kept.sums[effects] += b.ravel()
                    kept.products[effects, : b.shape[1]] += (b[:, :, None] * b[:, None]).reshape(b.size, -1)
                    if self.model.keep_effects:
                        kept.b[draw, effects] = b.ravel()
                draw += 1
        return kept

    def _iterate(self) -> None:
        self.done += 1
        self.proposals.gain = gain = (self.done <= self.warmup) * min(0.5, 2 / self.done**0.6)
        if gain:
            W = self.target.curvatures(self.eta, self.family)
            self.normal = Approximation(self.target, (1 - gain / 2) * self.normal.W + gain / 2 * W)
        covariance_prior = self.model.priors.covariance_prior
        coordinates = np.einsum("kab,ab->k", covariance_prior.basis, self.L) / np.maximum(
            covariance_prior.rank, 1
        )
        L = np.einsum("k,kab->ab", coordinates, covariance_prior.basis)  # stretches magnify rounding errors
        for term in self.model.priors.patterned:
            L[term.span, term.span] = self.L[term.span, term.span]
        self.L = L
        for factor in range(len(self.target.factors)):
            self._draw_effects(factor)
        if self.beta.size:
            self._draw_beta()
        for k in range(len(covariance_prior.basis)):
            for _ in range(_REPEATS):
                self._draw_centred(k)
            if self.model.update != SINGLE:
                self._try("non-centred", k, partial(self._shifted, k))
        for term in self.model.priors.patterned:
            for k in range(term.sizes + 1):
                self._draw_patterned(term, k)
        if self.model.update != SINGLE and has_two_levels(self.model.problem.family):
            self._try("stretch", 0, self._stretched)
        if self.split and latent_form(self.model.problem.family):
            self._draw_unit()
        for _ in range(_REPEATS):
            for at in range(self.free.size):
                self._draw_free(at)
            if self.model.priors.penalty is not None:
                self._draw_rate()

    def _draw_effects(self, factor: int) -> None:
        """Every group of a factor at once, since given the rest they are independent."""
        target, layout = self.target, self.model.layout
        assert layout.pattern is not None
        (effects, columns, _), codes = target.factors[factor], layout.pattern.factors[factor].codes
        U, L = target.by_group(self.u, factor), self.L[columns, columns]
        Z, eta, log_f = L.T @ layout.Z[columns], self.eta, self.log_f

        def gradient(U: FloatArray, eta: FloatArray) -> FloatArray:
            first = target.rows.derivatives(eta, self.family)[0]
            sums = np.array([np.bincount(codes, z * first, len(U)) for z in Z]).T
            return sums + target.law_gradient(U, factor, self.law)

        def trial(steps: FloatArray) -> tuple[FloatArray, FloatArray]:
            nonlocal eta, log_f
            eta = self.eta + np.einsum("an,na->n", Z, steps[codes])
            log_f = target.rows.log_density(eta, self.family)
            rise = target.law_density(U + steps, factor, self.law) - target.law_density(U, factor, self.law)
            return rise + np.bincount(codes, log_f - self.log_f, len(U)), gradient(U + steps, eta)

        precision = L.T @ self.normal.grams[factor] @ L + np.eye(len(L))
        steps, accepted = self.proposals.langevin(factor, precision, gradient(U, eta), trial)
        self.u = self.u.copy()
        self.u[effects] += (steps * accepted[:, None]).ravel()
        self.eta, self.log_f = (
            np.where(accepted[codes], eta, self.eta),
            np.where(accepted[codes], log_f, self.log_f),
        )

    def _draw_beta(self) -> None:
        """beta, with the effects following their conditional mean: in a normal model, a draw from its margin."""
        target, prior, penalty = self.target, self.model.priors.coefficients, self.model.priors.penalty
        B, H = self.normal.margin(self.L, self.model.update != SINGLE)
        is_opaque = penalty is not None and penalty.weights is None
        ridge = np.zeros(len(H)) if is_opaque else self._drawn_ridge()
        H, proposed = (
            H + np.diag(target.rough_ridge(self.rate) if is_opaque else ridge),
            [self.eta, self.log_f],
        )

        def height_and_gradient(beta: FloatArray, u: FloatArray, eta: FloatArray) -> tuple[float, FloatArray]:
            first = target.rows.derivatives(eta, self.family)[0]
            pull = target.to_effects(self.L, first)
            for factor, (effects, _, _) in enumerate(target.factors):
                pull[effects] += target.law_gradient(target.by_group(u, factor), factor, self.law).ravel()
            height = target.law_total(u, self.law) + target.normal_density(beta) - ridge @ beta**2 / 2
            gradient = (
                first @ target.design.X - pull @ B + prior.shift - prior.precision @ beta - ridge * beta
            )
            if is_opaque:
                height += target.penalty_density(beta, self.rate)
                gradient += target.penalty_gradient(beta, self.rate, np.diag(H) ** -0.5)
            return float(height), gradient[None]

        def trial(steps: FloatArray) -> tuple[FloatArray, FloatArray]:
            beta, u = self.beta + steps[0], self.u - B @ steps[0]
            proposed[0] = target.eta(beta, self.L, u)
            proposed[1] = target.rows.log_density(proposed[0], self.family)
            height, gradient = height_and_gradient(beta, u, proposed[0])
            return np.array([height - here + (proposed[1] - self.log_f).sum()]), gradient

        here, gradient = height_and_gradient(self.beta, self.u, self.eta)
        steps, accepted = self.proposals.langevin("beta", H[None], gradient, trial)
        if accepted[0]:
            self.beta, self.u, (self.eta, self.log_f) = self.beta + steps[0], self.u - B @ steps[0], proposed

    def _draw_centred(self, k: int) -> None:
        """L given b, along the k-th matrix of the basis."""
        target, covariance_prior = self.target, self.model.priors.covariance_prior
        B, rank = covariance_prior.basis[k], covariance_prior.rank[k]
        factor = next(at for at, (_, columns, _) in enumerate(target.factors) if B[columns].any())
        (effects, columns, _), U = target.factors[factor], target.by_group(self.u, factor)
        V = U @ B[columns, columns].T

        def moved(t: float) -> tuple[FloatArray, FloatArray]:
            return self.L + (np.expm1(t) if rank else t) * self.L @ B, U + (np.expm1(-t) if rank else -t) * V

        def rise(t: float) -> float:
            L, new = moved(t)
            law = target.law_density(new, factor, self._law_at(L)) - target.law_density(U, factor, self.law)
            jacobian = (covariance_prior.scaled[k] - len(U) * rank) * t
            return law.sum() + jacobian + target.spread_density(L) - target.spread_density(self.L)

        if (t := self.proposals.walk(("centred", k), 2 / np.sqrt(len(U)), rise)) is not None:
            self.u = self.u.copy()
            self.L, new = moved(t)
            self.u[effects] = new.ravel()

    def _draw_patterned(self, term: PatternedTerm, k: int) -> None:
        """The term's k-th coordinate given b, and then given u."""
        target, span, name = self.target, term.span, f"term at {term.span.start}"
        factor = next(at for at, (_, columns, _) in enumerate(target.factors) if span.start < columns.stop)
        (effects, columns, _), U = target.factors[factor], target.by_group(self.u, factor)
        within, new = slice(span.start - columns.start, span.stop - columns.start), U.copy()

        def rise(t: float) -> float:
            L, prior = term.moved(self.L, k, t)
            change = np.linalg.solve(L[span, span], self.L[span, span])
            new[:, within] = U[:, within] @ change.T
            law = target.law_density(new, factor, self._law_at(L)) - target.law_density(U, factor, self.law)
            prior += target.spread_density(L) - target.spread_density(self.L)
            return law.sum() + len(U) * np.log(np.diag(change)).sum() + prior

        if (t := self.proposals.walk((f"{name}, centred", k), 2 / np.sqrt(len(U)), rise)) is not None:
            self.L, self.u = term.moved(self.L, k, t)[0], self.u.copy()
            self.u[effects] = new.ravel()
        if self.model.update != SINGLE:
            self._try(name, k, lambda t: (self.beta, *term.moved(self.L, k, t)))

    def _shifted(self, k: int, t: float) -> tuple[FloatArray, FloatArray, float]:
        return self.beta, self.L + t * self.model.priors.covariance_prior.basis[k], 0.0

    def _stretched(self, t: float) -> tuple[FloatArray, FloatArray, float]:
        priors = self.model.priors
        return (
            np.exp(t) * self.beta,
            np.exp(t) * self.L,
            (
                self.beta.size
                + len(priors.covariance_prior.basis)
                + sum(term.sizes for term in priors.patterned)
            )
            * t,
        )

    def _try(self, name: str, k: int, moved: Move) -> None:
        """A step of beta and L given u. `moved(t)` gives them, and the log of the step's Jacobian."""
        target, proposed = self.target, [self.eta, self.log_f]

        def prior(beta: FloatArray, L: FloatArray) -> float:
            return (
                target.normal_density(beta)
                + target.penalty_density(beta, self.rate)
                + target.spread_density(L)
                + (target.law_total(self.u, self._law_at(L)) if target.laws.drifting else 0.0)
            )

        def rise(t: float) -> float:
            beta, L, jacobian = moved(t)
            proposed[0] = target.eta(beta, L, self.u)
            proposed[1] = target.rows.log_density(proposed[0], self.family)
            return (proposed[1] - self.log_f).sum() + jacobian + prior(beta, L) - prior(self.beta, self.L)

        if (t := self.proposals.walk((name, k), 2 / np.sqrt(self.normal.W.sum() + 1), rise)) is not None:
            (self.beta, self.L, _), (self.eta, self.log_f) = moved(t), proposed

    def _draw_unit(self) -> None:
        """Stretch a latent response's scale with beta, L and 1 / rate. Of the rows, only an offset notices."""
        target, prior, proposed = self.target, self.model.priors.coefficients, [self.eta, self.log_f]
        is_rate_free = prior.is_shrunk and not prior.lams.size
        rate_power = 1.0 if is_rate_free else prior.power

        def height(t: float) -> float:
            (beta, L, jacobian), rate = self._stretched(t), self.rate * np.exp(-rate_power * t)
            scale, rise = target.moved(0, self.free[0], t)
            proposed[0] = target.eta(beta, L, self.u)
            proposed[1] = target.rows.log_density(proposed[0], np.array([scale]))
            rise += (
                target.normal_density(beta) + target.penalty_density(beta, rate) + target.spread_density(L)
            )
            return proposed[1].sum() + jacobian + rise + (target.rate_density(rate) if is_rate_free else 0)

        here = height(0.0)
        if (t := self.proposals.walk("unit", 1.0, lambda t: height(t) - here)) is not None:
            (self.beta, self.L, _), (self.eta, self.log_f) = self._stretched(t), proposed
            self.free, self.rate = (
                np.r_[self.free[0] * np.exp(t), self.free[self.split :]],
                self.rate * np.exp(-rate_power * t),
            )

    def _draw_free(self, at: int) -> None:
        """One parameter of the family or of the law."""
        target, penalty = self.target, self.model.priors.penalty
        free, log_f, rate = self.free.copy(), self.log_f, self.rate

        def rise(t: float) -> float:
            nonlocal log_f, rate
            free[at], prior = target.moved(at, self.free[at], t)
            if not target.is_ordered(free):
                return -np.inf
            if at >= self.split:
                return (
                    prior
                    + target.law_total(self.u, target.laws.params(free[self.split :], self.L))
                    - target.law_total(self.u, self.law)
                )
            if penalty is not None and penalty.lams.size:
                rate = self.lam / target.rows.dispersion(free[: self.split])
                prior += target.penalty_density(self.beta, rate) - target.penalty_density(
                    self.beta, self.rate
                )
            log_f = target.rows.log_density(self.eta, free[: self.split])
            return prior + (log_f - self.log_f).sum()

        if self.proposals.walk(("free", at), 2 / np.sqrt(self.eta.size), rise) is not None:
            self.free, self.log_f, self.rate = free, log_f, rate

    def _draw_rate(self) -> None:
        target, lams = self.target, self.model.priors.coefficients.lams
        dispersion = target.rows.dispersion(self.family)

        def height(rate: float) -> float:
            return target.penalty_density(self.beta, rate) + (0 if lams.size else target.rate_density(rate))

        if lams.size:
            self.lam = lams[
                np.argmax([height(lam / dispersion) for lam in lams] + self.rng.gumbel(size=lams.size))
            ]
            self.rate = self.lam / dispersion
        else:
            t = self.proposals.walk("rate", 1.0, lambda t: height(self.rate * np.exp(t)) - height(self.rate))
            self.rate *= np.exp(t or 0.0)
            self.lam = self.rate * dispersion

    def _drawn_ridge(self) -> FloatArray:
        """beta's prior precision under an elastic net, given mixing variables drawn here."""
        prior = self.model.priors.coefficients
        if not prior.is_shrunk:
            return np.zeros(self.beta.size)
        pairs = zip(np.abs(self.beta), self.rate * prior.net[0], strict=True)
        return self.rate * prior.net[1] + [draw_precision(size, reach, self.rng) for size, reach in pairs]
