"""The row likelihood, and engines that do or do not take it from the problem."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import mixqr
from mixqr.model import Coordinates, Divergence, Estimate, RowLikelihood
from mixqr.model._bounds import Bounds
from mixqr.model._observations import five_point
from mixqr_plugins.families.gaussian import Gaussian
from mixqr_plugins.families.student import StudentT

SLEEP = mixqr.datasets.load("sleepstudy")


@settings(derandomize=True, max_examples=20, deadline=None)
@given(seed=st.integers(0, 1000), df=st.sampled_from([4, np.inf]))
def test_rows_with_bounds_and_scales_have_scipys_chances_in_any_order(seed, df):
    rng = np.random.default_rng(seed)
    (y, eta), V, weights = rng.normal(size=(2, 8)), rng.normal(size=(8, 2)), rng.uniform(1, 3, 8)
    lower, upper = y - np.tile([0, np.inf, 0, 0.4], 2), y + np.tile([0, 0, np.inf, 0.4], 2)
    family, params = StudentT(df=4) if df == 4 else Gaussian(), np.array([1.3, 0.2, -0.4])
    rows = RowLikelihood(family, y, weights, bounds=Bounds(lower, upper, "interval"), V=V)

    def expected(eta):
        errors = stats.t(df, eta, 1.3 * np.exp(V @ params[1:]))
        between = np.where(
            y > eta, errors.sf(lower) - errors.sf(upper), errors.cdf(upper) - errors.cdf(lower)
        )
        between = np.where(
            np.isinf(upper), errors.sf(lower), np.where(np.isinf(lower), errors.cdf(upper), between)
        )
        return weights * np.log(np.where(lower == upper, errors.pdf(y), between))

    assert rows.log_density(eta, params) == pytest.approx(expected(eta), rel=1e-6)
    differenced = five_point(expected, eta, 0.003)
    assert np.array(rows.derivatives(eta, params)) == pytest.approx(np.array(differenced), abs=1e-5)
    order = rng.permutation(8)
    assert rows[order].log_density(eta[order], params) == pytest.approx(rows.log_density(eta, params)[order])


def test_a_divergence_at_a_rows_own_scale_is_that_of_the_family_at_that_scale():
    family, V = Divergence(Gaussian(), 0.4), np.array([[-1.0], [0.3], [2.0]])
    y, eta = np.array([0.5, -1.0, 4.0]), np.array([0.2, 0.1, 1.0])
    rows, params = RowLikelihood(family, y, np.ones(3), V=V), np.array([1.5, 0.6])
    for at, scale in enumerate(1.5 * np.exp(0.6 * V)):
        alone = y[[at]], eta[[at]], scale
        assert rows.log_density(eta, params)[at] == pytest.approx(family.log_density(*alone).item())
        assert rows.working_weights(eta, params)[at] == pytest.approx(family.working_weights(*alone).item())
        for found, expected in zip(
            rows.row_information(eta, params), family.row_information(*alone), strict=True
        ):
            assert found[:2, :2, at] == pytest.approx(expected[..., 0], abs=1e-9)


class OnTheFamily:
    """A stranger's engine for models without effects, which knows nothing of the rows."""

    def check(self, problem):
        return ["it takes no effects"] * bool(problem.design.terms)

    def log_density(self, problem, eta, params):
        return problem.family.log_density(problem.design.y, eta, params)

    def fit(self, problem, start, rng, progress):
        design, where = problem.design, Coordinates(problem, start)

        def loss(theta):
            at = where.unpack(theta)
            return -design.weights @ self.log_density(problem, design.X @ at.beta + design.offset, at.family)

        return Estimate(where.unpack(optimize.minimize(loss, where.pack(start)).x))


class OnTheRows(OnTheFamily):
    uses_rows = True

    def log_density(self, problem, eta, params):
        return problem.rows.log_density(eta, params)


@pytest.mark.parametrize(
    ("left", "scale"), [("censored(Reaction, upper=330)", None), ("Reaction", "~ Days"), ("Reaction", None)]
)
def test_a_strangers_engine_is_right_or_refused(left, scale):
    def loglik(engine):
        return mixqr.fit(f"{left} ~ Days", SLEEP, family="gaussian", scale=scale, engine=engine).loglik

    assert loglik(OnTheRows()) == pytest.approx(loglik("auto"), abs=1e-6)
    if left == "Reaction" and scale is None:
        assert loglik(OnTheFamily()) == pytest.approx(loglik("auto"), abs=1e-6)
    else:
        with pytest.raises(mixqr.IncompatibleError, match="uses_rows = True"):
            loglik(OnTheFamily())


def test_a_slope_added_to_a_logistic_model_does_not_lower_its_likelihood():
    ohio = mixqr.datasets.load("ohio")
    small, large = (
        mixqr.fit(f"resp ~ age + smoke + ({effects}|id)", ohio, family="binomial", se=None).loglik
        for effects in ("1", "age")
    )
    assert large > small - 1e-3


@pytest.mark.parametrize(("family", "effects"), [("nbinom2", "x"), ("poisson", "x + z")])
def test_nor_does_one_added_to_sparse_counts(family, effects):
    rng, ids = np.random.default_rng(0), np.arange(1200) // 3
    x, z = rng.normal(size=(2, ids.size))
    means = np.exp(0.3 * x - 1.5 + 1.5 * rng.normal(size=400)[ids]) * rng.gamma(5, 0.2, ids.size)
    data = {"y": rng.poisson(means), "x": x, "z": z, "id": ids}
    small, large = (
        mixqr.fit(f"y ~ x + ({each}|id)", data, family=family, se=None) for each in ("1", effects)
    )
    assert large.loglik > small.loglik - 0.1
