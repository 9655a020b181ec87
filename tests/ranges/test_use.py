"""Ranges with the rest of the library: histories, saved fits, several tau, transforms and mistakes."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixqr
import simulate

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

SLEEP = "Reaction ~ Days + (1|Subject)"


CASES = {
    "flexible": ("y ~ x1 + (1|id)", {"family": "flexible", "tau": [0.1, 0.5]}),
    "flexible with a slope": ("y ~ x1 + (x1|id)", {"family": "flexible"}),
    "random scale": ("y ~ x1 + (1|id)", {"family": "flexible", "scale": "~ 1 + (1|id)"}),
    "gaussian, random scale": ("y ~ x1 + (1|id)", {"family": "gaussian", "scale": "~ x1 + (1|id)"}),
    "t": ("y ~ x1 + (1|id)", {"family": "t", "scale": "~ x1"}),
    "censored": ("censored(y, upper=6) ~ x1 + (1|id)", {"family": "flexible"}),
    "ald": ("y ~ x1 + (1|id)", {"family": "ald", "tau": [0.25, 0.5]}),
    "ald with a slope": ("y ~ x1 + (x1|id)", {"family": "ald", "tau": 0.75}),
    "laplace effects": ("y ~ x1 + (1|id)", {"family": "gaussian", "law": "laplace"}),
    "weights": ("y ~ x1 + (1|id)", {"family": "gaussian", "weights": "w"}),
    "sampling": ("y ~ x1 + (1|id)", {"family": "gaussian", "weights": "w", "weight_type": "sampling"}),
    "robust": ("y ~ x1 + (1|id)", {"family": "gaussian_mdpde"}),
    "poisson": ("k ~ x1 + offset(x2) + (1|id)", {"family": "poisson"}),
    "binary": ("k > 4 ~ x1 + (1|id)", {"family": "binary"}),
}


def fitted(case):
    formula, options = CASES[case]
    data = simulate.spread(groups=40, size=6, slope=1.0, sd=2.0)
    data = data.assign(w=1 + data.index % 4, k=np.floor(np.exp(data.y / 3)))
    return mixqr.fit(formula, data, se=None, **{"family": "ald"} | options), data


@pytest.mark.parametrize("case", CASES)
def test_a_history_gives_a_group_what_the_fit_gave_its_twin(case, tmp_path):
    fit, data = fitted(case)
    rows = data[data.id.isin([3, 20])]
    twins, expected = rows.assign(id="twin " + rows.id.astype(str)), fit.predict_range(rows)
    fit.save(tmp_path / "fit.mixqr")
    for each in (fit, mixqr.load(tmp_path / "fit.mixqr")):
        np.testing.assert_allclose(each.predict(twins, history=twins[::-1]), fit.predict(rows), atol=2e-3)
        np.testing.assert_allclose(each.predict_range(twins, history=twins), expected, atol=2e-3)


@pytest.mark.parametrize("effects", ["group", "marginal"])
def test_ranges_and_centiles_are_each_others_inverse_also_when_calibrated(effects, tmp_path):
    fit, data = fitted("flexible")
    fit.calibrated(2, seed=0).save(tmp_path / "fit.mixqr")
    calibrated, new = mixqr.load(tmp_path / "fit.mixqr"), data[:20].assign(id=np.arange(30, 50))
    for each in (fit, calibrated):
        tables = [each.predict_range(new, level, effects) for level in (0.999999, 0.9, 0.2)]
        ends = [table.lower for table in tables] + [table.upper for table in tables[::-1]]
        assert (np.diff(ends, axis=0) > 0).all()
        for values, share in zip(ends, [5e-7, 0.05, 0.4, 0.6, 0.95, 1 - 5e-7], strict=True):
            np.testing.assert_allclose(
                each.centiles(new.assign(y=values), effects).z, stats.norm.ppf(share), atol=1e-6
            )
    assert not np.allclose(calibrated.predict_range(new), fit.predict_range(new), atol=0.01)
    pd.testing.assert_frame_equal(calibrated[0.1].predict_range(new), calibrated.predict_range(new))
    pd.testing.assert_frame_equal(calibrated.predict(new), fit.predict(new))


def test_the_data_mend_errors_of_the_wrong_shape_with_and_without_refits():
    data = simulate.spread(groups=2000, size=4, errors="chi2", gamma=0.0, sd=0.3)
    train, test = data[(data.id < 1000) & (data.index % 4 > 0)], data[data.index % 4 == 0]
    fit = mixqr.fit("y ~ x1 + x2 + (1|id)", train, family="gaussian", se=None)
    calibrated = fit.calibrated(seed=0)
    for rows in (test[test.id < 1000], test[test.id >= 1000]):
        below = [np.mean(rows.y < each.predict_range(rows).lower) for each in (fit, calibrated)]
        np.testing.assert_allclose(below, 0.05, atol=3 * np.sqrt(0.05 * 0.95 * (1 / 1000 + 1 / 3000)))


def test_ald_without_groups_takes_its_ranges_from_flexible_and_keeps_them_once_asked(sleepstudy, tmp_path):
    fits, path = (
        mixqr.fit("Reaction ~ Days", sleepstudy, family="ald", tau=[0.1, 0.9], se=None),
        tmp_path / "fit.mixqr",
    )
    expected = mixqr.fit("Reaction ~ Days", sleepstudy, family="flexible", se=None).predict_range()
    fits.save(path)
    with pytest.raises(mixqr.MixqrError, match=r"rows=True.*family='flexible'"):
        mixqr.load(path).predict_range(sleepstudy)
    fits.save(path, rows=True)
    pd.testing.assert_frame_equal(mixqr.load(path).predict_range(), expected)
    pd.testing.assert_frame_equal(fits[0.9].predict_range(), expected)
    fits.save(path)
    for each in (mixqr.load(path), mixqr.load(path)[0.9], pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(each.predict_range(sleepstudy), expected)


def test_a_fit_that_was_saved_with_its_rows_calibrates_as_it_would_have(sleepstudy, tmp_path):
    data = sleepstudy.assign(w=1 + sleepstudy.Days % 2, g=1 + sleepstudy.Subject.astype(int) % 3)
    options = {"weights": "w", "group_weights": "g", "covariance": "diagonal"}
    fit = mixqr.fit("Reaction ~ Days + (Days|Subject)", data, family="gaussian", se=None, **options)
    fit.save(path := tmp_path / "fit.mixqr", rows=True)
    pd.testing.assert_frame_equal(
        *(each.calibrated(2).centiles(effects="group") for each in (fit, mixqr.load(path)))
    )
    fit.save(path)
    with pytest.raises(mixqr.MixqrError, match="needs the fitted rows"):
        mixqr.load(path).calibrated()


@pytest.mark.parametrize(
    "response",
    ["log(y)", "log(y - 100, 10)", "sqrt(y)", "I((y^0.3 - 1) / 0.3)", "I(1000 / y)", "scale(-log(y))"],
)
def test_the_original_units_undo_the_responses_transform(response, sleepstudy):
    data = sleepstudy.rename(columns={"Reaction": "y"})
    fit = mixqr.fit(f"{response} ~ Days + (1|Subject)", data, family="gaussian")
    table = fit.predict_range(data, 0.8, type="original")
    for name, share in (("lower", 0.1), ("estimate", 0.5), ("upper", 0.9)):
        np.testing.assert_allclose(
            fit.centiles(data.assign(y=table[name]), "group", type="original").centile, share
        )
    assert (table.lower < table.upper).all()
    assert np.all(np.abs(fit.predict(type="original") - table.estimate) < 0.1 * (table.upper - table.lower))
    assert fit.simulate(20, seed=0, type="original").stack().median() == pytest.approx(
        data.y.median(), rel=0.05
    )


@pytest.mark.parametrize("response", ["abs(y)", "I(y^2)", "I(1 / y)", "I(y + log(y + 300))"])
def test_a_transform_that_cannot_be_undone_is_refused(response, sleepstudy):
    fit = mixqr.fit(f"{response} ~ Days", sleepstudy.assign(y=sleepstudy.Reaction - 300), family="gaussian")
    with pytest.raises(mixqr.MixqrError, match="cannot undo"):
        fit.predict_range(type="original")


def test_rows_with_blanks_get_blanks_on_the_callers_index(sleepstudy):
    data = sleepstudy.set_axis([f"r{at}" for at in sleepstudy.index])
    data.loc["r3", "Days"], data.loc["r5", "Reaction"] = np.nan, np.nan
    fit = mixqr.fit(SLEEP, data, family="gaussian")
    for table, blanks in (
        (fit.predict_range(data), ["r3"]),
        (fit.simulate(2, data), ["r3"]),
        (fit.centiles(data), ["r3", "r5"]),
        (fit.centiles(effects="group"), ["r3", "r5"]),
        (fit.centiles(data[3:4], "group"), ["r3"]),
    ):
        assert list(table.index[table.isna().any(axis=1)]) == blanks


def test_mistakes_are_named(sleepstudy):
    fit, new = mixqr.fit(SLEEP, sleepstudy, family="gaussian"), sleepstudy[:4].assign(Subject="new")
    for call, words in (
        (lambda: fit.predict_range(level=90), "level"),
        (lambda: fit.predict_range(effects="population"), "'group' and 'marginal'"),
        (lambda: fit.predict_range(new, new_groups="raise"), "has not seen 1 group"),
        (lambda: fit.centiles(new[["Days"]]), "lack 'Reaction'"),
        (lambda: fit.predict(new, history=new[["Days", "Subject"]]), "in history.*lack 'Reaction'"),
        (lambda: fit.predict(new, history=sleepstudy[:3]), "it has seen '308'"),
        (lambda: fit.predict(new, "population", history=new), "does not go with"),
        (lambda: fit.centiles(history=new), "needs data"),
        (lambda: fit.simulate(0), "whole number"),
        (lambda: fit.simulate(10**9), "limit"),
        (lambda: fit.calibrated(19), "from 2 to 18"),
    ):
        with pytest.raises(mixqr.MixqrError, match=words):
            call()
    with pytest.warns(mixqr.MixqrWarning, match="Neither the fit nor the history has seen 1 group.*'New'"):
        fit.predict_range(new.assign(Subject="New"), history=new)
    with pytest.warns(mixqr.MixqrWarning, match="Left out 1 row of the history's 4"):
        fit.predict(new, history=new.assign(Days=[0, 1, np.nan, 3]))


def test_quantiles_that_take_the_effects_as_known_warn_that_they_are_no_range(sleepstudy):
    fits = mixqr.fit(SLEEP, sleepstudy, family="ald", tau=[0.1, 0.5, 0.9], se=None)
    with pytest.warns(mixqr.MixqrWarning, match="too narrow for a new response; use predict_range"):
        np.testing.assert_array_equal(
            fits.predict_interval(effects="group")[["lower", "estimate", "upper"]],
            fits.predict(effects="group"),
        )


def test_a_new_groups_mean_comes_from_its_history():
    data = simulate.spread(groups=40, size=6)
    fit = mixqr.fit("y ~ x1 + group_mean(x1, id) + (1|id)", data, family="gaussian", se=None)
    twin = data[data.id == 3].assign(id=99)
    np.testing.assert_allclose(
        fit.predict_range(twin[:1], history=twin), fit.predict_range(data[data.id == 3][:1])
    )


def test_the_corrections_follow_a_spread_that_the_model_lacks(tmp_path):
    train, test = (simulate.spread(groups=400, gamma=2.0, seed=seed) for seed in (0, 1))
    fit = mixqr.fit("y ~ x1 + x2 + (1|id)", train, family="gaussian", se=None)
    fit.calibrated(seed=0).save(tmp_path / "fit.mixqr")
    wide = test[test.x1 > 1.5]
    before, after = (
        np.mean(each.centiles(wide).z.abs() < 1.645) for each in (fit, mixqr.load(tmp_path / "fit.mixqr"))
    )
    np.testing.assert_allclose([before, after], 0.9, atol=3 * np.sqrt(0.09 * 2 / len(wide)))


def test_a_first_visit_has_an_empty_history_and_gets_the_marginal_range(sleepstudy):
    fit, new = mixqr.fit(SLEEP, sleepstudy, family="gaussian"), sleepstudy[:2].assign(Subject="new")
    pd.testing.assert_frame_equal(
        fit.predict_range(new, history=new[:0]), fit.predict_range(new, effects="marginal")
    )
    pd.testing.assert_series_equal(fit.predict(new, history=new[:0]), fit.predict(new, "population"))
