"""Chain diagnostics against ArviZ's."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from mixqr.inference._diagnostics import diagnose, judge
from mixqr.report._frames import to_arviz
from quiet_arviz import arviz


@pytest.mark.parametrize("length", [9, 30, 501])
@pytest.mark.parametrize("memory", [-0.6, 0, 0.5, 0.99])
@pytest.mark.parametrize("shape", [np.exp, np.round])
def test_diagnostics_equal_those_of_arviz(length, memory, shape):
    values = shape(lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=(4, length))))
    expected = [arviz.ess(values), arviz.ess(values, method="tail"), arviz.rhat(values), arviz.mcse(values)]
    np.testing.assert_allclose(diagnose({"x": values}).loc["x"], np.hstack(expected), rtol=1e-9)


def test_chains_that_differ_in_spread_or_never_move_are_judged_poor():
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    assert judge(diagnose({"x": noise})) == (True, [])
    assert not judge(diagnose({"x": noise * [[1], [1], [1], [5]]}))[0]
    assert not judge(diagnose({"x": noise, "stuck": 0 * noise}))[0]


def test_arviz_gets_each_column_by_chain_and_draw():
    index = pd.MultiIndex.from_product([range(2), range(3)], names=["chain", "draw"])
    posterior = to_arviz(pd.DataFrame({"sd(id:Intercept)": np.arange(6.0)}, index)).posterior
    assert posterior["sd(id:Intercept)"].dims == ("chain", "draw")
    assert posterior["sd(id:Intercept)"].to_numpy().tolist() == [[0, 1, 2], [3, 4, 5]]
