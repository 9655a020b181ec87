"""From what the caller wrote to components, at each tau."""

import inspect
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from mixqr._wording import listing
from mixqr.errors import IncompatibleError, MixqrError
from mixqr.model._capabilities import EachAlpha, lacking, offered, stated
from mixqr.model._components import Family, Law, Penalty
from mixqr.model._engine import Engine, Priority, obstacles
from mixqr.model._parameter import Parameter
from mixqr.model._problem import Problem
from mixqr.model._traits import check_tau, has_two_levels, name_of, quantile_of, takes_quantile, working_model
from mixqr.registry._discovery import Entry, installed
from mixqr.registry._strings import ComponentCall, folded, parse_component, underscored

_INTERFACES = {"family": Family, "law": Law, "penalty": Penalty, "engine": Engine}


@dataclass(frozen=True)
class Named:
    """A component with its name, and its `label`: the name with the options that were given."""

    component: Any
    name: str
    label: str


def resolve(kind: str, spec: object) -> Named:
    """Make the component that a string names, or accept an object that has the required interface."""
    if isinstance(spec, str):
        call = parse_component(spec := underscored(spec), kind)
        entry = installed().find(kind, call.name)
        is_as_registered = call.name == entry.name or call.name.endswith(f".{entry.name}")
        label = spec if is_as_registered else spec.replace(call.name, installed().label(entry), 1)
        named = Named(_make(entry, call), entry.name, label.strip())
    elif isinstance(spec, type):
        raise MixqrError(f"{kind}={spec.__name__} is a class; pass an instance, {spec.__name__}()")
    else:
        name = name_of(spec)
        named = Named(spec, name, name)
    if missing := lacking(named.component, _INTERFACES[kind]):
        raise MixqrError(
            f"{kind}={spec!r} is neither a name nor a {kind}: it lacks {listing(missing)}. In place of another "
            f"package's {kind}, write one of {listing((each.name for each in installed().of_kind(kind)), 20)}"
        )
    if kind in ("family", "law"):
        parameters = named.component.parameters
        if not isinstance(parameters, Sequence) or not all(
            isinstance(each, Parameter) for each in parameters
        ):
            raise MixqrError(
                f"the parameters of the {kind} '{named.name}' must be a list or tuple of mixqr.model.Parameter, "
                f"not {parameters!r}"
            )
    return named


def _make(entry: Entry, call: ComponentCall) -> object:
    try:
        inspect.signature(entry.factory).bind(*call.args, **call.kwargs)
    except TypeError as error:
        options = f"its options are {', '.join(entry.options)}" if entry.options else "it has no options"
        raise MixqrError(f"the {entry.kind} '{entry.name}': {error}; {options}") from None
    return entry.factory(*call.args, **call.kwargs)


def is_auto_engine(spec: object) -> bool:
    return isinstance(spec, str) and folded(parse_component(underscored(spec), "engine").name) == "auto"


def choose_engine(spec: object, problem: Problem) -> Named:
    """The engine that was asked for, or for `auto` the one of highest priority among those that accept."""
    if is_auto_engine(spec):
        return _by_priority(parse_component(str(spec), "engine"), str(spec), problem)
    engine = resolve("engine", spec)
    if reasons := obstacles(engine.component, problem):
        able = [other.label for other in with_defaults("engine") if not obstacles_to(other, problem)]
        advice = f"These engines can: {listing(able)}." if able else "No installed engine can."
        raise IncompatibleError(
            f"the engine '{engine.label}' cannot fit this model: {'; '.join(reasons)}. {advice}"
        )
    return engine


def obstacles_to(engine: Named, problem: Problem) -> list[str]:
    """What an engine that was not asked for says of a problem. A fault of its own must not break the others."""
    try:
        return obstacles(engine.component, problem)
    except Exception as error:
        return [f"its check failed with {type(error).__name__}: {error}"]


def _by_priority(call: ComponentCall, spec: str, problem: Problem) -> Named:
    engines = with_defaults("engine")
    able = [each for each in engines if offered(each.component, Priority) and not obstacles_to(each, problem)]
    if ranked := [
        (rank, engine) for engine in able if (rank := engine.component.priority(problem)) is not None
    ]:
        best = max(ranked, key=lambda pair: pair[0])[1]
        # `auto(max_iter=50)` hands its options to whichever engine is chosen.
        return resolve("engine", spec.replace(call.name, best.label, 1)) if call.args or call.kwargs else best
    verdicts = {engine.label: obstacles_to(engine, problem) for engine in engines}
    lines = [f"  {label}: {'; '.join(reasons)}" for label, reasons in verdicts.items() if reasons]
    if willing := [label for label, reasons in verdicts.items() if not reasons]:
        lines.append(f"These would, but run only when named: {listing(willing)}.")
    raise IncompatibleError("\n".join(["no engine can fit this model.", *lines]))


def with_defaults(kind: str) -> list[Named]:
    """Each installed component of a kind, with its default options. One that cannot be made so is left out."""
    made = []
    for entry in installed().of_kind(kind):
        with suppress(Exception):
            made.append(Named(entry.factory(), entry.name, installed().label(entry)))
    return made


_MOST_QUANTILES = 100_000


def tidy_tau(tau: float) -> float:
    """`tau` without the last bits of noise, so that a grid's 0.30000000000000004 is 0.3."""
    return float(f"{tau:.14g}")


def is_grid(tau: object) -> bool:
    return isinstance(tau, Iterable) and not isinstance(tau, str) and getattr(tau, "ndim", 1) > 0


def is_auto(tau: object) -> bool:
    return isinstance(tau, str) and tau.casefold() == "auto"


def is_list_of_fits(tau: object, family: Named) -> bool:
    return is_grid(tau) or offered(family.component, EachAlpha) is not None


def components_by_tau(tau: Any, family: Named, law: Named) -> list[tuple[Family, Law]]:
    """The family and the law at each quantile asked for. A law keeps a tau of its own.

    For "auto" they are those at the median, and for a family with a list of alpha, those at each alpha.
    """
    if not takes_quantile(family.component):
        if tau is not None:
            raise MixqrError(
                f"the family '{family.label}' has no quantile, so tau does not apply; leave it out"
            )
        families = stated(family.component, EachAlpha, [family.component])
    else:
        preset = quantile_of(family.component)
        if is_auto(tau):
            _check_auto(family, preset)
        given = [preset or 0.5] if tau is None or is_auto(tau) else _listed(tau)
        taus = [check_tau(tidy_tau(check_tau(value))) for value in given]
        if not taus:
            raise MixqrError("tau is empty; give at least one number strictly between 0 and 1")
        if twice := [value for value, times in Counter(taus).items() if times > 1]:
            raise MixqrError(f"tau has {twice[0]:g} more than once")
        if preset is not None and taus != [tidy_tau(preset)]:
            raise MixqrError(f"tau is given twice, in the family ({preset:g}) and on its own; keep one")
        families = [family.component.at_tau(value) for value in taus]
    return [(bound, bound_law(law, quantile_of(bound))) for bound in families]


def _check_auto(family: Named, preset: float | None) -> None:
    if preset is not None:
        raise MixqrError(f"tau is given twice, in the family ({preset:g}) and as 'auto'; keep one")
    if working_model(family.component) or has_two_levels(family.component):
        raise IncompatibleError(
            f"tau='auto' takes the tau of highest likelihood, and that of the family '{family.label}' says little or "
            "nothing of tau; give the quantile that you want, or use family='ald'"
        )


def listed(tau: Any) -> Any:
    """A grid as a list, and anything else as it is."""
    return _listed(tau) if is_grid(tau) else tau


def _listed(tau: Any) -> list[Any]:
    given = list(islice(tau, _MOST_QUANTILES + 1)) if is_grid(tau) else [np.asarray(tau).item()]
    if len(given) > _MOST_QUANTILES:
        raise MixqrError(f"tau has more than the limit of {_MOST_QUANTILES:,} values, and each is a fit")
    return given


def bound_law(law: Named, tau: float | None) -> Law:
    if not takes_quantile(law.component) or quantile_of(law.component) is not None:
        return law.component
    if tau is None:
        raise IncompatibleError(
            f"the law '{law.label}' takes its tau from the family, which has none; write {law.name}(tau=0.5)"
        )
    return law.component.at_tau(tau)
