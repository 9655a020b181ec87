"""The smooths of a formula: where they may stand, and which columns are theirs."""

import ast
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from mixqr.errors import FormulaError, MixqrWarning
from mixqr.formula._columns import is_factor
from mixqr.formula._evaluate import Evaluator
from mixqr.formula._expressions import Expression, inner_expression
from mixqr.formula._functions import BUILT_IN
from mixqr.formula._parse import ParsedFormula, Term, term_name
from mixqr.formula._splines import curve_columns
from mixqr.model._note import Note
from mixqr.model._smooth import Smooth
from mixqr.numerics._arrays import FloatArray


@dataclass(frozen=True, eq=False)
class Curve:
    """One smooth with what it learnt from the rows. It comes from `term`, and is for one `level` of any factor."""

    smooth: Smooth
    term: Expression
    level: object
    state: Mapping[str, Any]

    @property
    def variable(self) -> Expression:
        return _argument(self.term, None) or self.term

    @property
    def by(self) -> Expression | None:
        return _argument(self.term, "by")

    def columns(self, x: FloatArray) -> FloatArray:
        """Where any numeric `by` is 1."""
        return curve_columns(self.state, x) / self.state.get("unit", 1.0)


def prepare_smooths(
    parsed: ParsedFormula, evaluator: Evaluator, functions: Mapping[str, Callable[..., Any]]
) -> None:
    """Refuse a smooth that is not a fixed term of its own, and tell each what the other terms already hold."""
    if functions["s"] is not BUILT_IN["s"]:
        return
    _check_places(parsed)
    for terms in (parsed.fixed, parsed.scale_terms):
        alone = [term[0] for term in terms if len(term) == 1]
        common = {ast.unparse(each.tree) for each in map(_variable_of_common, alone) if each}
        for term in filter(_is_smooth, alone):
            if (by := _argument(term, "by")) and (variable := _argument(term, None)):
                _check_by(by, evaluator)
                flags = {
                    "has_common_curve": ast.unparse(variable.tree) in common,
                    "has_own_term": any(ast.unparse(other.tree) == ast.unparse(by.tree) for other in alone),
                }
                known = evaluator.states.setdefault(ast.unparse(term.tree), flags)
                if known["has_common_curve"] != flags["has_common_curve"]:
                    raise FormulaError(
                        f"'{term.label}' is in both formulas, and only one has s({variable.label}) beside it; "
                        "tell them apart, as by giving one of them k=10"
                    )


def curves_of(fixed: Sequence[Term], states: Mapping[str, Mapping[str, Any]]) -> Iterator[Curve]:
    for term in (factor for factors in fixed for factor in factors if _is_smooth(factor)):
        if "straight" not in (state := states.get(ast.unparse(term.tree), {})):  # the caller's own s
            continue
        rises = state["direction"] * np.diff(state["map"], axis=0) if state["direction"] else None
        for level in state["levels"][state["skipped"] :] if "levels" in state else [None]:
            name = term.label if level is None else f"{term.label}[{level}]"
            columns = tuple(f"{name}[{at + 1}]" for at in range(state["map"].shape[1]))
            smooth = Smooth(name, columns[: state["straight"]], columns[state["straight"] :], rises)
            yield Curve(smooth, term, level, state)


def smooth_notes(terms: Sequence[Term], curves: Sequence[Curve]) -> list[Note]:
    """On what may not be the model that was meant. `terms` are those that could give the levels their own means."""
    notes = []
    levelled = [
        {column for factor in term for column in factor.columns} for term in terms if not _has_smooth(term)
    ]
    for curve in curves:
        name, state = curve.term.label, curve.state
        if "levels" in state and (by := curve.by) is not None:
            if set(by.columns) not in levelled:
                text = f"The curves of '{name}' are centred, so all levels share one mean; add {by.label} as a term."
                notes.append(Note(text, MixqrWarning))
            if state["skipped"]:
                first = state["levels"][0]
                notes.append(
                    Note(f"The curves of '{name}' are differences from the common one, that of '{first}'.")
                )
        if state["cyclic"] and not state["period"]:
            text = (
                f"'{name}' takes {state['low']:g} and {state['high']:g} for the same point of the cycle. If they are "
                "not, give its length, as in period=12 for months from 1 to 12."
            )
            notes.append(Note(text))
    return notes


def _is_call(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and ast.unparse(node.func) == "s"


def _is_smooth(expression: Expression) -> bool:
    return _is_call(expression.tree)


def _has_smooth(term: Sequence[Expression]) -> bool:
    return any(_is_call(node) for factor in term for node in ast.walk(factor.tree))


def _argument(term: Expression, name: str | None) -> Expression | None:
    """The option of that name, or else the first argument."""
    assert isinstance(term.tree, ast.Call)
    nodes = [each.value for each in term.tree.keywords if each.arg == name] if name else term.tree.args
    return inner_expression(nodes[0]) if nodes else None


def _variable_of_common(term: Expression) -> Expression | None:
    return _argument(term, None) if _is_smooth(term) and not _argument(term, "by") else None


def _check_by(by: Expression, evaluator: Evaluator) -> None:
    """Factors are joined by a colon, not as terms are or in a list."""
    match by.tree:
        case ast.BinOp(ast.Name(), ast.Mult() | ast.Add(), ast.Name()) | ast.Call(ast.Name("c")) | ast.List():
            if len(by.columns) > 1 and all(is_factor(evaluator.column(name)) for name in by.columns):
                raise FormulaError(
                    f"for a curve in each combination of the factors, write by={':'.join(by.columns)}"
                )


def _check_places(parsed: ParsedFormula) -> None:
    for term in (term for bar in parsed.bars for term in (*bar.effects, bar.grouping)):
        if _has_smooth(term):
            raise FormulaError(
                f"'{term_name(term)}' cannot stand in a random-effects term; for a curve of each group's own, write "
                "s(x) + (ns(x, df=2)|id)"
            )
    for term in (*parsed.fixed, *parsed.scale_terms, (parsed.response,), *zip(parsed.offsets)):
        if len(term) > 1 and _has_smooth(term):
            raise FormulaError(
                f"a smooth cannot be part of the interaction '{term_name(term)}'; write f + s(x, by=f) for a curve in "
                "each level of a factor, or s(x, by=z) for an effect of a number z that varies with x"
            )
        for factor in term:
            calls = sum(map(_is_call, ast.walk(factor.tree)))
            if calls > (_is_smooth(factor) and term in (*parsed.fixed, *parsed.scale_terms)):
                raise FormulaError(
                    f"in '{factor.label}', s() must be a fixed term of its own; to transform its variable, write "
                    "s(log(x))"
                )
