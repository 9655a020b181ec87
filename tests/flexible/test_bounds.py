"""Responses that are known only to lie between bounds."""

import numpy as np
import pytest
from scipy import stats

import mixqr
import simulate

TAUS, GRID = [0.1, 0.5, 0.9], np.linspace(-6, 6, 401)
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
    working, X = fits[0.5]._record.model.working, np.column_stack([np.ones(len(data)), data.x1, data.x2])
    errors, fixed = working.errors(X), (X @ working.beta)[:, None]
    b = GRID * fits[0.5].random_cov["id"].iloc[0, 0] ** 0.5

    def mixed(function, e):
        parts = zip(errors.shares, errors.means, errors.sds, strict=True)
        return sum(w[:, None] * function(e - fixed, m[:, None], s[:, None]) for w, m, s in parts)

    low, high = (
        data.lo.fillna(-np.inf).to_numpy()[:, None] - b,
        data.hi.fillna(np.inf).to_numpy()[:, None] - b,
    )
    under, over = mixed(stats.norm.cdf, low), mixed(stats.norm.cdf, high)
    rows = np.where(low == high, mixed(stats.norm.pdf, low), over - under) + 1e-300
    masses = np.exp(np.log(rows).reshape(150, 5, -1).sum(axis=1)) * stats.norm.pdf(GRID) * (GRID[1] - GRID[0])
    assert fits[0.5].loglik == pytest.approx(np.log(masses.sum(axis=1)).sum(), abs=0.15)
    masses = (masses / masses.sum(axis=1, keepdims=True))[data.id]
    for tau in TAUS:
        q = (X @ fits[tau].coef.to_numpy())[:, None]
        below = np.where(
            low == high, (q - low) / (b[1] - b[0]) + 0.5, (mixed(stats.norm.cdf, q) - under) / rows
        )
        assert (tau - np.sum(masses * np.clip(below, 0, 1), axis=1)) @ X / len(X) == pytest.approx(
            0, abs=2e-3
        )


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
