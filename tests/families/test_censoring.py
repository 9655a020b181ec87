"""Censored, rounded and counted responses under families that are fitted directly."""

import numpy as np
import pytest
from scipy import special, stats

import mixqr
import oracles
import strangers

BOTH = "censored(Reaction, lower=240, upper=350) ~ Days"


class Logistic(strangers.PlainGaussian):
    def log_density(self, y, eta, params):
        return stats.logistic.logpdf(y, eta, params[0])

    def cumulative(self, y, eta, params):
        return special.expit((y - eta) / params[0])


def between(law, lower, upper):
    """For the oracles: the log-likelihood of rows that are given by their numbers."""

    def log_density(rows, eta):
        low, high = lower[rows.astype(int)] - eta, upper[rows.astype(int)] - eta
        chances = np.where(low > 0, law.cdf(-low) - law.cdf(-high), law.cdf(high) - law.cdf(low))
        return np.where(low == high, law.logpdf(low), np.log(chances + 1e-300))

    return log_density


def cut(y):
    kept = np.clip(y, 240, 350)
    return np.where(y <= 240, -np.inf, kept), np.where(y >= 350, np.inf, kept)


# From survreg, of R's package survival: the coefficients, their standard errors, the scale and the log-likelihood.
@pytest.mark.parametrize(
    ("formula", "family", "expected"),
    [
        (BOTH, "gaussian", [247.728652, 10.749743, 7.133712, 1.381026, 48.549909, -688.557238]),
        ("Surv(log(Reaction), seen) ~ Days", "gaussian", [5.591339, 0.033422, 0.026950, 0.004990, 0.178233, 1.079581]),
        ("rounded(score, 50) ~ Days", "gaussian", [251.118085, 10.551510, 6.756149, 1.264313, 46.530821, -250.649692]),
        ("counts(k) ~ Days", "gaussian", [0.164296, 0.086726, 0.065443, 0.011932, 0.426474, -228.858372]),
        (BOTH, "t(df=4)", [247.670820, 11.605444, 6.343925, 1.277233, 39.873557, -685.268273]),
        ("Reaction ~ Days", "t(df=4)", [249.719928, 11.096267, 5.712601, 1.135722, 37.183533, -949.919993]),
        (BOTH, Logistic(), [247.554806, 11.345418, 6.630896, 1.321818, 27.963407, -686.346759]),
    ],
)  # fmt: skip
def test_a_fit_without_groups_is_survregs(sleepstudy, formula, family, expected):
    y = sleepstudy.Reaction
    data = sleepstudy.assign(seen=y.index % 3 > 0, score=(y / 50).round() * 50, k=y // 60 - 3)
    result = mixqr.fit(formula, data, family=family, se="model")
    assert [*result.coef, *result.se, result.scale] == pytest.approx(expected[:5], rel=1e-4, abs=1e-6)
    assert result.loglik == pytest.approx(expected[5], abs=1e-5)


@pytest.mark.parametrize("family", ["gaussian", "t"])
def test_a_random_intercept_reaches_the_top_of_a_dense_grid(sleepstudy, family):
    result = mixqr.fit(f"{BOTH} + (1|Subject)", sleepstudy, family=family)

    def loglik(theta):
        law = stats.norm(0, theta[3]) if family == "gaussian" else stats.t(theta[4], 0, theta[3])
        rows, eta = between(law, *cut(sleepstudy.Reaction.to_numpy())), theta[0] + theta[1] * sleepstudy.Days
        return oracles.grid_loglik(np.arange(180), eta, sleepstudy.Subject, rows, theta[2], points=161)

    theta = np.array([*result.coef, *result.variance_components.estimate])
    errors = np.array([*result.se, *result.variance_components.std_error])
    assert result.loglik == pytest.approx(loglik(theta), abs=1e-4)
    assert np.abs(oracles.gradient(loglik, theta, 1e-3) * errors).max() < 2e-3


def test_a_random_slope_agrees_with_a_dense_grid(sleepstudy):
    data = sleepstudy[:80]
    result = mixqr.fit(f"{BOTH} + (Days|Subject)", data, family="gaussian")
    rows = between(stats.norm(0, result.scale), *cut(data.Reaction.to_numpy()))
    eta, Psi = result.predict(effects="population"), result.random_cov["Subject"].to_numpy()
    expected = oracles.plane_loglik(np.arange(80), eta, data.Days, data.Subject, rows, Psi, points=90)
    assert result.loglik == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("engine", ["ep", "mode", "saem"])
def test_other_engines_end_near_the_maximum(sleepstudy, engine):
    best, other = (
        mixqr.fit(f"{BOTH} + (1|Subject)", sleepstudy, family="gaussian", engine=each, seed=0)
        for each in ("quadrature", engine)
    )
    assert np.abs((other.coef - best.coef) / best.se).max() < 0.1
    assert other.scale == pytest.approx(best.scale, rel=0.01)


def test_a_count_at_its_limit_is_that_many_or_more(sleepstudy):
    data = sleepstudy.assign(k=sleepstudy.Reaction // 30 - 6)
    result = mixqr.fit("censored(k, lower=1, upper=6) ~ Days", data, family="poisson")
    law, k = stats.poisson(result.fitted), data.k
    expected = np.select([k <= 1, k >= 6], [law.logcdf(1), law.logsf(5)], law.logpmf(k))
    assert result.loglik == pytest.approx(expected.sum(), abs=1e-8)


def test_ald_fits_bounds_with_a_warning(sleepstudy):
    with pytest.warns(mixqr.MixqrWarning, match="family='flexible'"):
        result = mixqr.fit(BOTH, sleepstudy, family="ald", tau=0.3)
    law = stats.laplace_asymmetric(np.sqrt(0.3 / 0.7), result.fitted, result.scale / np.sqrt(0.21))
    y = sleepstudy.Reaction
    expected = np.select([y <= 240, y >= 350], [law.logcdf(240), law.logsf(350)], law.logpdf(y))
    assert result.converged and result.loglik == pytest.approx(expected.sum(), abs=1e-8)


def test_counts_are_predicted_as_whole_numbers(sleepstudy, tmp_path):
    data = sleepstudy.assign(k=sleepstudy.Reaction // 30 - 6)
    result = mixqr.fit("counts(k) ~ Days + (1|Subject)", data, family="gaussian")
    result.save(tmp_path / "fit")
    expected = np.floor(np.exp(result.predict(type="link")))
    for values in (result.fitted, mixqr.load(tmp_path / "fit").predict(data), data.k - result.residuals):
        np.testing.assert_array_equal(values, expected)
    for table in (result.predict_interval(), result.predict_range(), result.simulate(2, seed=0)):
        assert not (table % 1).any(axis=None)


def test_the_summary_counts_and_the_plots_mark_each_kind_of_row(sleepstudy):
    result, y = mixqr.fit(BOTH, sleepstudy, family="gaussian"), sleepstudy.Reaction
    low, high = (y <= 240).sum(), (y >= 350).sum()
    assert f"({180 - low - high} exact, {low} left-censored, {high} right-censored)" in str(result)
    figure = result.plot("curves")
    marks = {line.get_label(): line.get_ydata() for line in figure.axes[0].lines}
    np.testing.assert_allclose(marks["left-censored"], [240] * low)
    np.testing.assert_allclose(marks["right-censored"], [350] * high)
    pytest.importorskip("matplotlib.pyplot").close(figure)


def test_a_note_says_which_quantile_lies_among_censored_rows(sleepstudy):
    with pytest.warns(mixqr.MixqrWarning):
        fits = mixqr.fit("censored(Reaction, upper=290) ~ 1", sleepstudy, family="ald", tau=[0.2, 0.8])
    assert [any("among censored rows" in note for note in fit.notes) for fit in fits.values()] == [
        False,
        True,
    ]


def test_a_history_of_censored_rows_gives_the_effects_that_the_fit_found(sleepstudy):
    result = mixqr.fit(f"{BOTH} + (1|Subject)", sleepstudy, family="gaussian", scale="~ Days")
    twins = sleepstudy.assign(Subject=sleepstudy.Subject.astype(int) + 1000)
    np.testing.assert_allclose(result.predict(twins, history=twins), result.fitted, atol=0.01)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        (BOTH, {"family": strangers.PlainGaussian()}, "offers no distribution function"),
        (BOTH, {"family": "gaussian_mdpde"}, "no likelihood to censor"),
        ("counts(Days) ~ 1", {"family": "poisson"}, "without counts"),
        (
            "Surv(Reaction, Days > 2) ~ 1",
            {"family": "t", "se": "bootstrap(kind='residual')"},
            "bootstrap of groups",
        ),
    ],
)
def test_what_cannot_work_is_refused(sleepstudy, formula, options, message):
    with pytest.raises(mixqr.IncompatibleError, match=message):
        mixqr.fit(formula, sleepstudy, **options)


@pytest.mark.parametrize("df", [0.7, 4, 300, 1e7])
def test_the_t_familys_table_of_tails_is_scipys(df):
    from mixqr_plugins.families.student import StudentT

    y, family = np.linspace(-30, 30, 601), StudentT(df)
    found = [family.log_tail(y, 1.0, np.array([2.0]), np.full(601, above)) for above in (False, True)]
    np.testing.assert_allclose(found, [stats.t.logcdf(y, df, 1, 2), stats.t.logsf(y, df, 1, 2)], 1e-7, 1e-8)


def test_a_level_that_is_censored_throughout_has_no_finite_estimate(sleepstudy):
    data = sleepstudy.assign(quick=sleepstudy.Reaction < 220)
    with pytest.warns(mixqr.MixqrWarning, match="coefficients of 'quick' have no finite estimate"):
        mixqr.fit(f"{BOTH} + quick", data, family="gaussian")
    assert not mixqr.fit(
        f"{BOTH} + odd", data.assign(odd=data.quick | (data.Reaction > 400)), family="gaussian"
    ).notes


@pytest.mark.parametrize("effects", ["", "+ (1|Subject)", "+ (Days|Subject)", "| Subject"])
@pytest.mark.parametrize("value", [1e5, 1e9])
def test_a_gross_outlier_moves_a_t_fit_no_more_than_its_tail_allows(effects, value):
    """Its score in the log scale is df, as if the other rows' squared errors were that many more."""
    data = mixqr.datasets.load("sleepstudy")
    spoilt = data.assign(Reaction=data.Reaction.mask(data.index == 5, value))
    found, clean = (
        mixqr.fit(f"Reaction ~ Days {effects}", each, family="t(df=3)") for each in (spoilt, data.drop(5))
    )
    assert found.converged
    assert np.abs((found.coef - clean.coef) / clean.se).max() < 0.2
    assert found.scale == pytest.approx(clean.scale, rel=0.05)
