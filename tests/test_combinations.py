"""Every built-in family x law x penalty x engine. The quick run takes cells that cover every pair."""

import warnings
from functools import cache
from itertools import combinations, product
from pathlib import Path

import numpy as np
import pytest

import mixqr
import simulate
from mixqr.registry import _discovery
from mixqr.report._components import refusals_markdown

BUILT_IN = [entry for entry in _discovery.installed().entries if entry.package == "mixqr"]
FAMILIES, LAWS, PENALTIES, ENGINES = (
    [e.name for e in BUILT_IN if e.kind == kind] for kind in _discovery.HOOKS
)
CELLS = list(product(FAMILIES, LAWS, [None, *PENALTIES], ENGINES))

# How far from the `quadrature` fit an engine may end, in standard errors. The last two have other aims.
REACH = {"quadrature": 0, "ep": 0.3, "mcem": 0.3, "saem": 0.3, "mode": 2.5, "smcmc": 2.5}


def covering_every_pair(cells):
    pairs = {cell: set(combinations(enumerate(cell), 2)) for cell in cells if refusal(*cell) is None}
    missing, chosen = set().union(*pairs.values()), []
    while missing:
        chosen.append(max(pairs, key=lambda cell: len(pairs[cell] & missing)))
        missing -= pairs[chosen[-1]]
    return chosen + [cell for cell in cells if refusal(*cell)]


def refusal(family, law, penalty, engine):
    """The only reasons there are with one scalar effect."""
    if law == "ald" and family not in ("ald", "binary"):
        return "takes its tau from the family"
    return "prior" if engine == "smcmc" and penalty in ("scad", "mcp") else None


@cache
def fitted(family, law, penalty, engine):
    data = simulate.counts(groups=25, size=10, sd=0.7)
    eta = data.b + 0.8 * data.x1 - 0.5 * data.x2
    noise = np.random.default_rng(1).logistic(size=250)
    response = (
        data.y if "poisson" in family else eta + noise > 0 if family.startswith("bin") else eta + noise / 3
    )
    with warnings.catch_warnings(action="ignore", category=mixqr.MixqrWarning):
        return mixqr.fit(
            "y ~ x1 + x2 + idle + (1|id)",
            data.assign(y=response, idle=np.sin(data.index)),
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
    result, exact = fitted(family, law, penalty, engine), fitted(family, law, penalty, "quadrature")
    assert result.converged or engine == "smcmc"  # chains this short may not have mixed
    assert np.isfinite([*result.coef, *result.fitted, result.objective]).all()
    assert (
        np.abs((result.coef - exact.coef) / fitted(family, law, None, "quadrature").se).max() <= REACH[engine]
    )


@pytest.mark.parametrize("cell", covering_every_pair(CELLS), ids=str)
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
