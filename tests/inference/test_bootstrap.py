"""Both bootstraps, and the places where their replicates can run."""

import joblib
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster, get_task_stream

import mixqr
import simulate
from mixqr.formula._build import build_design
from mixqr.inference._refitting import Clusters

PAIN = "pain ~ R*T + (1|id)"


def test_a_school_drawn_twice_is_two_schools_with_rooms_of_their_own():
    data = simulate.nested(4, 2, 3).sample(frac=0.9, random_state=0)
    chosen = [1, 1, 3]
    copies = pd.concat([data[data.school == school].assign(school=at) for at, school in enumerate(chosen)])
    expected = build_design("y ~ x1 + (1|school/room)", copies)[0]
    found = Clusters(build_design("y ~ x1 + (1|school/room)", data)[0]).design(np.array(chosen))
    np.testing.assert_array_equal(found.X, expected.X)
    assert [term.codes.tolist() for term in found.terms] == [term.codes.tolist() for term in expected.terms]


@pytest.mark.parametrize("kind", ["groups", "residual"])
def test_the_bootstrap_error_of_a_balanced_mean_is_that_of_the_group_means(sleepstudy, kind):
    result = mixqr.fit(
        "Reaction ~ (1|Subject)", sleepstudy, family="gaussian", se=f"bootstrap(300, {kind!r})", seed=0
    )
    expected = sleepstudy.groupby("Subject").Reaction.mean().std(ddof=int(kind == "residual")) / np.sqrt(18)
    assert result.se.item() == pytest.approx(expected, rel=3 / np.sqrt(2 * 300))
    assert "percentile" in str(result)


def test_the_residual_bootstrap_removes_most_of_the_intercepts_bias():
    data = simulate.intercept(3000, 4, tau=0.1, errors="normal", sigma=1.0, sd=0.5)
    plain = mixqr.fit("y ~ x1 + x2 + x3 + (1|id)", data, family="ald", tau=0.1)
    corrected = mixqr.fit(plain.formula, data, family="ald", tau=0.1, se="bootstrap(20, 'residual')", seed=0)
    assert abs(corrected.coef.Intercept - 2) < abs(plain.coef.Intercept - 2) / 2
    np.testing.assert_allclose(corrected.coef + corrected.details["bias"], plain.coef)
    np.testing.assert_allclose(corrected.predict(data, "group"), corrected.fitted)


def test_binomial_counts_are_simulated_with_their_own_trials():
    data = {"k": [30, 12, 70], "n": [100, 50, 250]}
    result = mixqr.fit(
        "cbind(k, n - k) ~ 1", data, family="binomial", se="bootstrap(300, 'residual')", seed=0
    )
    assert result.se.item() == pytest.approx(np.sqrt(1 / 112 + 1 / 288), rel=3 / np.sqrt(2 * 300))


def test_crossed_groups_take_the_residual_bootstrap_only():
    data = simulate.crossed(500, 30, 20, errors="normal")
    with pytest.raises(mixqr.IncompatibleError, match="residual"):
        mixqr.fit(simulate.CROSSED, data, family="ald", se="bootstrap")
    model, resampled = (
        mixqr.fit(simulate.CROSSED, data, family="gaussian", se=se, seed=0)
        for se in ("model", "bootstrap(60, 'residual')")
    )
    np.testing.assert_allclose(resampled.se, model.se, rtol=3 / np.sqrt(2 * 60))


def test_replicates_that_lose_a_level_are_counted_and_reported(pain):
    with pytest.warns(mixqr.MixqrWarning, match="of 60 bootstrap replicates failed.*not estimable"):
        result = mixqr.fit("pain ~ T + I(id == 1) + (1|id)", pain, family="ald", se="bootstrap(60)", seed=0)
    assert result.details["failed_replicates"] == pytest.approx(60 / np.e, abs=3 * np.sqrt(60 * 0.37 * 0.63))


def test_a_penalised_bootstrap_has_intervals_and_no_p_values():
    result = mixqr.fit(
        simulate.INTERCEPT,
        simulate.intercept(30),
        family="ald",
        penalty="lasso(lam=10)",
        se="bootstrap(10)",
        seed=0,
    )
    assert result.pvalues.isna().all() and result.conf_int().loc["x1"].between(0.5, 1.5).all()
    with pytest.raises(mixqr.MixqrError, match="selection"):
        result.wald("x1")


@pytest.mark.parametrize(
    ("se", "message"),
    [
        ("bootstrap(1)", "replicates"),
        ("bootstrap(kind='resid')", "'residual'"),
        ("bootstrap(n=3)", "options"),
        ("bootstrp(9)", "'bootstrap'"),
    ],
)
def test_a_bad_option_is_named(pain, se, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(PAIN, pain, family="ald", se=se)


def test_threads_change_no_number():
    data, options = simulate.intercept(500), {"tau": [0.3, 0.6], "seed": 1}
    for se in ("auto", "bootstrap(6)"):
        one, two = (
            mixqr.fit(simulate.INTERCEPT, data, se=se, n_jobs=n, **{"family": "ald"} | options)
            for n in (1, 2)
        )
        pd.testing.assert_frame_equal(one.cov, two.cov, check_exact=True)


@pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::ResourceWarning")
def test_a_dask_cluster_runs_replicates_quantiles_and_folds_with_the_same_results(pain):
    works = [
        lambda: mixqr.fit(PAIN, pain, family="ald", se="bootstrap(8)", seed=1).tidy(),
        lambda: mixqr.fit(PAIN, pain, family="ald", tau=[0.25, 0.75]).predict(pain),
        lambda: mixqr.fit(PAIN, pain, family="ald").cross_validate(3),
    ]
    expected = [work() for work in works]
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
    }
    with LocalCluster(n_workers=1, threads_per_worker=2, **options) as cluster, Client(cluster):
        for work, local in zip(works, expected, strict=True):
            with joblib.parallel_config(backend="dask"), get_task_stream() as tasks:
                assert work().equals(local)
            assert tasks.data


def test_close_visits_do_not_derail_the_residual_bootstrap_of_slopes():
    rng = np.random.default_rng(0)
    ids = np.repeat(np.arange(200), rng.integers(2, 7, 200))
    time = rng.uniform(0, 4, ids.size)
    time[np.flatnonzero(np.bincount(ids)[ids] == 2)[:2]] = 1.0, 1.001
    y = rng.normal(size=200)[ids] + (1 + 0.5 * rng.normal(size=200)[ids]) * time + rng.normal(size=ids.size)
    model, boot = (
        mixqr.fit("y ~ t + (t|id)", {"y": y, "t": time, "id": ids}, family="gaussian", se=se, seed=0).se
        for se in ("model", "bootstrap(100, 'residual')")
    )
    np.testing.assert_allclose(boot, model, rtol=0.3)
