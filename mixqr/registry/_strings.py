"""Components written as strings, and hints for the names that other programs use."""

import ast
import re
import warnings
from collections.abc import Collection
from dataclasses import dataclass

from mixqr._wording import listing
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


_WIDE_COUNTS = "for counts that vary more than a Poisson's, use 'nbinom2' or 'nbinom1'"
_PLUGIN = "a plugin can add it"
# Other packages' names; the families that are the same model, best first; and what to do if none is installed.
_FOREIGN = (
    ("normal", "gaussian", _PLUGIN),
    ("bernoulli logit", "binomial", _PLUGIN),
    ("asym_laplace asymmetric_laplace asymmetriclaplace quantile laplace", "ald", _PLUGIN),
    (
        "nb nb2 negbin negbinomial negativebinomial negative_binomial negative.binomial nbinom nbinom2",
        "nbinom2 negative_binomial",
        _WIDE_COUNTS,
    ),
    ("nb1 nbinom1", "nbinom1", _WIDE_COUNTS),
    ("quasipoisson quasi_poisson genpois compois", "", _WIDE_COUNTS),
    (
        "quasibinomial quasi_binomial betabinomial beta_binomial",
        "",
        "for successes that vary more than a binomial's, use 'binomial' with a random intercept for each row",
    ),
    ("probit", "", "write binomial(link='probit')"),
    ("logistic", "", "for logistic regression, use 'binomial'"),
    (
        "t student student_t studentt t_family scat",
        "t",
        "for errors with heavy tails, use 'ald' or 'gaussian_mdpde'",
    ),
    (
        "gamma lognormal log_normal inverse.gaussian inverse_gaussian inversegaussian weibull exponential",
        "",
        "for a positive, skewed response, write log(y) on the left, with 'ald' or 'gaussian'",
    ),
    (
        "beta beta_family betar ordbeta",
        "",
        "for a share between 0 and 1, write logit(y) on the left, with 'ald' or 'gaussian'",
    ),
    (
        "tweedie zip zinb zipoisson zero_inflated_poisson zero_inflated_negbinomial zero_inflated_binomial "
        "hurdle_poisson truncated_poisson truncated_nbinom2 zigamma cumulative ordinal ocat categorical "
        "multinomial multinom cox",
        "",
        _PLUGIN,
    ),
)


def family_hint(name: str, installed: Collection[str]) -> str | None:
    """The end of a message about `name`, which is in lower case with underscores."""
    for names, equals, advice in _FOREIGN:
        if name in names.split():
            if same := next((each for each in equals.split() if each in installed), None):
                return f"here it is called '{same}'"
            return f"{advice}. The families are {listing(installed, 20)}"
    return None
