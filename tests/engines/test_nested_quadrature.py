"""`quadrature` on two nested factors, against a dense grid over both effects."""

import numpy as np
import pytest
from scipy import signal, special, stats

import mixqr
import oracles
import simulate

FORMULA = "y ~ x1 + (1|school/room)"


@pytest.fixture(scope="module")
def schools():
    data = simulate.nested(schools=8, rooms=3, size=4, tau=0.25).sample(frac=0.9, random_state=0)
    return data.assign(y=data.y + data.x2 - data.x3 / 2, k=np.round(np.exp(data.y / 4).clip(0, 9)))


def dense_grid(data, y, eta, family, sds, law, tau, fineness=150):
    """The log-likelihood and the schools' mean effects. A room's integral is a convolution along one lattice."""
    step = min(sds) / fineness
    outer, inner = (step * np.arange(-(n := int(11 * sd / step)), n + 1) for sd in sds)
    sums = step * np.arange(-(n := (outer.size + inner.size) // 2 - 1), n + 1)
    priors = [
        np.exp(oracles.law_density(law, sd, tau)(b)) * step for sd, b in zip(sds, (outer, inner), strict=True)
    ]
    total, means = 0.0, []
    for _, school in data.groupby("school"):
        mass = priors[0]
        for _, room in school.groupby("room"):
            logs = family(y[room.index].to_numpy()[:, None], eta[room.index].to_numpy()[:, None] + sums).sum(
                axis=0
            )
            mass, total = (
                mass * signal.fftconvolve(np.exp(logs - logs.max()), priors[1][::-1], "valid"),
                total + logs.max(),
            )
        total += np.log(mass.sum())
        means.append(outer @ mass / mass.sum())
    return total, np.array(means)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"tau": 0.25}),
        pytest.param("y", {"tau": 0.25, "law": "laplace"}, marks=pytest.mark.slow),
        ("k", {"family": "poisson"}),
    ],
    ids=str,
)
def test_it_ends_at_the_top_of_the_dense_grids_likelihood(schools, response, options):
    result = mixqr.fit(response + FORMULA[1:], schools, engine="quadrature", **{"family": "ald"} | options)

    def grid(theta):
        intercept, slope, *sds = theta
        density = oracles.ald(result.scale, 0.25) if response == "y" else poisson
        eta = intercept + slope * schools.x1
        return dense_grid(schools, schools[response], eta, density, sds, options.get("law", "normal"), 0.25)

    def poisson(y, eta):
        return y * eta - np.exp(eta) - special.gammaln(y + 1)

    sds = [result.random_cov[group].iloc[0, 0] ** 0.5 for group in ("school", "school:room")]
    top, means = grid(theta := np.array([*result.coef, *sds]))
    assert result.converged
    assert result.loglik == pytest.approx(top, abs=1e-3)
    assert result.random_effects["school"].Intercept.to_numpy() == pytest.approx(means, abs=1e-3)
    assert max(grid(theta + step)[0] for step in 0.02 * np.vstack([np.eye(4), -np.eye(4)])) < top


@pytest.mark.slow
@pytest.mark.parametrize("law", ["normal", "ald"])
def test_it_agrees_with_the_grid_in_forty_schools(law):
    data = simulate.nested(tau=0.25)
    result, near = (
        mixqr.fit(simulate.NESTED, data, family="ald", tau=0.25, law=law, engine=each)
        for each in ("quadrature", "ep")
    )
    sds = [result.random_cov[group].iloc[0, 0] ** 0.5 for group in ("school", "school:room")]
    eta, density = result.predict(effects="population"), oracles.ald(result.scale, 0.25)
    grid = dense_grid(data, data.y, eta, density, sds, law, 0.25, fineness=600)[0]
    print(f"\n{law}: quadrature is off by {result.loglik - grid:.5f}, and ep by {near.loglik - grid:.3f}")
    assert result.loglik == pytest.approx(grid, abs=1e-3)
    assert np.abs((near.coef - result.coef) / result.se).max() < 0.1


def test_with_slopes_and_weights_a_gaussian_fit_is_the_closed_forms(schools):
    data = schools.assign(w=1 + schools.school % 2)
    formula, options = "y ~ x1 + (1|school) + (x1|school:room)", {"family": "gaussian", "group_weights": "w"}
    result = mixqr.fit(formula, data, engine="quadrature(nodes=5)", **options)
    expected = 0
    for _, rows in data.groupby("school"):
        Z, room = np.c_[np.ones(len(rows)), rows.x1], rows.room.to_numpy()
        cov = Z @ result.random_cov["school:room"].to_numpy() @ Z.T * (room == room[:, None])
        cov += result.random_cov["school"].iloc[0, 0] + result.scale**2 * np.eye(len(rows))
        expected += rows.w.iloc[0] * stats.multivariate_normal.logpdf(rows.y, Z @ result.coef, cov)
    exact = mixqr.fit(formula, data, engine="ep", **options)
    assert [result.loglik, exact.loglik] == pytest.approx([expected, expected], abs=1e-4)
    for name in ("random_effects", "random_effects_sd"):
        found, wanted = (getattr(each, name)["school:room"].to_numpy() for each in (result, exact))
        assert found == pytest.approx(wanted, abs=2e-3)
    assert result.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=0.01)


@pytest.mark.slow
def test_a_fixed_rule_with_many_nodes_comes_near_the_adaptive_one(schools):
    formula = "k ~ x1 + (1|school/room)"
    fixed, adaptive = (
        mixqr.fit(formula, schools, family="poisson", engine=engine)
        for engine in ("quadrature(rule='fixed', nodes=11)", "quadrature")
    )
    assert fixed.objective == pytest.approx(adaptive.objective, abs=0.05)


def test_a_third_level_is_refused(schools):
    with pytest.raises(mixqr.IncompatibleError, match="or two nested ones, and the formula has 3"):
        mixqr.fit(
            "y ~ 1 + (1|half/school/room)",
            schools.assign(half=schools.school % 2),
            family="ald",
            engine="quadrature",
        )
