"""Ranges and centiles against dense linear algebra and plain integrals."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

import mixqr
import simulate
from mixqr.model._forms import NormalMixtures
from mixqr.predict import _ranges
from mixqr.predict._distributions import Mixtures
from mixqr.predict._responses import point_masses

pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")

BARS = {
    "(1|id)": [("id", 1)],
    "(x|id)": [("id", 2)],
    "(1|id) + (0 + x|id)": [("id", 2)],
    "(1|school) + (x|id)": [("school", 1), ("id", 2)],
    "(1|town) + (1|school) + (1|id)": [("town", 1), ("school", 1), ("id", 1)],
    "(x|id) + (1|item)": [("id", 2), ("item", 1)],
}


@pytest.fixture(autouse=True)
def without_corrections(monkeypatch):
    """The closed forms are the model's at its estimates. `test_corrections.py` has what the data add."""
    monkeypatch.setattr(_ranges, "corrector", lambda record: None)


def pupils(ids, size, seed):
    rng = np.random.default_rng(seed)
    id_ = np.repeat(ids, size)
    data = pd.DataFrame(
        {"id": id_, "school": id_ % 12, "town": id_ % 4, "item": rng.integers(9, size=id_.size)}
    )
    data["x"] = rng.normal(size=id_.size)
    effects = np.random.default_rng(0).normal(size=(5, 200))
    random = sum(effects[at, data[name]] for at, name in enumerate(["id", "school", "town", "item"]))
    return data.assign(y=3 + data.x * (1 + effects[4, id_]) + random + rng.normal(size=id_.size))


def conditional(fit, bars, seen, new):
    """The mean and the sd of the new rows' responses, from the joint normal law of all the rows."""
    rows = pd.concat([seen, new])
    X = np.column_stack([np.ones(len(rows)), rows.x])
    V, n = fit.scale**2 * np.eye(len(rows)), len(seen)
    for group, q in BARS[bars]:
        is_same = rows[group].to_numpy()[:, None] == rows[group].to_numpy()
        V += is_same * (X[:, :q] @ np.nan_to_num(fit.random_cov[group].to_numpy()) @ X[:, :q].T)
    gain, mean = np.linalg.solve(V[:n, :n], V[:n, n:]).T, X @ fit.coef.to_numpy()
    return mean[n:] + gain @ (seen.y - mean[:n]), np.sqrt(np.diag(V[n:, n:] - gain @ V[:n, n:]))


def assert_is_normal(table, mean, sd, level=0.9):
    expected = mean[:, None] + sd[:, None] * stats.norm.ppf([0.5, (1 - level) / 2, (1 + level) / 2])
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], expected, atol=1e-6)


@pytest.mark.parametrize("bars", BARS)
def test_a_gaussian_fit_has_the_conditional_normal_law_with_or_without_its_rows(bars, tmp_path):
    data, history = pupils(np.arange(36), 4, 1), pupils([50, 51, 63], 3, 2)
    new = pupils([0, 7, 50, 51, 63, 70, 71], 2, 3)
    new.loc[new.id == 71, ["school", "item"]] = 99
    fit = mixqr.fit(f"y ~ x + {bars}", data, family="gaussian", se=None)
    fit.save(tmp_path / "fit.mixqr")
    for each in (fit, mixqr.load(tmp_path / "fit.mixqr")):
        assert_is_normal(each.predict_range(new, 0.8), *conditional(fit, bars, data, new), 0.8)
        mean, sd = conditional(fit, bars, data[:0], new)
        assert_is_normal(each.predict_range(new[["x"]], effects="marginal"), mean, sd)
        np.testing.assert_allclose(each.centiles(new).z, (new.y - mean) / sd, atol=1e-6)
        mean, sd = conditional(fit, bars, pd.concat([data, history]), new)
        assert_is_normal(each.predict_range(new, history=history), mean, sd)
        np.testing.assert_allclose(each.predict(new, history=history), mean, atol=1e-6)
        found = each.centiles(new, history=history).centile
        np.testing.assert_allclose(found, stats.norm.cdf(new.y, mean, sd), atol=1e-6)
    for row in (0, 77):
        mean, sd = conditional(fit, bars, data.drop(row), data.loc[[row]])
        assert fit.centiles(effects="group").z[row] == pytest.approx(
            (data.y[row] - mean[0]) / sd[0], abs=1e-6
        )


@pytest.mark.parametrize("effects", ["marginal", "group"])
def test_draws_have_the_joint_law_of_rows_that_share_groups(effects):
    bars, data, new = "(1|school) + (x|id)", pupils(np.arange(36), 4, 1), pupils([0, 12, 60], 2, 3)
    fit, n = mixqr.fit(f"y ~ x + {bars}", data, family="gaussian", se=None), 2000
    draws = fit.simulate(n, new, effects, seed=1)
    mean, sd = conditional(fit, bars, data if effects == "group" else data[:0], new)
    assert np.all(np.abs(draws.mean(axis=1) - mean) < 4 * sd / np.sqrt(n))
    assert np.all(np.abs(draws.std(axis=1) / sd - 1) < 4 / np.sqrt(2 * n))
    if effects == "marginal":  # pupils 0 and 12 share their school alone
        shared = fit.random_cov["school"].iloc[0, 0] / (sd[0] * sd[2])
        assert draws.T.corr().iloc[0, 2] == pytest.approx(shared, abs=4 / np.sqrt(n))
    pd.testing.assert_frame_equal(fit.simulate(3, new, effects, seed=1), draws.iloc[:, :3])


def averaged(function, law):
    return integrate.quad_vec(lambda b: function(b) * law.pdf(b), *law.ppf([1e-12, 1 - 1e-12]), points=[0])[0]


@pytest.mark.parametrize("level", [1.5, 7.0])
def test_counts_have_whole_ranges_and_the_middle_of_their_steps(level):
    data = simulate.counts(groups=30, size=4, level=level)
    fit, new = mixqr.fit("y ~ x1 + x2 + (1|id)", data, family="poisson", se=None), data[::17]
    eta = fit.predict(new, effects="population", type="link").to_numpy()
    law = stats.norm(0, np.sqrt(fit.random_cov["id"].iloc[0, 0]))

    def below(k):
        return averaged(lambda b: stats.poisson.cdf(k, np.exp(eta + b)), law)

    np.testing.assert_allclose(fit.centiles(new).centile, (below(new.y - 1) + below(new.y)) / 2, atol=1e-6)
    table = fit.predict_range(new, effects="marginal")
    for name, share in (("lower", 0.05), ("estimate", 0.5), ("upper", 0.95)):
        assert np.all(
            (below(table[name] - 1) < share) & (share <= below(table[name])) & (table[name] % 1 == 0)
        )


def test_successes_out_of_trials_are_ranged_as_shares_however_they_were_written():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=60), "n": rng.integers(5, 40, 60)})
    data["k"] = rng.binomial(data.n, stats.logistic.cdf(data.x))
    fit = mixqr.fit("cbind(k, n - k) ~ x", data, family="binomial")
    law = stats.binom(data.n, fit.predict(data))
    np.testing.assert_allclose(fit.predict_range(data[["x", "n"]]).upper, law.ppf(0.95) / data.n)
    np.testing.assert_allclose(fit.centiles().centile, law.cdf(data.k) - law.pmf(data.k) / 2)
    draws = fit.simulate(3, seed=0).mul(data.n, axis=0)
    np.testing.assert_allclose(draws, draws.round())
    shares = mixqr.fit("p ~ x", data := data.assign(p=data.k / data.n), family="binomial", weights="n")
    pd.testing.assert_frame_equal(shares.centiles(data), fit.centiles())
    pd.testing.assert_frame_equal(shares.predict_range(), fit.predict_range())


def test_a_response_with_two_levels_is_read_as_the_fit_read_it():
    data = simulate.binary(groups=20).assign(y=lambda d: np.where(d.y == 1, "present", "absent"))
    fit = mixqr.fit("y ~ x1", data, family="binomial")
    yes = data[data.y == "present"]
    np.testing.assert_allclose(fit.centiles(yes).centile, 1 - fit.predict(yes) / 2)
    np.testing.assert_array_equal(fit.predict_range(level=0.5).lower, fit.predict() > 0.75)


def test_laplace_effects_give_a_new_group_their_own_tails(sleepstudy):
    fit = mixqr.fit("Reaction ~ Days + (1|Subject)", sleepstudy, family="gaussian", law="laplace", se=None)
    law, new = stats.laplace(0, np.sqrt(fit.random_cov["Subject"].iloc[0, 0] / 2)), {"Days": [0]}
    ends = fit.predict_range(new, 0.998, "marginal").iloc[0].to_numpy() - fit.coef["Intercept"]
    shares = averaged(lambda b: stats.norm.cdf(ends, b, fit.scale), law)
    np.testing.assert_allclose(shares, [0.5, 0.001, 0.999], atol=3e-6)


@given(st.integers(0, 10**6), st.floats(-9, 9))
def test_a_mixtures_quantile_is_where_its_tail_has_that_chance(seed, z):
    rng = np.random.default_rng(seed)
    shares, means = rng.dirichlet([0.5] * 3, 20).T, rng.normal(size=(3, 20)) * rng.choice([0.1, 1, 20], 20)
    sds = np.exp(rng.normal(size=(3, 20)))
    laws = Mixtures(NormalMixtures(shares, means, sds), point_masses(np.zeros(20)))
    tail = (stats.norm.sf if z > 0 else stats.norm.cdf)(
        found := laws.quantiles(np.full((1, 20), z))[0], means, sds
    )
    np.testing.assert_allclose(np.sum(shares * tail, axis=0), stats.norm.sf(abs(z)), rtol=1e-6)
    np.testing.assert_allclose(laws.scores(found), z, atol=1e-6)


def test_a_groups_own_spread_gives_the_law_that_draws_and_dense_grids_give():
    data = simulate.spread(groups=60, size=6, gamma=0.0, own=0.7, link=0.6)
    fit = mixqr.fit("y ~ x1 + (1|id)", data, family="flexible", tau=0.9, scale="~ 1 + (1|id)", se=None)
    record, rows = fit._record, data[data.id == fit.random_effects["id:scale"].iloc[:, 0].idxmax()]
    working, law = record.model.working, record.spread.law
    errors, (link,), sd = working.errors(np.ones((1, 1))), law.links[0], np.sqrt(record.terms[0].Psi[0, 0])
    c, b = np.meshgrid(np.linspace(-6, 6, 121), np.linspace(-7, 7, 281) * sd)
    prior, stretch = (
        stats.norm.pdf(c) * stats.norm.pdf(b, link * c, np.sqrt(sd**2 - link**2)),
        np.exp(law.sd * c),
    )

    def given_grid(function, x, y):
        centre = working.beta @ [1, x] + b
        return sum(
            share
            * function(
                y,
                centre + mean * stretch,
                np.sqrt((s * s - working.floor**2) * stretch**2 + working.floor**2),
            )
            for share, mean, s in zip(errors.shares, errors.means, errors.sds, strict=True)
        )

    belows = [given_grid(stats.norm.cdf, x, y) for x, y in zip(rows.x1, rows.y, strict=True)]
    densities = np.array([given_grid(stats.norm.pdf, x, y) for x, y in zip(rows.x1, rows.y, strict=True)])
    np.testing.assert_allclose(
        fit.centiles(rows).centile, [np.average(F, weights=prior) for F in belows], atol=1e-4
    )
    others = [
        np.average(F, weights=prior * np.delete(densities, at, 0).prod(0)) for at, F in enumerate(belows)
    ]
    np.testing.assert_allclose(fit.centiles(effects="group").centile[rows.index], others, atol=0.02)
    known = [np.average(F, weights=prior * densities.prod(0)) for F in belows]
    np.testing.assert_allclose(fit.centiles(rows.eval("y = y + 1e-4"), "group").centile, known, atol=0.02)
    many = rows[:1].loc[np.repeat(rows.index[0], 20_000)].assign(id=np.arange(100, 20_100))
    share = np.mean(
        fit.simulate(1, many, seed=0)[0] < fit.predict_range(rows[:1], 0.9, "marginal").upper.iloc[0]
    )
    assert share == pytest.approx(0.95, abs=4 * np.sqrt(0.05 * 0.95 / 20_000))


def test_t_errors_with_a_scale_of_their_own_are_integrated_over_a_new_groups_effect():
    data = simulate.spread(groups=30, errors="t3")
    fit = mixqr.fit("y ~ x1 + (1|id)", data, family="t(df=4)", scale="~ x1", se=None)
    rows, law = data[:5], stats.norm(0, np.sqrt(fit.random_cov["id"].iloc[0, 0]))
    eta = fit.predict(rows, "population").to_numpy()
    scales = np.exp(np.polyval(fit.scale_coef.estimate.to_numpy()[::-1], rows.x1))
    upper = fit.predict_range(rows, 0.98, "marginal").upper.to_numpy()
    np.testing.assert_allclose(
        averaged(lambda b: stats.t.cdf(upper, 4, eta + b, scales), law), 0.99, atol=1e-6
    )
