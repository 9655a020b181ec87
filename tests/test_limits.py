"""Work that could not finish is refused before it starts."""

import numpy as np
import pytest

import mixqr
import simulate


@pytest.fixture(scope="module")
def study():
    return simulate.intercept(2000, 100, errors="normal")


@pytest.mark.parametrize(
    "options",
    [
        {"engine": "mcem(draws=1e9)"},
        {"engine": "saem(draws=1000000000)"},
        {"engine": "mcem(draws=1000000)"},
        {"engine": "saem(draws=1000000)"},
        {"engine": "mcem(tol=1e-200)"},
        {"engine": "saem(tol=1e-9, max_iter=1000000000)"},
        {"engine": "saem(memoryless=0.5, max_iter=1000000000)"},
        {"engine": "smcmc(chains=1000000, draws=8, warmup=0)"},
        {"engine": "smcmc(chains=10000, draws=8, warmup=0)"},
        {"engine": "smcmc(warmup=100000000)"},
        {"engine": "smcmc(thin=100000, chains=40)"},
        {"se": "bootstrap(replicates=1000000)"},
        {"tau": np.linspace(0.01, 0.99, 10**6)},
    ],
    ids=lambda options: str(*options.values())[:50],
)
def test_an_option_beyond_its_limit_is_refused(study, options):
    with pytest.raises(mixqr.MixqrError, match="limit"):
        mixqr.fit(simulate.INTERCEPT, study, **{"family": "ald"} | options)


def test_a_grid_beyond_its_limit_is_refused(study):
    fit, values = mixqr.fit("y ~ x1 + x2 + x3 + x4", study, family="gaussian"), np.linspace(0, 1, 300)
    with pytest.raises(mixqr.MixqrError, match="8,100,000,000 points, and the limit"):
        fit.estimates(dict.fromkeys(["x1", "x2", "x3", "x4"], values))
    with pytest.raises(mixqr.MixqrError, match="1,000,000,000,000 points, and the limit"):
        fit.average_effects("x1", {"x2": range(10**12)})
    with pytest.raises(mixqr.MixqrError, match="200,000,000,000 predictions, and the limit"):
        fit.estimates({"x1": range(1000), "x2": range(1000)})
