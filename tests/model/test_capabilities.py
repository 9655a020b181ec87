"""A stranger's component gets from its capabilities what a built-in one gets."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize, special, stats

import mixqr
import oracles
import strangers
from mixqr.model import BAR_TERMS, Estimate, Need, Parameter, capabilities, offered
from mixqr.testing import check_family


@pytest.fixture(scope="module")
def data():
    rng, ids = np.random.default_rng(0), np.arange(240) // 8
    x, n, b = rng.normal(size=240), rng.integers(1, 12, 240), rng.normal(size=30)[ids]
    k = rng.binomial(n, special.expit(0.5 * x + b))
    return pd.DataFrame({"id": ids, "x": x, "k": k, "n": n, "b": b, "y": 2 + x + rng.standard_t(4, 240)})


def maximum(function, start):
    options = {"xatol": 1e-8, "fatol": 1e-10, "maxfev": 5000}
    return optimize.minimize(lambda theta: -function(*theta), start, method="Nelder-Mead", options=options).x


def test_a_capability_needs_every_member_and_none_of_them_none():
    def with_members(**members):
        return offered(type("Family", (), members)(), capabilities.PowerDivergence)

    assert with_members(alpha=0, constant=0.0).alpha == 0
    assert with_members(alpha=0.3) is None
    assert with_members(alpha=0.3, constant=None) is None


def test_a_family_for_trials_passes_the_kit_and_finds_its_own_start(data):
    check_family(family := strangers.Shares())
    fixed = mixqr.fit("cbind(k, n - k) ~ x", data, family=family)
    peer = sm.GLM(np.c_[data.k, data.n - data.k], sm.add_constant(data.x), sm.families.Binomial()).fit()
    assert [*fixed.coef, fixed.loglik] == pytest.approx([*peer.params, peer.llf], rel=1e-5)

    mixed, b = mixqr.fit("cbind(k, n - k) ~ x + (1|id)", data, family=family), np.linspace(-8, 8, 321)

    def loglik(intercept, slope, sd):
        chances = special.expit(intercept + np.add.outer(slope * data.x.to_numpy(), sd * b))
        rows = stats.binom.logpmf(data[["k"]], data[["n"]], chances).reshape(30, 8, -1)
        return special.logsumexp(rows.sum(axis=1) + stats.norm.logpdf(b), axis=1).sum()

    theta = np.array([*mixed.coef, mixed.random_cov["id"].iloc[0, 0] ** 0.5])
    assert oracles.gradient(lambda theta: loglik(*theta), theta) == pytest.approx(0, abs=0.01)


class Capped(strangers.PlainGaussian):
    """`cbind(y, is_capped)`: a capped value is known only to be at least y."""

    location_scale = True

    def __init__(self, measured_columns):
        self._wide = _WideCapped(measured_columns)

    def with_columns(self):
        return self._wide


class _WideCapped(strangers.PlainGaussian):
    location_scale = True

    def __init__(self, measured_columns):
        self.measured_columns = measured_columns

    def observed(self, y):
        return y[:, 0]

    def log_density(self, y, eta, params):
        beyond = special.log_ndtr((eta - y[:, 0]) / params[0])
        return np.where(y[:, 1] == 1, beyond, super().log_density(y[:, 0], eta, params))


@pytest.mark.parametrize("measured", [(0,), None], ids=["standardised", "in the caller's units"])
def test_a_location_scale_family_with_two_columns_passes_the_kit_and_reaches_the_maximum(data, measured):
    check_family(family := Capped(measured), columns=[[0.3, 0], [1.0, 1], [-0.5, 0]])
    y, is_capped = np.minimum(data.y, 3), data.y > 3

    def loglik(intercept, slope, sd):
        law = stats.norm(intercept + slope * data.x, sd)
        return np.where(is_capped, law.logsf(y), law.logpdf(y)).sum()

    best = maximum(loglik, [2, 1, 1])
    result = mixqr.fit("cbind(y, c) ~ x", data.assign(y=500 + 30 * y, c=1 * is_capped), family=family)
    assert [*result.coef, result.scale] == pytest.approx(30 * best + [500, 0, 0], rel=1e-4)
    assert result.loglik == pytest.approx(loglik(*best) - np.sum(~is_capped) * np.log(30))


class Student(strangers.PlainGaussian):
    location_scale = True

    def __init__(self, *names):
        known = {"df": Parameter("df", 5, 1, 100), "scale": Parameter("scale")}
        self.parameters, self._df, self._scale = [known[name] for name in names], *map(names.index, known)

    def log_density(self, y, eta, params):
        df, scale = params[self._df], params[self._scale]
        return -(df + 1) / 2 * np.log1p(((y - eta) / scale) ** 2 / df) - np.log(
            scale * np.sqrt(df) * special.beta(df / 2, 0.5)
        )

    def sample(self, eta, params, rng):
        return eta + params[self._scale] * rng.standard_t(params[self._df], np.shape(eta))


def test_a_scale_that_is_not_the_first_parameter_is_found_by_name(data):
    check_family(family := Student("df", "scale"))
    best = maximum(lambda a, b, df, s: stats.t.logpdf(data.y, df, a + b * data.x, s).sum(), [2, 1, 4, 1])
    result = mixqr.fit("y ~ x", data.assign(y=1000 * data.y), family=family)
    found = [*result.coef, result.variance_components.estimate["df"], result.scale]
    assert found == pytest.approx(best * [1000, 1000, 1, 1000], rel=1e-3)


@pytest.mark.filterwarnings("ignore::mixqr.ConvergenceWarning")
@pytest.mark.parametrize(
    "engine", ["quadrature", "ep", "mode", "saem", "smcmc(draws=300, warmup=200, chains=1)"]
)
def test_the_order_of_a_familys_parameters_does_not_matter_to_any_engine(data, engine):
    data = data.assign(y=1000 * (data.y + data.b))
    first, second = (
        mixqr.fit("y ~ x + (1|id)", data, family=Student(*names), engine=engine, seed=0)
        for names in (("scale", "df"), ("df", "scale"))
    )
    is_random = engine.startswith("s")
    assert np.abs((second.coef - first.coef) / first.se).max() < (0.5 if is_random else 0.01)
    assert second.scale == pytest.approx(first.scale, rel=0.1 if is_random else 1e-3)


class Picky:
    needs = (
        BAR_TERMS,
        Need.of("family", capabilities.Derivatives),
        Need.of("penalty", capabilities.Pilot),
        Need(lambda problem: problem.design.y.size < 100, "it takes fewer than 100 rows"),
    )

    def check(self, problem):
        assert problem.design.terms, "check is asked only about problems that meet the needs"
        return []

    def fit(self, problem, start, rng, progress):
        return Estimate(start, details={"ran": True})


def test_an_engines_needs_write_its_refusal(data):
    with pytest.raises(mixqr.IncompatibleError) as refusal:
        mixqr.fit("k ~ x", data, family=strangers.PlainPoisson(), engine=Picky())
    for clause in (
        "no random-effects term",
        "the family does not offer 'derivatives'",
        "it takes fewer than 100 rows",
    ):
        assert clause in str(refusal.value)
    assert "pilot" not in str(refusal.value)
    assert mixqr.fit("k ~ x + (1|id)", data[:80], family="poisson", engine=Picky(), se=None).details["ran"]


def test_a_strangers_bounded_loss_gets_robust_starts_weights_and_a_sandwich(data):
    """A fifth of the rows are far out in x and off the line, where they hold a climb from least squares."""
    check_family(family := strangers.Welsch())
    is_bad = data.index < 48
    x = np.where(is_bad, 12 + data.x / 4, data.x)
    y = np.where(is_bad, -40, 2 + 5 * x) + np.random.default_rng(1).normal(size=240)

    def gain(intercept, slope):
        return np.exp(-((y - intercept - slope * x) ** 2) / 8).sum()

    assert maximum(gain, np.polyfit(x, y, 1)[::-1])[1] < 0
    result = mixqr.fit("y ~ x", {"y": y, "x": x}, family=family, se="sandwich")
    best = maximum(gain, [2, 5])
    assert result.coef.to_numpy() == pytest.approx(best, rel=1e-4)
    assert result.loglik is None
    r, X = y - best[0] - best[1] * x, sm.add_constant(x)
    w = np.exp(-(r**2) / 8)
    assert result.details["robust_weights"].to_numpy() == pytest.approx(w, abs=1e-3)
    influence = np.linalg.solve((X.T * w * (1 - r**2 / 4)) @ X, X.T * w * r)
    assert result.se.to_numpy() == pytest.approx(np.linalg.norm(influence, axis=1), rel=1e-3)
    by_default = mixqr.fit("y ~ x", {"y": y, "x": x}, family=family).se  # with a correction for leverage
    assert by_default.to_numpy() == pytest.approx(np.linalg.norm(influence, axis=1), rel=0.02)
