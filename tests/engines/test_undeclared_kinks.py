"""A family that is a check loss without saying so gets the exact integral, and one that is only nearly so does not."""

import numpy as np
import pytest

import mixqr
import oracles
import simulate
import strangers
from mixqr.model._traits import with_declared_kink

Y = np.append(np.random.default_rng(0).normal(3, size=2000), 0.0)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e7])
@pytest.mark.parametrize("formula", ["y ~ x1 + (1|id)", "y ~ x1 + (x1|id)"])
def test_a_plain_ald_gives_the_fit_and_the_errors_of_ald(formula, unit):
    data = simulate.slope(30).assign(y=lambda d: unit * (d.y + 100))
    result, expected = (
        mixqr.fit(formula, data, family=strangers.PlainALD(0.25)),
        mixqr.fit(formula, data, family="ald", tau=0.25),
    )
    np.testing.assert_allclose([result.coef, result.se], [expected.coef, expected.se], rtol=1e-4)
    assert result.loglik == pytest.approx(expected.loglik, abs=1e-5)


def test_its_log_likelihood_is_the_integral_and_the_family_is_left_alone(sleepstudy):
    family = strangers.PlainLaplace()
    result = mixqr.fit("Reaction ~ Days + (1|Subject)", sleepstudy, family=family, engine="quadrature")
    residuals = sleepstudy.Reaction - result.coef.Intercept - result.coef.Days * sleepstudy.Days
    sd, scale = result.variance_components.estimate

    def prior(b):
        return strangers.PlainNormalLaw().log_density(np.array([b / sd]), []) - np.log(sd)

    expected = oracles.split_integrals(residuals, sleepstudy.Subject, oracles.ald(scale, 0.5), prior, sd)[
        0
    ].sum()
    assert result.loglik == pytest.approx(expected, abs=1e-6)
    assert vars(family) == {}


def altered(change):
    class Altered(strangers.PlainLaplace):
        def log_density(self, y, eta, params):
            return change(super().log_density(y, eta, params), y, (y - eta) / params[0])

    return Altered()


@pytest.mark.parametrize(
    "family",
    [
        strangers.PlainGaussian(),
        strangers.LaplaceByVariance(),
        altered(lambda value, y, u: np.maximum(value, -1e4)),  # flat far out
        altered(lambda value, y, u: value + (np.abs(u) - np.hypot(u, 1e-4)) / 2),  # a rounded kink
        altered(lambda value, y, u: value - 1e-6 * u**2),
        altered(lambda value, y, u: np.where((y == Y.max()) & (u < 0), 0, value)),  # one censored row
    ],
)
def test_what_is_only_nearly_a_check_loss_is_not_taken_for_one(family):
    assert with_declared_kink(strangers.PlainLaplace(), Y).piecewise.tau == pytest.approx(0.5)
    assert with_declared_kink(family, Y) is None
