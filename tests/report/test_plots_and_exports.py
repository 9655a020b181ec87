"""Pictures hold the fit's numbers, and names stay text in every format."""

import io
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.stattools import acf

import mixqr
import quiet_arviz  # noqa: F401
import simulate

PAIN = "pain ~ R*T + (1|id)"
ODD = ["=1+1", "<b>", "a_b", "[/b]", r"$\oops{$", "x|y & 5%"]


@pytest.fixture
def draw(tmp_path):
    return lambda result, *kind, **options: result.plot(*kind, path=tmp_path / "plot.svg", **options).axes


@pytest.fixture(scope="module")
def odd():
    data = simulate.intercept(20, 6).assign(f=np.tile(ODD, 20), **{"=1+1": np.arange(120) % 7})
    return mixqr.fit("y ~ 0 + `=1+1` + f + (1|id)", data, family="ald")


def with_details(result, **details):
    return mixqr.Result(replace(result._record, details=details))


def test_several_quantiles_draw_each_coefficient_against_tau(pain, draw):
    results = mixqr.fit(PAIN, pain, family="ald", tau=[0.75, 0.25, 0.5])
    panel = draw(results)[2]
    assert panel.get_title() == "T"
    np.testing.assert_allclose(panel.lines[0].get_xydata(), results.coef.loc["T"].sort_index().reset_index())
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == set(results.conf_int().xs("T", level="term").to_numpy().ravel())


def test_marginal_curves_are_marginal_predictions_with_the_slopes_covariate_held(draw):
    results = mixqr.fit("y ~ x2 + (x1|id)", data := simulate.slope(30, 6), family="ald", tau=[0.1, 0.9])
    _, *curves = draw(results, x="x2", effects="marginal")[0].lines
    rows = {"x2": curves[0].get_xdata(), "x1": np.full(100, np.sort(data.x1)[90])}
    drawn = np.transpose([curve.get_ydata() for curve in curves])
    np.testing.assert_allclose(drawn, results.predict(rows, "marginal"))
    for kind, effects in (("curves", "group"), ("residuals", "marginal")):
        with pytest.raises(mixqr.MixqrError, match="effects"):
            draw(results, kind, effects=effects)


def test_curves_are_the_population_lines_over_each_arms_rows(pain, draw):
    result = mixqr.fit(PAIN, pain, family="ald")
    _, points, _, curve = draw(result, "curves")[0].lines
    np.testing.assert_allclose(points.get_xydata(), pain.loc[pain.R == 1, ["T", "pain"]], atol=1e-9)
    b = result.coef
    np.testing.assert_allclose(curve.get_ydata(), b.Intercept + b.R + (b["T"] + b["R:T"]) * curve.get_xdata())


def test_effects_and_residuals_are_drawn_as_they_are(pain, draw):
    result = mixqr.fit(PAIN, pain, family="ald")
    effects = np.sort(result.random_effects["id"].Intercept)
    np.testing.assert_array_equal(draw(result, "effects")[0].lines[1].get_xdata(), effects)
    np.testing.assert_array_equal(draw(result, "qq")[0].lines[1].get_ydata(), effects)
    np.testing.assert_array_equal(draw(result, "residuals")[0].lines[0].get_ydata(), result.residuals)


def test_the_default_plot_suits_the_fit(pain, draw):
    penalised = mixqr.fit(PAIN, pain, family="ald", penalty="lasso(lam=[1, 5, 50])")
    np.testing.assert_array_equal(draw(penalised)[1].lines[0].get_ydata(), penalised.path.criterion[::-1])
    robust = mixqr.fit(
        "y ~ x1 + x2 + offset(b)", data := simulate.counts(20, outliers=0.05), family="poisson_mdpde"
    )
    assert set(draw(robust)[0].lines[1].get_xdata()) >= set(data.index[data.y >= 50])
    history = pd.DataFrame({"R": [3.0, 1, 2]}).rename_axis("iteration")
    assert draw(with_details(robust, history=history))[0].lines[0].get_ydata().tolist() == [3, 1, 2]


def test_chains_are_drawn_apart_with_their_autocorrelations(odd, draw):
    chains = np.random.default_rng(0).normal(size=(2, 100)).cumsum(axis=1)
    index = pd.MultiIndex.from_product([range(2), range(100)], names=["chain", "draw"])
    result = with_details(odd, draws=pd.DataFrame({ODD[4]: chains.ravel()}, index))
    np.testing.assert_array_equal([line.get_ydata() for line in draw(result)[0].lines], chains)
    np.testing.assert_allclose(
        draw(result, "autocorrelation")[0].lines[1].get_ydata(), acf(chains[1], nlags=40)
    )


@pytest.mark.parametrize(
    ("kind", "message"), [("curve", "did you mean"), ("path", "penalised"), ("trace", "sampled")]
)
def test_a_plot_that_does_not_apply_says_why_and_writes_nothing(odd, draw, tmp_path, kind, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        draw(odd, kind)
    assert not list(tmp_path.iterdir())


def test_odd_names_stay_text_in_every_format(odd, draw):
    summary = odd.summary()
    assert len(draw(odd)[0].get_yticklabels()) == len(draw(odd, "curves", by="f")) + 1 == 7
    assert pd.read_csv(io.StringIO(summary.to_csv())).term[0] == "'=1+1"
    assert pd.read_json(io.StringIO(summary.to_json())).term.tolist() == list(odd.coef.index)
    assert "<b>" not in summary.to_html() + summary.to_markdown()
    assert r"| f\[x\|y &amp; 5%\] |" in summary.to_markdown()
    for escaped in (r"a\_b", r"\textless{}b", r"\$\textbackslash{}oops\{\$", r"x\textbar{}y \& 5\%"):
        assert escaped in summary.to_latex()
    rows = [line for line in summary.to_latex().splitlines() if line.startswith("f{[}")]
    header = next(line for line in summary.to_latex().splitlines() if line.startswith("Coefficient"))
    assert [len(re.findall(r"(?<!\\)&", row)) for row in rows] == [header.count("&")] * 6


def test_a_long_detail_gets_a_line_of_its_own(odd):
    priors = "beta ~ N(0, 10^2); sd ~ half-t(3, 2.5)"
    assert f"priors: {priors}" in str(with_details(odd, priors=priors)).splitlines()


def test_compared_fits_are_named_by_what_sets_them_apart():
    data = simulate.counts(20)
    fits = [mixqr.fit("y ~ x1", data, family=f"poisson_mdpde(alpha={alpha})") for alpha in (0, 0.5)]
    table = mixqr.compare(*fits).tidy()
    assert table.fit.unique().tolist() == ["alpha = 0.0", "alpha = 0.5"]
    assert table.estimate.tolist() == [*fits[0].coef, *fits[1].coef]


def test_a_comparison_shows_every_coefficient_and_warns_of_unlike_criteria(pain):
    text = " ".join(
        str(
            mixqr.compare(mixqr.fit("pain ~ R", pain), mixqr.fit("pain ~ T", pain[9:], tau=[0.2, 0.6]))
        ).split()
    )
    assert " R " in text and " T " in text and "do not compare" in text
    with pytest.raises(mixqr.MixqrError, match="results of fit"):
        mixqr.compare([1, 2])


def test_columns_named_as_arvizs_dimensions_keep_their_draws(odd):
    index = pd.MultiIndex.from_product([range(2), range(5)], names=["chain", "draw"])
    draws = pd.DataFrame(np.arange(40.0).reshape(10, 4), index, ["chain", "chain_", "draw", "a/b"])
    posterior = with_details(odd, draws=draws).to_arviz().posterior
    assert list(posterior.data_vars) == ["chain__", "chain_", "draw_", "a\N{DIVISION SLASH}b"]
    np.testing.assert_array_equal(
        np.column_stack([each.values.ravel() for each in posterior.values()]), draws
    )
