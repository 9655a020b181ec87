"""The estimator, under scikit-learn's own checks and inside its tools."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from sklearn.compose import make_column_transformer
from sklearn.linear_model import QuantileRegressor
from sklearn.model_selection import GridSearchCV, GroupKFold, KFold, cross_val_predict
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_dataframe_column_names_consistency, parametrize_with_checks

import mixqr
import simulate
from mixqr.sklearn import MixedQuantileRegressor

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
DATA = simulate.panel(30).assign(id=lambda d: "p" + d.id.astype(str)).sample(frac=1, random_state=0)
X, Y = DATA[["x", "t", "id"]], DATA.y
CANNOT_APPLY = {"check_sample_weight_equivalence_on_dense_data": "its table has more columns than rows"}


@parametrize_with_checks([MixedQuantileRegressor()], expected_failed_checks=lambda _: CANNOT_APPLY)
def test_scikit_learns_own_check(estimator, check):
    check(estimator)


def test_whole_weights_give_the_predictions_of_repeated_rows():
    counts, model = np.arange(len(X)) % 4, MixedQuantileRegressor("~ x + t", 0.3)
    weighted = model.fit(X, Y, sample_weight=counts).predict(X)
    repeated = np.repeat(np.arange(len(X)), counts)
    np.testing.assert_allclose(weighted, model.fit(X.iloc[repeated], Y.iloc[repeated]).predict(X), atol=1e-7)


def test_a_frames_names_are_checked_as_scikit_learn_asks():
    check_dataframe_column_names_consistency("MixedQuantileRegressor", MixedQuantileRegressor())


def test_without_groups_it_is_scikit_learns_quantile_regression():
    numbers = X[["x", "t"]].to_numpy()[:299]
    ours = MixedQuantileRegressor(tau=0.3).fit(numbers, Y[:299])
    theirs = QuantileRegressor(quantile=0.3, alpha=0).fit(numbers, Y[:299])
    np.testing.assert_allclose(ours.predict(numbers), theirs.predict(numbers), atol=1e-6)


@pytest.mark.parametrize("frame", [X, pl.from_pandas(X)], ids=["pandas", "polars"])
def test_it_predicts_as_the_fit_does_and_scores_by_the_pinball_loss(frame):
    model = MixedQuantileRegressor("~ x + t + (1|id)", [0.2, 0.9]).fit(frame, Y)
    expected = mixqr.fit("y ~ x + t + (1|id)", DATA, tau=[0.2, 0.9]).predict(X).to_numpy()
    np.testing.assert_allclose(pickle.loads(pickle.dumps(model)).predict(frame), expected, rtol=1e-6)
    misses = Y.to_numpy()[:, None] - expected
    assert model.score(frame, Y) == pytest.approx(-np.mean(misses * ([0.2, 0.9] - (misses < 0))))
    assert list(frame.columns) == ["x", "t", "id"]


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_search_over_a_pipeline_finds_that_the_groups_matter(library):
    frame = X if library == "pandas" else pl.from_pandas(X)
    scaled = make_column_transformer(
        (StandardScaler(), ["x"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = make_pipeline(
        scaled.set_output(transform=library), MixedQuantileRegressor(family="ald", se=None)
    )
    formulas = {"mixedquantileregressor__formula": ["~ x + t", "~ x + t + (1|id)"]}
    search = GridSearchCV(pipeline, formulas, cv=KFold(3), error_score="raise").fit(frame, Y)
    assert search.best_index_ == 1


@pytest.mark.filterwarnings("error")
def test_a_share_tau_of_new_groups_rows_lies_below_their_predictions():
    data = simulate.panel(200)
    model = MixedQuantileRegressor("~ x + t + (1|id)", 0.9, family="ald", se=None)
    predicted = cross_val_predict(model, data[["x", "t", "id"]], data.y, groups=data.id, cv=GroupKFold(3))
    assert (data.y < predicted).mean() == pytest.approx(0.9, abs=3 * np.sqrt(0.09 / 200))


@pytest.mark.parametrize("left", ["log(y)", "log(`the y`)"])
def test_a_transformed_response_is_predicted_in_the_units_of_y(left):
    logs = MixedQuantileRegressor("~ x + t").fit(X, Y).predict(X)
    found = MixedQuantileRegressor(f"{left} ~ x + t").fit(X, np.exp(Y)).predict(X)
    np.testing.assert_allclose(found, np.exp(logs), rtol=1e-6)


def test_a_covariate_called_y_stays_a_covariate():
    renamed = MixedQuantileRegressor("~ y").fit(X.rename(columns={"x": "y"}), Y)
    assert renamed.result_.coef["y"] == pytest.approx(mixqr.fit("y ~ x", DATA).coef["x"])
    with pytest.raises(mixqr.DataError):
        MixedQuantileRegressor("~ x").fit(X.assign(x=X.x.mask(X.t == 0)), pd.Series(Y))
