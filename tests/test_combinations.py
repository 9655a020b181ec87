"""Every built-in family x law x penalty x engine. The quick run takes cells that cover every pair."""

import warnings
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import mixqr
import oracles
import simulate
from mixqr.registry import _discovery
from mixqr.report._components import refusals_markdown

BUILT_IN = [entry for entry in _discovery.installed().entries if entry.package == "mixqr"]
FAMILIES, LAWS, PENALTIES, ENGINES = (
    [e.name for e in BUILT_IN if e.kind == kind] for kind in _discovery.HOOKS
)
CELLS = list(product(FAMILIES, LAWS, [None, *PENALTIES], ENGINES))
QUICK = [
    cell for cell in CELLS if "nbinom" not in cell[0] and "t" not in cell[:2]
]  # they take the same paths as the Poisson families, and as a stranger's t law

COLUMNS = ["x1", "x2", "idle"]
# Each likelihood's log density of y given eta, at a scale s.
DENSITIES = {
    "ald": lambda s: oracles.ald(s, 0.5),
    "binary": lambda s: lambda y, eta: stats.laplace.logcdf((2 * y - 1) * eta, scale=2),
    "gaussian": lambda s: lambda y, eta: stats.norm.logpdf(y, eta, s),
    "poisson": lambda s: lambda y, eta: y * eta - np.exp(np.minimum(eta, 50)) - special.gammaln(y + 1),
    "nbinom2": lambda s: lambda y, eta: stats.nbinom.logpmf(y, s, special.expit(np.log(s) - eta)),
    "nbinom1": lambda s: (
        lambda y, eta: stats.nbinom.logpmf(y, np.exp(np.clip(eta, -50, 50)) / s, 1 / (1 + s))
    ),
    "binomial": lambda s: lambda y, eta: y * eta - np.logaddexp(0, eta),
}
# How far from the `quadrature` fit an engine may end, in standard errors. The last two have other aims.
REACH = {"ep": 0.3, "mcem": 0.3, "saem": 0.3, "mode": 2.5, "smcmc": 2.5}


def covering_every_pair(cells):
    pairs = {cell: set(combinations(enumerate(cell), 2)) for cell in cells if refusal(*cell) is None}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(pairs, key=lambda cell: len(pairs[cell] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen + [cell for cell in cells if refusal(*cell)]


def refusal(family, law, penalty, engine):
    """The only reasons there are with one scalar effect."""
    if law == "ald" and family not in ("ald", "binary", "flexible"):
        return "takes its tau from the family"
    if law == "flat":
        if family not in ("flexible", "gaussian", "t", "poisson"):
            return "would bias"
        if engine in ("mcem", "saem", "mode", "smcmc"):
            return "absorbed effects have none"
        if engine == "quadrature" and family in ("gaussian", "poisson"):
            return "closed form"
    is_sampled = engine == "smcmc" and family != "flexible"  # whose penalty acts in the second stage
    return "prior" if is_sampled and penalty in ("scad", "mcp") else None


def simulated(family):
    """The table, and the true coefficients."""
    data = simulate.counts(groups=25, size=10, sd=0.7)
    eta = data.b + 0.8 * data.x1 - 0.5 * data.x2
    noise = np.random.default_rng(1).logistic(size=250)
    response = (
        data.y if "poisson" in family else eta + noise > 0 if family.startswith("bin") else eta + noise / 3
    )
    if "nbinom" in family:
        response = simulate.overdispersed(25, 10, sd=0.7, kind=family[:7]).y
    if family == "ordinal":
        response = np.digitize(eta + noise, [-1, 0, 1])
    truth = simulate.COUNTS_BETA if "poisson" in family or "nbinom" in family else [0, 0.8, -0.5]
    scale = (
        1.26 if family == "binary" else 1
    )  # the quartiles of its latent error are 1.26 times the logistic's
    truth = pd.Series(scale * np.append(truth, 0), ["Intercept", *COLUMNS])
    return data.assign(y=1.0 * response, idle=np.sin(data.index)), truth


@cache
def fitted(family, law, penalty, engine):
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        return mixqr.fit(
            "y ~ x1 + x2 + idle + (1|id)",
            simulated(family)[0],
            family=family,
            law=law,
            penalty=penalty and f"{penalty}(lam=4)",
            engine=engine if engine != "smcmc" else "smcmc(draws=400, warmup=200, chains=1)",
            seed=0,
        )


def walk(family, law, penalty, engine):
    if reason := refusal(family, law, penalty, engine):
        with pytest.raises(mixqr.IncompatibleError, match=reason):
            fitted(family, law, penalty, engine)
        return
    best = "ep" if refusal(family, law, penalty, "quadrature") else "quadrature"
    result, exact = fitted(family, law, penalty, engine), fitted(family, law, penalty, best)
    assert result.converged or engine == "smcmc"  # chains this short may not have mixed
    assert np.isfinite([*result.coef, *result.fitted, result.objective]).all()
    se = fitted(family, law, None, best).se
    if engine != best:
        assert np.abs((result.coef - exact.coef) / se).max() <= REACH[engine]
        return
    assert np.abs((result.coef - simulated(family)[1][se.index]) / se).max() < 3.5
    if family in DENSITIES and law != "flat":  # which has no density to put on a grid
        check_against_a_grid(result, family, law, penalty, se.to_numpy())


def check_against_a_grid(result, family, law, penalty, se):
    """The log-likelihood is the grid's, and no step of a tenth of an error gains, unless a penalty resists it."""
    data, beta = simulated(family)[0], result.coef.to_numpy()
    X, sd = np.c_[np.ones(len(data)), data[COLUMNS]], result.random_cov["id"].iloc[0, 0] ** 0.5
    density = DENSITIES[family](
        result.scale or result.details.get("size") or result.details.get("dispersion")
    )

    def loglik(beta, sd=sd):
        return oracles.grid_loglik(data.y, X @ beta, data.id, density, sd, law, points=1201)

    top = loglik(beta)
    assert result.loglik == pytest.approx(top, abs=0.02)
    assert max(loglik(beta, 0.95 * sd), loglik(beta, 1.05 * sd)) < top
    dispersion = {"ald": result.scale, "gaussian": (result.scale or 0) ** 2}.get(family, 1)
    for step in np.vstack([np.diag(se), -np.diag(se)]) / 10:
        growth = (np.abs(beta + step) - np.abs(beta)) @ X.std(axis=0)
        if penalty in (None, "lasso") or growth == 0:
            assert loglik(beta + step) - (penalty == "lasso") * 4 * growth / dispersion < top


@pytest.mark.parametrize("cell", covering_every_pair(QUICK), ids=str)
def test_every_pair_of_components_fits_and_agrees_or_is_refused_for_a_reason(cell):
    walk(*cell)


@pytest.mark.walk
@pytest.mark.parametrize("cell", CELLS, ids=str)
def test_every_combination_fits_and_agrees_or_is_refused_for_a_reason(cell):
    walk(*cell)


def test_the_manuals_table_is_the_one_that_the_components_give(monkeypatch):
    monkeypatch.setattr(_discovery, "_from_entry_points", lambda: _discovery.Registry(tuple(BUILT_IN), ()))
    page = (Path(__file__).parent.parent / "docs" / "choosing.md").read_text(encoding="utf-8")
    assert page[page.index("| refused |") :] == refusals_markdown()


def fitted_with(family, bars, **options):
    data = simulated(family)[0].assign(school=lambda d: d.id // 3)
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        return mixqr.fit(f"y ~ x1 + x2 + {bars}", data, family=family, seed=0, **options)


@pytest.mark.walk
@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize(
    ("bars", "law", "engine"),
    [
        ("(1|school/id)", "normal", "quadrature(nodes=15)"),
        ("(1|id)", "normal", "saem(expand=False, max_iter=300)"),
        ("(x1|id)", "ald(tau=0.4)", "saem(tol=0.1, max_iter=100)"),
    ],
)
def test_nested_quadrature_plain_em_and_correlated_ald_effects_agree_with_ep(family, bars, law, engine):
    result, near = (fitted_with(family, bars, law=law, engine=each) for each in (engine, "ep"))
    assert np.abs((result.coef - near.coef) / near.se).max() <= (0.3 if "quadrature" in engine else 1)
