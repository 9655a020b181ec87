"""The separately installed package `mixqr-example`, about which mixqr knows nothing."""

import joblib
import numpy as np
import pytest
import statsmodels.api as sm

import mixqr
import simulate

MODEL = {"family": "negative_binomial", "law": "student(df=4)"}


@pytest.fixture(scope="module")
def data():
    data, rng = simulate.counts(groups=30, size=8), np.random.default_rng(1)
    y = rng.poisson(rng.gamma(3, np.exp(1.5 + 0.4 * data.x1 - 0.3 * data.x2 + data.b) / 3))
    return data.assign(y=y, idle=rng.choice(list("abcd"), len(data)))


@pytest.fixture(scope="module")
def exact(data):
    return mixqr.fit(simulate.COUNTS, data, **MODEL)


def test_the_negative_binomial_equals_statsmodels(data):
    result = mixqr.fit("y ~ x1 + x2", data, family="negative_binomial", se="model")
    peer = sm.NegativeBinomial(data.y, sm.add_constant(data[["x1", "x2"]])).fit(method="newton", disp=False)
    assert [*result.coef, 1 / result.variance_components.estimate["size"]] == pytest.approx(
        peer.params, rel=1e-4
    )
    assert result.se.to_numpy() == pytest.approx(peer.bse[:3], rel=1e-3)
    assert result.loglik == pytest.approx(peer.llf)


@pytest.mark.parametrize("engine", ["ep", "mcem", "saem", "smcmc"])
def test_the_family_and_the_law_work_with_every_engine(data, exact, engine):
    result = mixqr.fit(simulate.COUNTS, data, engine=engine, seed=0, **MODEL)
    assert result.converged
    assert np.abs((result.coef - exact.coef) / exact.se).max() < 0.3


@pytest.mark.parametrize("penalty", ["group_lasso", "scad"])
def test_they_work_with_penalties_and_a_factor_goes_as_a_whole(data, penalty):
    result = mixqr.fit("y ~ x1 + x2 + idle + (1|id)", data, penalty=penalty, **MODEL)
    assert list(result.coef.index[result.coef != 0]) == ["Intercept", "x1", "x2"]
    if penalty == "group_lasso":
        assert set((result.path.filter(like="idle") != 0).sum(axis=1)) == {0, 3}


def test_the_bootstrap_on_worker_processes_equals_that_on_threads(data):
    options = {"se": "bootstrap(replicates=20)", "seed": 1, "n_jobs": 2, **MODEL}
    with joblib.parallel_config(backend="loky"):
        away = mixqr.fit(simulate.COUNTS, data, **options)
    assert away.se.to_numpy() == pytest.approx(mixqr.fit(simulate.COUNTS, data, **options).se, rel=1e-9)


def test_a_saved_fit_predicts_as_the_fit_did(data, exact, tmp_path):
    exact.save(tmp_path / "fit.mixqr")
    loaded = mixqr.load(tmp_path / "fit.mixqr")
    assert loaded.predict(data).to_numpy() == pytest.approx(exact.fitted)
    assert loaded.predict_interval(data).equals(exact.predict_interval(data))


def test_the_engine_reaches_the_known_maximum(sleepstudy):
    result = mixqr.fit("Reaction ~ Days + (1|Subject)", sleepstudy, engine="powell")
    assert result.loglik == pytest.approx(-891.0775, abs=1e-3)
