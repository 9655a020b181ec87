"""Ties, tiny and huge groups, heavy tails, no variance, extreme quantiles, extreme units and slopes."""

import warnings

import numpy as np
import pytest

import mixqr
from awkward import awkward_case


def converges(seed, family="ald"):
    """Whether the fit converged. It must be finite either way, and must warn if it did not."""
    formula, data, tau = awkward_case(seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", mixqr.MixqrWarning)
        result = mixqr.fit(formula, data, tau=tau, family=family)
    assert np.isfinite([*result.coef, *result.se, *result.fitted, result.loglik]).all(), seed
    assert any(warning.category is mixqr.ConvergenceWarning for warning in caught) != result.converged, seed
    return result.converged


def test_a_sample_of_awkward_data_gives_finite_fits():
    assert np.mean([converges(seed) for seed in range(100)]) >= 0.97


def test_a_sample_of_awkward_data_converges_in_two_stages():
    assert all(converges(seed, "flexible") for seed in range(20))


@pytest.mark.parametrize(
    "seed", [948, 641, 714], ids=["many nodes", "narrow peaks", "a peak beyond a valley"]
)
def test_groups_whose_posteriors_are_hard_to_cover_converge(seed):
    assert converges(seed, "flexible")


@pytest.mark.slow
@pytest.mark.parametrize("family", ["ald", "flexible"])
def test_nearly_all_awkward_data_converge(family):
    share = np.mean([converges(seed, family) for seed in range(2000)])
    print(f"\nawkward data, {family}: {share:.4f} converge")
    assert share >= 0.995
