"""What to say of a family as another package names it. The nearest spelling would be a different model."""

from collections.abc import Collection

from mixqr._wording import listing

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
