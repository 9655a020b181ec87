"""Standard errors and intervals from fits to resampled data."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np

from mixqr._wording import count, suggestion
from mixqr.errors import IncompatibleError, MixqrError, MixqrWarning
from mixqr.fitting._jobs import map_fits
from mixqr.inference._refitting import Clusters, estimate_again
from mixqr.inference._simulation import Simulator
from mixqr.model._contributions import cluster_counts, counted_ways
from mixqr.model._design import Design
from mixqr.model._engine import Engine, Progress
from mixqr.model._note import Note
from mixqr.model._parameters import Parameters
from mixqr.model._problem import Problem
from mixqr.model._record import Uncertainty
from mixqr.model._variance_components import variance_components
from mixqr.numerics._arrays import FloatArray
from mixqr.registry._strings import parse_component

_METHODS, _KINDS = ("auto", "sandwich", "model", "bootstrap"), ("groups", "residual")
_MOST_ROWS, _MOST_KEPT = 10**11, 250_000_000
_TOLERATED = 0.05  # the share of failed replicates that gets a note and no warning


@dataclass(frozen=True)
class Bootstrap:
    """The options of `se="bootstrap(...)"`."""

    replicates: int = 200
    kind: str = "groups"

    def __post_init__(self) -> None:
        if not isinstance(self.replicates, Integral) or not 2 <= self.replicates <= 1_000_000:
            raise MixqrError(
                f"replicates must be a whole number from 2 to a million, not {self.replicates!r}"
            )
        if self.kind not in _KINDS:
            raise MixqrError(
                f"kind={self.kind!r} is not a kind of bootstrap; {suggestion(self.kind, _KINDS)}"
            )

    def check(self, design: Design) -> None:
        if self.kind == "residual" and design.bounds is not None and not design.bounds.can_record:
            raise IncompatibleError(
                f"the residual bootstrap cannot censor its draws as {design.bounds.form}() did the data: an exact "
                "row does not say when it would have been censored; use the bootstrap of groups, or the sandwich"
            )
        for what, size, most in (
            ("rows", len(design.y), _MOST_ROWS),
            ("coefficients", len(design.columns), _MOST_KEPT),
        ):
            if self.replicates * size > most:
                raise MixqrError(
                    f"replicates times {what} would be {self.replicates * size:,}, and the limit is {most:,}; "
                    "a few thousand replicates are enough for percentile intervals"
                )
        if design.clusterings and len(counted_ways(design)) > 1:
            raise IncompatibleError(
                "two clusterings leave no independent units for the bootstrap to resample; cluster by one column, "
                "or use the default sandwich"
            )
        if design.clusterings and self.kind == "residual":
            raise IncompatibleError(
                "the residual bootstrap draws independent errors, so it would ignore the clusters; use se='bootstrap'"
            )
        if self.kind == "groups" and design.terms and not (design.outermost or design.clusterings):
            raise IncompatibleError(
                "crossed factors have no independent groups to resample; use se=\"bootstrap(kind='residual')\", "
                "or the default sandwich"
            )


def bootstrap_of(se: object) -> Bootstrap | None:
    """The bootstrap that `se` asks for, if any; `MixqrError` if it names no method at all."""
    if isinstance(se, str) and se.partition("(")[0].strip() == "bootstrap":
        call: Any = parse_component(se, "bootstrap")
        try:
            return Bootstrap(*call.args, **call.kwargs)
        except TypeError:
            raise MixqrError(f"in se={se!r}, the options of the bootstrap are replicates and kind") from None
    if se is None or (isinstance(se, str) and se in _METHODS):
        return None
    hint = suggestion(str(se).partition("(")[0], _METHODS)
    raise MixqrError(f"se={se!r} is not a way to get standard errors; {hint} (None gives none)")


@dataclass(frozen=True, eq=False)
class Resampled:
    """What the replicates say. `bias` is to be taken from the estimate, if they estimate one."""

    uncertainty: Uncertainty | None
    bias: FloatArray | None
    notes: list[Note]
    details: dict[str, object]


def resample(
    plan: Bootstrap,
    engine: Engine,
    problems: Sequence[Problem],
    estimates: Sequence[Parameters],
    seed: int,
    progress: Progress,
) -> list[Resampled]:
    """For one problem, or for several that share a first stage. Everything is in the caller's units.

    Replicate r depends on the seed and r alone, so it is one at every tau.
    """
    problem = problems[0]
    draw = (
        partial(_draw_groups, Clusters(problem.design))
        if plan.kind == "groups"
        else Simulator(problem, estimates[0])
    )
    progress("bootstrap replicates", 0, plan.replicates)
    outcomes = map_fits(
        partial(_replicate, draw, engine, problems, estimates, seed),
        range(plan.replicates),
        problem,
        lambda done: progress("bootstrap replicates", done, plan.replicates),
    )
    by_problem = zip(problems, estimates, zip(*outcomes, strict=True), strict=True)
    return [_summed_up(plan, *each) for each in by_problem]


def _summed_up(
    plan: Bootstrap, problem: Problem, estimate: Parameters, outcomes: Sequence[Parameters | str]
) -> Resampled:
    design = problem.design
    fits = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    notes = _failures(Counter(outcome for outcome in outcomes if isinstance(outcome, str)), plan.replicates)
    details: dict[str, object] = {"replicates": len(fits), "failed_replicates": plan.replicates - len(fits)}
    if len(fits) < 2:
        return Resampled(None, None, notes, details)

    samples = np.array([fit.beta for fit in fits])
    influence = np.zeros((plan.replicates, samples.shape[1]))
    influence[[not isinstance(outcome, str) for outcome in outcomes]] = samples - samples.mean(axis=0)
    influence /= np.sqrt(len(fits) - 1)
    bias = None
    if plan.kind == "residual" and estimate.working is not None:
        samples = samples + (estimate.beta - samples.mean(axis=0)) * (problem.penalty is None)
        notes.append(
            Note("The replicates are drawn from the working model, so their spread holds as far as it does.")
        )
    elif plan.kind == "residual" and problem.penalty is None:
        bias = samples.mean(axis=0) - estimate.beta
        samples = samples - 2 * bias
        text = (
            "The coefficients are corrected for the bias that the bootstrap found, which assumes one law of errors "
            "for all rows. The variance components and the log-likelihood are those of the uncorrected fit."
        )
        notes.append(Note(text))
    elif plan.kind == "residual":
        notes.append(Note("A penalty shrinks on purpose, so the bootstrap has not corrected for bias."))
    if len(fits) * 0.025 < 1:
        notes.append(
            Note(
                f"With {count(len(fits), 'replicate')}, percentile intervals are too narrow; use 200 or more."
            )
        )

    units = min(
        (term.n_groups for term in design.terms), default=len(design.y) - int(np.sum(~design.is_bent)) + 1
    )
    source = (
        "residual bootstrap"
        if plan.kind == "residual"
        else f"bootstrap of {'groups' if design.terms else 'rows'}"
    )
    if design.clusterings:
        units, source = design.clusterings[0].n_groups, f"bootstrap of {cluster_counts(design)}"
    names = variance_components(problem, estimate)
    found = (variance_components(problem, fit) for fit in fits)
    components = [{name: each.get(name, np.nan) for name in names} for each in found]
    known = Uncertainty(
        influence.T @ influence,
        max(min(units, len(fits)) - 1, 1),
        f"{source}, {count(len(fits), 'replicate')}, with percentile intervals",
        _component_errors(components),
        samples,
        influence,
        testable=problem.penalty is None,
        component_cov=_component_cov(samples, components),
    )
    return Resampled(known, bias, notes, details)


def _draw_groups(clusters: Clusters, rng: np.random.Generator) -> Design:
    return clusters.design(np.sort(rng.integers(clusters.size, size=clusters.size)))


def _replicate(
    draw: Callable[[np.random.Generator], Design],
    engine: Engine,
    problems: Sequence[Problem],
    starts: Sequence[Parameters],
    seed: int,
    threads: int,
    number: int,
) -> list[Parameters | str]:
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xB007, number)))
    design = draw(rng)
    problems = [replace(problem, design=design, threads=threads) for problem in problems]
    return estimate_again(engine, problems, starts, int(rng.integers(2**32)))


def _failures(reasons: Counter[str], replicates: int) -> list[Note]:
    if not (failed := reasons.total()):
        return []
    why = "; ".join(f"in {times:,}, {reason}" for reason, times in reasons.most_common(3))
    text = f"{failed:,} of {replicates:,} bootstrap replicates failed and are left out: {why}."
    return [Note(text, MixqrWarning if failed > _TOLERATED * replicates else None)]


def _component_cov(samples: FloatArray, replicates: list[dict[str, float]]) -> FloatArray:
    """A correlation that does not exist counts as 0, which gives the same model."""
    both = np.hstack([samples, np.nan_to_num([list(each.values()) for each in replicates])])
    both -= both.mean(axis=0)
    return both.T @ both[:, samples.shape[1] :] / (len(both) - 1)


def _component_errors(replicates: list[dict[str, float]]) -> dict[str, float]:
    """A correlation does not exist in a replicate whose variance is zero."""
    errors = {}
    for name in replicates[0]:
        values = [each[name] for each in replicates if np.isfinite(each[name])]
        errors[name] = (float(np.std(values, ddof=1)) if len(values) > 1 else 0.0) or np.nan
    return errors
