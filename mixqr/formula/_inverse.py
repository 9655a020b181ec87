"""The way back from a transformed response, such as `log(y + 1)`, to the column's own units."""

import ast
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from mixqr._wording import listing
from mixqr.errors import MixqrError
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression
from mixqr.formula._functions import BUILT_IN
from mixqr.formula._new_rows import parsed_again
from mixqr.formula._table import Rows, Table
from mixqr.model._coding import Coding
from mixqr.model._record import Labels
from mixqr.numerics._arrays import FloatArray

_Map = Callable[[FloatArray], FloatArray]


def _log(x: FloatArray) -> FloatArray:
    return np.log(np.maximum(x, 0))


def _root(power: float) -> _Map:
    """For a positive column. What no such value could give is taken to the nearest end, zero or infinity."""
    if power > 0 and power % 2 == 1:
        return lambda x: np.sign(x) * np.abs(x) ** (1 / power)
    return lambda x: np.maximum(x, 0) ** (1 / power)


_INVERSES: dict[str, _Map] = {
    **dict.fromkeys(("I", "as.numeric", "as.double"), np.asarray),
    "log": np.exp, "log2": np.exp2, "log10": lambda x: 10.0**x, "log1p": np.expm1, "sqrt": _root(0.5),
    "square": _root(2), "exp": _log, "exp2": lambda x: _log(x) / np.log(2), "exp10": lambda x: _log(x) / np.log(10),
    "expm1": lambda x: _log(x + 1), "logit": special.expit, "qlogis": special.expit, "qnorm": special.ndtr,
    "asinh": np.sinh, "sinh": np.arcsinh, "atanh": np.tanh, "tanh": lambda x: np.arctanh(np.clip(x, -1, 1)),
    **dict.fromkeys(("asin", "arcsin"), lambda x: np.sin(np.clip(x, -np.pi / 2, np.pi / 2))),
    **dict.fromkeys(("atan", "arctan"), lambda x: np.tan(np.clip(x, -np.pi / 2, np.pi / 2))),
    **dict.fromkeys(("expit", "plogis"), lambda x: special.logit(np.clip(x, 0, 1))),
    "pnorm": lambda x: special.ndtri(np.clip(x, 0, 1)),
}  # fmt: skip


@dataclass(frozen=True)
class Inverse:
    """Calling it gives the values of `name`. It `is_rising` unless the transform reverses their order."""

    name: str
    steps: tuple[_Map, ...] = ()
    is_rising: bool = True

    def __call__(self, values: FloatArray) -> FloatArray:
        with np.errstate(all="ignore"):
            for step in self.steps:
                values = step(values)
        return values


def inverse_of(labels: Labels) -> Inverse:
    """Each call and operator around the response's column is undone in turn, from the outside in.

    A response that is a condition, a factor, or successes and failures is on its own scale already.
    """
    response, coding = parsed_again(labels).measured, labels.coding
    if (
        response.column is not None
        or response.is_condition
        or coding.has_trials
        or coding.response_levels is not None
    ):
        return Inverse(response.label)
    steps: list[_Map] = []
    node, is_rising = response.tree, True
    while not isinstance(node, ast.Name):
        if (found := _outer_step(node, coding)) is None:
            if (
                steps and len(_columns(node)) > 1
            ):  # as in log(weight / height): the ratio is what was measured
                return Inverse(ast.unparse(node), tuple(steps), is_rising)
            raise MixqrError(
                f"type='original' cannot undo '{ast.unparse(node)}' in the response; it undoes arithmetic with "
                f"numbers, powers, scale, center and {listing(['log', 'sqrt', 'exp', 'logit', 'asinh'])} around one "
                "column. Leave type out, and transform the answer yourself"
            )
        node, step, rises = found
        steps.append(step)
        is_rising = is_rising == rises
    inverse = Inverse(node.id, tuple(steps), is_rising)
    _check_round_trip(inverse, response, labels)
    return inverse


def _columns(node: ast.expr) -> set[str]:
    called = {id(each.func) for each in ast.walk(node) if isinstance(each, ast.Call)}
    return {each.id for each in ast.walk(node) if isinstance(each, ast.Name) and id(each) not in called}


def _number(node: ast.expr, coding: Coding) -> float | None:
    """The value of a constant, or of a summary such as `mean(y)` that the fit has kept."""
    if isinstance(kept := coding.states.get(ast.unparse(node), {}).get("value"), float):
        return kept
    if _columns(node) or any(ast.unparse(each) in coding.functions for each in ast.walk(node)):
        return None
    rows = Rows(Table(pd.DataFrame({"one": [1.0]})), np.ones(1, bool))
    product = Expression(ast.unparse(node), (), ast.BinOp(node, ast.Mult(), ast.Name("one")))
    return float(Evaluator(rows, BUILT_IN).numbers(product)[0])


def _outer_step(node: ast.expr, coding: Coding) -> tuple[ast.expr, _Map, bool] | None:
    """What is inside the outermost operation, that operation's inverse, and whether it rises."""
    match node:
        case ast.UnaryOp(ast.USub() | ast.UAdd() as sign, inner):
            return (inner, np.negative, False) if isinstance(sign, ast.USub) else (inner, np.positive, True)
        case ast.BinOp(left, op, right):
            if (c := _number(right, coding)) is not None:
                return (found := _with_number(op, c, True)) and (left, *found)
            if (c := _number(left, coding)) is not None:
                return (found := _with_number(op, c, False)) and (right, *found)
        case ast.Call(ast.Name(name), [inner, *others], keywords) if name not in coding.functions:
            name, options = name.removeprefix("np."), [*others, *(each.value for each in keywords)]
            if name in ("scale", "center"):
                state = coding.states[ast.unparse(node)]
                centre, size = state.get("center"), state.get("scale")
                return (
                    inner,
                    lambda x: x * (1.0 if size is None else size) + (0.0 if centre is None else centre),
                    True,
                )
            if name in _INVERSES and not options:
                return inner, _INVERSES[name], True
            if len(options) == 1 and (c := _number(options[0], coding)):
                if name == "log":
                    return inner, lambda x: c**x, c > 1
                if name == "power":
                    return inner, _root(c), c > 0
    return None


def _with_number(op: ast.operator, c: float, is_second: bool) -> tuple[_Map, bool] | None:
    """The inverse of `y op c` if c `is_second`, or else of `c op y`, and whether it rises."""
    match op:
        case ast.Add():
            return lambda x: x - c, True
        case ast.Sub():
            return (lambda x: x + c, True) if is_second else (lambda x: c - x, False)
        case ast.Mult() if c:
            return lambda x: x / c, c > 0
        case ast.Div() if c:
            return (lambda x: x * c, c > 0) if is_second else (lambda x: _root(-1)(x / c), c < 0)
        case ast.Pow() if is_second and c:
            return _root(c), c > 0
        case ast.Pow() if not is_second and c > 0 and c != 1:
            return lambda x: _log(x) / np.log(c), c > 1
    return None


def _check_round_trip(inverse: Inverse, response: Expression, labels: Labels) -> None:
    """A power or a reciprocal is monotone on one side of zero only. The column's fitted ends show which it is on."""
    if (ends := labels.coding.response_ends) is None:
        return
    rows = Rows(Table(pd.DataFrame({inverse.name: ends})), np.ones(2, bool))
    back = inverse(Evaluator(rows, BUILT_IN, labels.coding).any_numbers(response))  # a bound may be log(0)
    size = np.abs(np.diff(np.nan_to_num(ends, posinf=0, neginf=0)))
    if not np.allclose(back, ends, rtol=1e-6, atol=1e-6 * size, equal_nan=True):
        raise MixqrError(
            f"type='original' cannot undo '{labels.response}': that takes a positive value, and '{inverse.name}' "
            f"runs from {ends[0]:g} to {ends[1]:g}"
        )
