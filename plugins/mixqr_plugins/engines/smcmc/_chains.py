"""What every chain has, and running several in slices."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, TypeVar

import numpy as np

from mixqr import MixqrError
from mixqr.model import Parameters, Problem, Progress
from mixqr.numerics import FloatArray, map_jobs
from mixqr_plugins.engines.smcmc._arrays import EffectColumns, Kept
from mixqr_plugins.engines.smcmc._priors import Priors

Arrays = TypeVar("Arrays", bound=tuple[Any, ...])

_SLICE = 0.5  # seconds between reports of progress, which is also how long an interrupt may wait


@dataclass(frozen=True, eq=False)
class ChainModel:
    """What the chains share."""

    problem: Problem
    layout: EffectColumns
    priors: Priors
    update: int
    keep_effects: bool


def writable(arrays: Arrays) -> Arrays:
    """A named tuple with copies of any arrays that came to another process as read-only maps."""
    return type(arrays)(
        *(
            np.require(each, None, ["C", "W", "E"]) if isinstance(each, np.ndarray) else each
            for each in arrays
        )
    )


class Chain:
    """One chain. Its draws do not depend on how its iterations are cut into calls of `advance`.

    `cost` is a rough number of seconds for an iteration. A row of `Kept.scalars` holds the parameters of the
    family and of the law, and then lam.
    """

    cost: float

    def __init__(self, model: ChainModel, rng: np.random.Generator) -> None:
        self.model, self.rng, size = model, rng, model.layout.size
        self.sums, self.products = (
            np.zeros(size),
            np.zeros((size, model.layout.columns.stride.max(initial=0))),
        )

    def advance(self, keep: np.ndarray) -> Kept:
        """One iteration for each entry of `keep`, which says whether it is kept."""
        raise NotImplementedError

    def _room(self, draws: int, scalars: int) -> Kept:
        model, Q = self.model, len(self.model.layout.Z)
        self.sums, self.products = np.array(self.sums), np.array(self.products)
        shapes = (
            (model.problem.design.X.shape[1],),
            (Q, Q),
            (scalars,),
            (model.layout.size * model.keep_effects,),
        )
        beta, L, values, b = (np.empty((draws, *shape)) for shape in shapes)
        return Kept(beta, L, values, b, self.sums, self.products)

    def _dispersed_root(self, start: Parameters) -> FloatArray:
        """The start's L, off the boundary, with each term stretched at random."""
        problem, layout = self.model.problem, self.model.layout
        L = np.zeros((len(layout.Z),) * 2)
        for term, span, Psi in zip(problem.design.terms, layout.spans, start.Psi, strict=True):
            structure, floor = (
                term.structure(problem.covariance),
                0.01 * np.trace(Psi) or self.model.priors.unit**2,
            )
            root = structure.factor(structure.coefficients(Psi + floor * np.eye(len(Psi))))
            L[span, span] = root * np.exp(self.rng.uniform(-1, 1))
        return L

    def _first_lam(self, dispersion: float) -> float:
        """A lam from its list, or one that shrinks little."""
        if (penalty := self.model.priors.penalty) is None:
            return 0.0
        if penalty.lams.size:
            return float(self.rng.choice(penalty.lams))
        size = self.model.priors.unit * penalty.steepness[penalty.steepness > 0].min()
        return float(dispersion * np.exp(self.rng.uniform(-1, 1)) / size**penalty.degree)


def run_chains(chains: Sequence[Chain], keep: np.ndarray, threads: int, progress: Progress) -> list[Kept]:
    """All that each chain kept."""
    slices: list[Sequence[Kept]] = []
    done, length = 0, _SLICE / (chains[0].cost * len(chains))
    while done < keep.size:
        progress("sampling" if keep[: done + 1].any() else "warming up", done, keep.size)
        some = keep[done : done + max(int(length), 1)]
        chains, kept, seconds = zip(*map_jobs(partial(_advance, some), chains, threads), strict=True)
        slices.append(kept)
        done += some.size
        length = some.size * min(_SLICE * min(threads, len(chains)) / max(sum(seconds), 1e-9), 10)
        length = max(length, 1 + (sum(seconds) < _SLICE / 2))
    return [_joined(of_chain) for of_chain in zip(*slices, strict=True)]


def _advance(keep: np.ndarray, chain: Chain) -> tuple[Chain, Kept, float]:
    began = time.perf_counter()
    with np.errstate(all="ignore"):  # an extreme proposal may overflow, and is then rejected
        kept = chain.advance(keep)
    if not all(np.isfinite(values).all() for values in kept):
        raise MixqrError(
            "a chain has left the range of floating-point numbers, as happens when the model passes through "
            "every row or a flat prior meets too few data; simplify the model, or set firmer priors"
        )
    return chain, kept, time.perf_counter() - began


def _joined(slices: Sequence[Kept]) -> Kept:
    beta, L, scalars, b = (np.concatenate([each[field] for each in slices]) for field in range(4))
    return Kept(beta, L, scalars, b, slices[-1].sums, slices[-1].products)
