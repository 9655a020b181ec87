"""The coefficients of the scale's formula, and a group's own spread, over many simulated studies."""

import numpy as np
import pytest

import mixqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]


def study(groups, own, seed):
    """Groups of 8, with normal errors whose log sd is `0.3 x`, plus each group's own."""
    rng, group = np.random.default_rng(seed), np.repeat(np.arange(groups), 8)
    x, (level, spread) = rng.normal(size=group.size), rng.normal(size=(2, groups))[:, group]
    return {"y": x + level + np.exp(0.3 * x + own * spread) * rng.normal(size=x.size), "x": x, "id": group}


@pytest.mark.parametrize(("response", "own"), [("y", 0), ("censored(y, upper=1)", 0), ("y", 0.5)])
def test_the_intervals_of_the_log_scale_cover(response, own):
    covered = []
    for seed in range(200):
        scale = "~ x + (1|id)" if own else "~ x"
        table = mixqr.fit(
            f"{response} ~ x + (1|id)", study(60, own, seed), family="gaussian", scale=scale
        ).scale_coef
        covered.append((table.lower < [0, 0.3]) & (table.upper > [0, 0.3]))
    print(coverage := np.mean(covered, axis=0))
    assert np.all((coverage > 0.91) & (coverage < 0.99))


@pytest.mark.parametrize(("own", "reach"), [(0.5, 0.07), (0.0, 0.12)])
def test_a_groups_own_spread_is_found_in_every_run(own, reach):
    fits = (
        mixqr.fit("y ~ x + (1|id)", study(500, own, seed), family="gaussian", scale="~ x + (1|id)")
        for seed in range(20)
    )
    found = np.array(
        [fit.variance_components.estimate["sd(id:scale)"] if fit.converged else np.nan for fit in fits]
    )
    print(found.min(), found.mean(), found.max())
    assert np.abs(found - own).max() < reach
