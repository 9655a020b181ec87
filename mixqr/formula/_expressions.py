"""A formula's expressions, such as `log(x + 1)`: read with R's operators and checked, never run as code."""

import ast
import re
import unicodedata
import warnings
from collections.abc import Callable, Collection, Iterable, Mapping
from copy import deepcopy
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from mixqr._wording import suggestion
from mixqr.formula._contrasts import CONTRASTS
from mixqr.formula._functions import BUILT_IN, sequence
from mixqr.formula._tokens import NAME, NUMBER, QUALIFIED, QUOTED, Span

_WORD = re.compile(rf"{QUOTED}|[0-9]+L\b|{NUMBER}|{QUALIFIED}|%in%|%%|%/%|&&|\|\||!=|[&|!^#:@\n\r]")
# Rewritten as text, because Python's own `^`, `&` and `|` bind differently from R's.
_SPELLINGS = {
    "^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not ", "%in%": " in ",
    "%%": "%", "%/%": "//", "\n": " ", "\r": " ", "#": "$", ":": "@", "@": "$",
}  # fmt: skip
_CONSTANTS = {"TRUE": True, "True": True, "FALSE": False, "False": False, "pi": np.pi, "Inf": np.inf}
_OPTION_CONSTANTS = {"T": True, "F": False, "None": None, "NULL": None}
_PACKAGES = (
    "base",
    "stats",
    "splines",
    "lme4",
    "boot",
    "arm",
    "car",
    "gtools",
)  # their functions mean what ours do
_AS_IN_R = {" @ ": ":", "1e309": "Inf"}
_AS_A_COLUMN = "compute it as a column of the data, or pass a function of your own in functions="
_HINTS = {
    "lag lead shift diff cumsum cumprod cummax cummin rollmean": (
        "it depends on the order of the rows, so compute it as a column first, as with "
        "data.groupby('id')['x'].shift() for a lag"
    ),
    "paste paste0": "to join factors, write interaction(a, b)",
    "is.na is.nan is.finite complete.cases": "rows with missing values are dropped first, so compute it as a column",
    "lo gp rcs pspline pb": "for a curve, write s(x), or ns(x, df=4)",
    "te ti t2": "write s(x) + s(z), s(x, by=z) for an effect of z that varies with x, or ns(x, df=3) * ns(z, df=3)",
    "Error re random frailty": "for a random effect, write a random-effects term such as (1|id)",
    "fct_relevel fct_rev reorder": "to arrange levels, write relevel(f, 'a') or factor(f, levels=c('b', 'a'))",
    "if_else case_when": "write ifelse(test, yes, no)",
    "cens": "write the response as censored(y, lower=0) or Surv(time, event)",
    "mo me mi trials strata cluster us cs ar1 diag mm": "mixqr has no such term",
    "censored Surv interval rounded counts": "it can only be the response, to the left of '~'",
    "ln": "write log(x)",
    "rank order sort rev rep unique ntile cut2 findInterval levels nlevels nchar substr tolower toupper year month "
    "as.Date difftime rowMeans rowSums": _AS_A_COLUMN,
}
_PERSIAN_LETTERS = str.maketrans("يكى", "یکی")  # the Windows code page has only their Arabic twins


def _not(a: Any) -> Any:
    return np.where(np.isnan(a), np.nan, a == 0)


def _and(a: Any, b: Any) -> Any:
    """As in R, undefined unless the other side settles the answer."""
    return np.where((a == 0) | (b == 0), 0.0, np.where(np.isnan(a) | np.isnan(b), np.nan, 1.0))


def _or(a: Any, b: Any) -> Any:
    return _not(_and(_not(a), _not(b)))


OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Mult: np.multiply, ast.Div: np.divide, ast.Pow: np.float_power,
    ast.Mod: np.mod, ast.FloorDiv: np.floor_divide, ast.USub: np.negative, ast.UAdd: np.positive,
    ast.MatMult: sequence, ast.Not: _not, ast.And: _and, ast.Or: _or,
    ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater, ast.GtE: np.greater_equal,
}  # fmt: skip
_OTHER_COMPARISONS = (ast.Eq, ast.NotEq, ast.In)


@dataclass(frozen=True)
class Vocabulary:
    """The names that a formula may use."""

    columns: Collection[str]
    functions: Mapping[str, Callable[..., Any]]

    def column(self, name: str) -> str | None:
        """The column of this name, or else the only one whose name looks the same on a screen."""
        if name in self.columns:
            return name
        alike = [column for column in self.columns if _appearance(column) == _appearance(name)]
        return alike[0] if len(alike) == 1 else None


def _appearance(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).translate(_PERSIAN_LETTERS).split())


@dataclass(frozen=True)
class Expression:
    """A checked syntax tree. Each name in it is a column, unless it is called; then it is a function."""

    label: str
    columns: tuple[str, ...]
    tree: ast.expr = field(compare=False)

    @property
    def column(self) -> str | None:
        """The column, if the expression is nothing more."""
        return self.tree.id if isinstance(self.tree, ast.Name) else None

    @property
    def is_condition(self) -> bool:
        match self.tree:
            case ast.Call(ast.Name("I"), [inner]) | inner:
                return isinstance(inner, ast.Compare | ast.BoolOp) or (
                    isinstance(inner, ast.UnaryOp) and isinstance(inner.op, ast.Not)
                )


def column_expression(name: str) -> Expression:
    mistakable = name in ("Intercept", "1") or ":" in name
    return Expression(f"`{name}`" if mistakable else name, (name,), ast.Name(name))


def inner_expression(tree: ast.expr) -> Expression:
    """A part of a checked tree. It may use no column."""
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = (node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called)
    return Expression(_label(tree), tuple(dict.fromkeys(names)), tree)


def parse_expression(span: Span, vocabulary: Vocabulary) -> Expression:
    places: dict[str, Span] = {}

    def respell(match: re.Match[str]) -> str:
        word = match[0]
        is_keyword = word in ("and", "or", "not", "in") and word not in vocabulary.columns
        if is_keyword or not (word[0] == "`" or re.fullmatch(QUALIFIED, word)):
            return _SPELLINGS.get(word, word.removesuffix("L"))
        places[stand_in := f"v{len(places)}"] = span.part(*match.span())
        return f" {stand_in} "

    try:
        with warnings.catch_warnings(action="ignore"):  # Python warns of odd numerals
            tree = ast.parse(_WORD.sub(respell, span.text).strip(), mode="eval").body
        checker = _Checker(span, places, vocabulary)
        tree = checker.check(tree)
        if isinstance(tree, ast.Name):
            return column_expression(tree.id)
        label = _label(tree)
    except (SyntaxError, RecursionError, MemoryError, UnicodeError):
        raise span.error("cannot read this expression; a name with spaces in it needs backticks") from None
    if not checker.columns:
        raise span.error("this uses no column of the data")
    return Expression(label, tuple(checker.columns), tree)


def _label(tree: ast.expr) -> str:
    """The expression in formulaic's spelling, with odd names in backticks."""
    tree = deepcopy(tree)
    for node in ast.walk(tree):
        if isinstance(node, ast.Name) and not re.fullmatch(NAME, node.id):
            node.id = f"`{node.id}`"
    return re.sub(
        rf"{QUOTED}| @ |(?<![\w.])1e309", lambda word: _AS_IN_R.get(word[0], word[0]), ast.unparse(tree)
    )


def _binds_unlike_r(node: ast.expr) -> bool:
    """R's `:` and `%...%` operators bind more tightly than `*`, and Python has none that do.

    An operand is bare, not in brackets, if it starts or ends where the whole does.
    """
    match node:
        case ast.BinOp(ast.BinOp(op=ast.Mult() | ast.Div()) as left, ast.Mod() | ast.FloorDiv()):
            return left.col_offset == node.col_offset
        case ast.BinOp(
            ast.BinOp(op=ast.Mult() | ast.Div() | ast.Mod() | ast.FloorDiv()) as left, ast.MatMult()
        ):
            return left.col_offset == node.col_offset
        case ast.Compare(left, [ast.In()], [right]):
            return (isinstance(left, ast.BinOp) and left.col_offset == node.col_offset) or (
                isinstance(right, ast.BinOp)
                and not isinstance(right.op, ast.MatMult)
                and right.end_col_offset == node.end_col_offset
            )
    return False


class _Checker:
    """Rebuilds a tree from the allowed kinds of node alone, with real names for the stand-ins."""

    def __init__(self, span: Span, places: Mapping[str, Span], vocabulary: Vocabulary) -> None:
        self._span, self._places, self._vocabulary = span, places, vocabulary
        self.columns: dict[str, None] = {}

    def check(self, node: ast.expr, is_option: bool = False) -> ast.expr:
        if _binds_unlike_r(node):
            raise self._span.error(
                "put brackets around :, %%, %/% or %in% and what it applies to, as in a * (k %% 2)"
            )
        match node:
            case ast.Constant(value=int() | float() | str()):
                return node
            case ast.Name(id=stand_in) if stand_in in self._places:
                return self._name(self._places[stand_in], is_option)
            case ast.BinOp(left, op, right) if type(op) in OPERATORS:
                return ast.BinOp(self.check(left), op, self.check(right))
            case ast.UnaryOp(op, operand) if type(op) in OPERATORS:
                return ast.UnaryOp(op, self.check(operand))
            case ast.BoolOp(op, values):
                return ast.BoolOp(op, [self.check(value) for value in values])
            case ast.Compare(left, [op], [right]) if type(op) in OPERATORS or isinstance(
                op, _OTHER_COMPARISONS
            ):
                return ast.Compare(self.check(left), [op], [self.check(right)])
            case ast.List(items) | ast.Tuple(items):
                return ast.List([self.check(item) for item in items])
            case ast.Call(ast.Name(id=stand_in), args, keywords) if all(
                name in self._places for name in (stand_in, *(keyword.arg for keyword in keywords))
            ):
                function = ast.Name(self._function(self._places[stand_in]))
                checked = [
                    self._contrast(arg) if (function.id, at) == ("C", 1) else self.check(arg)
                    for at, arg in enumerate(args)
                ]
                return ast.Call(function, checked, [self._option(k, function.id) for k in keywords])
        raise self._span.error(
            "a formula may hold only columns, numbers, text, operators and calls to its functions"
        )

    def _option(self, keyword: ast.keyword, function: str) -> ast.keyword:
        place = self._places[str(keyword.arg)]
        if place.text.startswith(("_", "`")):
            raise place.error("this is not an option that a formula can set")
        if (
            (function, place.text) == ("ave", "FUN")
            and self._is_built_in("ave")
            and (word := self._word(keyword.value))
        ):
            return ast.keyword(place.text, ast.Constant(word))
        is_column = (function, place.text) == ("s", "by") and self._is_built_in("s")  # even one named T
        return ast.keyword(place.text, self.check(keyword.value, is_option=not is_column))

    def _contrast(self, node: ast.expr) -> ast.expr:
        """R takes `C(f, sum)` for `C(f, contr.sum)`."""
        if (
            name := f"contr.{(word := self._word(node))}"
        ) in CONTRASTS and word not in self._vocabulary.columns:
            return ast.Call(ast.Name(name), [], [])
        return self.check(node)

    def _word(self, node: ast.expr) -> str:
        return self._places[node.id].text if isinstance(node, ast.Name) and node.id in self._places else ""

    def _is_built_in(self, name: str) -> bool:
        return name in BUILT_IN and self._vocabulary.functions.get(name) is BUILT_IN[name]

    def _function(self, place: Span) -> str:
        package, _, name = place.text.rpartition("::")
        if name in self._vocabulary.functions:
            if package and package not in _PACKAGES and self._is_built_in(name):
                raise place.error(
                    f"mixqr has no functions of '{package}'; for its own, write {name} without a package"
                )
            return name
        if place.text in self._vocabulary.columns:
            raise place.error(f"'{name}' is a column, not a function; is a '+' missing after it?")
        hint = function_hint(name, self._vocabulary.functions)
        raise place.error(f"'{name}' is not a function that a formula may call; {hint}")

    def _name(self, place: Span, is_option: bool) -> ast.expr:
        name = place.text.strip("`")
        constants = _CONSTANTS | _OPTION_CONSTANTS if is_option else _CONSTANTS
        is_alone = place.text == self._span.text
        column = self._vocabulary.column(name)
        if column is not None and not (is_option and name in _OPTION_CONSTANTS):
            self.columns[column] = None
            return ast.Name(column)
        if name in constants and not is_alone:
            return ast.Constant(constants[name])
        is_contrast = name in CONTRASTS and self._is_built_in(name)
        if not is_alone and (
            is_contrast or isinstance(self._vocabulary.functions.get(name), type)
        ):  # C(g, Sum)
            return ast.Call(ast.Name(name), [], [])
        raise place.error(f"there is no column '{name}'; {suggestion(name, self._vocabulary.columns)}")


def function_hint(name: str, functions: Iterable[str]) -> str:
    """The end of a message about `name`, which is not among `functions`. One that R has is no misspelling of ours."""
    for names, hint in _HINTS.items():
        if name in names.split():
            return hint
    nearest = suggestion(name, (known for known in functions if not known.startswith("np.")))
    return f"{nearest} Otherwise, {_AS_A_COLUMN}" if nearest.endswith("?") else _AS_A_COLUMN
