"""The latent scale of `binary`, the chains' mixing near separation, and the count of rows classified rightly."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import mixqr
import simulate
from mixqr.testing import check_family
from mixqr_plugins.engines.smcmc._arrays import Chances, RowArrays
from mixqr_plugins.engines.smcmc._binary_lines import log_likelihood
from mixqr_plugins.families.binary import Binary

FORMULA, DATA = "y ~ x1 + x2 + (1|id)", simulate.binary(seed=1)


def yes_chance(eta, tau, scale):
    return stats.laplace_asymmetric(np.sqrt(tau / (1 - tau)), scale=scale / np.sqrt(tau * (1 - tau))).sf(-eta)


@pytest.mark.parametrize("scale", [2.5, "sampled"])
def test_a_family_with_a_scale_conforms_and_has_that_latent_error(scale):
    family, eta = Binary(0.3, scale), np.linspace(-9, 9, 7)
    check_family(family)
    assert family.predict(eta, np.full(len(family.parameters), 2.5)) == pytest.approx(
        yes_chance(eta, 0.3, 2.5)
    )


@pytest.mark.parametrize("penalty", [None, "lasso(lam=2)"])
@pytest.mark.parametrize("scale", [0.001, 1000])
def test_a_fixed_scale_is_a_change_of_units(scale, penalty):
    usual, scaled = (
        mixqr.fit(FORMULA, DATA, family=family, tau=0.3, penalty=penalty)
        for family in ("binary", f"binary(scale={scale})")
    )
    assert (scaled.coef / scale).to_numpy() == pytest.approx(usual.coef.to_numpy(), rel=1e-3)
    assert scaled.loglik == pytest.approx(usual.loglik, abs=1e-3)
    assert np.asarray(scaled.fitted) == pytest.approx(np.asarray(usual.fitted), abs=1e-3)


@pytest.mark.parametrize("scale", [0, -1, 1e9, "'free'", True, [1], None])
def test_any_other_scale_is_refused(scale):
    with pytest.raises(mixqr.MixqrError, match="scale must be 'sampled' or a number"):
        mixqr.fit(FORMULA, DATA, family=f"binary(scale={scale})")


@pytest.mark.parametrize("engine", ["quadrature", "ep", "mcem", "saem", "mode"])
def test_an_engine_without_priors_refuses_a_sampled_scale(engine):
    with pytest.raises(mixqr.IncompatibleError, match=r"cannot tell the family's 'scale'.* can: 'smcmc'"):
        mixqr.fit(FORMULA, DATA, family="binary(scale='sampled')", engine=engine)


def test_a_sampled_scale_refuses_a_smooth():
    with pytest.raises(mixqr.IncompatibleError, match="cannot tell a sampled scale; fix the scale"):
        mixqr.fit("y ~ s(x1)", DATA, family="binary(scale='sampled')")


def test_a_sampled_scale_takes_the_sampler_and_survives_a_file(tmp_path):
    options = {
        "family": "binary(scale='sampled')",
        "engine": "auto(draws=600, warmup=100, chains=1)",
        "seed": 0,
    }
    fits = mixqr.fit(FORMULA, DATA, tau=[0.25, 0.5], **options)
    result, fixed = fits[0.25], mixqr.fit(FORMULA, DATA, family="binary", tau=0.25)
    assert fits.engine == "smcmc" and fits.converged
    assert any("ratios to the sampled scale" in note for note in result.notes)
    assert result.aic + 2 * result.loglik == pytest.approx(fixed.aic + 2 * fixed.loglik)
    assert abs((result.draws.x1 / result.draws.scale).median() - fixed.coef.x1) < fixed.se.x1
    fits.save(tmp_path / "fit.mixqr")
    loaded = mixqr.load(tmp_path / "fit.mixqr")[0.25]
    expected = yes_chance(np.asarray(result.predict(DATA, type="link")), 0.25, result.scale)
    assert np.asarray(loaded.predict(DATA)) == pytest.approx(expected)
    assert loaded.measures().classified_right == result.measures().classified_right


@pytest.mark.parametrize(("law", "errors"), [("laplace", "normal"), ("adaptive_laplace", "ald")])
def test_chains_mix_when_the_classes_are_nearly_separated(law, errors):
    """With normal errors few rows are in doubt. With ALD errors the posterior leaves room for no effects at all."""
    data = simulate.binary(beta=(5, 0, 0, 0, 0, 1), errors=errors, seed=1)
    engine = "smcmc(draws=6000, warmup=2000, chains=1, priors='vague')"
    result = mixqr.fit(simulate.BINARY, data, family="binary", law=law, engine=engine, seed=0)
    assert result.converged and result.diagnostics.ess_bulk[result.coef.index].min() > 400


def test_a_sampled_lasso_mixes_when_the_coefficients_may_all_be_zero():
    engine, data = "smcmc(draws=2000, warmup=200, chains=1, priors='vague')", DATA.iloc[:100]
    result = mixqr.fit("y ~ x3 + x4", data, family="binary", penalty="lasso", engine=engine, seed=0)
    assert result.converged and result.diagnostics.ess_bulk.min() > 400


@settings(max_examples=40, derandomize=True, deadline=None)
@given(
    st.floats(0.01, 0.99),
    st.floats(0.1, 10),
    st.lists(st.tuples(st.booleans(), st.floats(-300, 300)), min_size=1, max_size=7),
)
def test_the_samplers_quick_likelihood_is_the_familys(tau, scale, answers):
    (y, eta), family = np.array(answers, float).T, Binary(tau, "sampled")
    rows = RowArrays(y, *[None] * 4, 0.0, tau, 1 - tau, True, True)
    found = log_likelihood(rows, Chances(eta / 2, eta / 6, *np.empty((2, y.size)), 3), 3.0, scale)
    assert found == pytest.approx(family.log_density(y, eta, np.array([scale])).sum(), rel=1e-10, abs=1e-10)


def test_rows_classified_rightly_are_counted_with_their_weights_and_trials():
    """Where x is 0, 2 of 7 answers are yes; where it is 1, 6 of 9. At tau = 0.75 both are predicted to be yes."""
    cells = pd.DataFrame({"x": [0, 0, 1, 1], "y": [0, 1, 0, 1], "n": [5, 2, 3, 6]})
    trials = pd.DataFrame({"x": [0, 0, 1, 1], "yes": [1, 1, 2, 4], "no": [3, 2, 1, 2]})
    for result, right in [
        (mixqr.fit("y ~ x", cells.loc[cells.index.repeat(cells.n)], family="binary"), 11),
        (mixqr.fit("y ~ x", cells, weights="n", family="binary", tau=0.75), 8),
        (mixqr.fit("cbind(yes, no) ~ x", trials, family="binomial"), 11),
    ]:
        assert result.measures()[["classified_right", "accuracy"]].tolist() == pytest.approx(
            [right, right / 16]
        )


def test_the_count_is_that_of_the_predicted_classes_given_the_effects():
    result = mixqr.fit(FORMULA, DATA, family="binary", tau=0.3)
    assert result.measures().classified_right == np.sum(result.predict(type="class") == DATA.y)
    assert "classified_right" not in mixqr.fit("x1 ~ x2", DATA).measures()
