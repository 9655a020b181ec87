"""`group_mean`, `within` and `hausman()`, against columns that pandas computes and the fixed-effects estimator."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mixqr
import simulate
from mixqr.cli import main
from mixqr.formula._build import build_design


@pytest.fixture(scope="module")
def panel():
    data = simulate.spread(groups=60, size=(2, 7), linked=2, outer=12)
    data["f"] = np.random.default_rng(1).choice(list("abc"), len(data))
    return data.assign(mean=data.groupby("id").x1.transform("mean"), w=1 + data.index % 3)


def columns(terms, data, **options):
    design = build_design(f"y ~ 0 + {terms}", data, **options)[0]
    return pd.DataFrame(design.X, columns=design.columns)


@pytest.mark.parametrize("term", ["x1", "within(x1, id)"])
def test_with_the_group_mean_a_gaussian_slope_is_the_fixed_effects_estimate(panel, term):
    x, y = (panel[name] - panel.groupby("id")[name].transform("mean") for name in ("x1", "y"))
    result = mixqr.fit(f"y ~ {term} + group_mean(x1, id) + (1|id)", panel, family="gaussian")
    assert result.coef[term] == pytest.approx(x @ y / (x @ x))
    assert result.average_effects("x1").estimate[0] == pytest.approx(x @ y / (x @ x))


@given(st.lists(st.tuples(st.integers(0, 3), st.integers(1, 3)), min_size=8, max_size=20))
def test_a_weight_counts_as_that_many_rows_in_a_mean(rows):
    data = pd.DataFrame(rows, columns=["g", "w"]).assign(x=lambda d: np.sqrt(d.index + 1.0), y=0.0)
    expected = data.loc[data.index.repeat(data.w)].groupby("g").x.mean()[data.g].to_numpy()
    found = columns("group_mean(x, g) + within(x, g)", data, weights="w").to_numpy()
    assert found == pytest.approx(np.c_[expected, data.x - expected])


def test_a_factor_gives_its_levels_shares_and_a_basis_its_columns_means(panel):
    shares = pd.get_dummies(panel.f).groupby(panel.id).transform("mean")
    found = columns("group_mean(f, id)", panel)
    assert list(found) == ["group_mean(f, id)[b]", "group_mean(f, id)[c]"]
    assert found.to_numpy() == pytest.approx(shares[["b", "c"]].to_numpy())
    for basis in ("poly(x1, 2)", "bs(x1, df=4)"):
        expected = columns(basis, panel).groupby([panel.id, panel.w]).transform("mean")
        assert columns(f"group_mean({basis}, id, w)", panel).to_numpy() == pytest.approx(expected.to_numpy())


def test_a_covariate_of_whole_groups_has_no_part_within_them(panel):
    with pytest.warns(mixqr.MixqrWarning, match="Not estimable.*within"):
        mixqr.fit("y ~ x1 + within(mean, id) + (1|id)", panel, family="ald")


def test_a_stray_word_among_numbers_does_not_make_a_factor(panel):
    with pytest.raises(mixqr.DataError, match="'x1' has 1 value"):
        columns("group_mean(x1, id)", panel.assign(x1=["<5", *panel.x1[1:].astype(str)]))


def test_new_rows_of_a_known_group_use_its_fitted_means_in_a_saved_fit_too(panel, tmp_path):
    result = mixqr.fit(
        "y ~ within(x1, id) + group_mean(x1, id) + group_mean(f, id) + (1|id)", panel, family="ald"
    )
    result.save(tmp_path / "fit.mixqr")
    rows = panel.iloc[[0, 40]]
    for each in (result, mixqr.load(tmp_path / "fit.mixqr")):
        expected = result.fitted[rows.index] + result.coef["within(x1, id)"]
        assert each.predict(rows.assign(x1=rows.x1 + 1, f="a"), "group").to_numpy() == pytest.approx(expected)
    with pytest.warns(mixqr.MixqrWarning, match="from the new rows alone for 2 rows"):
        found = result.predict({"id": [-1, -1], "x1": [1, 3], "f": ["a", "a"]}, effects="population")
    assert found.to_numpy() == pytest.approx(np.array([[1, -1, 2], [1, 1, 2]]) @ result.coef[:3])


def test_a_new_group_takes_its_mean_from_its_history(panel):
    result = mixqr.fit("y ~ x1 + group_mean(x1, id) + (1|id)", panel, family="gaussian")
    rows = panel[panel.id == 7]
    twin = rows.assign(id=-1)
    for predict in (result.predict, result.predict_range):
        expected = predict(rows[:1]).to_numpy()
        assert predict(twin[:1], history=twin).to_numpy() == pytest.approx(expected, rel=0.02)


def test_a_fit_that_is_saved_with_its_rows_gives_the_same_test(panel, tmp_path):
    formula = "y ~ x1 + group_mean(x1, id) + f + (1|id)"
    fits = mixqr.fit(formula, panel, family="ald", tau=[0.25, 0.5], weights="w", cluster="school")
    fits.save(tmp_path / "fit.mixqr", rows=True)
    assert mixqr.load(tmp_path / "fit.mixqr").hausman().to_dict() == pytest.approx(fits.hausman().to_dict())


def test_a_callers_own_within_stays_theirs(panel):
    found = columns("within(x1, id)", panel, functions={"within": lambda x, g: x + g})
    assert found.iloc[:, 0].to_numpy() == pytest.approx(panel.x1 + panel.id)


@pytest.mark.parametrize(
    "options",
    [
        {"tau": [0.25, 0.75]},
        {"family": "flexible", "tau": [0.25, 0.75]},
        {"family": "gaussian", "se": "model"},
        {"cluster": "school", "weights": "w"},
    ],
    ids=str,
)
def test_hausmans_test_is_walds_of_the_group_means(panel, options):
    added = ["group_mean(x1, id)", "group_mean(f, id)"]
    expected = mixqr.fit(
        f"y ~ x1 + x2 + f + {' + '.join(added)} + (1|id)", panel, **{"family": "ald"} | options
    ).wald(*added)
    found = mixqr.fit("y ~ x1 + x2 + f + (1|id)", panel, **{"family": "ald"} | options).hausman()
    assert found.to_dict() == pytest.approx(expected.to_dict(), rel=1e-3)


def test_a_smooth_is_tested_by_the_mean_of_its_covariate(panel):
    expected = mixqr.fit("y ~ s(x1) + mean + (1|id)", panel, family="gaussian").wald("mean")
    found = mixqr.fit("y ~ s(x1) + (1|id)", panel, family="gaussian").hausman()
    assert found.to_dict() == pytest.approx(expected.to_dict(), rel=0.01)


def test_each_grouping_factor_adds_its_means_and_a_fit_needs_no_errors_of_its_own(panel):
    added = ["group_mean(x1, id)", "group_mean(x1, school)"]
    expected = mixqr.fit(f"y ~ x1 + {' + '.join(added)} + (1|school/id)", panel, family="gaussian").wald(
        *added
    )
    found = mixqr.fit("y ~ x1 + (1|school/id)", panel, family="gaussian", se=None).hausman()
    assert found.to_dict() == pytest.approx(expected.to_dict(), rel=1e-3)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x1", {}, "the formula has no"),
        ("y ~ x2 + (1|id)", {}, "nothing to test"),
        ("y ~ within(x1, id) + (1|id)", {}, "nothing to test"),
        ("y ~ x1 + group_mean(x1, id) + (1|id)", {}, "nothing to test"),
        ("y ~ x1 + x2 + (1|f)", {}, "3 groups of 'f' are too few"),
        ("y ~ x1 + (1|id)", {"penalty": "lasso(lam=1)"}, "penalised"),
    ],
)
def test_a_test_that_cannot_be_made_says_why(panel, formula, options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(formula, panel, family="gaussian", **options).hausman()


def test_the_command_line_adds_the_test_to_the_summary(panel, tmp_path, capsys):
    panel.to_csv(path := tmp_path / "panel.csv", index=False)
    assert main(["fit", "y ~ x1 + (1|id)", str(path), "--hausman"]) == 0
    test = mixqr.fit("y ~ x1 + (1|id)", panel).hausman()
    assert f"= {test.statistic:.4g}, p = {test.p_value:.3g}" in " ".join(capsys.readouterr().out.split())
