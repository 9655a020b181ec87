"""Binomial data as R's users write them."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import mixqr
from mixqr import DataError


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n, x, id_ = rng.integers(0, 9, 120), rng.normal(size=120), np.arange(120) // 6
    k = rng.binomial(n, 1 / (1 + np.exp(-x - rng.normal(size=20)[id_])))
    return pd.DataFrame({"n": n, "k": k, "x": x, "id": id_}).assign(p=lambda d: d.k / d.n)


SPELLINGS = {"cbind(k, n - k)": None, "I(k / n)": "n", "k / n": "n", "p": "n", "round(p, 2)": "n"}


@pytest.mark.parametrize("left", SPELLINGS)
def test_each_spelling_gives_the_glm_of_the_rows_with_trials(data, left):
    tried = data[data.n > 0]
    X = sm.add_constant(tried.x - tried.x.mean())
    peer = sm.GLM(np.c_[tried.k, tried.n - tried.k], X, sm.families.Binomial()).fit()
    result = mixqr.fit(f"{left} ~ center(x)", data, family="binomial", weights=SPELLINGS[left], se="model")
    np.testing.assert_allclose(
        [*result.coef, *result.se, result.loglik], [*peer.params, *peer.bse, peer.llf], rtol=1e-4
    )
    assert result.fitted.isna().equals(data.n == 0)
    assert any(f"Dropped {len(data) - len(tried)} rows" in note for note in result.notes)


@pytest.mark.parametrize("family", ["binomial(link='probit')", "binomial_mdpde"])
def test_a_proportion_with_weights_is_cbind_with_random_effects_too(data, family):
    shares = mixqr.fit("p ~ x + (1|id)", data, family=family, weights="n")
    counts = mixqr.fit("cbind(k, n - k) ~ x + (1|id)", data[data.n > 0], family=family)
    pd.testing.assert_frame_equal(shares.tidy(), counts.tidy())


def test_a_proportion_with_two_values_is_still_a_proportion():
    result = mixqr.fit("p ~ 1", {"p": [0, 0.5, 0.5, 0], "n": [2, 2, 4, 2]}, family="binomial", weights="n")
    assert result.coef.item() == pytest.approx(np.log(3 / 7))


@pytest.mark.parametrize(
    ("left", "options", "message"),
    [
        ("p", {}, "numbers of trials as weights"),
        ("p", {"weights": np.full(120, 2)}, "no whole counts"),
        ("p", {"weights": np.full(120, 840.5)}, "no whole counts"),
        ("cbind(0 * k, 0 * n)", {}, "no trials in any row"),
        ("p", {"weights": "n", "family": "binary"}, "must have two levels"),
    ],
)
def test_what_gives_no_counts_is_refused(data, left, options, message):
    with pytest.raises(DataError, match=message):
        mixqr.fit(f"{left} ~ x", data, **{"family": "binomial"} | options)
