"""The engine: its options, and the steps of a fit."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Integral
from typing import ClassVar

import numpy as np

from mixqr import MixqrError
from mixqr.linalg import MOST_DENSE_EFFECTS
from mixqr.model import (
    Draws,
    Effects,
    EffectWeights,
    Estimate,
    Note,
    Parameters,
    Problem,
    Progress,
    has_likelihood,
    stated,
)
from mixqr.model.capabilities import Unidentified
from mixqr_plugins.engines.smcmc._arrays import (
    DENSE,
    UPDATES,
    WHITENED,
    Kept,
    lay_out,
    with_groups_repeated,
    without_group_weights,
)
from mixqr_plugins.engines.smcmc._chains import Chain, ChainModel, run_chains
from mixqr_plugins.engines.smcmc._gibbs import GibbsChain, compiled_rows, is_normal_mixture
from mixqr_plugins.engines.smcmc._metropolis import MetropolisChain
from mixqr_plugins.engines.smcmc._prior_laws import penalty_obstacles
from mixqr_plugins.engines.smcmc._priors import make_priors, read_priors

_MOST_INVERTED = 500
_MOST_REPEATED_ROWS = 10_000_000
_MOST_CHAINS, _MOST_CHAIN_ROWS, _MOST_ITERATIONS, _MOST_WORK = 10**5, 10**9, 10**9, 10**12
_MOST_KEPT = 250_000_000  # 2 GB


@dataclass(frozen=True)
class StructuredMCMC:
    """Draws from the posterior, with the coefficients and the random effects as one block.

    Each of `chains` chains discards `warmup` iterations and then keeps every `thin`-th until it has `draws`.
    `update` says how the block is drawn. `priors` is "weak", "vague", or a mapping from names to priors.
    Of the effects only means and covariances are kept, unless `keep_effects`.
    """

    draws: int = 2000
    warmup: int = 1000
    thin: int = 1
    chains: int = 4
    update: str = "cholesky"
    priors: str | Mapping[str, str] = "weak"
    keep_effects: bool = False
    name: ClassVar = "smcmc"
    uses_rows: ClassVar = True
    default_family: ClassVar = "ald"
    samples_lam: ClassVar = True
    has_priors: ClassVar = True

    def __post_init__(self) -> None:
        for name, least in (("draws", 8), ("warmup", 0), ("thin", 1), ("chains", 1)):
            value = getattr(self, name)
            if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
                raise MixqrError(f"{name} must be a whole number of at least {least}, not {value!r}")
        if self.update not in UPDATES:
            raise MixqrError(f"update must be one of {', '.join(map(repr, UPDATES))}, not {self.update!r}")
        if not isinstance(self.keep_effects, bool):
            raise MixqrError(f"keep_effects must be True or False, not {self.keep_effects!r}")
        read_priors(self.priors)

    @property
    def brief(self) -> "StructuredMCMC":
        return replace(self, draws=min(self.draws, 200), warmup=min(self.warmup, 200), thin=1, chains=1)

    def priority(self, problem: Problem) -> float | None:
        """It runs unasked only where nothing but a prior can settle a parameter."""
        return 1.0 if stated(problem.family, Unidentified) else None

    def check(self, problem: Problem) -> list[str]:
        design, obstacles = problem.design, penalty_obstacles(problem.penalty)
        if any(term.structure(problem.covariance).pattern == "us" for term in design.terms):
            obstacles.append(
                "it has no prior for us() with one row for each level, which takes in the errors' variance"
            )
        if design.smooths and len(stated(problem.family, Unidentified)):
            obstacles.append(
                "a smooth's smoothness is estimated from the likelihood, which cannot tell a sampled scale; "
                "fix the scale, or write bs(x, df=5)"
            )
        if (
            (weights := design.group_weights) is not None
            and design.outermost is not None
            and not design.is_sampled
        ):
            if np.any(weights != np.round(weights)):
                return [
                    *obstacles,
                    "a group's weight says how often the group occurs, so it must be a whole number; "
                    "for a survey's weights, set weight_type to 'sampling'",
                ]
            if (rows := weights[design.outermost.codes].sum()) > _MOST_REPEATED_ROWS:
                return [
                    *obstacles,
                    f"the group weights make {rows:,.0f} rows, and the limit is {_MOST_REPEATED_ROWS:,}",
                ]
            design = with_groups_repeated(design)
        effects = sum(term.n_effects for term in design.terms)
        crossed = 0 if design.is_nested else effects - sum(term.n_effects for term in design.factors[0])
        size, roots = effects + design.X.shape[1], sum(len(term.names) for term in design.terms) ** 2
        kept = (design.X.shape[1] + roots + 1 + effects * self.keep_effects) * self.draws * self.chains
        length = self.warmup + self.draws * self.thin
        limits = [
            (
                "update='dense' would invert a matrix of order {:,}",
                size * (self.update == "dense"),
                _MOST_INVERTED,
            ),
            ("beyond the largest of the crossed factors there are {:,} effects", crossed, MOST_DENSE_EFFECTS),
            ("the draws would be {:,} numbers", kept, _MOST_KEPT),
            ("a chain would have {:,} iterations", length, _MOST_KEPT),
            ("the chains together would have {:,} iterations", length * self.chains, _MOST_ITERATIONS),
            ("iterations times rows would be {:,}", length * self.chains * len(design.y), _MOST_WORK),
            ("there would be {:,} chains", self.chains, _MOST_CHAINS),
            ("chains times rows would be {:,}", self.chains * len(design.y), _MOST_CHAIN_ROWS),
        ]
        return obstacles + [
            f"{text.format(n)}, and the limit is {most:,}" for text, n, most in limits if n > most
        ]

    def fit(
        self, problem: Problem, start: Parameters, rng: np.random.Generator, progress: Progress
    ) -> Estimate:
        repeated, weighted = without_group_weights(problem)
        layout = lay_out(repeated)
        priors = make_priors(repeated, layout, self.priors, problem.rows.dispersion(start.family))
        model = ChainModel(repeated, layout, priors, UPDATES.index(self.update), self.keep_effects)

        chains: list[Chain]
        if is_exact := is_normal_mixture(model):
            rows = compiled_rows(model)
            chains = [GibbsChain(model, rows, start, stream) for stream in rng.spawn(self.chains)]
        else:
            chains = [MetropolisChain(model, self.warmup, start, stream) for stream in rng.spawn(self.chains)]
        keep = np.zeros(self.warmup + self.draws * self.thin, bool)
        keep[self.warmup + self.thin - 1 :: self.thin] = True
        draws = _gathered(problem, model, run_chains(chains, keep, problem.threads, progress))
        if weighted:
            draws = replace(
                draws,
                effects=tuple(map(EffectWeights.moments, weighted, draws.effects)),
                effect_draws=tuple(map(EffectWeights.values, weighted, draws.effect_draws)),
            )

        assert draws.family is not None and draws.law is not None
        beta, family, law, *Psi = (
            each.mean(axis=(0, 1)) for each in (draws.beta, draws.family, draws.law, *draws.Psi)
        )
        means = Parameters(beta, family, tuple(Psi), law if problem.design.terms else start.law)
        details: dict[str, object] = {"priors": priors.text}
        if problem.shrinkage is not None and problem.penalty is not None:
            fixed = priors.coefficients.lams.sum()
            details["lam"] = float(draws.others["lam"].mean() if "lam" in draws.others else fixed)
        return Estimate(
            means, iterations=keep.size, notes=_notes(model, is_exact), details=details, draws=draws
        )


def _gathered(problem: Problem, model: ChainModel, chains: Sequence[Kept]) -> Draws:
    """The chains side by side, term by term."""
    beta, L, scalars, b, sums, products = (np.array(each) for each in zip(*chains, strict=True))
    count, layout, split = beta.shape[0] * beta.shape[1], model.layout, len(problem.rows.parameters)
    sums, products = sums.sum(axis=0) / count, products.sum(axis=0) / count
    Psi, moments, effect_draws = [], [], []
    for term, span in zip(problem.design.terms, layout.spans, strict=True):
        Psi.append(np.einsum("cdik,cdjk->cdij", L[..., span, span], L[..., span, span]))
        effects = layout.effects_of(span, term.n_groups)
        mean = sums[effects]
        moments.append(
            Effects(
                mean, products[effects][..., layout.columns.place[span]] - mean[:, :, None] * mean[:, None]
            )
        )
        effect_draws += [b[..., effects]] if model.keep_effects else []
    is_sampled = model.priors.penalty is not None and model.priors.penalty.lams.size != 1
    others = {"lam": scalars[..., -1]} if is_sampled else {}
    family, law = scalars[..., :split], scalars[..., split:-1]
    return Draws(beta, family, tuple(Psi), law, tuple(moments), tuple(effect_draws), others)


def _notes(model: ChainModel, is_exact: bool) -> tuple[Note, ...]:
    notes = {
        "This is a generalised posterior: a divergence stands in for the likelihood.": not has_likelihood(
            model.problem.family
        ),
        f"This model is no normal mixture, so Metropolis steps replace update='{UPDATES[model.update]}'.": (
            not is_exact and model.update in (WHITENED, DENSE)
        ),
    }
    return tuple(Note(text) for text, applies in notes.items() if applies)
