"""What to say of a function that a formula may not call. One that R has is no misspelling of one of ours."""

from collections.abc import Iterable

from mixqr._wording import suggestion

_AS_A_COLUMN = "compute it as a column of the data, or pass a function of your own in functions="
_HINTS = {
    "lag lead shift diff cumsum cumprod cummax cummin rollmean": (
        "it depends on the order of the rows, so compute it as a column first, as with "
        "data.groupby('id')['x'].shift() for a lag"
    ),
    "paste paste0": "to join factors, write interaction(a, b)",
    "is.na is.nan is.finite complete.cases": "rows with blanks are dropped first, so compute it as a column",
    "lo gp rcs pspline pb": "for a curve, write s(x), or ns(x, df=4)",
    "te ti t2": "write s(x) + s(z), s(x, by=z) for an effect of z that varies with x, or ns(x, df=3) * ns(z, df=3)",
    "Error re random frailty": "for a random effect, write a bar term such as (1|id)",
    "fct_relevel fct_rev reorder": "to arrange levels, write relevel(f, 'a') or factor(f, levels=c('b', 'a'))",
    "if_else case_when": "write ifelse(test, yes, no)",
    "cens": "write the response as censored(y, lower=0) or Surv(time, event)",
    "mo me mi trials strata cluster us cs ar1 diag mm": "mixqr has no such term",
    "censored Surv interval rounded counts": "it can only be the response, to the left of '~'",
    "ln": "write log(x)",
    "rank order sort rev rep unique ntile cut2 findInterval levels nlevels nchar substr tolower toupper year month "
    "as.Date difftime rowMeans rowSums": _AS_A_COLUMN,
}


def function_hint(name: str, functions: Iterable[str]) -> str:
    """The end of a message about `name`, which is not among `functions`."""
    for names, hint in _HINTS.items():
        if name in names.split():
            return hint
    nearest = suggestion(name, (known for known in functions if not known.startswith("np.")))
    return f"{nearest} Otherwise, {_AS_A_COLUMN}" if nearest.endswith("?") else _AS_A_COLUMN
