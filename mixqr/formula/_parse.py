"""A formula's parts: response, fixed terms, offsets and random-effects terms.

formulaic does the algebra of terms (`a*b`, `a/b`, `- 1`). It sees only stand-ins for the names and calls,
so it never runs any of the formula's text.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import pairwise

from formulaic import Formula
from formulaic.errors import FormulaicError

from mixqr.errors import FormulaError
from mixqr.formula._censoring import Censoring, parse_response
from mixqr.formula._expressions import Expression, Vocabulary, column_expression, parse_expression
from mixqr.formula._tokens import MOST_TERMS, Span, Token, most_terms, tokenize

Term = tuple[Expression, ...]
"""The factors of an interaction. The intercept has none."""

_BARS = ("|", "||")
FLAT = "flat"
"""The `structure` of an absorbed term."""
_OTHER_STRUCTURES = ("toep", "ou", "mat", "gau", "rr", "homdiag", "homcs", "hetar1", "ar", "ar2", "AR1")


@dataclass(frozen=True)
class Bar:
    """`(effects | grouping)`, for one grouping factor or interaction, perhaps with a `structure` such as "ar1"."""

    effects: tuple[Term, ...]
    grouping: Term
    correlated: bool
    structure: str = ""


@dataclass(frozen=True)
class ScaleFormula:
    """The terms of `scale=`, and the grouping factor of its `(1|g)`."""

    terms: tuple[Term, ...]
    grouping: Term | None


@dataclass(frozen=True)
class ParsedFormula:
    response: Expression
    fixed: tuple[Term, ...]
    offsets: tuple[Expression, ...]
    bars: tuple[Bar, ...]
    censoring: Censoring | None = None
    scale: ScaleFormula | None = None
    indicated: tuple[Term, ...] = ()
    """The absorbed factors that a fit has made columns of. They are then not among the `bars`."""

    @property
    def scale_terms(self) -> tuple[Term, ...]:
        return self.scale.terms if self.scale else ()

    @property
    def columns(self) -> list[str]:
        """The columns that the model reads, in order of first use."""
        return list(dict.fromkeys([*self.response.columns, *self.covariates]))

    @property
    def measured(self) -> Expression:
        """The response without any form around it: `log(time)` in `Surv(log(time), event)`."""
        return next(iter(self.censoring.arguments.values())) if self.censoring else self.response

    @property
    def covariates(self) -> list[str]:
        """Those that are read outside the response."""
        terms = [*self.fixed, self.offsets, *self.scale_terms, *self.indicated]
        terms += [term for bar in self.bars for term in (*bar.effects, bar.grouping)]
        return list(dict.fromkeys(column for term in terms for factor in term for column in factor.columns))

    @property
    def without_margin(self) -> set[Expression]:
        """What stands in a term whose remainder is absent, as `a` does in `a:x` without `x`, or in `0 + a`."""
        found = set()
        for terms in (self.fixed, self.scale_terms, *(bar.effects for bar in self.bars)):
            present = set(map(frozenset, terms))
            found |= {factor for term in present for factor in term if term - {factor} not in present}
        return found


def term_name(term: Term) -> str:
    return ":".join(factor.label for factor in term) or "Intercept"


def parse_formula(
    formula: object, vocabulary: Vocabulary, reserved: Collection[str] = (), scale: object = None
) -> ParsedFormula:
    """Parse and check. A `.` stands for the columns that have no other role and are not `reserved`."""
    if not isinstance(formula, str):
        raise FormulaError(f"the formula must be text such as 'y ~ x + (1|id)', not {type(formula).__name__}")
    left, tokens = tokenize(formula)
    response, censoring = parse_response(left, vocabulary)
    algebra = _Algebra(vocabulary)
    tokens, absorbed = _split_at_bar(tokens, algebra)
    fixed, offsets, bars = _sorted_out(tokens, algebra, vocabulary)
    bars += absorbed

    taken = {*reserved, *ParsedFormula(response, (), tuple(offsets), ()).columns}
    taken |= {column for bar in bars for factor in bar.grouping for column in factor.columns}
    rest = [name for name in vocabulary.columns if name not in taken]
    terms = algebra.terms(fixed, rest)
    if absorbed and () not in terms:  # the effects' mean
        terms = ((), *terms)
    if (response,) in terms:
        raise left.error(f"'{response.label}' is both the response and a covariate")
    if censoring and ((measured := next(iter(censoring.arguments.values()))),) in terms:
        raise left.error(f"'{measured.label}' is both the response and a covariate")
    parsed = ParsedFormula(response, terms, tuple(offsets), _with_one_spelling(bars), censoring)
    return parsed if scale is None else replace(parsed, scale=_parse_scale(scale, vocabulary, parsed, rest))


def _split_at_bar(tokens: tuple[Token, ...], algebra: "_Algebra") -> tuple[tuple[Token, ...], list[Bar]]:
    """What stands before a bar outside all brackets, and the absorbed factors after it."""
    places = [at for at, token in enumerate(tokens) if token.is_operator("|")]
    if not places:
        return tokens, []
    left, right = tokens[: places[0]], tokens[places[0] + 1 :]
    if not (left and right):
        raise tokens[places[0]].span.error(
            "a bar stands between terms and a factor, as in y ~ 1 | firm or (1|id)"
        )
    if len(left) > 1 and left[-1].span.text == "1" and left[-2].is_operator("+"):
        return tokens, []  # a random intercept that lacks its brackets
    if len(places) > 1:
        raise tokens[places[1]].span.error(
            "absorbed factors follow one bar, as in y ~ x | firm + year; random effects need brackets, as in (1|id)"
        )
    _check_alternation(right)
    bars = []
    for signs, summand in _summands(right):
        if any(sign.is_operator("-") for sign in signs):
            raise summand[0].span.error("an absorbed factor can only be added, not subtracted")
        if any(token.is_operator(*_BARS) for token in summand[0].inside):
            raise summand[0].span.error("random effects stand before the bar, as in y ~ x + (1|id) | firm")
        # fixest writes the groups of two factors together as a^b.
        summand = [Token("operator", Span(":", 0, 1)) if each.is_operator("^") else each for each in summand]
        _check_grouping(summand)
        bars += [Bar(((),), grouping, True, FLAT) for grouping in algebra.terms(summand) if grouping]
    return left, list(dict.fromkeys(bars))


def _parse_scale(
    text: object, vocabulary: Vocabulary, parsed: ParsedFormula, rest: Sequence[str]
) -> ScaleFormula:
    if not isinstance(text, str) or not text.strip():
        raise FormulaError(f"scale must be a formula such as '~ x + (1|id)', not {text!r}")
    tokens, algebra = (
        tokenize(text if "~" in text else f"~ {text}", is_one_sided=True)[1],
        _Algebra(vocabulary),
    )
    fixed, offsets, bars = _sorted_out(tokens, algebra, vocabulary)
    whole, terms = (
        Span(tokens[0].span.formula, tokens[0].span.start, tokens[-1].span.stop),
        algebra.terms(fixed, rest),
    )
    if offsets:
        raise whole.error("the scale's formula takes no offset; give that term a coefficient instead")
    if len(bars) > 1 or any(bar.effects != ((),) for bar in bars):
        raise whole.error(
            "the scale's formula takes one random-effects term, with an intercept alone, such as (1|id)"
        )
    measured = [*parsed.censoring.arguments.values()][:1] if parsed.censoring else [parsed.response]
    if any(factor in measured for term in terms for factor in term):
        raise whole.error(f"'{measured[0].label}' is the response, so the scale cannot follow it")
    if not bars:
        return ScaleFormula(terms, None)
    for bar in parsed.bars:
        if set(bar.grouping) == set(bars[0].grouping):
            return ScaleFormula(terms, bar.grouping)
    group = term_name(bars[0].grouping)
    raise whole.error(f"for groups to have a random scale, the model's formula needs (1|{group}) too")


def _sorted_out(
    tokens: Sequence[Token], algebra: "_Algebra", vocabulary: Vocabulary
) -> tuple[list[Token], list[Expression], list[Bar]]:
    """The tokens of the fixed terms, the offsets and the random-effects terms."""
    tokens = _with_structures(tokens, vocabulary)
    _refuse_bare_bar(tokens)
    _check_alternation(tokens)
    fixed: list[Token] = []
    offsets: list[Expression] = []
    bars: list[Bar] = []
    for signs, summand in _summands(tokens):
        while len(summand) == 1 and len(summand[0].inside) == 1:  # brackets that group nothing
            summand = list(summand[0].inside)
        is_bar = any(token.is_operator(*_BARS) for token in summand[0].inside)
        if len(summand) > 1 or not (is_bar or _is_offset(summand[0])):
            fixed += [*signs, *summand]
        elif any(sign.is_operator("-") for sign in signs):
            raise summand[0].span.error("this can only be added, not subtracted")
        elif is_bar:
            bars += _read_bar(summand[0], algebra)
        else:
            offsets.append(parse_expression(summand[0].span, vocabulary))
    return fixed, offsets, bars


def _with_structures(tokens: Sequence[Token], vocabulary: Vocabulary) -> tuple[Token, ...]:
    """A call such as `ar1(0 + t|id)` is a term's brackets, unless the caller has a function of that name."""

    def read(token: Token) -> Token:
        if token.kind == "call" and token.prefix in vocabulary.functions:
            return replace(token, inside=())
        if (
            token.kind == "call"
            and not token.inside
            and token.prefix in _OTHER_STRUCTURES
            and "|" in token.span.text
        ):
            raise token.span.error(
                "a random-effects term may have the structure us(), diag(), cs() or ar1(), as in "
                "ar1(0 + factor(visit)|id); without one it is unstructured"
            )
        if not token.inside:
            return token
        return replace(token, kind="bracket", inside=_with_structures(token.inside, vocabulary))

    return tuple(map(read, tokens))


def _is_offset(token: Token) -> bool:
    return token.kind == "call" and token.span.text.partition("(")[0].strip() in ("offset", "stats::offset")


def _refuse_bare_bar(tokens: Sequence[Token]) -> None:
    for _, summand in _summands(tokens):
        if bar := next((token for token in summand if token.is_operator(*_BARS)), None):
            whole = bar.span.formula[summand[0].span.start : summand[-1].span.stop]
            left, group = (side.strip() for side in whole.split(bar.span.text, 1))
            if left in ("", "1") or not group:
                raise bar.span.error(f"a random-effects term needs brackets; write ({whole})")
            raise bar.span.error(
                f"a random-effects term needs brackets; for a random intercept write {left} + (1|{group}), "
                f"for a random slope too {left} + ({left}{bar.span.text}{group}), "
                f"or for a fixed effect of each group {left} | {group} after all other terms"
            )


def _check_alternation(tokens: Sequence[Token]) -> None:
    """Operands and operators must take turns, but for signs."""
    for before, token in pairwise([None, *tokens]):
        assert token is not None
        follows_operand = before is not None and before.kind != "operator"
        if token.kind != "operator" and follows_operand:
            raise token.span.error("a '+' is missing before this; a name with spaces in it needs backticks")
        is_sign = token.is_operator("+", "-") and (before is None or before.is_operator("+", "-", *_BARS))
        if token.kind == "operator" and not follows_operand and not is_sign:
            raise token.span.error(f"a term is missing before '{token.span.text}'")
        if token.kind == "call" and token.span.text.endswith(")") and _looks_like_bar(token):
            raise token.span.error("a '+' is missing before the random-effects term")
        if token.kind == "bracket":
            if not token.inside:
                raise token.span.error("these brackets are empty")
            _check_alternation(token.inside)
    if tokens[-1].kind == "operator":
        raise tokens[-1].span.error(f"a term is missing after '{tokens[-1].span.text}'")


def _looks_like_bar(call: Token) -> bool:
    name, _, inside = call.span.text.partition("(")
    return name[-1].isspace() and name.strip() != "I" and "|" in inside and "(" not in inside


def _summands(tokens: Sequence[Token]) -> list[tuple[list[Token], list[Token]]]:
    """The tokens between `+` and `-`, each run with the signs before it."""
    summands: list[tuple[list[Token], list[Token]]] = [([], [])]
    for token in tokens:
        is_sign = token.is_operator("+", "-")
        if is_sign and summands[-1][1]:
            summands.append(([], []))
        summands[-1][0 if is_sign else 1].append(token)
    return summands


def _read_bar(bracket: Token, algebra: "_Algebra") -> list[Bar]:
    at = next(index for index, token in enumerate(bracket.inside) if token.is_operator(*_BARS))
    left, bar, right = bracket.inside[:at], bracket.inside[at], bracket.inside[at + 1 :]
    _check_grouping(right)
    effects = algebra.terms(left)
    if not effects:
        raise bracket.span.error(
            "this random-effects term has no effects; for a random intercept write (1|...)"
        )
    is_correlated, structure = bar.span.text == "|", bracket.prefix
    if structure in ("cs", "ar1", "us") and not is_correlated:
        raise bar.span.error(f"{structure}() has a correlation, and || takes it out; write one bar")
    return [
        Bar(effects, grouping, is_correlated and structure != "diag", structure)
        for grouping in algebra.terms(right)
        if grouping
    ]


def _check_grouping(tokens: Sequence[Token]) -> None:
    for token in tokens:
        if token.kind in ("number", "dot") or (token.kind == "operator" and not token.is_operator(":", "/")):
            raise token.span.error("after the bar comes a grouping factor: g, a:b, or a/b for b within a")
        _check_grouping(token.inside)


def _with_one_spelling(bars: Sequence[Bar]) -> tuple[Bar, ...]:
    """`a:b` and `b:a` are one grouping factor, named as it was first written."""
    first: dict[frozenset[Expression], Term] = {}
    return tuple(
        replace(bar, grouping=first.setdefault(frozenset(bar.grouping), bar.grouping)) for bar in bars
    )


class _Algebra:
    """Expands runs of tokens into terms."""

    def __init__(self, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._stand_ins: dict[Expression, str] = {}

    def terms(self, tokens: Sequence[Token], rest: Sequence[str] | None = None) -> tuple[Term, ...]:
        """`rest` is what a dot stands for, if one is allowed."""
        text = self._text(tokens, rest, expand=False)
        if text in ("", "1"):
            return ((),)
        whole = Span(tokens[0].span.formula, tokens[0].span.start, tokens[-1].span.stop)
        if most_terms(tokens, len(rest or ())) > MOST_TERMS:
            raise whole.error(
                f"this is too large to expand (the limit is {MOST_TERMS:,} terms); use fewer interactions"
            )
        try:
            terms = _expand(self._text(tokens, rest, expand=True))
        except (FormulaicError, TypeError, RecursionError):
            raise whole.error("these terms cannot be combined in this way") from None
        meaning = {name: expression for expression, name in self._stand_ins.items()}
        return tuple(tuple(meaning[name] for name in term if name in meaning) for term in terms)

    def _text(self, tokens: Sequence[Token], rest: Sequence[str] | None, expand: bool) -> str:
        """With `expand`, `(a + b)^2` is `(a + b):(a + b)`: formulaic's power keeps all repeats until the end."""
        if bar := next((token for token in tokens if token.is_operator(*_BARS)), None):
            raise bar.span.error(
                "a random-effects term has one bar and is added on its own, as in y ~ x + (1|id)"
            )
        words = []
        for index, token in enumerate(tokens):
            if token.kind == "bracket":
                words.append(f"({self._text(token.inside, rest, expand)})")
            elif token.kind == "dot":
                if not rest:
                    raise token.span.error(
                        "'.' stands for the other columns among the fixed terms; here there are none"
                    )
                words.append(f"({' + '.join(self._stand_in(column_expression(name)) for name in rest)})")
            elif token.kind in ("number", "operator"):
                _check_symbol(tokens, index)
                words.append(token.span.text)
                if expand and index > 1 and tokens[index - 1].is_operator("^", "**"):
                    order = min(
                        int(token.span.text), most_terms(tokens[index - 2 : index - 1], len(rest or ()))
                    )
                    words[-3:] = [f"({':'.join([words[-3]] * max(order, 1))})"]
            elif _is_offset(token):
                raise token.span.error("an offset stands alone among the fixed terms")
            else:
                words.append(self._stand_in(parse_expression(token.span, self._vocabulary)))
        return " ".join(words)

    def _stand_in(self, expression: Expression) -> str:
        return self._stand_ins.setdefault(expression, f"v{len(self._stand_ins)}")


@lru_cache(maxsize=128)
def _expand(text: str) -> tuple[tuple[str, ...], ...]:
    return tuple(tuple(factor.expr for factor in term.factors) for term in Formula(text))


def _check_symbol(tokens: Sequence[Token], index: int) -> None:
    """Refuse what looks like arithmetic, which a formula would silently read as something else."""
    token, before, after = tokens[index], tokens[max(index - 1, 0) : index], tokens[index + 1 : index + 2]
    if token.is_operator("^", "**"):
        if before[0].kind not in ("bracket", "dot"):
            power = f"{before[0].span.text}^{after[0].span.text}"
            raise token.span.error(f"in a formula, '^' crosses terms; for a power write I({power})")
        if after[0].span.text not in list("123456789"):
            raise after[0].span.error("the order of interactions is a whole number from 1 to 9")
    elif token.kind == "number":
        is_order = bool(before) and before[0].is_operator("^", "**")
        alone = all(other.is_operator("+", "-") for other in (*before, *after))
        if not is_order and not (alone and token.span.text in ("0", "1")):
            raise token.span.error(
                "only 0 and 1 are terms; put arithmetic inside I(), and an odd name in backticks"
            )
