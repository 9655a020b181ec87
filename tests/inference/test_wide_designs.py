"""With many columns, curvatures are kept by row. That must change nothing but the cost."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import mixqr
import simulate
from mixqr.model import _row_curvatures
from mixqr.numerics._quantile_lp import loss_bound


def unequal(sd):
    """Groups of 1 to 60 rows, so that some have fewer rows than the 9 columns and some more."""
    rng = np.random.default_rng(3)
    ids = rng.permutation(np.repeat(np.arange(40), np.resize([1, 2, 3, 5, 8, 9, 12, 60], 40)))
    data = pd.DataFrame(rng.normal(size=(ids.size, 8)), columns=[f"x{k}" for k in range(8)])
    errors = rng.normal(size=ids.size)
    errors -= (sd == 0) * pd.Series(errors).groupby(ids).transform("mean")
    data = data.assign(id=ids, z=rng.integers(-1, 3, ids.size), w=rng.integers(1, 4, ids.size), g=ids % 3 + 1)
    return data.assign(y=data.x0 + sd * rng.normal(size=40)[ids] * data.z + errors)


@pytest.mark.parametrize(
    ("bar", "sd", "options"),
    [
        ("(1|id)", 1, {"weights": "w", "group_weights": "g", "tau": 0.3}),
        ("(1|id)", 1, {"law": "laplace"}),
        ("(1|id)", 0.3, {}),
        ("(1|id)", 0, {}),
        ("(0 + z|id)", 1, {}),
        ("(z|id)", 1, {"family": "gaussian", "weights": "w", "group_weights": "g"}),
    ],
)
def test_curvatures_by_row_give_the_fit_of_those_by_group(bar, sd, options, monkeypatch):
    formula, data = f"y ~ {' + '.join(f'x{k}' for k in range(8))} + {bar}", unequal(sd)
    expected = mixqr.fit(formula, data, **{"family": "ald"} | options)
    monkeypatch.setattr(_row_curvatures, "_WIDE", 0)
    result = mixqr.fit(formula, data, **{"family": "ald"} | options)
    pd.testing.assert_frame_equal(result.tidy(), expected.tidy(), rtol=1e-4, atol=1e-6)
    pd.testing.assert_frame_equal(result.variance_components, expected.variance_components, rtol=1e-4)
    assert result.notes == expected.notes


@pytest.mark.parametrize("family", ["ald", "gaussian"])
def test_memory_follows_the_size_of_the_design(family):
    data = simulate.wide(rows=3000, levels=150)
    mixqr.fit(simulate.wide_formula(data), data, family=family, se=None)  # compiles
    tracemalloc.start()
    mixqr.fit(simulate.wide_formula(data), data, family=family, n_jobs=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 10 * 3000 * 150 * 8  # a matrix for each group would be 15 times X


@pytest.mark.parametrize("tau", [0.2, 0.5])
def test_the_quick_bound_is_below_the_least_loss_and_near_it(tau):
    rng = np.random.default_rng(0)
    X, y = np.eye(100)[np.arange(1000) % 100], rng.normal(size=1000)
    equations = sparse.hstack([sparse.csr_array(X), sparse.eye(1000), -sparse.eye(1000)])
    costs, bounds = np.repeat([0, tau, 1 - tau], [100, 1000, 1000]), [(None, None)] * 100 + [(0, None)] * 2000
    least = optimize.linprog(costs, A_eq=equations, b_eq=y, bounds=bounds).fun
    assert 0.85 * least < loss_bound(X, y, np.ones(1000), tau) <= least
