"""Rubin's rules, against statsmodels' and the textbook's formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import mixqr
import simulate

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
M, FORMULA = 6, "y ~ x + t + (1|id)"


def imputed(column="y"):
    """Not a sound imputation: the rules need only that the tables differ."""
    data, rng = simulate.panel(30), np.random.default_rng(0)
    lost = rng.random(len(data)) < 0.3
    return [data.assign(**{column: data[column] + lost * rng.normal(size=len(data))}) for _ in range(M)]


def by_the_book(tables):
    """Barnard and Rubin (1999), from each imputation's own table."""
    q, u, df = (np.array([table[name] for table in tables]) for name in ("estimate", "std_error", "df"))
    between, complete = (1 + 1 / M) * q.var(axis=0, ddof=1), df.mean(axis=0)
    total = (u**2).mean(axis=0) + between
    old, observed = (
        (M - 1) / (between / total) ** 2,
        (complete + 1) / (complete + 3) * complete * (1 - between / total),
    )
    df = old * observed / (old + observed)
    upper = q.mean(axis=0) + stats.t.ppf(0.975, df) * np.sqrt(total)
    return np.column_stack([q.mean(axis=0), np.sqrt(total), df, upper])


@pytest.fixture(scope="module")
def fits():
    return [mixqr.fit(FORMULA, data, family="ald", tau=[0.25, 0.75]) for data in imputed()]


@pytest.mark.parametrize(
    "ask",
    [
        lambda fit: fit.tidy(),
        lambda fit: fit[0.75].tidy(),
        lambda fit: fit.contrast("x + 2*t", "x = 1"),
        lambda fit: fit.contrast("x@0.75 - x@0.25"),
        lambda fit: fit.estimates({"t": [0, 3]}),
        lambda fit: fit.average_effects("x", {"t": [0, 3]}),
    ],
)
def test_every_table_follows_rubins_rules_with_barnard_and_rubins_df(fits, ask):
    found = ask(mixqr.pool(fits))[["estimate", "std_error", "df", "upper"]]
    np.testing.assert_allclose(found, by_the_book(list(map(ask, fits))), rtol=1e-6)


def test_a_joint_test_of_one_restriction_is_its_t_test(fits):
    pooled = mixqr.pool(fits)
    (row,) = pooled.contrast("t@0.75 - t@0.25").itertuples()
    assert pooled.wald("t", equal=True).tolist() == pytest.approx([row.statistic**2, 1, row.df, row.p_value])


def test_a_joint_test_in_a_large_sample_is_d1():
    rng, x = np.random.default_rng(1), np.random.default_rng(2).normal(size=(400, 3))
    data, y = pd.DataFrame(x, columns=list("abc")), rng.poisson(2, 400)
    tables = [data.assign(y=np.where(np.arange(400) < 100, rng.poisson(2, 400), y)) for _ in range(M)]
    fits = [mixqr.fit("y ~ a + b + c", table, family="poisson", se="model") for table in tables]
    betas, within = (
        np.array([fit.coef[1:] for fit in fits]),
        np.mean([fit.cov.iloc[1:, 1:] for fit in fits], axis=0),
    )
    r, t = (1 + 1 / M) * np.trace(np.cov(betas.T) @ np.linalg.inv(within)) / 3, 3 * (M - 1)
    d1 = betas.mean(axis=0) @ np.linalg.solve(within, betas.mean(axis=0)) / (3 * (1 + r))
    df = 4 + (t - 4) * (1 + (1 - 2 / t) / r) ** 2
    assert mixqr.pool(fits).wald().tolist() == pytest.approx([d1, 3, df, stats.f.sf(d1, 3, df)])


def test_adjusted_effects_are_the_adjusted_contrasts(fits):
    pooled = mixqr.pool(fits)
    effects = pooled.average_effects("x", adjust="max-t")
    np.testing.assert_allclose(effects.upper, pooled.contrast("x", adjust="max-t").upper, rtol=1e-4)
    assert (effects.upper > pooled.average_effects("x").upper).all()


def test_a_pooled_fit_prints_exports_and_pickles_and_saved_fits_pool_alike(fits, tmp_path):
    pooled = mixqr.pool(fits)
    assert "Rubin's rules over 6 imputations" in " ".join(str(pooled).split())
    assert "AIC" not in str(pooled) + pooled.summary(stars=True).to_latex()
    for at, fit in enumerate(fits):
        fit.save(tmp_path / f"{at}.mixqr")
    loaded = mixqr.pool(mixqr.load(tmp_path / f"{at}.mixqr") for at in range(M))
    pd.testing.assert_frame_equal(loaded.tidy(), pooled.tidy())
    pd.testing.assert_frame_equal(pickle.loads(pickle.dumps(pooled)).cov, pooled.cov)
    assert pooled.plot(path=tmp_path / "plot.png").axes[1].lines[0].get_ydata().tolist() == list(
        pooled.coef.loc["x"]
    )
    with pytest.raises(AttributeError, match=r"\.fits"):
        pooled.predict()


def test_fits_of_different_models_are_refused(fits):
    first, second, *_ = imputed()
    for others, message in [
        ([], "two or more"),
        ([fits[1][0.25]], "same tau"),
        ([mixqr.fit("y ~ x + (1|id)", second, family="ald", tau=[0.25, 0.75])], "formula"),
        ([mixqr.fit(FORMULA, second, family="ald", tau=[0.25, 0.75], se=None)], "standard errors"),
        ([mixqr.fit(FORMULA, first.assign(t=first.x), family="ald", tau=[0.25, 0.75])], "coefficients"),
    ]:
        with pytest.raises(mixqr.MixqrError, match=message):
            mixqr.pool([fits[0], *others])


def test_a_smooth_pools_unless_its_covariate_was_imputed():
    def pooled(formula, column):
        return mixqr.pool([mixqr.fit(formula, data, family="gaussian") for data in imputed(column)[:3]])

    assert "s(x)" in str(pooled("y ~ s(x)", "y"))
    assert "from each imputation" in pooled("y ~ scale(x)", "x").notes[0]
    with pytest.raises(mixqr.MixqrError, match="another basis"):
        pooled("y ~ s(x)", "x")
