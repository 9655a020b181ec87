import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from sklearn import linear_model

import mixqr
import oracles
import simulate
import strangers
from mixqr_plugins.penalties.convex import Lasso

MIXED, PLAIN = simulate.sparse_formula(), simulate.sparse_formula(bar="")
TRUE = ["x1", "x2", "x5"]


@pytest.fixture
def data():
    return simulate.sparse(seed=1)


def columns(data):
    return data.filter(regex=r"x\d").to_numpy()


def support(result):
    return list(result.coef.index[result.coef != 0])


def program(X, y, tau, l1):
    """The lasso's linear program: each |beta| is the check loss of two more rows."""
    return oracles.least_check_loss(
        np.vstack([X, np.diag(l1), -np.diag(l1)]), np.r_[y, np.zeros(2 * len(l1))], tau
    )


@pytest.mark.parametrize("tau", [0.05, 0.25, 0.5])
@pytest.mark.parametrize("lam", [0.5, 12])
@pytest.mark.parametrize("ties", [False, True])
def test_the_mode_reaches_the_linear_program_with_and_without_effects(data, tau, lam, ties):
    data, penalty = data.round() if ties else data, f"lasso(lam={lam}, standardize=False)"
    plain = mixqr.fit(PLAIN, data, family="ald", tau=tau, penalty=penalty)
    joint = mixqr.fit(MIXED, data, tau=tau, penalty=penalty, law="laplace", engine="mode(effects_lam=1.5)")
    assert plain.objective == pytest.approx(program(columns(data), data.y, tau, [lam] * 8), rel=1e-6)
    least = program(np.hstack([columns(data), np.eye(10)[data.id]]), data.y, tau, [lam] * 8 + [1.5] * 10)
    by_hand = oracles.rho(joint.residuals, tau).sum() + lam * joint.coef.abs().sum()
    assert joint.objective == pytest.approx(least, rel=1e-6)
    assert by_hand + 1.5 * joint.random_effects["id"].Intercept.abs().sum() == pytest.approx(least, rel=1e-6)


def test_the_mode_takes_the_effects_weight_from_the_marginal_fit(data):
    marginal, joint = (
        mixqr.fit(MIXED, data, family="ald", law="laplace", engine=engine) for engine in ("auto", "mode")
    )
    weight = marginal.scale / (2 * marginal.random_cov["id"].iloc[0, 0] ** 0.5 / np.sqrt(8))
    assert marginal.details["lambda_1"] == joint.details["lambda_1"] == pytest.approx(weight)
    X = np.hstack([columns(data), np.eye(10)[data.id]])
    assert joint.objective == pytest.approx(program(X, data.y, 0.5, [0] * 8 + [weight] * 10), rel=1e-6)


def test_the_gaussian_mode_with_crossed_groups_is_a_ridge_on_the_effects():
    data = simulate.crossed(rows=300, subjects=20, items=8)
    result = mixqr.fit(simulate.CROSSED, data, family="gaussian", engine="mode(effects_lam=2)")
    X = np.column_stack([np.ones(300), columns(data), np.eye(20)[data.id], np.eye(8)[data.item]])
    assert result.coef.to_numpy() == pytest.approx(
        np.linalg.solve(X.T @ X + np.diag([0] * 3 + [2] * 28), X.T @ data.y)[:3]
    )


@pytest.mark.parametrize("p", [8, 400])
@pytest.mark.parametrize("ratio", [1, 0.4])
def test_a_gaussian_fit_equals_scikit_learns(p, ratio):
    data = simulate.sparse(p=p).assign(y=lambda d: 50 + 3 * d.y, x2=lambda d: 7 + 100 * d.x2)
    X = columns(data)
    peer = linear_model.ElasticNet(alpha=90 / 230, l1_ratio=ratio, tol=1e-14, max_iter=100_000).fit(
        stats.zscore(X), data.y
    )
    penalty = f"elastic_net(lam=90, l1_ratio={ratio})" if ratio < 1 else "lasso(lam=90)"
    result = mixqr.fit("y ~ .", data.drop(columns="id"), family="gaussian", penalty=penalty)
    assert result.coef.to_numpy()[1:] * X.std(axis=0) == pytest.approx(peer.coef_, abs=1e-7)
    assert np.array_equal(result.coef[1:] == 0, peer.coef_ == 0)
    assert result.fitted.to_numpy() == pytest.approx(peer.predict(stats.zscore(X)))


def test_a_logistic_lasso_equals_scikit_learns(data):
    peer = linear_model.LogisticRegression(C=1 / 4, l1_ratio=1, solver="saga", tol=1e-12, max_iter=50_000)
    result = mixqr.fit(
        "I(y > 1) ~ .", data.drop(columns="id"), family="binomial", penalty="lasso(lam=4, standardize=False)"
    )
    assert result.coef.to_numpy()[1:] == pytest.approx(peer.fit(columns(data), data.y > 1).coef_[0], abs=1e-6)


@pytest.mark.parametrize("law", ["normal", "laplace"])
@pytest.mark.parametrize("lam", [6, 35])
def test_a_marginal_fit_meets_its_optimality_conditions_on_the_dense_grid(data, law, lam):
    result = mixqr.fit(
        MIXED, data, family="ald", tau=0.25, law=law, penalty=f"lasso(lam={lam}, standardize=False)"
    )

    def loglik(theta):
        family = oracles.ald(theta[8], 0.25)
        return oracles.grid_loglik(
            data.y, columns(data) @ theta[:8], data.id, family, theta[9], law, points=8001
        )

    theta = np.array([*result.coef, result.scale, result.random_cov["id"].iloc[0, 0] ** 0.5])
    steps = np.array([3e-3] * 8 + [1e-4, 3e-3])  # the grid is smooth in sigma alone
    score, active = (
        oracles.gradient(lambda t: loglik(t * steps), theta / steps, 1) / steps,
        result.coef.to_numpy() != 0,
    )
    assert 0 < active.sum() < 8
    assert result.scale * score[:8][active] == pytest.approx(lam * np.sign(result.coef[active]), abs=0.02)
    assert np.abs(result.scale * score[:8][~active]).max() < lam
    assert score[8:] == pytest.approx([0, 0], abs=0.05)
    assert result.objective == pytest.approx(
        lam * result.coef.abs().sum() / result.scale - loglik(theta), abs=1e-3
    )


@pytest.mark.parametrize("penalty", ["lasso", "adaptive_lasso", "elastic_net", "scad", "mcp"])
@pytest.mark.parametrize("formula", [MIXED, PLAIN])
def test_no_penalty_is_left_at_lam_zero(data, penalty, formula):
    plain = mixqr.fit(formula, data, family="ald")
    for lam, accuracy in ((0, 1e-7), (1e-6, 1e-4)):
        assert mixqr.fit(
            formula, data, family="ald", penalty=f"{penalty}(lam={lam})"
        ).coef.to_numpy() == pytest.approx(plain.coef, abs=accuracy)


@pytest.mark.parametrize("penalty", ["scad", "mcp"])
def test_concave_penalties_follow_the_textbook_rule_on_orthogonal_columns(penalty):
    X = np.linalg.qr(stats.zscore(np.random.default_rng(0).normal(size=(200, 5))))[0] * np.sqrt(200)
    plain = np.array([0.05, 0.15, 0.25, 0.34, 1.0])
    data = pd.DataFrame(X, columns=list("abcde")).assign(
        y=X @ plain + np.linalg.svd(np.c_[X, np.ones(200)])[0][:, -1]
    )
    result = mixqr.fit("y ~ .", data, family="gaussian", penalty=f"{penalty}(lam=20)")
    # Fan and Li (2001) and Zhang (2010), with a threshold of lam / n = 0.1.
    expected = (
        [0, 0.05, (2.7 * 0.25 - 0.37) / 1.7, (2.7 * 0.34 - 0.37) / 1.7, 1]
        if penalty == "scad"
        else [0, 0.075, 0.225, 0.34, 1]
    )
    assert result.coef.to_numpy()[1:] == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("engine", ["quadrature", "ep", "mode"])
@pytest.mark.parametrize("penalty", ["adaptive_lasso", "scad", "mcp"])
def test_tuning_finds_the_columns_that_matter(engine, penalty):
    result = mixqr.fit(
        MIXED,
        simulate.sparse(groups=30),
        family="ald",
        tau=0.25,
        law="laplace",
        penalty=penalty,
        engine=engine,
    )
    path = result.details["path"]
    assert support(result) == TRUE
    assert path.criterion.idxmin() == result.details["lam"]
    assert path.df.iloc[0] == 0
    assert path.loc[result.details["lam"], result.coef.index].to_numpy() == pytest.approx(result.coef)
    assert result.pvalues.isna().all()


def test_more_columns_than_rows_are_fine_and_screening_changes_nothing(monkeypatch):
    data, formula = simulate.sparse(p=250), simulate.sparse_formula(250)
    assert support(mixqr.fit(formula, data, family="ald", tau=0.25, penalty="adaptive_lasso")) == TRUE
    screened = mixqr.fit(formula, data, family="ald", tau=0.25, penalty="lasso(lam=12)")
    monkeypatch.setattr("mixqr.fitting.penalized._path._SCREEN_FROM", 1000)
    assert screened.coef.to_numpy() == pytest.approx(
        mixqr.fit(formula, data, family="ald", tau=0.25, penalty="lasso(lam=12)").coef, abs=1e-5
    )


def test_cross_validation_follows_the_seed_and_not_the_threads_or_the_row_order():
    data = simulate.sparse(groups=20, size=10)
    first, second = (
        mixqr.fit(MIXED, table, family="ald", penalty="lasso(lam='cv')", seed=3, n_jobs=jobs)
        for table, jobs in ((data, 1), (data[::-1], 2))
    )
    assert set(TRUE) <= set(support(first))
    pd.testing.assert_frame_equal(first.details["path"], second.details["path"], atol=1e-4)


def test_a_list_is_chosen_from_and_excluded_terms_are_kept(data):
    data = data.assign(site=np.take(list("abc"), data.index % 3))
    result = mixqr.fit(
        "y ~ x1 + x7 + x8 + site + (1|id)",
        data,
        family="ald",
        penalty="lasso(lam=[15, 500], exclude=['site', 'x8'])",
    )
    assert (result.details["lam"], list(result.details["path"].index)) == (15, [500, 15])
    assert support(result) == ["Intercept", "x1", "x8", "site[T.b]", "site[T.c]"]


class BareLasso:
    """Only the required interface."""

    lam = 10

    def bind(self, design):
        return self

    def value(self, beta, lam):
        return lam * np.abs(beta).sum()

    def proximal(self, beta, lam, step):
        return beta - np.clip(beta, -lam * step, lam * step)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        (MIXED, {}),
        (MIXED, {"engine": "ep", "family": strangers.PlainGaussian()}),
        (PLAIN, {}),
        (MIXED.replace("y", "I(y > 1)"), {"family": "binary"}),
    ],
)
def test_a_penalty_needs_only_its_value_and_proximal_step(data, formula, options):
    bare, own = (
        mixqr.fit(formula, data, penalty=penalty, **{"family": "ald"} | options)
        for penalty in (BareLasso(), Lasso(10))
    )
    assert bare.objective == pytest.approx(own.objective, rel=1e-5)
    assert support(bare) == support(own)


def test_a_poisson_mode_under_a_strangers_law_is_the_joint_maximum():
    data, law = simulate.counts(groups=8), strangers.StudentLaw()
    result = mixqr.fit("y ~ x1 + (1|id)", data, family="poisson", law=law, engine="mode(effects_lam=4)")

    def loss(theta):
        rows = stats.poisson.logpmf(data.y, np.exp(theta[0] + theta[1] * data.x1 + theta[2:][data.id]))
        return -rows.sum() - law.log_density(2 * theta[2:, None], [6]).sum()

    assert result.coef.to_numpy() == pytest.approx(optimize.minimize(loss, np.zeros(10)).x[:2], abs=1e-4)


@pytest.mark.parametrize(
    ("penalty", "message"),
    [
        ("lasso(lam=-1)", "not negative"),
        ("lasso(lam=[1, -1])", "not negative"),
        ("lasso(lam='aic')", "'bic' or 'cv'"),
        ("lasso(exclude=['x11'])", "'x11', which is neither.*did you mean 'x1'"),
        ("scad(a=2)", "a must be a number above 2"),
        ("elastic_net(l1_ratio=2)", "at most 1"),
    ],
)
def test_a_bad_option_is_named(data, penalty, message):
    with pytest.raises(mixqr.MixqrError, match=message):
        mixqr.fit(MIXED, data, family="ald", penalty=penalty)


def test_a_fixed_rule_with_many_nodes_takes_a_penalty_as_the_exact_engine_does(data):
    exact, fixed = (
        mixqr.fit(MIXED, data, family="ald", penalty="lasso(lam=20)", engine=engine)
        for engine in ("auto", "quadrature(rule='fixed', nodes=200)")
    )
    assert fixed.converged
    assert support(fixed) == support(exact)
    assert fixed.coef.to_numpy() == pytest.approx(exact.coef, abs=0.05)


@pytest.mark.parametrize("family", ["ald", "gaussian"])
@pytest.mark.parametrize("penalty", ["elastic_net", "elastic_net(l1_ratio=0.01)", strangers.Ridge("bic")])
@pytest.mark.parametrize("unit", [1, 1e6])
def test_a_ridge_that_is_strong_in_these_units_does_not_end_the_path(family, penalty, unit):
    sleep = mixqr.datasets.load("sleepstudy").assign(Reaction=lambda d: unit * d.Reaction)
    result = mixqr.fit("Reaction ~ Days + (1|Subject)", sleep, family=family, penalty=penalty)
    assert result.coef["Days"] / unit == pytest.approx(10.47, rel=0.06)  # lme4's slope


def test_a_path_that_a_ridge_cut_short_says_so():
    data = simulate.sparse(p=400).assign(y=lambda d: 1e6 * d.y).drop(columns="id")
    with pytest.warns(mixqr.MixqrWarning, match="still held the coefficients back"):
        mixqr.fit("y ~ .", data, family="gaussian", penalty="elastic_net")
