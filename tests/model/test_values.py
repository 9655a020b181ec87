"""Quadratic penalties on blocks of columns, and clusterings of rows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import strangers
from mixqr.model import Clustering, Design, RandomTerm, Roughness, Shrinkage
from mixqr_plugins.penalties.convex import Lasso

PRECISIONS = np.array([0, 3, 12.5, 0.5, 0])
ROUGHNESS = Roughness(np.eye(5, 6) * np.sqrt(PRECISIONS)[:, None], np.zeros((0, 6)))


def design(rows, columns=1, **fields):
    names = tuple(f"x{at}" for at in range(columns))
    return Design(
        np.zeros(rows), np.ones((rows, columns)), np.zeros(rows), np.ones(rows), names, names, **fields
    )


def shrinkage(penalty, lam):
    """Only the last column is under the penalty proper."""
    return Shrinkage(
        penalty.bind(design(1)), lam, 1, np.array([-1, -1, -1, -1, 0]), np.ones(5), 1.0, ROUGHNESS
    )


@pytest.mark.parametrize("weight", [1.0, 0.3])
@pytest.mark.parametrize(("penalty", "lam"), [(Lasso(), 0.0), (Lasso(), 2.0), (strangers.Ridge(0), 7.0)])
def test_blocks_with_their_own_weights_give_the_closed_form_of_a_ridge(penalty, lam, weight):
    rng = np.random.default_rng(0)
    X, start = rng.normal(size=(30, 5)), rng.normal(size=5)
    y, last, is_lasso = X @ np.arange(1.0, 6) + rng.normal(size=30), np.eye(5)[4], isinstance(penalty, Lasso)
    precisions, pull = (PRECISIONS, lam * last) if is_lasso else (PRECISIONS + lam * last, 0 * last)
    expected = np.linalg.solve(X.T @ X + weight * np.diag(precisions), X.T @ y - weight * pull)
    found = shrinkage(penalty, lam)
    assert found.solve(X.T @ X, X.T @ (y - X @ start), start, weight) == pytest.approx(expected, rel=1e-5)
    assert found.value(expected) == pytest.approx(precisions @ expected**2 / 2 + pull @ expected)


def test_roughness_follows_its_columns_into_a_narrower_problem():
    found = shrinkage(Lasso(), 2.0)
    assert found.on(np.array([2, 4])).value(np.array([2.0, -3.0])) == pytest.approx(12.5 * 4 / 2 + 2 * 3)


def clustering(labels):
    seen, codes = np.unique(labels, return_inverse=True)
    return Clustering("g", codes, seen.size)


@given(st.lists(st.tuples(st.integers(0, 4), st.integers(0, 1)), min_size=1, max_size=8))
def test_a_clustering_is_within_another_if_no_group_of_it_is_split(pairs):
    inner, outer = zip(*pairs, strict=True)
    assert clustering(inner).is_within(clustering(outer)) == (len(set(pairs)) == len(set(inner)))


def test_a_designs_independent_units_are_its_clusters_or_else_its_outermost_groups():
    def term(labels):
        found = clustering(list(labels))
        return RandomTerm(labels, ("Intercept",), np.ones((6, 1)), found.codes, found.n_groups)

    rooms, schools, items = term("aabbcc"), term("ppppqq"), term("uvuvuv")
    assert design(6).clustering is None
    assert design(6, terms=(rooms, items)).clustering is None
    assert design(6, terms=(rooms, schools)).clustering.codes.tolist() == [0, 0, 0, 0, 1, 1]
    clustered = design(6, terms=(rooms,), clusters=clustering([5, 5, 7, 7, 5, 5]))
    assert clustered.clustering.codes.tolist() == [0, 0, 1, 1, 0, 0]
    fewer = clustered.with_rows(np.array([3, 2])).clustering
    assert (fewer.codes.tolist(), fewer.n_groups) == ([0, 0], 1)
