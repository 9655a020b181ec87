"""A Dask frame that is fitted in parts, against the fit of the same simulated rows in memory."""

import warnings

import numpy as np
import pandas as pd
import pytest

import mixqr
from mixqr.cli import main
from mixqr.distributed import _frame
from mixqr.errors import DataError, IncompatibleError, MixqrError, MixqrWarning
from mixqr.integrate import _samples

dd = pytest.importorskip("dask.dataframe")
dask = pytest.importorskip("dask")

GROUPS, SIZE = 1500, 8


@pytest.fixture(autouse=True)
def _small_limits(monkeypatch):
    limits = {"MOST_COLLECTED": 6000, "SAMPLE_ROWS": 3200, "PARTITION_ROWS": 6000, "CHUNK_ROWS": 4000}
    for name, value in limits.items():
        monkeypatch.setattr(_frame, name, value)
    with dask.config.set(scheduler="synchronous"):
        yield


@pytest.fixture(scope="module")
def data():
    """Each group's rows are spread over all partitions."""
    rng, n = np.random.default_rng(0), GROUPS * SIZE
    g, x, arm = np.tile(np.arange(GROUPS), SIZE), rng.uniform(0, 2, n), rng.choice(["a", "b"], GROUPS)
    inner, b = rng.integers(2, size=n), rng.normal(size=(4, GROUPS))
    eta = 0.5 * x + 0.3 * (arm[g] == "b") + 0.7 * b[0, g]
    errors = rng.normal(size=n)
    columns = {
        "y": 50 + 10 * (eta + (1 + x / 2) * rng.gamma(4, 0.5, n)),
        "wide": eta + np.exp(0.4 * b[1, g]) * errors,
        "sloped": eta + 0.5 * x * b[1, g] + errors,
        "nested": eta + 0.6 * b[2 + inner, g] + errors,
        "count": rng.poisson(np.exp(eta) * (1 + inner)),
        "yes": np.where(eta + rng.logistic(size=n) > 1, "yes", "no"),
        "trials": (trials := rng.integers(0, 5, n)),
        "k": rng.binomial(trials, 1 / (1 + np.exp(-eta))),
    }
    return pd.DataFrame({"g": g, "inner": inner, "x": x, "arm": arm[g], **columns})


def in_parts(formula, data, **options):
    return mixqr.fit(formula, dd.from_pandas(data, npartitions=3), n_jobs=1, **options)


def assert_agree(ours, theirs):
    assert ours.converged
    assert (ours.nobs, ours.ngroups) == (theirs.nobs, theirs.ngroups)
    assert list(ours.coef.index) == list(theirs.coef.index)
    np.testing.assert_array_less(abs(ours.coef - theirs.coef), theirs.se / 4)
    np.testing.assert_allclose(ours.se, theirs.se, rtol=0.1)
    assert ours.loglik == pytest.approx(theirs.loglik, abs=3)
    assert ours.objective == pytest.approx(theirs.objective, rel=0.01)
    a, b = ours.variance_components, theirs.variance_components
    is_sd = b.index.str.startswith("sd(")
    np.testing.assert_array_less(abs(a.estimate - b.estimate)[is_sd], b.std_error[is_sd] / 4)
    np.testing.assert_allclose(a.std_error[is_sd], b.std_error[is_sd], rtol=0.1)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("sloped ~ x + arm + (x|g)", {"family": "gaussian"}),
        ("nested ~ x + (1|g/inner)", {"family": "gaussian"}),
        ("count ~ x + arm + offset(log(1 + inner)) + (1|g)", {"family": "poisson"}),
        ("yes ~ x + arm + (1|g)", {"family": "binomial"}),
        ("cbind(k, trials - k) ~ x + (1|g)", {"family": "binomial"}),
        ("y ~ x + arm + (1|g)", {"family": "ald", "tau": 0.75}),
        pytest.param("wide ~ x + (1|g)", {"tau": 0.8}, marks=pytest.mark.slow),
        pytest.param("nested ~ x + (1|g/inner)", {"tau": 0.3}, marks=pytest.mark.slow),
        pytest.param("sloped ~ x + (x|g)", {"tau": 0.3}, marks=pytest.mark.slow),
    ],
)
def test_a_fit_in_parts_is_the_fit_in_memory(data, formula, options, monkeypatch):
    ours = in_parts(formula, data, **options)
    monkeypatch.setattr(_samples, "_SAMPLE_ROWS", len(data))  # the reference has its exact curvature
    assert_agree(ours, mixqr.fit(formula, data, n_jobs=1, **options))


def test_the_default_family_gives_an_ordinary_result_without_the_samples_rows(data, tmp_path):
    formula, taus = "y ~ x + arm + (1|g)", [0.25, 0.9]
    data = data.assign(x=data.x.mask(data.index % 100 == 7))
    ours, theirs = in_parts(formula, data, tau=taus), mixqr.fit(formula, data, tau=taus, n_jobs=1)
    for tau in taus:
        assert_agree(ours[tau], theirs[tau])
    assert "Dropped 120 rows of 12,000" in str(ours.summary())
    a, b = (each.contrast("x@0.9 - x@0.25") for each in (ours, theirs))
    np.testing.assert_allclose(a.std_error, b.std_error, rtol=0.1)
    assert ours[0.9].wald("x").statistic == pytest.approx(theirs[0.9].wald("x").statistic, rel=0.25)

    new = pd.DataFrame({"g": -1, "x": [0.5, 1.5], "arm": ["a", "b"]})
    predicted = ours.predict(new, new_groups="population")
    np.testing.assert_allclose(predicted, theirs.predict(new, new_groups="population"), atol=1.5)
    own = data[data.g == 3].dropna()
    np.testing.assert_allclose(ours.predict(own, history=own), theirs.predict(own), atol=1.5)
    ours.save(tmp_path / "fit.mixqr")
    loaded = mixqr.load(tmp_path / "fit.mixqr")
    pd.testing.assert_frame_equal(loaded.tidy(), ours.tidy())
    np.testing.assert_allclose(loaded.predict(new, new_groups="population"), predicted)
    for name in ("random_effects", "fitted"):
        with pytest.raises(MixqrError, match="Dask"):
            getattr(ours[0.9], name)


def test_levels_that_are_only_in_the_last_partition_get_their_coefficients(data):
    data = data.sort_values("g", ignore_index=True)
    data = data.assign(arm=data.arm.mask(data.g >= GROUPS - 60, "c").mask(data.g == GROUPS - 1, "d"))
    with pytest.warns(MixqrWarning, match="No standard error for 'arm.*d.?':"):
        ours = in_parts("sloped ~ x + arm + (1|g)", data, family="gaussian")
    with warnings.catch_warnings(action="ignore"):
        theirs = mixqr.fit("sloped ~ x + arm + (1|g)", data, family="gaussian")
    np.testing.assert_array_less(abs(ours.coef - theirs.coef), theirs.se / 4)
    np.testing.assert_allclose(ours.se[:-1], theirs.se[:-1], rtol=0.1)
    assert np.isnan(ours.se.iloc[-1])


def test_the_order_and_the_partitions_of_the_rows_change_nothing(data):
    a = in_parts("count ~ x + (1|g)", data, family="poisson")
    other = dd.from_pandas(data.sample(frac=1, random_state=0, ignore_index=True), npartitions=5)
    pd.testing.assert_frame_equal(a.tidy(), mixqr.fit("count ~ x + (1|g)", other, family="poisson").tidy())


def test_a_bad_response_outside_the_sample_is_found(data):
    last = pd.util.hash_pandas_object(data[["g"]], index=False).argmax()
    with pytest.raises(DataError):
        in_parts(
            "count ~ x + (1|g)",
            data.assign(count=data["count"].mask(data.index == last, -1)),
            family="poisson",
        )


@pytest.mark.parametrize(
    ("formula", "options", "cause"),
    [
        ("y ~ x", {}, "without a random-effects term"),
        ("y ~ x + (1|g) + (1|inner)", {}, "crossed"),
        ("y ~ x | g", {}, "absorbed"),
        ("y ~ scale(x) + (1|g)", {}, "'scale'"),
        ("y ~ s(x) + (1|g)", {}, "'s'"),
        ("censored(y, lower=0) ~ x + (1|g)", {}, "censored"),
        ("y ~ x + (x|g)", {"family": "ald"}, "more than a random intercept"),
        ("y ~ x + (1|g)", {"family": "gaussian(reml=True)"}, "REML"),
        ("y ~ x + (1|g)", {"family": "gaussian_mdpde"}, "the family"),
        ("y ~ x + (1|g)", {"weights": "x", "cluster": "arm"}, "weights, cluster="),
        ("y ~ x + (1|g)", {"family": "ald", "tau": [0.2, 0.8]}, "several tau"),
        ("y ~ x + (1|g)", {"se": "bootstrap"}, "bootstrap"),
    ],
)
def test_a_refusal_comes_before_the_shuffle(data, formula, options, cause, monkeypatch):
    monkeypatch.setattr(dd.DataFrame, "shuffle", None)
    with pytest.raises(IncompatibleError, match=rf"{cause}.*data\.compute\(\)"):
        in_parts(formula, data, **options)


def test_a_few_huge_groups_are_refused(data):
    with pytest.raises(IncompatibleError, match="groups so large"):
        in_parts("y ~ x + (1|inner)", data)


def test_the_command_line_fits_a_folder_on_a_scheduler(data, tmp_path, capsys):
    from distributed import LocalCluster

    dd.from_pandas(data, npartitions=3).to_parquet(tmp_path)
    words = ["fit", "nested ~ x + (1|g)", str(tmp_path), "--family", "gaussian"]
    options = {"n_workers": 1, "processes": False, "host": "127.0.0.1", "dashboard_address": None}
    with LocalCluster(**options, protocol="tcp") as cluster:
        assert main([*words, "--scheduler", cluster.scheduler_address]) == 0
        assert cluster.scheduler.n_tasks > 0
    printed = capsys.readouterr().out
    assert "12,000 rows, 1,500 groups" in printed
    assert "Fitted in parts" in printed
    assert main([*words, "--hausman"]) == 2
    assert "--hausman needs the rows in memory" in capsys.readouterr().err


@pytest.mark.slow
def test_a_worker_that_ends_part_way_changes_nothing(data, monkeypatch):
    from distributed import Client

    expected, passes, one_pass = in_parts("y ~ x + (1|g)", data), [], _frame.Shuffled.map
    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(**options) as client, dask.config.set(scheduler="distributed"):

        def with_a_loss(self, function):
            passes.append(function)
            if len(passes) == 3:
                holder = next(worker for worker, keys in client.has_what().items() if keys)
                client.restart_workers([holder], timeout=30)
            return one_pass(self, function)

        monkeypatch.setattr(_frame.Shuffled, "map", with_a_loss)
        found = in_parts("y ~ x + (1|g)", data)
    assert len(passes) > 3
    pd.testing.assert_frame_equal(found.tidy(), expected.tidy())
