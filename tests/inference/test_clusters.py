"""`cluster=`. The expected values are refits without each cluster, by least squares written out here."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg

import mixqr
import simulate
from mixqr.cli import main

POOLED, MIXED = "y ~ x1 + x2 + x3", "y ~ x1 + x2 + x3 + (1|id)"


@pytest.fixture(scope="module")
def firms():
    return simulate.clustered(firms=24, groups=4, size=5, yearly=0.5)


def left_out_cov(data, by, Sigma=None):
    """The jackknife of generalised least squares, about the full estimate."""
    X, y, codes = (
        np.c_[np.ones(len(data)), data[["x1", "x2", "x3"]]],
        data.y.to_numpy(),
        data.groupby(by).ngroup(),
    )
    W = X if Sigma is None else np.linalg.solve(Sigma, X)
    n, full = codes.max() + 1, np.linalg.solve(W.T @ X, W.T @ y)
    steps = np.array(
        [np.linalg.solve(W[codes != c].T @ X[codes != c], W[codes != c].T @ y[codes != c]) for c in range(n)]
    )
    return (steps - full).T @ (steps - full) * (n - 1) / n


def bell_mccaffrey(data, by):
    """Each coefficient's degrees of freedom, from the eigenvalues of its CR2 variance as a form in the errors."""
    X = np.c_[np.ones(len(data)), data[["x1", "x2", "x3"]]]
    solver, residual = np.linalg.pinv(X), np.eye(len(X)) - X @ np.linalg.pinv(X)
    parts = [
        solver[:, rows] @ np.linalg.inv(linalg.sqrtm(residual[np.ix_(rows, rows)])) @ residual[rows]
        for rows in data.groupby(by).indices.values()
    ]
    forms = np.einsum("gpi,hpi->pgh", parts, parts)
    return np.trace(forms, axis1=1, axis2=2) ** 2 / np.sum(forms**2, axis=(1, 2))


def test_least_squares_gets_the_jackknife_over_clusters(firms):
    result = mixqr.fit(POOLED, firms, family="gaussian", cluster="firm")
    assert result.cov.to_numpy() == pytest.approx(left_out_cov(firms, "firm"), rel=1e-6)
    assert result.tidy().df.to_numpy() == pytest.approx(bell_mccaffrey(firms, "firm"), rel=0.1)
    assert "24 clusters (firm)" in str(result)


def test_two_clusterings_add_and_their_cells_are_taken_off():
    data = simulate.clustered(firms=30, groups=2, size=25, yearly=1.0)
    expected = left_out_cov(data, "firm") + left_out_cov(data, "year") - left_out_cov(data, ["firm", "year"])
    result = mixqr.fit(POOLED, data, family="gaussian", cluster=["firm", "year"])
    assert result.se.to_numpy() == pytest.approx(np.sqrt(np.diag(expected)), rel=1e-4)
    assert result.tidy().df.max() == 24


def test_thousands_of_cells_need_no_leverages():
    data = simulate.clustered(firms=51, groups=1, size=40, yearly=1.0)
    expected = left_out_cov(data, "firm") + left_out_cov(data, "year") - left_out_cov(data, ["firm", "year"])
    result = mixqr.fit(POOLED, data, family="gaussian", cluster=["firm", "year"])
    assert result.se.to_numpy() == pytest.approx(
        np.sqrt(np.diag(expected)), rel=5e-3
    )  # 4 columns in 2,040 rows


def test_a_mixed_model_gets_the_jackknife_of_generalised_least_squares(firms):
    result, ids = mixqr.fit(MIXED, firms, family="gaussian", cluster="firm"), firms.id.to_numpy()
    Sigma = result.scale**2 * np.eye(len(ids)) + result.random_cov["id"].iloc[0, 0] * (ids == ids[:, None])
    # The variances are held fixed here, and move a little there.
    assert result.se.to_numpy() == pytest.approx(
        np.sqrt(np.diag(left_out_cov(firms, "firm", Sigma))), rel=0.03
    )


@pytest.mark.parametrize("family", ["ald", "gaussian", "flexible"])
def test_the_groups_as_clusters_change_nothing_and_a_finer_clustering_cancels(firms, family):
    plain, by_id, by_firm, both = (
        mixqr.fit(MIXED, firms, family=family, cluster=cluster)
        for cluster in (None, "id", "firm", ["id", "firm"])
    )
    assert by_firm.coef.to_numpy() == pytest.approx(plain.coef.to_numpy(), abs=1e-12)
    assert by_id.cov.to_numpy() == pytest.approx(plain.cov.to_numpy())
    assert both.cov.to_numpy() == pytest.approx(by_firm.cov.to_numpy())


@pytest.mark.parametrize(
    "family", ["ald", "flexible", "binary", "binomial", "poisson", "poisson_mdpde(alpha=0.3)"]
)
def test_a_groups_twin_in_its_cluster_adds_no_information(firms, family):
    y = (
        firms.y > 2
        if family.startswith("bin")
        else np.exp(firms.y / 4).round()
        if "poisson" in family
        else firms.y
    )
    once = firms.assign(y=y, pair=firms.id)
    twice = pd.concat([once, once.assign(id=once.id + 1000)])
    alone, clustered = (mixqr.fit(MIXED, each, family=family, cluster="pair") for each in (once, twice))
    # Twice the rows halve the pull of a working model's priors.
    tolerance = 0.1 if family == "flexible" else 0.02
    assert clustered.se.to_numpy() == pytest.approx(alone.se.to_numpy(), rel=tolerance)


@pytest.mark.parametrize("family", ["ald", "gaussian", "flexible"])
def test_a_second_clustering_through_the_groups_widens_what_follows_it(family):
    data = simulate.clustered(firms=16, groups=2, size=16, yearly=1.0)
    one, two, turned = (
        mixqr.fit(MIXED, data, family=family, cluster=cluster)
        for cluster in ("firm", ["firm", "year"], ["year", "firm"])
    )
    assert two.se["x2"] > 2 * one.se["x2"]
    assert turned.cov.to_numpy() == pytest.approx(two.cov.to_numpy())


@settings(max_examples=3)
@given(st.integers(0, 2**31), st.sampled_from(["firm", ["firm", "year"]]))
def test_the_order_of_the_rows_and_the_clusters_labels_do_not_matter(firms, seed, cluster):
    names = np.random.default_rng(seed).permutation(24).astype(str)
    shuffled = firms.assign(firm=names[firms.firm]).sample(frac=1, random_state=seed)
    first, second = (mixqr.fit(MIXED, each, family="ald", cluster=cluster).se for each in (firms, shuffled))
    assert second.to_numpy() == pytest.approx(first.to_numpy(), rel=1e-3)


@pytest.mark.parametrize(("formula", "family"), [(POOLED, "gaussian"), (MIXED, "ald")])
def test_a_weight_of_two_is_the_row_twice(firms, formula, family):
    w = 1 + np.arange(len(firms)) % 2
    weighted = mixqr.fit(formula, firms, family=family, weights=w, cluster="firm")
    repeated = mixqr.fit(formula, firms.loc[firms.index.repeat(w)], family=family, cluster="firm")
    assert weighted.se.to_numpy() == pytest.approx(repeated.se.to_numpy(), rel=1e-3)


@pytest.mark.parametrize("formula", [POOLED, MIXED])
def test_the_bootstrap_draws_whole_clusters(firms, formula):
    sandwich, resampled = (
        mixqr.fit(formula, firms, family="gaussian", cluster="firm", se=se, seed=0)
        for se in ("auto", "bootstrap(replicates=300)")
    )
    assert resampled.se.to_numpy() == pytest.approx(sandwich.se.to_numpy(), rel=0.15)  # 4% is chance
    assert "bootstrap of 24 clusters (firm)" in str(resampled)


@pytest.mark.parametrize("cluster", ["firm", ["firm", "year"]])
def test_several_quantiles_have_a_joint_covariance_that_a_saved_fit_keeps(firms, cluster, tmp_path):
    fits = mixqr.fit(POOLED, firms, family="ald", tau=[0.25, 0.75], cluster=cluster)
    assert np.sqrt(np.diag(fits.cov)) == pytest.approx(fits.se.to_numpy().T.ravel())
    fits.save(tmp_path / "fit.mixqr")
    loaded = mixqr.load(tmp_path / "fit.mixqr")
    assert loaded.cov.to_numpy() == pytest.approx(fits.cov.to_numpy())
    assert str(loaded) == str(fits)


def test_a_row_without_a_cluster_is_dropped_with_a_note(firms):
    result = mixqr.fit(
        POOLED, firms.assign(firm=firms.firm.mask(firms.index < 3)), family="ald", cluster="firm"
    )
    assert result.nobs == len(firms) - 3
    assert any("'firm' (3)" in note for note in result.notes)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"cluster": "year"}, "the groups of 'id' lie within no clustering"),
        ({"cluster": "frim"}, "no column 'frim'.*firm"),
        ({"cluster": ["firm", "year", "id"]}, "one column or two, not 3"),
        ({"cluster": np.arange(480)}, "a column's name"),
        ({"cluster": "same"}, "only one value"),
        ({"cluster": "firm", "se": "model"}, "would ignore cluster"),
        ({"cluster": ["firm", "year"], "se": "bootstrap"}, "two clusterings"),
        ({"cluster": "firm", "se": "bootstrap(kind='residual')"}, "would ignore the clusters"),
    ],
)
def test_clusters_that_cannot_serve_are_refused_with_the_cause(firms, options, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(MIXED, firms.assign(same=1), **{"family": "ald"} | options)


def test_the_command_line_takes_two_clusterings(firms, tmp_path, capsys):
    firms.to_csv(path := tmp_path / "firms.csv", index=False)
    assert main(["fit", POOLED, str(path), "--cluster", "firm", "year"]) == 0
    assert "24 clusters (firm) and 5 clusters (year)" in " ".join(capsys.readouterr().out.split())
