"""The sampler's draws against posteriors that are known from elsewhere."""

import numpy as np
import pytest
from scipy import special

import mixqr
import simulate
import strangers
from mixqr_plugins.engines.smcmc import StructuredMCMC
from mixqr_plugins.laws.adaptive_laplace import AdaptiveLaplaceLaw
from quiet_arviz import arviz
from small_posteriors import DATA, PRIORS, TAU, posterior
from strangers import Ridge

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

UPDATES = ["cholesky", "whitened", "dense", "single"]
LAWS = {"adaptive_laplace": AdaptiveLaplaceLaw(), "student": strangers.StudentLaw(), "ald": f"ald(tau={TAU})"}
RESPONSES = {"binary": "yes", "poisson": "count", "binomial": "cbind(count, 7 - count)"}
INTERCEPT, SLOPE, THREE = {"g": ["Intercept"]}, {"g": ["Intercept", "x"]}, {"g": ["Intercept", "x", "v"]}
GIBBS, METROPOLIS = 10_000, 600
LIMIT = 4.5  # Monte Carlo errors: of some 700 comparisons, one fails by chance in 200 runs


def _priors(family, has_terms, is_correlated):
    used = {"coef": True, "sd": has_terms, "cor": is_correlated, "scale": family not in RESPONSES}
    return {name: prior for name, prior in PRIORS.items() if used[name]}


def sample(family, law="normal", terms=None, structure="diagonal", draws=GIBBS, priors=(), **options):
    bars = "".join(f" + ({' + '.join(['1', *names[1:]])}|{group})" for group, names in (terms or {}).items())
    priors = _priors(family, bool(terms), structure in ("unstructured", "compound")) | dict(priors)
    update = options.pop("update", "cholesky")
    return mixqr.fit(
        f"{RESPONSES.get(family, 'y')} ~ x + offset(o){bars}",
        DATA,
        family=options.pop("stranger", f"{family}(tau={TAU})" if family in ("ald", "binary") else family),
        law=LAWS.get(law, law),
        covariance=structure,
        engine=StructuredMCMC(draws, 300, chains=2, update=update, priors=priors, keep_effects=True),
        se="model",
        weight_type="frequency",
        seed=0,
        n_jobs=1,
        **options,
    )


def assert_agree(result, exact):
    """In the first two moments of a transform that tames heavy tails."""
    draws = result.details["draws"]
    draws = draws.join(result.details["effect_draws"].filter(like="[0]:")) if result.ngroups else draws
    for name in draws:
        for power in (1, 2):
            values = np.arcsinh(draws[name].to_numpy()).reshape(2, -1) ** power
            expected, error = exact.moment(np.arcsinh(exact.values[name]) ** power)
            assert abs(values.mean() - expected) < LIMIT * np.hypot(error, arviz.mcse(values)), (name, power)


@pytest.mark.parametrize("update", UPDATES)
def test_each_update_gives_the_gaussian_posterior_found_by_numerical_integration(update):
    engine = StructuredMCMC(draws=10_000, update=update, priors="vague")
    data = simulate.cholesterol()
    draws = mixqr.fit(simulate.CHOLESTEROL, data, family="gaussian", engine=engine, seed=0).details["draws"]
    for name, mean, sd in (("Intercept", 2.8302, 0.2466), ("age", 0.0538, 0.0021)):
        values = draws[name].to_numpy().reshape(4, -1)
        assert abs(values.mean() - mean) < 4 * arviz.mcse(values) + 5e-5  # the last is the figure's rounding
        assert abs(values.std() - sd) < 4 * arviz.mcse((values - mean) ** 2) / (2 * sd) + 5e-5
    for name, mean in (("sd(id:Intercept)", 0.4771), ("scale", 0.2997)):
        values = draws[name].to_numpy().reshape(4, -1) ** 2
        assert abs(values.mean() - mean) < 4 * arviz.mcse(values) + 5e-5


@pytest.mark.parametrize("law", ["normal", "laplace", "ald", "adaptive_laplace"])
@pytest.mark.parametrize("family", ["ald", "binary"])
def test_quantile_families_have_the_right_posterior_with_each_law(family, law):
    assert_agree(sample(family, law, INTERCEPT), posterior(family, law, INTERCEPT))


@pytest.mark.parametrize(
    ("structure", "law", "terms"),
    [
        ("unstructured", "normal", THREE),
        ("compound", "laplace", THREE),
        ("identity", "ald", SLOPE),
        ("diagonal", "adaptive_laplace", SLOPE),
    ],
)
def test_each_covariance_structure_has_the_right_posterior(structure, law, terms):
    assert_agree(sample("ald", law, terms, structure), posterior("ald", law, terms, structure))


@pytest.mark.parametrize("other", ["outer", "across"])
def test_each_update_is_right_for_weighted_rows_and_a_second_factor(other):
    model = "ald", "laplace", SLOPE | {other: ["Intercept"]}, "unstructured"
    exact = posterior(*model, weights=DATA.w)
    for update in UPDATES:
        assert_agree(sample(*model, draws=GIBBS // 2, weights="w", update=update), exact)


@pytest.mark.parametrize("family", ["gaussian", "binary"])
def test_a_model_without_random_effects_has_the_right_posterior(family):
    exact = posterior(family)
    for update in UPDATES:
        assert_agree(sample(family, update=update), exact)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (("poisson", "laplace", INTERCEPT), {}),
        pytest.param(
            ("binomial", "normal", INTERCEPT | {"across": ["Intercept"]}), {}, marks=pytest.mark.slow
        ),
        pytest.param(("binary", "adaptive_laplace", INTERCEPT), {"weights": "w"}, marks=pytest.mark.slow),
        (("gaussian", "student", SLOPE, "unstructured"), {"stranger": strangers.PlainGaussian()}),
        pytest.param(("ald", "student", SLOPE, "compound"), {"update": "single"}, marks=pytest.mark.slow),
    ],
)
def test_metropolis_steps_give_the_right_posterior(model, options):
    exact = posterior(*model, weights=DATA.w if "weights" in options else 1.0)
    assert_agree(sample(*model, draws=METROPOLIS, **options), exact)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ald", "binary"])
def test_a_patterned_term_has_the_right_posterior(family):
    for structure, term, names in [
        ("cs", "cs(x + v|g)", ["Intercept", "x", "v"]),
        ("ar1", "ar1(0 + t|g)", ["t[0]", "t[1]", "t[2]"]),
    ]:
        engine = StructuredMCMC(1500, 300, chains=2, keep_effects=True, priors=_priors(family, True, True))
        formula = f"{RESPONSES.get(family, 'y')} ~ x + offset(o) + {term}"
        result = mixqr.fit(formula, DATA, family=family, tau=TAU, engine=engine, se="model", seed=0)
        assert_agree(result, posterior(family, "normal", {"g": names}, structure))


def _fixed_lasso(scale, rng):
    return {"x": rng.laplace(0, scale / 1.5)}


def _listed_lasso(scale, rng):
    lam = rng.choice([0.5, 4.0], scale.size)
    return {"x": rng.laplace(0, scale**2 / lam) / DATA.x.std(ddof=0), "lam": lam}


def _free_lasso(scale, rng):
    size = abs(rng.normal(0, 1.5, scale.size))
    return {"x": rng.laplace(0, size), "lam": scale / size}


def _free_ridge(scale, rng):
    variance = abs(rng.normal(0, 1.5, scale.size))
    return {"x": rng.normal(0, np.sqrt(variance)), "lam": scale / variance}


def _fixed_net(scale, rng):
    """Each half of the density is the tail of a normal centred at -1."""
    sd = np.sqrt(scale / (2 * 0.5))
    size = -1 - sd * special.ndtri(rng.random(scale.size) * special.ndtr(-1 / sd))
    return {"x": size * rng.choice([-1, 1], scale.size)}


FREE = {"dispersion/lam": "half_normal(1.5)"}


@pytest.mark.parametrize(
    ("family", "penalty", "slopes", "options"),
    [
        ("ald", "lasso(lam=1.5, standardize=False)", _fixed_lasso, {}),
        ("gaussian", "lasso(lam=[0.5, 4])", _listed_lasso, {"update": "whitened"}),
        ("ald", "lasso(standardize=False)", _free_lasso, {"priors": FREE}),
        ("ald", "elastic_net(lam=2, standardize=False)", _fixed_net, {}),
        ("ald", Ridge("bic"), _free_ridge, {"priors": FREE, "draws": METROPOLIS}),
        pytest.param(
            "gaussian",
            "lasso(lam=[0.5, 4])",
            _listed_lasso,
            {"law": "student", "draws": METROPOLIS},
            marks=pytest.mark.slow,
        ),
    ],
)
def test_a_penalty_is_the_prior_that_it_implies(family, penalty, slopes, options):
    exact = posterior(family, options.get("law", "normal"), INTERCEPT, slopes=slopes)
    assert_agree(sample(family, terms=INTERCEPT, penalty=penalty, **options), exact)


def test_a_lasso_on_a_binary_response_has_the_right_posterior():
    exact = posterior("binary", slopes=lambda scale, rng: _free_lasso(np.ones(scale.size), rng))
    assert_agree(sample("binary", penalty="lasso(standardize=False)", priors=FREE), exact)


def _shelved(shape, rng):
    return np.sqrt(rng.gamma(0.08, 1 / 0.01, shape))


@pytest.mark.parametrize(
    ("law", "terms"),
    [("laplace", INTERCEPT), ("adaptive_laplace", SLOPE), ("ald", INTERCEPT | {"across": ["Intercept"]})],
)
def test_a_binary_response_has_the_right_posterior_when_the_prior_of_log_sd_is_nearly_flat(law, terms):
    result = sample("binary", law, terms, draws=GIBBS // 2, priors={"sd": "square_gamma(0.08, 0.01)"})
    assert_agree(result, posterior("binary", law, terms, sds=_shelved))


@pytest.mark.parametrize(("law", "structure"), [("laplace", "unstructured"), ("normal", "identity")])
def test_a_binary_response_has_the_right_posterior_with_two_effects(law, structure):
    result = sample("binary", law, SLOPE, structure, draws=GIBBS // 2)
    assert_agree(result, posterior("binary", law, SLOPE, structure))


@pytest.mark.parametrize(
    "weights", [None, pytest.param("w", marks=pytest.mark.slow)], ids=["compiled", "Metropolis"]
)
@pytest.mark.parametrize(
    ("penalty", "slopes", "priors"),
    [
        ("lasso(standardize=False)", _free_lasso, FREE),
        ("lasso(lam=1.5, standardize=False)", _fixed_lasso, {}),
    ],
)
def test_a_sampled_latent_scale_has_the_right_posterior(penalty, slopes, priors, weights):
    result = sample(
        "binary",
        terms=INTERCEPT,
        stranger=f"binary(tau={TAU}, scale='sampled')",
        draws=METROPOLIS if weights else GIBBS // 2,
        priors=priors | {"scale": PRIORS["scale"]},
        penalty=penalty,
        weights=weights,
    )
    assert "scale" in result.draws
    assert_agree(
        result,
        posterior("binary with a scale", terms=INTERCEPT, slopes=slopes, weights=DATA.w if weights else 1.0),
    )
