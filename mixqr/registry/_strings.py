"""Component strings such as `ald(tau=0.25)`: parsed, never evaluated."""

import ast
import re
import warnings
from dataclasses import dataclass

from mixqr.errors import MixqrError

_LONGEST = 10_000
_R_CONSTANTS = {"TRUE": True, "FALSE": False, "NULL": None}


@dataclass(frozen=True)
class ComponentCall:
    """A name with literal arguments."""

    name: str
    args: tuple[object, ...]
    kwargs: dict[str, object]


def folded(name: str) -> str:
    """The spelling that stands for all those of a name: in any case, and with a hyphen for an underscore."""
    return name.casefold().replace("-", "_")


def underscored(text: str) -> str:
    """A component string with an underscore for the spaces within its name."""
    name, bracket, options = text.partition("(")
    return "_".join(name.split()) + bracket + options


def parse_component(text: str, kind: str) -> ComponentCall:
    """Read `name` or `name(option=literal, ...)`; `kind` is what messages call it."""
    shape = re.fullmatch(r"\s*([\w.-]+)\s*(\(.*\))?\s*", text, re.DOTALL) if len(text) <= _LONGEST else None
    unreadable = f"cannot read the {kind} {text[:80]!r}; write a name, or name(option=value, ...)"
    if shape is None:
        raise MixqrError(unreadable)
    try:
        with warnings.catch_warnings(action="ignore"):  # Python warns of odd escapes and numerals
            call = ast.parse("f" + (shape[2] or "()"), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        hint = "; lambda is spelt lam" if re.search(r"\blambda\s*=", text) else ""
        raise MixqrError(unreadable + hint) from None
    if not isinstance(call, ast.Call) or not isinstance(call.func, ast.Name):
        raise MixqrError(unreadable)
    kwargs = {keyword.arg: _literal(keyword.value, text) for keyword in call.keywords if keyword.arg}
    if len(kwargs) < len(call.keywords):
        raise MixqrError(f"{unreadable}, with each option once")
    return ComponentCall(shape[1], tuple(_literal(arg, text) for arg in call.args), kwargs)


def _literal(node: ast.expr, text: str) -> object:
    if isinstance(node, ast.Name) and node.id in _R_CONSTANTS:
        return _R_CONSTANTS[node.id]
    try:
        return ast.literal_eval(node)
    except (ValueError, TypeError, OverflowError, RecursionError):
        hint = f"; put text in quotes, as in '{node.id}'" if isinstance(node, ast.Name) else ""
        raise MixqrError(f"in {text!r}, an option must be a number, quoted text or a list{hint}") from None
