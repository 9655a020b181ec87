"""The block Cholesky factor against dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import block_diag

import mixqr
from mixqr.linalg import BlockPattern, Factor

ROWS = np.arange(60)
LAYOUTS = {
    "single": [ROWS % 12],
    "nested": [ROWS % 12, ROWS % 6, ROWS % 2],
    "crossed": [ROWS % 12, ROWS % 5],
    "mixed": [ROWS % 12, ROWS % 7, ROWS % 3],
}


@pytest.mark.parametrize("layout", LAYOUTS)
@given(sizes=st.lists(st.integers(1, 3), min_size=3, max_size=3), seed=st.integers(0, 1000))
def test_solves_draws_and_covariances_equal_the_dense_ones(layout, sizes, seed):
    rng = np.random.default_rng(seed)
    factors = [Factor(codes, codes.max() + 1, q) for codes, q in zip(LAYOUTS[layout], sizes, strict=False)]
    own = [rng.normal(size=(f.size, 60)) for f in factors]
    full = np.hstack(
        [
            (np.eye(f.groups)[f.codes, :, None] * Z.T[:, None]).reshape(60, -1)
            for f, Z in zip(factors, own, strict=True)
        ]
    )
    roots = [rng.normal(size=(f.groups, f.size, f.size + 3)) for f in factors]
    priors, weights = [root @ root.swapaxes(1, 2) for root in roots], rng.random(60)
    precision = block_diag(*(block for prior in priors for block in prior)) + (full.T * weights) @ full
    inverse, pattern = np.linalg.inv(precision), BlockPattern(factors)
    cholesky = pattern.cholesky(np.vstack(own), weights, priors)

    assert cholesky.log_determinants.sum() == pytest.approx(np.linalg.slogdet(precision)[1])
    assert np.allclose(
        cholesky.solve(pattern.to_effects(np.vstack(own), weights)), inverse @ full.T @ weights
    )
    draws = np.array([cholesky.correlate(unit) for unit in np.eye(pattern.size)])
    assert np.allclose(draws.T @ draws, inverse)
    found = cholesky.covariances()
    assert np.allclose(found.variances, np.diag(full @ inverse @ full.T))
    assert np.allclose(found.cross, (inverse @ full.T)[pattern.index, ROWS])
    for blocks, index in zip(found.blocks, pattern.by_factor(np.arange(pattern.size)), strict=True):
        assert np.allclose(blocks, inverse[index[:, :, None], index[:, None, :]])


def test_nested_factors_have_no_limit_and_crossed_ones_do():
    rows = np.arange(200_000)
    nested = BlockPattern([Factor(rows // 2, 100_000, 1), Factor(rows // 4, 50_000, 1)])
    log_determinant = nested.cholesky(np.ones((2, rows.size)), np.ones(rows.size)).log_determinants.sum()
    assert log_determinant == pytest.approx(50_000 * np.log(3 * 7))  # the eigenvalues of one outer group
    with pytest.raises(mixqr.IncompatibleError, match="50,000 effects; the limit is 8,000"):
        BlockPattern([Factor(rows // 2, 100_000, 1), Factor(rows % 50_000, 50_000, 1)])
