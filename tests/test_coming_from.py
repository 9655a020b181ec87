"""Every call in the manual's tables of other programs' equivalents runs, on simulated data."""

import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import mixqr
import quiet_arviz  # noqa: F401

PAGE = (Path(__file__).parent.parent / "docs" / "coming-from.md").read_text(encoding="utf-8")


def panel():
    """The slope of x is 0.5 for every response."""
    rng, ids = np.random.default_rng(0), np.arange(300) // 5
    x, days, n = rng.normal(size=300), rng.integers(1, 4, 300), rng.integers(2, 6, 300)
    eta = 1 + 0.5 * x + 0.7 * rng.normal(size=60)[ids]
    y, yes = eta + rng.standard_t(6, 300), rng.binomial(n, 1 / (1 + np.exp(-eta)))
    count = rng.negative_binomial(3, 3 / (3 + days * np.exp(eta)))
    columns = {
        "id": ids,
        "visit": np.tile(["V1", "V2", "V3", "V4", "V5"], 60),
        "x": x,
        "days": days,
        "n": n,
        "y": y,
        "count": count,
    }
    columns |= {"t": np.exp(y), "grade": np.digitize(eta + rng.logistic(size=300), [0, 1, 2])}
    return pd.DataFrame(columns | {"yes": yes, "no": n - yes, "event": rng.random(300) < 0.9})


@pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")
@pytest.mark.parametrize("program", ["lme4", "lqmm", "glmmTMB", "Stata"])
def test_each_call_runs_with_the_fit_above_it_as_its_result(program):
    section = re.search(rf"^## {program}.*?(?=^## )", PAGE, re.DOTALL | re.MULTILINE)[0]
    calls = [
        call.replace(r"\|", "|") for call in re.findall(r"`(mixqr\.fit\(.*?|\(?result[.\[].*?)`", section)
    ]
    names = {"mixqr": mixqr, "d": panel(), "new": panel().head()}
    assert len(calls) > 5
    for call in calls:
        found = eval(call, names)
        assert found is not None, call
        if isinstance(found, mixqr.Result | mixqr.QuantileResults):
            names["result"] = found
            assert found.converged, call
            assert "x" not in found.coef.index or np.abs(found.coef.loc["x"] - 0.5).max() < 0.35, call
