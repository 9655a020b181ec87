"""Text such as `R + 3*R:T = 0`, read as linear combinations of coefficients."""

import ast
import re
from collections.abc import Mapping, Sequence
from itertools import pairwise

import numpy as np

from mixqr._wording import suggestion
from mixqr.errors import MixqrError
from mixqr.numerics._arrays import FloatArray

_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"


class Reader:
    """Turns hypotheses into rows `(weights, constant)`, each of which says `weights @ beta + constant = 0`.

    With `taus`, beta holds the coefficients at each in turn, and `R@0.9` is one of them.
    """

    def __init__(self, columns: Sequence[str], terms: Mapping[str, str], taus: Sequence[float] = ()) -> None:
        self._columns, self._taus = list(columns), list(taus)
        self._terms: dict[str, list[str]] = {}
        for column in columns:
            self._terms.setdefault(terms[column], []).append(column)
        self._names = sorted({*columns, *self._terms}, key=len, reverse=True)
        spelt = "|".join(f"({_pattern(name)})" for name in self._names) or "(?!)"
        self._token = re.compile(
            rf"\s*(?:(?P<quote>`?)(?:{spelt})(?P=quote)(?![\w.:\[])(?:\s*@\s*(?P<tau>{_NUMBER}))?"
            rf"|(?P<number>{_NUMBER})(?![\w.])|(?P<mark>==|[-+*/()=,;]))"
        )

    def read(self, hypotheses: Sequence[object]) -> list[tuple[str, FloatArray]]:
        """Each row with its text. The name of a term gives a row for each of its columns."""
        rows = []
        for text in hypotheses:
            if isinstance(text, list | tuple):
                rows += self.read(text)
            elif isinstance(text, str):
                rows += [row for tokens in self._statements(text) for row in self._rows(tokens, text)]
            else:
                raise MixqrError(f"a hypothesis is text such as 'a + 2*b = 0', not {type(text).__name__}")
        return rows

    def _statements(self, text: str) -> list[list[re.Match[str]]]:
        statements: list[list[re.Match[str]]] = [[]]
        at = 0
        while text[at:].strip():
            if (token := self._token.match(text, at)) is None:
                word = re.split(r"[\s+*/=;@-]", text[at:].strip())[0] or text[at:].strip()
                raise MixqrError(
                    f"in {text!r}, '{word}' is not a coefficient or a term; {suggestion(word, self._names)}"
                )
            if token["mark"] in (",", ";"):
                statements.append([])
            else:
                statements[-1].append(token)
            at = token.end()
        return statements

    def _name(self, token: re.Match[str]) -> str | None:
        return next((name for at, name in enumerate(self._names, 2) if token[at] is not None), None)

    def _rows(self, tokens: list[re.Match[str]], text: str) -> list[tuple[str, FloatArray]]:
        rest = "".join(token[0] for token in tokens[1:]).replace(" ", "")
        name = self._name(tokens[0]) if tokens else None
        if name in self._terms and name not in self._columns and rest in ("", "=0", "==0"):
            at = f"@{tokens[0]['tau']}" if tokens[0]["tau"] else ""
            return [(column + at, self._unit(column, tokens[0]["tau"], text)) for column in self._terms[name]]
        sides: list[list[re.Match[str]]] = [[]]
        for token in tokens:
            if token["mark"] in ("=", "=="):
                sides.append([])
            else:
                sides[-1].append(token)
        read = [("".join(token[0] for token in side).strip(), self._side(side, text)) for side in sides]
        rows = [(f"{a} = {b}", left - right) for (a, left), (b, right) in pairwise(read)] or read
        if not all(row[:-1].any() and np.isfinite(row).all() for _, row in rows):
            raise MixqrError(f"{text!r} says nothing about any coefficient")
        return rows

    def _unit(self, name: str, tau: str | None, text: str) -> FloatArray:
        if name not in self._columns:
            if len(self._terms[name]) > 1:
                raise MixqrError(
                    f"in {text!r}, '{name}' has several coefficients; name one, as '{self._terms[name][0]}'"
                )
            name = self._terms[name][0]
        if (tau is None) == bool(self._taus):
            problem = (
                "every coefficient needs its tau, or none may have one"
                if self._taus
                else "'@' needs several tau"
            )
            raise MixqrError(f"in {text!r}, {problem}")
        if tau is not None and float(tau) not in self._taus:
            raise MixqrError(f"in {text!r}, there is no fit at tau = {tau}")
        row = np.zeros(len(self._columns) * max(len(self._taus), 1) + 1)
        row[
            self._columns.index(name)
            + (0 if tau is None else self._taus.index(float(tau)) * len(self._columns))
        ] = 1
        return row

    def _side(self, tokens: list[re.Match[str]], text: str) -> FloatArray:
        one = np.append(np.zeros(len(self._columns) * max(len(self._taus), 1)), 1.0)
        values = {
            f"v{at}": float(token["number"]) * one
            if token["number"]
            else self._unit(str(self._name(token)), token["tau"], text)
            for at, token in enumerate(tokens)
            if not token["mark"]
        }
        try:
            tree = ast.parse(
                " ".join(token["mark"] or f"v{at}" for at, token in enumerate(tokens)), mode="eval"
            )
            with np.errstate(all="ignore"):
                return _linear(tree.body, values)
        except (SyntaxError, RecursionError, MemoryError):
            raise MixqrError(
                f"cannot read {text!r}; write a sum of coefficients times numbers, such as 'a + 2*b = 0' "
                "(an interaction is a:b)"
            ) from None


def _pattern(name: str) -> str:
    """The name, with or without the spaces after its commas and around its operators."""
    return re.sub(r"(?:\\ )+", r"\\s*", re.escape(name))


def _linear(node: ast.expr, values: Mapping[str, FloatArray]) -> FloatArray:
    match node:
        case ast.Name(name):
            return values[name]
        case ast.UnaryOp(op, operand):
            return _linear(operand, values) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left, op, right):
            a, b = _linear(left, values), _linear(right, values)
            if isinstance(op, ast.Add | ast.Sub):
                return a + b if isinstance(op, ast.Add) else a - b
            if isinstance(op, ast.Mult) and not a[:-1].any():
                return a[-1] * b
            if not b[:-1].any():
                return a * b[-1] if isinstance(op, ast.Mult) else a / b[-1]
    raise SyntaxError("not linear")
