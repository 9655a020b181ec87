"""How many terms a formula can expand to, known before the work of expanding it."""

from collections.abc import Sequence
from itertools import groupby
from math import comb, prod

from mixqr.formula._tokens import Token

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
