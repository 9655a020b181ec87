"""The forms of a response whose rows have bounds: `censored`, `Surv`, `interval`, `rounded` and `counts`."""

import ast
from collections.abc import Mapping
from dataclasses import dataclass

from mixqr.formula._expressions import Expression, Vocabulary, inner_expression, parse_expression
from mixqr.formula._tokens import Span

# Each form's arguments, how many of them are required, and an example.
_FORMS = {
    "censored": (("y", "lower", "upper"), 1, "censored(y, lower=0, upper=100)"),
    "Surv": (("time", "event"), 1, "Surv(time, event)"),
    "interval": (("lo", "hi"), 2, "interval(lo, hi)"),
    "rounded": (("y", "step"), 1, "rounded(y, step=1)"),
    "counts": (("y",), 1, "counts(y)"),
}
_BEYOND_SURV = "; for a time between two visits write interval(lo, hi), and delayed entry is not available"


@dataclass(frozen=True)
class Censoring:
    """A response's `form`, and its arguments by name. The first is the response itself, or its lower bound."""

    form: str
    arguments: Mapping[str, Expression]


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
        raise span.error(f"write {form}() as in {example}{_BEYOND_SURV if form == 'Surv' else ''}")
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
    return response, Censoring(form, arguments)
