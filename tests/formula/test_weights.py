"""Row weights, group weights and offsets."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixqr
from mixqr import DataError, FormulaError
from mixqr.formula._build import build_design

FORMULA = "y ~ x + (1|id)"


@pytest.fixture
def data():
    rng = np.random.default_rng(2)
    id_, x = np.repeat(np.arange(20), 5), rng.normal(size=100)
    y = x + 2 * rng.normal(size=20)[id_] + rng.normal(size=100)
    return pd.DataFrame({"id": id_, "x": x, "y": y, "w": rng.integers(1, 4, 100), "g": id_ % 3 + 1})


def assert_same(result, expected):
    np.testing.assert_allclose(result.coef, expected.coef, atol=1e-5)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)
    np.testing.assert_allclose(result.se, expected.se, rtol=1e-3)
    np.testing.assert_allclose(result.tidy().df, expected.tidy().df, rtol=0.03)


@pytest.mark.parametrize(
    ("terms", "family"),
    [*product(["", " + (1|id)"], ["ald", "gaussian", "poisson"]), (" + (1|id) + (1|item)", "gaussian")],
)
def test_integer_weights_are_repeated_rows(data, terms, family):
    data = data.assign(item=data.index % 5, y=np.exp(data.y / 3).round() if family == "poisson" else data.y)
    assert_same(
        mixqr.fit(f"y ~ x{terms}", data, family=family, weights="w"),
        mixqr.fit(f"y ~ x{terms}", data.loc[data.index.repeat(data["w"])], family=family),
    )


@given(st.lists(st.integers(1, 10**6), min_size=3, max_size=20), st.sampled_from([0, 0.5, 1e-3]))
def test_the_values_of_weights_say_what_they_are_or_the_caller_must(counts, fraction):
    weights = np.array(counts, float)
    weights[0] += fraction
    table = {"y": np.zeros(weights.size)}
    if fraction or min(counts) <= 3:
        assert build_design("y ~ 1", table, weights=weights)[0].is_sampled == bool(fraction)
        return
    with pytest.raises(DataError, match=r"weight_type='frequency' if .* weight_type='sampling' if"):
        build_design("y ~ 1", table, weights=weights)
    assert not build_design("y ~ 1", table, weights=weights, weight_type="frequency")[0].is_sampled


def test_integer_group_weights_are_repeated_groups(data):
    copies = pd.concat(
        data[data["g"] > copy].assign(id=lambda part, at=copy: part["id"] + 100 * at) for copy in range(3)
    )
    assert_same(
        mixqr.fit(FORMULA, data, family="ald", group_weights="g"), mixqr.fit(FORMULA, copies, family="ald")
    )


@pytest.mark.parametrize("argument", ["weights", "group_weights"])
def test_zero_weights_are_dropped_rows(data, argument):
    result = mixqr.fit(FORMULA, data, **{"family": "ald", argument: (data["id"] > 1).to_numpy()})
    assert_same(result, mixqr.fit(FORMULA, data[data["id"] > 1], family="ald"))
    assert "Dropped 10 rows of 100 with a weight of zero." in result.notes


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.r_[-1, np.ones(99)], "1 negative value"),
        (np.r_[np.inf, np.ones(99)], "1 infinite value"),
        (np.ones(99), "each of the 100 rows"),
        (2.0, "each of the 100 rows"),
        (["heavy"] * 100, "such as 'heavy'"),
        ("W", "did you mean 'w'"),
        (pd.Series(np.ones(100), index=range(1, 101)), "pass an array"),
    ],
)
def test_unusable_weights_are_refused(data, weights, message):
    with pytest.raises(DataError, match=message):
        build_design(FORMULA, data, weights=weights)


def test_a_series_of_weights_is_matched_by_index(data):
    design, _ = build_design(FORMULA, data, weights=data["w"].iloc[::-1])
    np.testing.assert_array_equal(design.weights, data["w"])


def test_group_weights_may_be_given_by_row_by_name_or_in_order(data):
    expected = np.arange(20) % 3 + 1
    for weights in ("g", data["g"].to_numpy(), {at: expected[at] for at in range(19, -1, -1)}, expected):
        np.testing.assert_array_equal(
            build_design(FORMULA, data, group_weights=weights)[0].group_weights, expected
        )


@pytest.mark.parametrize(
    ("weights", "message"), [("w", "constant within each 'id'"), ({0: 1.0}, "no weight for '1'")]
)
def test_group_weights_must_give_each_group_one_number(data, weights, message):
    with pytest.raises(DataError, match=message):
        build_design(FORMULA, data, group_weights=weights)


def test_group_weights_need_groups(data):
    with pytest.raises(FormulaError, match="needs a random-effects term"):
        build_design("y ~ x", data, group_weights="g")


def test_offsets_are_subtracted_from_a_continuous_response(data):
    result = mixqr.fit(FORMULA + " + offset(log(w)) + offset(g)", data, family="ald")
    assert_same(
        result, mixqr.fit(FORMULA, data.assign(y=data["y"] - np.log(data["w"]) - data["g"]), family="ald")
    )
