"""Responses that are known only to lie between bounds."""

import numpy as np
import pytest

import mixqr
import simulate
from dense_working_model import DenseWorkingModel

TAUS = [0.1, 0.5, 0.9]
pytestmark = pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")


def fit(response, data, bars="+ (1|id)", **options):
    return mixqr.fit(f"{response} ~ x1 + x2 {bars}", data, tau=TAUS, family="flexible", **options)


@pytest.fixture(scope="module")
def data():
    """Rows of all four kinds."""
    data = simulate.spread(groups=150, errors="chi2")
    y, is_rounded = data.y, data.index % 3 == 0
    lo, hi = y.mask(is_rounded, np.floor(y)), y.mask(is_rounded, np.floor(y) + 1)
    return data.assign(lo=lo.mask(y > 5, 5).mask(y < -1), hi=hi.mask(y < -1, -1).mask(y > 5))


def test_the_likelihood_and_each_quantiles_equation_agree_with_a_dense_grid(data):
    fits = fit("interval(lo, hi)", data)
    dense = DenseWorkingModel(fits[0.5], data, data.lo.fillna(-np.inf), data.hi.fillna(np.inf))
    assert fits[0.5].loglik == pytest.approx(dense.loglik, abs=0.15)
    for tau in TAUS:
        assert dense.equation(tau, fits[tau].coef.to_numpy()) == pytest.approx(0, abs=2e-3)


@pytest.mark.parametrize("bars", ["+ (1|id)", "+ (x1|id)", ""])
def test_very_narrow_intervals_give_the_estimates_and_the_errors_of_exact_values(bars):
    data = simulate.spread(groups=150, slope=0.5)
    exact, narrow = fit("y", data, bars), fit("interval(y - 0.001, y + 0.001)", data, bars)
    assert np.abs((narrow.coef - exact.coef) / exact.se).max(axis=None) < 0.05
    assert narrow.se.to_numpy() == pytest.approx(exact.se.to_numpy(), rel=0.03)
    assert narrow[0.5].loglik == pytest.approx(exact[0.5].loglik + len(data) * np.log(0.002), abs=0.05)


def test_mirroring_the_response_and_shuffling_the_rows_mirror_the_quantiles(data):
    fits = fit("interval(lo, hi)", data)
    mirrored = fit("interval(lo, hi)", data.assign(lo=-data.hi, hi=-data.lo).sample(frac=1, random_state=0))
    assert -mirrored.coef.to_numpy()[:, ::-1] == pytest.approx(fits.coef.to_numpy(), abs=1e-3)
    assert mirrored.se.to_numpy()[:, ::-1] == pytest.approx(fits.se.to_numpy(), rel=1e-2)
