"""Tables as people bring them: any order, types, blanks and units."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import mixqr
from mixqr import DataError, MixqrWarning
from mixqr.formula._build import build_design

FORMULA = "y ~ x + k + f + t + (1|id)"


def table():
    rng = np.random.default_rng(0)
    id_ = np.repeat(np.arange(20), 6)
    x = rng.normal(size=120)
    return pd.DataFrame(
        {
            "id": id_,
            "x": x,
            "k": rng.integers(0, 100, 120),
            "f": rng.choice(["a", "b", "c"], 120),
            "t": rng.random(120) < 0.5,
            "w": rng.integers(1, 4, 120).astype(float),
            "y": 1 + 2 * x + rng.normal(size=20)[id_] + rng.normal(size=120),
        }
    )


@pytest.fixture
def data():
    return table()


@pytest.fixture(scope="module")
def clean():
    return mixqr.fit(FORMULA, table(), family="ald")


def assert_same(result, expected):
    pd.testing.assert_series_equal(result.coef, expected.coef, rtol=1e-5, atol=1e-6)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-6)


@pytest.mark.parametrize("index", [np.arange(120)[::-1], np.zeros(120), [f"row {at}" for at in range(120)]])
def test_shuffled_rows_come_back_in_the_callers_order_with_the_callers_index(data, clean, index):
    order = np.random.default_rng(1).permutation(120)
    shuffled = data.iloc[order].set_axis(index)
    result = mixqr.fit(FORMULA, shuffled, family="ald")
    assert_same(result, clean)
    assert result.fitted.index.equals(shuffled.index)
    np.testing.assert_allclose(result.fitted, clean.fitted.iloc[order], atol=1e-5)
    np.testing.assert_allclose(result.residuals, clean.residuals.iloc[order], atol=1e-5)


IDS = {
    "unsorted": lambda id_: id_ * 7 % 20 - 5,
    "text": lambda id_: "p" + id_.astype(str),
    "floats": lambda id_: id_ / 10,
    "dates": lambda id_: pd.Timestamp("2024-01-01") + pd.to_timedelta(id_, unit="D"),
    "categories": lambda id_: pd.Categorical(id_, categories=range(30, -1, -1)),
    "19 digits": lambda id_: id_ + 2**62,
    "past 64 bits": lambda id_: id_.astype(object) + 10**30,
    "mixed kinds": lambda id_: [at if at % 2 else f"p{at}" for at in id_],
}


@pytest.mark.parametrize("kind", IDS)
def test_the_kind_of_id_changes_nothing(data, clean, kind):
    result = mixqr.fit(FORMULA, data.assign(id=IDS[kind](data["id"])), family="ald")
    assert result.ngroups == {"id": 20}
    assert_same(result, clean)


CONTAINERS = {
    "nullable": lambda data: data.convert_dtypes(),
    "Arrow columns": lambda data: data.convert_dtypes(dtype_backend="pyarrow"),
    "objects": lambda data: data.astype(object),
    "categorical": lambda data: data.astype({"f": "category", "id": "category"}),
    "small integers": lambda data: data.astype({"k": "int8", "id": "uint8"}),
    "Polars": pl.from_pandas,
    "Polars categorical": lambda data: pl.from_pandas(data).cast({"f": pl.Categorical}),
    "Arrow table": pa.Table.from_pandas,
    "arrays": lambda data: {name: data[name].to_numpy() for name in data},
    "lists": lambda data: data.to_dict("list"),
    "records": lambda data: data.to_records(index=False),
}


@pytest.mark.parametrize("kind", CONTAINERS)
def test_the_container_changes_nothing(data, clean, kind):
    assert_same(mixqr.fit(FORMULA, CONTAINERS[kind](data), family="ald"), clean)


@pytest.mark.parametrize("kind", ["nullable", "Arrow columns", "objects", "Polars", "Arrow table", "lists"])
def test_every_containers_blanks_are_blanks(data, kind):
    holed = data.convert_dtypes()
    for row, name in enumerate(["y", "x", "k", "f", "t", "id"]):
        holed.loc[row, name] = pd.NA
    design, _ = build_design(FORMULA, CONTAINERS[kind](holed))
    expected, _ = build_design(FORMULA, data.iloc[6:])
    assert design.columns == expected.columns
    np.testing.assert_array_equal(design.X, expected.X)
    np.testing.assert_array_equal(design.terms[0].codes, expected.terms[0].codes)


def test_the_callers_data_is_never_changed(data):
    data.loc[3, "x"] = np.nan
    arrays = {name: data[name].to_numpy().copy() for name in data}
    before = data.copy(deep=True)

    def spoil(values):
        values[:] = np.arange(len(values)) ** 2.0
        return values

    for given in (data, arrays):
        mixqr.fit(
            "y ~ scale(x) + spoil(w) + f + offset(k) + (1|id)",
            given,
            family="ald",
            weights="w",
            functions={"spoil": spoil},
        )
        pd.testing.assert_frame_equal(pd.DataFrame(given), before)


def test_one_mask_serves_every_part_of_the_model(data):
    data = data.assign(slope=data["x"] ** 2, base=data["k"] / 100, unused=np.nan).set_axis(np.zeros(120))
    holed = data.astype({"id": float})
    for row, name in enumerate(["y", "x", "slope", "id", "w", "base"]):
        holed.iloc[row, holed.columns.get_loc(name)] = np.nan
    design, labels = build_design("y ~ scale(x) + offset(base) + (slope|id)", holed, weights="w")
    rest = data.iloc[6:]
    assert labels.used.tolist() == [False] * 6 + [True] * 114
    np.testing.assert_array_equal(design.y, rest["y"])
    np.testing.assert_allclose(design.X[:, 1], (rest["x"] - rest["x"].mean()) / rest["x"].std())
    np.testing.assert_array_equal(design.terms[0].Z[:, 1], rest["slope"])
    np.testing.assert_array_equal(design.offset, rest["base"])
    np.testing.assert_array_equal(design.weights, rest["w"])
    assert labels.groups["id"].tolist() == list(range(1, 20))


def test_dropped_rows_are_counted_and_have_no_fitted_value(data):
    data.loc[[0, 7], "x"], data.loc[9, "f"] = np.nan, " "
    result = mixqr.fit(FORMULA, data, family="ald")
    assert_same(result, mixqr.fit(FORMULA, data.drop([0, 7, 9]), family="ald"))
    assert "Dropped 3 rows of 120" in str(result.summary())
    assert np.flatnonzero(result.fitted.isna()).tolist() == [0, 7, 9]
    with pytest.raises(DataError, match=r"'x' \(2\), 'f' \(1\)"):
        mixqr.fit(FORMULA, data, family="ald", missing="raise")


def test_a_table_with_no_complete_row_is_refused(data):
    with pytest.raises(DataError, match="no rows are left.*'x'"):
        mixqr.fit(FORMULA, data.assign(x=np.nan), family="ald")


def test_unused_and_lost_levels_get_no_column(data):
    data["f"] = pd.Categorical(data["f"], categories=["never", "c", "b", "a"])
    assert build_design("y ~ f", data)[0].columns == ("Intercept", "f[T.b]", "f[T.a]")
    data.loc[data["f"] == "c", "y"] = np.nan
    assert build_design("y ~ f", data)[0].columns == ("Intercept", "f[T.a]")


def test_a_blank_among_integer_codes_does_not_rename_their_levels(data):
    data.loc[0, "w"] = np.nan
    assert build_design("y ~ factor(w)", data)[0].columns[1:] == ("factor(w)[T.2]", "factor(w)[T.3]")


def test_a_sum_of_earlier_columns_is_not_estimable(data, clean):
    with pytest.warns(MixqrWarning, match="Not estimable.*'total'"):
        result = mixqr.fit(FORMULA + " + total", data.assign(total=data["x"] + data["k"]), family="ald")
    assert np.isnan(result.coef["total"])
    np.testing.assert_allclose(result.coef.drop("total"), clean.coef, rtol=1e-5, atol=1e-6)


def test_an_empty_cell_of_an_interaction_is_not_estimable(data):
    data = data[~((data["f"] == "c") & data["t"])]
    with pytest.warns(MixqrWarning, match="Not estimable"):
        coef = mixqr.fit("y ~ f*t + (1|id)", data, family="ald").coef
    assert coef.index[coef.isna()].tolist() == ["f[T.c]:t"]


@pytest.mark.parametrize(("unit", "origin"), [(1e9, 0), (1e-9, 0), (1, 2019)])
def test_a_covariates_units_only_rescale_its_coefficient(data, clean, unit, origin):
    result = mixqr.fit(FORMULA, data.assign(x=data["x"] * unit + origin), family="ald")
    assert result.coef["x"] * unit == pytest.approx(clean.coef["x"], rel=1e-5)
    np.testing.assert_allclose(result.fitted, clean.fitted, atol=1e-5)


@pytest.mark.parametrize(("unit", "origin"), [(1e6, 0), (1, 1e6)])
def test_the_responses_units_only_rescale_the_fit(data, clean, unit, origin):
    result = mixqr.fit(FORMULA, data.assign(y=data["y"] * unit + origin), family="ald")
    np.testing.assert_allclose((result.fitted - origin) / unit, clean.fitted, atol=1e-5)


@pytest.mark.parametrize(
    ("formula", "term"),
    [
        ("y ~ big", "'big'"),
        ("big ~ x", "'big'"),
        ("y ~ log(n)", r"log\(n\)"),
        ("y ~ offset(log(n))", r"log\(n\)"),
    ],
)
def test_an_infinite_value_is_refused_with_its_term_and_count(data, formula, term):
    data = data.assign(big=np.r_[np.inf, -np.inf, np.ones(118)], n=np.r_[0, 0, np.ones(118)])
    with pytest.raises(DataError, match=f"{term}.* in 2 rows"):
        build_design(formula, data)


@pytest.mark.parametrize("formula", ["y ~ dose", "dose ~ x", "y ~ log(dose)", "y ~ (dose|id)"])
@pytest.mark.parametrize(
    ("dose", "example"),
    [
        (["<5", *map(str, range(119))], "<5"),
        ([f"{at} kg" for at in range(120)], "0 kg"),
        (["<5"] * 110 + list(map(str, range(5, 15))), "<5"),
    ],
)
def test_words_among_numbers_are_refused_with_examples(data, formula, dose, example):
    with pytest.raises(DataError, match=f"'dose'.*such as '{example}'"):
        build_design(formula, data.assign(dose=dose))


def test_a_few_quantities_with_units_are_a_factor_and_the_summary_says_so(data):
    design, labels = build_design("y ~ dose", data.assign(dose=["10 mg", "20 mg"] * 60))
    assert design.columns == ("Intercept", "dose[T.20 mg]")
    assert "taken as a factor" in labels.notes[0].text


def test_numbers_stored_as_text_are_used_only_when_asked(data):
    data["text"] = data["k"].astype(str)
    with pytest.raises(DataError, match=r"as\.numeric\(text\)"):
        build_design("y ~ text", data)
    np.testing.assert_array_equal(build_design("y ~ as.numeric(text)", data)[0].X[:, 1], data["k"])


def test_a_date_is_refused_as_a_covariate(data):
    with pytest.raises(DataError, match="'day' holds dates"):
        build_design("y ~ day", data.assign(day=pd.date_range("2024-01-01", periods=120)))


def test_groups_of_one_row_can_be_fitted(data):
    data.loc[:11, "id"] = np.arange(100, 112)
    result = mixqr.fit(FORMULA, data, family="ald")
    assert result.converged
    assert result.ngroups == {"id": 30}


@pytest.mark.parametrize(("ids", "message"), [(1, "only one group"), (np.arange(120), "has one row")])
def test_groups_that_cannot_show_a_variance_are_refused(data, ids, message):
    with pytest.raises(DataError, match=message):
        mixqr.fit(FORMULA, data.assign(id=ids), family="ald")


def test_an_id_among_the_fixed_terms_is_pointed_to_a_random_effects_term():
    data = {"y": np.arange(12_000.0), "id": [f"p{at // 2}" for at in range(12_000)]}
    with pytest.raises(DataError, match=r"6,000 of them from 'id'.*\(1\|id\)"):
        build_design("y ~ id", data)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([1, 2, 3], "must be a data frame"),
        ({"y": [1, 2], "x": [1]}, "differ in length"),
        ({"y": np.ones((3, 2))}, "one-dimensional"),
        (pd.DataFrame({"y": []}), "no rows"),
    ],
)
def test_what_is_not_a_table_is_refused(given, message):
    with pytest.raises(DataError, match=message):
        build_design("y ~ 1", given)


@pytest.mark.parametrize("levels", [["id"], ["id", "k"], ["f", "y", "t", "x"]])
@pytest.mark.parametrize("drop", [True, False])
def test_the_named_levels_of_an_index_are_columns(data, clean, levels, drop):
    panel = data.set_index(levels, drop=drop)
    result = mixqr.fit(FORMULA, panel, family="ald")
    pd.testing.assert_frame_equal(result.tidy(), clean.tidy())
    pd.testing.assert_series_equal(result.fitted, clean.fitted.set_axis(panel.index))
    np.testing.assert_allclose(result.predict(panel[:7], "group"), clean.fitted[:7])
    pd.testing.assert_frame_equal(result.average_effects("x"), clean.average_effects("x"))


def test_a_column_wins_over_a_level_of_the_index_and_a_dot_leaves_the_index_out(data):
    panel = data[["y", "x"]].set_axis(pd.MultiIndex.from_arrays([data.k, data.w], names=["x", "w"]))
    design = build_design("y ~ .", panel, weights="w")[0]
    np.testing.assert_array_equal(np.c_[design.X[:, 1:], design.weights], data[["x", "w"]])
    assert build_design("y ~ .", panel)[0].columns == ("Intercept", "x")


def test_a_lazy_frame_is_run_once_and_only_for_the_columns_in_use(data, clean):
    runs = []

    def shuffled(frame):
        runs.append(frame.columns)
        return frame.sample(fraction=1, shuffle=True, seed=len(runs))

    lazy = (
        pl.from_pandas(data)
        .lazy()
        .with_columns(unused=pl.col("x") ** 2)
        .map_batches(shuffled, projection_pushdown=True, validate_output_schema=False)
    )
    result = mixqr.fit(FORMULA, lazy, family="ald")
    pd.testing.assert_frame_equal(result.tidy(), clean.tidy(), rtol=1e-5)
    assert len(runs) == 1 and "unused" not in runs[0]
    np.testing.assert_allclose(result.predict(pl.from_pandas(data).lazy(), "group"), clean.fitted, rtol=1e-5)


def test_a_dask_frame_gives_the_fit_of_its_rows(data, clean):
    partitions = pytest.importorskip("dask.dataframe").from_pandas(data, npartitions=3)
    pd.testing.assert_frame_equal(mixqr.fit(FORMULA, partitions, family="ald").tidy(), clean.tidy())


def test_sparse_columns_are_dense_ones(data):
    data.loc[3, "x"] = np.nan
    fills = {"id": 0, "x": np.nan, "k": 5, "f": "a", "t": False, "w": 1.0, "y": 0.0}
    sparse = pd.DataFrame(
        {name: pd.arrays.SparseArray(data[name].to_numpy(), fill_value=fill) for name, fill in fills.items()}
    )
    result, dense = (mixqr.fit(FORMULA, each, family="ald", weights=each.w) for each in (sparse, data))
    pd.testing.assert_frame_equal(result.tidy(), dense.tidy())
    np.testing.assert_allclose(result.predict(sparse, "group"), dense.fitted)
