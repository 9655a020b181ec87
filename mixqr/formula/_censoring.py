"""The forms of a response whose rows have bounds: `censored`, `Surv`, `interval`, `rounded` and `counts`."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mixqr._wording import listing
from mixqr.formula._expressions import Expression, Vocabulary, inner_expression, parse_expression
from mixqr.formula._table import Table
from mixqr.formula._tokens import Span
from mixqr.numerics._arrays import BoolArray

# Each form's arguments, how many of them are required, and an example.
_FORMS = {
    "censored": (("y", "lower", "upper"), 1, "censored(y, lower=0, upper=100)"),
    "Surv": (("time", "time2", "event", "type"), 1, "Surv(time, event)"),
    "interval": (("lo", "hi"), 2, "interval(lo, hi)"),
    "rounded": (("y", "step"), 1, "rounded(y, step=1)"),
    "counts": (("y",), 1, "counts(y)"),
}
# The arguments that each type of `Surv` takes after its time.
_SURV_TYPES = {
    "right": ("event",),
    "left": ("event",),
    "interval2": ("time2",),
    "interval": ("time2", "event"),
}


@dataclass(frozen=True)
class Censoring:
    """A response's `form`, and its arguments by name. The first is the response itself, or its lower bound.

    `surv_type` is the `type` of a `Surv`. One that gives intervals has that form, with a `lo`, a `hi` and any `event`.
    """

    form: str
    arguments: Mapping[str, Expression]
    surv_type: str | None = None

    def lacking_rows(self, table: Table) -> BoolArray:
        """Of intervals: a missing bound is an open end, unless both are missing or an event says what to read."""
        missing = {}
        for name, argument in self.arguments.items():
            masks = [table.column(column).isna().to_numpy() for column in argument.columns]
            missing[name] = np.logical_or.reduce([np.zeros(len(table.index), bool), *masks])
        return missing["lo"] | missing["event"] if "event" in missing else missing["lo"] & missing["hi"]


def parse_response(span: Span, vocabulary: Vocabulary) -> tuple[Expression, Censoring | None]:
    """A function of the caller's own keeps its name, even if that is a form's."""
    forms = {name: print for name in _FORMS if name not in vocabulary.functions}
    response = parse_expression(span, Vocabulary(vocabulary.columns, {**forms, **vocabulary.functions}))
    calls = [
        node
        for node in ast.walk(response.tree)
        if isinstance(node, ast.Call) and ast.unparse(node.func) in forms
    ]
    if not calls:
        return response, None
    call, form = calls[-1], ast.unparse(calls[-1].func)
    names, required, example = _FORMS[form]
    if call is not response.tree:
        raise span.error(
            f"{form}() must be the whole response, with any transformation inside it, as in Surv(log(time), event)"
        )
    keywords = [str(keyword.arg) for keyword in call.keywords]
    unnamed = [name for name in names if name not in keywords]
    if len(call.args) > len(unnamed) or set(keywords) - set(names) or len(set(keywords)) < len(keywords):
        raise span.error(f"write {form}() as in {example}")
    given = dict(zip(unnamed, call.args, strict=False)) | {
        str(each.arg): each.value for each in call.keywords
    }
    arguments = {
        name: inner_expression(given[name])
        for name in names
        if name in given and ast.unparse(given[name]) != "None"
    }
    if lacking := [name for name in names[:required] if name not in arguments]:
        raise span.error(f"{form}() lacks its '{lacking[0]}'; write it as in {example}")
    if form == "censored" and len(arguments) == 1:
        raise span.error(f"censored() needs a lower limit, an upper one or both, as in {example}")
    if form != "interval" and not arguments[names[0]].columns:
        raise span.error(f"the first argument of {form}() is the response, so it must use a column")
    return response, _survival(arguments, span) if form == "Surv" else Censoring(form, arguments)


def _survival(arguments: dict[str, Expression], span: Span) -> Censoring:
    """As in R, a second argument is the event unless the type takes two times."""
    time, written = arguments.pop("time"), arguments.pop("type", None)
    kind = "counting" if len(arguments) == 2 else "right"
    if written is not None:
        kind = str(written.tree.value) if isinstance(written.tree, ast.Constant) else written.label
    if kind == "counting":
        raise span.error(
            "Surv(start, stop, event) means delayed entry, which is not available; "
            "for a time between two visits, write interval(lo, hi)"
        )
    if kind not in _SURV_TYPES:
        raise span.error(f"the type of Surv() is one of {listing(_SURV_TYPES)}, in quotes")
    wanted = _SURV_TYPES[kind]
    if len(arguments) != len(wanted) and (arguments or kind != "right"):
        raise span.error(f"write this as Surv(time, {', '.join(wanted)}, type='{kind}')")
    given = dict(zip(wanted, arguments.values(), strict=False))
    if "time2" not in given:
        return Censoring("Surv", {"time": time, **given}, kind)
    return Censoring("interval", {"lo": time, "hi": given.pop("time2"), **given}, kind)
