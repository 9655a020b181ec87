"""The installed components, and which work together: found by asking each about a few tiny models."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product

import numpy as np
from rich import box
from rich.console import Group
from rich.table import Table

from mixqr.errors import IncompatibleError
from mixqr.fitting.assemble._checks import check_law
from mixqr.fitting.assemble._terms import absorbing_bias
from mixqr.model._components import Family, Law
from mixqr.model._design import Design, RandomTerm
from mixqr.model._problem import Problem
from mixqr.model._traits import is_flat
from mixqr.numerics._structures import Flat
from mixqr.registry._discovery import HOOKS, Registry
from mixqr.registry._resolve import Named, components_by_tau, obstacles_to, with_defaults
from mixqr.report._summary import plain

_AXES = ("formula", "family", "law", "penalty", "engine")
NO_PENALTY = "none"


@dataclass(frozen=True)
class Refusal:
    """Why some combinations cannot work. `when` lists the components of each kind that are not just any."""

    when: dict[str, list[str]]
    reason: str


def _designs() -> dict[str, Design]:
    rows = np.arange(12)
    X, Z = np.column_stack([np.ones(12), rows]).astype(float), np.ones((12, 1))
    level, other = (
        RandomTerm("g", ("Intercept",), Z, rows % 4, 4),
        RandomTerm("h", ("Intercept",), Z, rows % 3, 3),
    )
    shapes = {
        "no random effects": (),
        "(1|g)": (level,),
        "(x||g)": (RandomTerm("g", ("Intercept", "x"), X, rows % 4, 4, correlated=False),),
        "(x|g)": (RandomTerm("g", ("Intercept", "x"), X, rows % 4, 4),),
        "(1|g) + (1|h)": (level, other),
    }
    names = ("Intercept", "x")
    return {
        name: Design(X[:, 1] % 2, X, 0 * Z[:, 0], Z[:, 0], names, names, terms)
        for name, terms in shapes.items()
    }


def _under_law(design: Design, family: Family, law: Law) -> Design:
    """A flat law absorbs every term. Raise `IncompatibleError` if no engine could fit these."""
    if is_flat(law):
        terms = tuple(replace(term, fixed_structure=Flat(len(term.names))) for term in design.terms)
        design = replace(design, terms=terms)
    if design.absorbed and (reason := absorbing_bias(design, family)):
        raise IncompatibleError(f"absorbed effects would bias this family: {reason}")
    check_law(Problem(design, family, law))
    return design


def verdicts() -> dict[tuple[str, ...], list[str]]:
    """The obstacles to each (formula, family, law, penalty, engine), all with their default options."""
    penalties = [Named(None, NO_PENALTY, NO_PENALTY), *with_defaults("penalty")]
    engines = with_defaults("engine")
    found: dict[tuple[str, ...], list[str]] = {}
    for (shape, design), family, law in product(
        _designs().items(), with_defaults("family"), with_defaults("law")
    ):
        try:
            (pair,) = components_by_tau(None, family, law)
            design = _under_law(design, *pair)
            shared = []
        except IncompatibleError as error:
            shared = [str(error)]
        for penalty, engine in product(penalties, engines):
            key = (shape, family.label, law.label, penalty.label, engine.label)
            found[key] = shared or obstacles_to(engine, Problem(design, *pair, penalty.component))
    return found


def refusals(found: dict[tuple[str, ...], list[str]]) -> Iterator[Refusal]:
    """One for each reason. A kind is named only if changing it alone can remove that reason."""
    for reason in dict.fromkeys(reason for reasons in found.values() for reason in reasons):
        cells, when = [key for key, reasons in found.items() if reason in reasons], {}
        for at, axis in enumerate(_AXES):
            others = {key[:at] + key[at + 1 :] for key in cells}
            if any(not reasons and key[:at] + key[at + 1 :] in others for key, reasons in found.items()):
                when[axis] = list(dict.fromkeys(key[at] for key in cells))
        yield Refusal(when, reason)


def partners(found: dict[tuple[str, ...], list[str]], kind: str, name: str) -> str:
    """In a few words, what the component works with in some model."""
    at = _AXES.index(kind)
    working = [key for key, reasons in found.items() if key[at] == name and not reasons]
    exceptions = []
    for other, axis in enumerate(_AXES):
        if other != at and (missing := {key[other] for key in found} - {key[other] for key in working}):
            exceptions.append(f"{axis} {', '.join(sorted(missing))}")
    return f"with all but {'; '.join(exceptions)}" if exceptions else "with all"


def components_table(registry: Registry) -> Group:
    found, table = verdicts(), _table()
    for header in ("Kind", "Name", "Package"):
        table.add_column(header, no_wrap=True)
    table.add_column("Description, options, and what it combines with", overflow="fold")
    for kind in HOOKS:
        for entry in registry.of_kind(kind):
            lines = [", ".join(entry.options), partners(found, kind, registry.label(entry))]
            lines += [f"also called {alias}" for alias in entry.aliases]
            description = plain(entry.description).append(
                plain("".join(f"\n{line}" for line in lines if line), "dim")
            )
            table.add_row(kind, plain(entry.name, "bold"), plain(entry.package), description)
    refused = _table()
    for header in ("Refused", "Because"):
        refused.add_column(header, overflow="fold", ratio=1)
    for refusal in refusals(found):
        refused.add_row(plain("\n".join(_conditions(refusal))), plain(refusal.reason))
    return Group(table, "", refused)


def refusals_markdown() -> str:
    """The manual's table of the same refusals."""
    rows = [("<br>".join(_conditions(refusal)), refusal.reason) for refusal in refusals(verdicts())]
    lines = [
        " | ".join(cell.replace("|", r"\|") for cell in row)
        for row in [("refused", "because"), ("---", "---"), *rows]
    ]
    return "".join(f"| {line} |\n" for line in lines)


def _conditions(refusal: Refusal) -> list[str]:
    return [f"{kind}: {', '.join(names)}" for kind, names in refusal.when.items()]


def _table() -> Table:
    return Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, leading=0)
