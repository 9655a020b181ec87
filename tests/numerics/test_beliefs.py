"""Two crossed factors that are too large to factor, checked at sizes that allow both ways."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag

import mixqr
import simulate
from mixqr.linalg import Factor, _beliefs


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 3), st.integers(1, 3))
def test_on_a_graph_without_cycles_everything_is_the_dense_matrixs(seed, q, r):
    rng = np.random.default_rng(seed)
    # Worker i has rows in firm i + 1 and in an earlier one, which makes a tree.
    workers = np.repeat(np.arange(12), 4)
    firms = np.where(np.arange(48) % 2, workers + 1, rng.integers(np.arange(1, 13))[workers])
    pattern = _beliefs.BeliefPattern([Factor(workers, 12, q), Factor(firms, 13, r)])
    Z, weights, right = rng.normal(size=(q + r, 48)), rng.uniform(0, 5, 48), rng.normal(size=pattern.size)
    priors = [np.eye(size) + rng.random((groups, 1, 1)) for groups, size in ((12, q), (13, r))]
    dense = np.zeros((48, pattern.size))
    dense[np.arange(48), pattern.index] = Z
    inverse = np.linalg.inv(block_diag(*priors[0], *priors[1]) + (dense.T * weights) @ dense)

    beliefs = pattern.cholesky(Z, weights, priors)
    found = beliefs.covariances()
    assert beliefs.solve(right) == pytest.approx(inverse @ right, abs=1e-8)
    assert beliefs.log_determinants.sum() == pytest.approx(-np.linalg.slogdet(inverse)[1])
    assert found.cross == pytest.approx((dense @ inverse)[np.arange(48), pattern.index], abs=1e-8)
    assert found.blocks[1][-1] == pytest.approx(inverse[-r:, -r:], abs=1e-8)


@pytest.mark.parametrize(
    ("data", "family", "tolerance"),
    [
        (simulate.movers(600, 120), "ald", 0.002),
        (simulate.crossed(4000, 400, 80), "gaussian", 0.005),
        (simulate.movers(600, 120, share=1, town=3), "gaussian", 0.05),
    ],
    ids=["movers", "at random", "short cycles"],
)
def test_a_fit_is_close_to_that_by_the_exact_factor(data, family, tolerance, monkeypatch):
    exact = mixqr.fit(simulate.CROSSED, data, family=family)
    monkeypatch.setattr(_beliefs, "MOST_DENSE_EFFECTS", 10)
    fit = mixqr.fit(simulate.CROSSED, data, family=family)
    assert fit.converged and "belief propagation" in " ".join(str(fit.summary()).split())
    assert np.abs((fit.coef - exact.coef) / exact.se).max() < 0.02
    assert fit.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=tolerance)
    ours, theirs = (each.variance_components.estimate.to_numpy() for each in (fit, exact))
    assert ours == pytest.approx(theirs, rel=tolerance)
