"""Predictions against the fit's own rows, closed forms and SciPy's integrals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import integrate, interpolate, optimize, special, stats

import mixqr
import simulate
import strangers
from uncorrected import uncorrected

RICH = (
    "y ~ bs(x1, df=4) + scale(x2) + poly(x3, 2) + ns(x4, 3) + relevel(f, 'c') + C(k, Sum) + I(x1 - mean(x1)):k "
    "+ offset(o) + (scale(x2)|id)"
)


@pytest.fixture(scope="module")
def study():
    data, rng = simulate.intercept(40, 8, errors="normal"), np.random.default_rng(1)
    columns = {"f": rng.choice(list("abc"), 320), "k": rng.integers(3, size=320), "o": rng.random(320)}
    return data.assign(**columns, x3=rng.normal(size=320)).set_axis(np.arange(320) // 2)


@pytest.fixture(scope="module")
def rich(study):
    return mixqr.fit(RICH, study, family="ald", tau=0.3)


@pytest.mark.parametrize("rows", [[7], [300, 2, 41], slice(None, None, -3)])
def test_any_rows_get_the_values_that_they_had_in_the_fit(study, rich, rows):
    new = study.iloc[rows, ::-1].drop(columns="y")
    pd.testing.assert_series_equal(
        rich.predict(new, "group"), rich.fitted.iloc[rows], check_names=False, rtol=1e-10
    )


def test_without_data_the_prediction_is_the_fitted_value_whatever_the_caller_changes_later(study):
    data = {name: values.to_numpy().copy() for name, values in study.items()}
    data["x1"][3] = np.nan
    result = mixqr.fit("y ~ x1 + (1|id)", data, family="ald")
    data["x1"][:] = 0
    np.testing.assert_allclose(result.predict(effects="group"), result.fitted)


@pytest.mark.parametrize("column", ["x1", "f", "o", "id"])
def test_a_blank_gives_a_blank_prediction_for_its_row_alone(study, rich, column):
    new = study.iloc[:4].copy()
    new[column] = new[column].mask(np.arange(4) == 2)
    np.testing.assert_allclose(rich.predict(new, "group"), rich.fitted.iloc[:4].mask(np.arange(4) == 2))
    assert rich.predict_interval(new.iloc[[2]]).isna().all(axis=None)


def test_a_new_group_gets_the_population_value_with_a_warning(study, rich):
    new = study.iloc[:2].assign(id=[0, 999])
    with pytest.warns(mixqr.MixqrWarning, match="'999'"):
        predicted = rich.predict(new, "group")
    assert predicted.iloc[1] == rich.predict(new.drop(columns="id"), "population").iloc[1]
    assert predicted.iloc[0] == pytest.approx(rich.fitted.iloc[0])
    with pytest.raises(mixqr.DataError, match="'999'"):
        rich.predict(new, new_groups="raise")


def test_a_new_room_in_a_known_school_keeps_the_schools_effect():
    data = simulate.nested(15, 3, 4)
    result = mixqr.fit(simulate.NESTED, data, family="gaussian")
    np.testing.assert_allclose(result.predict(data.iloc[::-7]), result.fitted.iloc[::-7])
    new = data.iloc[[20]].assign(room=9)
    gap = result.predict(new, new_groups="population") - result.predict(new, "population")
    assert gap.item() == pytest.approx(result.random_effects["school"].Intercept[1])


@pytest.mark.parametrize("recast", [float, str, "category", "Int64"])
def test_ids_and_levels_are_found_whatever_their_type(study, rich, recast):
    np.testing.assert_allclose(rich.predict(study.astype({"id": recast, "k": recast}), "group"), rich.fitted)


def test_a_number_that_could_be_two_ids_is_refused(study):
    result = mixqr.fit(
        "y ~ x1 + (1|id)", study.assign(id=study.id.astype(str).replace("8", "007")), family="ald"
    )
    with pytest.raises(mixqr.DataError, match="more than one label"):
        result.predict({"x1": [0.0], "id": [7]})


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"f": "z"}, "'z'.*not seen"),
        ({"f": 1}, "'1'.*not seen"),
        ({"k": 7}, "'7'"),
        ({"x2": "<5"}, "'<5'"),
        ({"o": np.inf}, "infinite"),
    ],
)
def test_a_value_that_the_fit_cannot_code_is_named(study, rich, change, message):
    with pytest.raises(mixqr.DataError, match=message):
        rich.predict(study.iloc[:3].assign(**change))


def test_a_missing_column_is_named(study, rich):
    with pytest.raises(mixqr.DataError, match="lack 'x2'"):
        rich.predict(study.drop(columns="x2"))


def test_a_spline_is_extended_beyond_its_range_with_a_warning(study):
    result = mixqr.fit("y ~ bs(x1, df=4)", study, family="gaussian")
    x, beyond = study.x1.to_numpy(), np.array([-4.0, 5.0])
    knots = [*[x.min()] * 4, np.median(x), *[x.max()] * 4]
    spline = interpolate.make_lsq_spline(np.sort(x), study.y.to_numpy()[np.argsort(x)], knots)
    with pytest.warns(mixqr.MixqrWarning, match="extrapolated for 2 rows"):
        np.testing.assert_allclose(result.predict({"x1": beyond}), spline(beyond), rtol=1e-6)


def test_an_empty_cell_has_no_prediction(study):
    with pytest.warns(mixqr.MixqrWarning, match="Not estimable"):
        result = mixqr.fit("y ~ f*C(k)", seen := study.query("not (f == 'a' and k == 0)"))
    with pytest.warns(mixqr.MixqrWarning, match="No prediction"):
        assert result.predict({"f": ["a", "a"], "k": [0, 1]}).isna().tolist() == [True, False]
    np.testing.assert_allclose(result.predict(seen), result.fitted)


def test_an_own_function_predicts_only_if_it_treats_each_row_alone(study):
    functions = {"cube": lambda x: x**3, "demean": lambda x: x - x.mean()}
    result = mixqr.fit("y ~ cube(x1)", study, functions=functions)
    assert result.predict(study.iloc[:1]).item() == pytest.approx(result.fitted.iloc[0])
    with pytest.raises(mixqr.MixqrError, match="could not be pickled"):
        pickle.loads(pickle.dumps(result)).predict(study)
    with pytest.raises(mixqr.MixqrError, match="depends on the other rows"):
        mixqr.fit("y ~ demean(x1)", study, functions=functions).predict(study.iloc[:1])


@pytest.mark.parametrize(
    ("law", "density"), [("normal", stats.norm.pdf), ("laplace", stats.laplace(0, 0.5**0.5).pdf)]
)
def test_the_marginal_quantile_is_that_of_the_effect_plus_the_error(law, density):
    data = simulate.slope(60, 6, tau=0.8)
    result = mixqr.fit(simulate.SLOPE, data, family="ald", tau=0.8, law=law)
    z, errors = np.array([1, data.x1[0]]), stats.laplace_asymmetric(2, scale=result.scale / 0.4)
    sd = np.sqrt(z @ result.random_cov["id"].to_numpy() @ z)

    def below(q):
        return integrate.quad(lambda u: errors.cdf(q - sd * u) * density(u), -20, 20, points=[0, q / sd])[0]

    shift = uncorrected(result).predict(data, "marginal") - result.predict(data, "population")
    assert shift[0] == pytest.approx(optimize.brentq(lambda q: below(q) - 0.8, -9, 9), abs=1e-3)


def test_independent_laplace_effects_are_integrated_out_one_by_one():
    data, rng = simulate.slope(60, 6, tau=0.9), np.random.default_rng(0)
    result, row = mixqr.fit("y ~ x1 + (x1||id)", data, family="ald", tau=0.9, law="laplace"), {"x1": [1.5]}
    b = rng.laplace(0, np.sqrt(np.diag(result.random_cov["id"]) / 2), (10**6, 2))
    drawn = b @ [1, 1.5] + result.scale * simulate.noise(rng, 10**6, "ald", 0.9)
    shift = uncorrected(result).predict(row, "marginal") - result.predict(row, "population")
    assert shift.item() == pytest.approx(np.quantile(drawn, 0.9), abs=0.02)


@pytest.mark.parametrize(
    ("family", "law"), [("poisson", "normal"), (strangers.PlainPoisson(), strangers.PlainNormalLaw())]
)
def test_the_marginal_poisson_mean_is_lognormal(family, law):
    result = mixqr.fit(simulate.COUNTS, simulate.counts(30), family=family, law=law)
    eta = result.predict(effects="population", type="link") + result.random_cov["id"].iloc[0, 0] / 2
    np.testing.assert_allclose(result.predict(effects="marginal"), np.exp(eta), rtol=1e-8)
    np.testing.assert_allclose(result.predict(effects="marginal", type="link"), eta, atol=1e-8)


def test_an_infinite_marginal_mean_is_refused():
    result = mixqr.fit(simulate.COUNTS, simulate.counts(40, sd=2.0), family="poisson", law="laplace")
    assert result.random_cov["id"].iloc[0, 0] > 2
    with pytest.raises(mixqr.MixqrError, match="infinite"):
        result.predict(effects="marginal")


def test_a_binary_class_is_one_where_the_probability_passes_one_minus_tau(study):
    result = mixqr.fit("I(y > 2) ~ x1 + (1|id)", study, family="binary", tau=0.3)
    for effects in ("group", "marginal"):
        assert (
            result.predict(study, effects, type="class").tolist()
            == (result.predict(study, effects) > 0.7).tolist()
        )
    with pytest.raises(mixqr.MixqrError, match="two levels"):
        mixqr.fit("y ~ x1", study).predict(type="class")


def test_quantiles_do_not_cross_unless_allowed_to(pain):
    results, new = mixqr.fit("pain ~ T", pain, tau=[0.9, 0.1, 0.5]), {"T": [-30, 3]}
    raw, ordered = results.predict(new, noncrossing=False), results.predict(new)
    assert raw.loc[0, 0.1] > raw.loc[0, 0.9]
    np.testing.assert_array_equal(ordered[[0.1, 0.5, 0.9]], np.sort(raw))
    np.testing.assert_array_equal(results.predict_interval(new, 0.8), ordered[[0.5, 0.1, 0.9]])
    with pytest.raises(mixqr.MixqrError, match="0.025, 0.5 and 0.975"):
        results.predict_interval(new, 0.95)


def test_intervals_without_groups_are_those_of_statsmodels(study):
    ours = mixqr.fit("y ~ x1 + f", study, family="gaussian", se="model").predict_interval(study, 0.9)
    np.testing.assert_allclose(
        ours[["lower", "upper"]],
        smf.ols("y ~ x1 + f", study).fit().get_prediction(study).conf_int(alpha=0.1),
        atol=1e-6,
    )


def test_a_groups_interval_is_that_of_hendersons_equations(sleepstudy):
    result = mixqr.fit("Reaction ~ Days + (Days|Subject)", sleepstudy, family="gaussian", se="model")
    X = np.column_stack([np.ones(180), sleepstudy.Days])
    W = np.hstack(
        [X, (pd.get_dummies(sleepstudy.Subject).to_numpy()[:, :, None] * X[:, None]).reshape(180, -1)]
    )
    precision = W.T @ W / result.scale**2
    precision[2:, 2:] += np.kron(np.eye(18), np.linalg.inv(result.random_cov["Subject"]))
    interval = result.predict_interval()
    expected = special.ndtri(0.975) * np.sqrt(np.diag(W @ np.linalg.solve(precision, W.T)))
    np.testing.assert_allclose(interval.upper - interval.estimate, expected, rtol=1e-4)
