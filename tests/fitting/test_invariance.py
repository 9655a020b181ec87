"""What must not change a fit."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import mixqr
import simulate

FORMULAS = st.sampled_from(
    ["y ~ x1 + x2 + (1|id)", "y ~ x1 + x2", "y ~ x1 + x2 + (x1|id)", "y ~ x1 + x2 + (1|id) + (1|item)"]
)
CASES = {"formula": FORMULAS, "seed": st.integers(0, 10_000), "tau": st.sampled_from([0.1, 0.3, 0.5, 0.85])}
quick = settings(max_examples=20)


def study(seed):
    data = simulate.slope(groups=25, size=7, errors="t3", sigma=0.6, seed=seed)
    return data.assign(item=np.arange(len(data)) % 6)


def assert_same(result, coef, se):
    assert np.abs((result.coef - coef) / se).max() < 1e-3
    assert result.se.to_numpy() == pytest.approx(np.asarray(se), rel=2e-3)


@quick
@given(**CASES)
def test_row_order_and_group_labels_do_not_matter(formula, seed, tau):
    data = study(seed)
    moved = data.sample(frac=1, random_state=seed).assign(id=lambda d: "g" + (d.id * 7 % 25).astype(str))
    first, second = (mixqr.fit(formula, table, family="ald", tau=tau) for table in (data, moved))
    assert_same(second, first.coef, first.se)
    pd.testing.assert_series_equal(second.fitted, first.fitted[moved.index], atol=1e-3)


@quick
@given(**CASES, y_unit=st.sampled_from([1e-6, 1e6]), x_unit=st.sampled_from([1e-9, 1e9]))
def test_units_do_not_matter(formula, seed, tau, y_unit, x_unit):
    data = study(seed)
    first = mixqr.fit(formula, data, family="ald", tau=tau)
    second = mixqr.fit(
        formula, data.assign(y=(data.y + 1e6) * y_unit, x1=data.x1 * x_unit), family="ald", tau=tau
    )
    factors = y_unit / np.array([1, x_unit, 1])
    assert_same(second, (first.coef + np.array([1e6, 0, 0])) * factors, first.se * factors)
    assert second.loglik == pytest.approx(first.loglik - len(data) * np.log(y_unit), abs=1e-4)


@quick
@given(**CASES)
def test_negating_the_response_mirrors_the_quantile(formula, seed, tau):
    data = study(seed)
    first = mixqr.fit(formula, data, family="ald", tau=tau)
    assert_same(mixqr.fit(formula, data.assign(y=-data.y), family="ald", tau=1 - tau), -first.coef, first.se)


@quick
@given(**CASES)
def test_an_offset_is_taken_from_the_response(formula, seed, tau):
    data = study(seed).assign(o=lambda d: np.sin(d.index))
    first = mixqr.fit(formula, data.assign(y=data.y - data.o), family="ald", tau=tau)
    second = mixqr.fit(f"{formula} + offset(o)", data, family="ald", tau=tau)
    assert_same(second, first.coef, first.se)
    assert second.fitted.to_numpy() == pytest.approx(first.fitted + data.o, abs=1e-3)


@pytest.mark.parametrize("formula", ["y ~ x1 + x2 + (1|id)", "y ~ x1 + x2"])
def test_whole_weights_give_the_estimates_of_repeated_rows(formula):
    data = study(1)
    times = np.random.default_rng(1).integers(0, 4, len(data))
    weighted = mixqr.fit(formula, data, family="ald", tau=0.3, weights=times)
    repeated = mixqr.fit(formula, data.loc[data.index.repeat(times)], family="ald", tau=0.3)
    assert weighted.coef.to_numpy() == pytest.approx(repeated.coef, abs=1e-5)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-5)


@pytest.mark.parametrize(
    "formula", ["y ~ x1 + x2 + (1|id)", "y ~ x1 + x2 + (x1|id)", "y ~ x1 + x2 + (1|id/item)"]
)
def test_whole_group_weights_give_the_estimates_of_repeated_groups(formula):
    data = study(2).assign(times=lambda d: 1 + d.id % 3)
    copies = pd.concat([data[data.times > k].assign(id=lambda d, k=k: d.id + 100 * k) for k in range(3)])
    weighted, repeated = (
        mixqr.fit(formula, data, family="ald", group_weights="times"),
        mixqr.fit(formula, copies, family="ald"),
    )
    assert weighted.coef.to_numpy() == pytest.approx(repeated.coef, abs=1e-5)
    assert weighted.loglik == pytest.approx(repeated.loglik, abs=1e-5)


@pytest.mark.parametrize("formula", [simulate.INTERCEPT, "y ~ x1 + (x1|id)"])
def test_the_number_of_threads_changes_no_bit(formula):
    data = simulate.intercept(groups=4000)
    one, several = (mixqr.fit(formula, data, family="ald", n_jobs=jobs) for jobs in (1, 3))
    pd.testing.assert_frame_equal(one.tidy(), several.tidy(), check_exact=True)


def test_fits_in_several_threads_at_once_agree_with_those_made_alone():
    def coefficients(seed):
        return mixqr.fit(
            simulate.INTERCEPT, simulate.intercept(groups=600, seed=seed), family="ald"
        ).coef.tolist()

    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(coefficients, range(8))) == list(map(coefficients, range(8)))
