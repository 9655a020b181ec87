"""A formula cut into tokens that know their place, so that errors can point at it; and how far they can expand."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import groupby
from math import comb, prod
from typing import Literal

from mixqr.errors import FormulaError

# Dots are letters to R, and Persian spells words with a zero-width non-joiner and combining marks.
NAME = r"(?:[^\W\d]|\.(?=[^\W\d]))[\w.\u200c\u0300-\u036f\u064b-\u0670\u0900-\u0dff]*"
QUALIFIED = rf"(?:{NAME}::)?{NAME}"
QUOTED = r"""`[^`]+`|"[^"\\]*"|'[^'\\]*'"""
NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"

_TOKEN = re.compile(
    rf"(?P<name>{QUALIFIED}|`[^`]+`)|(?P<number>{NUMBER})|(?P<operator>\|\||\*\*|%in%|[-+*:/^|])|(?P<dot>\.)"
)
_STRUCTURE = re.compile(rf"""{QUOTED}|[][()~`"']""")
_NESTED = re.compile(rf"{QUOTED}|[(\[]")
_TEST = re.compile(r"==|[<>!&]")
_LONGEST, _DEEPEST = 100_000, 40
_STRUCTURED = ("diag", "cs", "ar1", "us")  # what may stand before a random-effects term's brackets


@dataclass(frozen=True)
class Span:
    """A stretch of a formula."""

    formula: str
    start: int
    stop: int

    @property
    def text(self) -> str:
        return self.formula[self.start : self.stop]

    def part(self, start: int, stop: int) -> "Span":
        return Span(self.formula, self.start + start, self.start + stop)

    def error(self, message: str) -> FormulaError:
        """An error that underlines this stretch."""
        first = max(0, self.start - 45)
        shown = re.sub(r"\s", " ", self.formula[first : first + 72])
        marks = " " * (self.start - first) + "^" * max(1, min(self.stop, first + 72) - self.start)
        return FormulaError(f"{message}\n    {shown}\n    {marks}")


@dataclass(frozen=True)
class Token:
    """A name, a call, a test such as `(t == 1)`, a number, an operator, a dot, or a bracket with tokens `inside`."""

    kind: Literal["name", "call", "test", "number", "operator", "dot", "bracket"]
    span: Span
    inside: tuple["Token", ...] = ()

    @property
    def prefix(self) -> str:
        """What stands before the opening bracket."""
        return self.span.text.partition("(")[0].strip()

    def is_operator(self, *symbols: str) -> bool:
        return self.kind == "operator" and self.span.text in symbols


def tokenize(formula: str, is_one_sided: bool = False) -> tuple[Span, tuple[Token, ...]]:
    """The response, and the tokens to the right of `~`."""
    if len(formula) > _LONGEST:
        raise FormulaError(f"the formula has {len(formula):,} characters; the limit is {_LONGEST:,}")
    tilde, closers = _structure(formula)
    response = formula[:tilde]
    if is_one_sided and response.strip():
        raise Span(formula, 0, tilde).error("the scale's formula has nothing to the left of '~', as in '~ x'")
    if not is_one_sided and not response.strip():
        raise Span(formula, tilde, tilde + 1).error("the response is missing; write it to the left of '~'")
    tokens = _scan(formula, tilde + 1, len(formula), closers)
    if not tokens:
        raise Span(formula, tilde, tilde + 1).error(
            "nothing follows '~'; for an intercept alone, write '~ 1'"
        )
    return Span(formula, len(response) - len(response.lstrip()), len(response.rstrip())), tokens


def _structure(formula: str) -> tuple[int, dict[int, int]]:
    """The place of `~`, and for each opening bracket that of its partner."""
    opened: list[int] = []
    closers, tilde = {}, None
    for match in _STRUCTURE.finditer(formula):
        mark, here = match[0], Span(formula, *match.span())
        if mark in ("`", "'", '"'):
            raise here.error(f"this quote is never closed; add the matching {mark}")
        if mark in ("(", "["):
            opened.append(here.start)
            if len(opened) > _DEEPEST:
                raise here.error(f"brackets are nested more than {_DEEPEST} deep")
        elif mark in (")", "]"):
            if not opened or formula[opened[-1]] + mark not in ("()", "[]"):
                raise here.error("this bracket was never opened; remove it, or add its partner")
            closers[opened.pop()] = here.start
        elif mark == "~":
            if tilde is not None or opened:
                raise here.error("a formula has one '~', outside all brackets")
            tilde = here.start
    if opened:
        partner = ")" if formula[opened[-1]] == "(" else "]"
        raise Span(formula, opened[-1], opened[-1] + 1).error(
            f"this bracket is never closed; add a '{partner}'"
        )
    if tilde is None:
        raise FormulaError(f"the formula {formula[:80]!r} has no '~'; write it as in 'y ~ x + (1|id)'")
    return tilde, closers


def _scan(formula: str, at: int, stop: int, closers: dict[int, int]) -> tuple[Token, ...]:
    tokens: list[Token] = []
    while at < stop:
        if formula[at].isspace():
            at += 1
            continue
        if formula[at] == "(":
            end = closers[at] + 1
            if tokens and tokens[-1].kind == "name" and not tokens[-1].span.text.startswith("`"):
                is_bar = tokens[-1].span.text in _STRUCTURED and _has_bar(formula, at + 1, end - 1, closers)
                inside = _scan(formula, at + 1, end - 1, closers) if is_bar else ()
                tokens[-1] = Token("call", Span(formula, tokens[-1].span.start, end), inside)
            elif _TEST.search(_outermost(formula, at + 1, end - 1, closers).rpartition("|")[2]):
                tokens.append(Token("test", Span(formula, at, end)))
            else:
                tokens.append(
                    Token("bracket", Span(formula, at, end), _scan(formula, at + 1, end - 1, closers))
                )
        elif match := _TOKEN.match(formula, at, stop):
            end = match.end()
            tokens.append(Token(match.lastgroup, Span(formula, at, end)))  # type: ignore[arg-type]
        else:
            advice = "put arithmetic inside I(), and an odd name in backticks"
            if _TEST.match(formula, at):
                advice = "put a comparison in brackets of its own, as in (x > 0) or I(x > 0)"
            elif formula[at] == "$":
                advice = "write a column's name without that of its table"
            raise Span(formula, at, at + 1).error(f"{formula[at]!r} has no meaning here; {advice}")
        at = end
    return tuple(tokens)


def _has_bar(formula: str, at: int, stop: int, closers: dict[int, int]) -> bool:
    """Whether a call's argument is a random-effects term, and not a list or a condition with an "or" in it."""
    text = _outermost(formula, at, stop, closers)
    return "|" in text and "," not in text and not _TEST.search(text)


def _outermost(formula: str, at: int, stop: int, closers: dict[int, int]) -> str:
    """The text that is in no further bracket or quotes."""
    parts = []
    while match := _NESTED.search(formula, at, stop):
        parts.append(formula[at : match.start()])
        at = closers[match.start()] + 1 if match[0] in "([" else match.end()
    return " ".join([*parts, formula[at:stop]])


MOST_TERMS = 5000


def most_terms(tokens: Sequence[Token], dot: int) -> int:
    """An upper bound, where a dot stands for `dot` columns."""
    total = 0
    for summand in _split(tokens, "+", "-"):
        crossed = [sum(_interactions(part, dot) for part in _split(run, "/")) for run in _split(summand, "*")]
        total += prod(size + 1 for size in crossed) - 1
    return total


def _interactions(tokens: Sequence[Token], dot: int) -> int:
    nested = [prod(_power(part, dot) for part in _split(run, ":")) for run in _split(tokens, "%in%")]
    return sum(nested)


def _power(tokens: Sequence[Token], dot: int) -> int:
    base = tokens[0]
    size = most_terms(base.inside, dot) if base.kind == "bracket" else dot if base.kind == "dot" else 1
    for order in (int(token.span.text) for token in tokens[2::2]):
        if size > MOST_TERMS:
            break
        size = sum(comb(size, k) for k in range(1, order + 1))
    return size


def _split(tokens: Sequence[Token], *symbols: str) -> list[list[Token]]:
    runs = groupby(tokens, lambda token: token.is_operator(*symbols))
    return [list(run) for is_symbol, run in runs if not is_symbol]
