"""The default interval of a null coefficient, for each family, design and fault of the model. All data are simulated.

`x` varies within groups and `arm` between them. Neither moves the response, whatever the fault.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from scipy import special

import mixqr

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mixqr.MixqrWarning")]

RUNS = 1000  # a coverage then has a standard error of 0.7 points
TRIALS = 6


class Layout(NamedTuple):
    groups: int
    size: int
    terms: str = "(1|id)"
    options: dict | None = None


DESIGNS = {
    "no groups": Layout(300, 1, ""),
    "6 groups": Layout(6, 20),
    "15 groups": Layout(15, 10),
    "100 groups": Layout(100, 5),
    "nested": Layout(20, 12, "(1|id/room)"),
    "crossed": Layout(24, 16, "(1|id) + (1|t)"),
    "clusters": Layout(30, 10, "", {"cluster": "id"}),
    "frequencies": Layout(2000, 1, "", {"weights": "n"}),
    "survey of rows": Layout(400, 1, "", {"weights": "w"}),
    "survey of groups": Layout(50, 8, "(1|id)", {"weights": "w"}),
}
FAMILIES = ["flexible", "ald", "gaussian", "poisson", "binomial"]
FAULTS = ["none", "omitted slope", "serial errors", "overdispersion", "unequal variances"]


def faults_of(family, design):
    """Independent rows have no slopes or series of their own, and only counts have a variance to exceed."""
    absent = {"omitted slope", "serial errors"} if DESIGNS[design].size == 1 else set()
    absent |= set() if family in ("poisson", "binomial") else {"overdispersion"}
    return [fault for fault in FAULTS if fault not in absent]


def study(family, design, fault, seed):
    (groups, size, terms, _), rng = DESIGNS[design], np.random.default_rng(seed)
    ids, t = np.repeat(np.arange(groups), size), np.tile(np.arange(size), groups)
    root = np.linalg.cholesky(0.8 ** np.abs(np.subtract.outer(range(size), range(size))))

    def series():
        return (rng.normal(size=(groups, size)) @ root.T).ravel()

    x, arm = series().round(0 if design == "frequencies" else 6), ids % 2
    eta = rng.normal(size=groups)[ids] * (size > 1)
    if "room" in terms:
        eta += 0.7 * rng.normal(size=3 * groups)[3 * ids + t % 3]
    if "|t" in terms:
        eta += 0.7 * rng.normal(size=size)[t]
    if fault == "omitted slope":
        eta += 0.5 * rng.normal(size=groups)[ids] * x
    errors = series() if fault == "serial errors" else rng.normal(size=ids.size)
    sd = np.sqrt(0.2 + x**2 / 2 + 0.6 * arm) if fault == "unequal variances" else 1.0
    extra = 0 if fault == "none" or fault == "omitted slope" else 0.6 * sd
    if family == "poisson":
        y = rng.poisson(np.exp(1 + eta / 2 + extra * errors - extra**2 / 2))
    elif family == "binomial":
        y = rng.binomial(TRIALS, special.expit(0.7 * eta + 1.5 * extra * errors))
    else:
        y = (eta + sd * errors).round(2 if design == "frequencies" else 9)
    data = pd.DataFrame({"id": ids, "t": t, "room": t % 3, "x": x, "arm": arm, "y": y})
    if design == "frequencies":
        return data.groupby(["x", "arm", "y"]).size().rename("n").reset_index()
    return data.assign(w=900 * np.exp(0.7 * rng.normal(size=ids.size) + 0.3 * rng.normal(size=groups)[ids]))


def coverage(family, design, fault, runs=RUNS):
    """Of `x` and of `arm`. Unequal variances move every quantile but the median."""
    terms, options = DESIGNS[design].terms, DESIGNS[design].options or {}
    response = f"cbind(y, {TRIALS} - y)" if family == "binomial" else "y"
    formula = f"{response} ~ x + arm" + (terms and f" + {terms}")
    if family in ("flexible", "ald"):
        options = options | {"tau": 0.5 if fault == "unequal variances" else 0.25}
    fits = (
        mixqr.fit(formula, study(family, design, fault, seed), family=family, n_jobs=1, **options)
        for seed in range(runs)
    )
    ends = np.array([fit.conf_int().loc[["x", "arm"]] for fit in fits])
    return np.mean((ends[:, :, 0] <= 0) & (ends[:, :, 1] >= 0), axis=0)


@pytest.mark.parametrize("family", FAMILIES)
def test_a_null_coefficient_is_covered_in_every_cell(family):
    cells = {
        (design, fault): coverage(family, design, fault)
        for design in DESIGNS
        for fault in faults_of(family, design)
    }
    table = pd.DataFrame(cells, ["x", "arm"]).T
    print(f"\n{family}\n{table.round(3).to_string()}")
    assert table[(table.min(axis=1) < 0.9) | (table.max(axis=1) > 0.99)].empty
    assert 0.93 <= table.xs("none", level=1).to_numpy().mean() <= 0.97


@pytest.mark.parametrize(
    ("family", "design", "fault"),
    [
        ("gaussian", "clusters", "none"),
        ("ald", "clusters", "none"),
        ("poisson", "no groups", "overdispersion"),
    ],
)
def test_the_test_of_a_null_smooth_keeps_its_level(family, design, fault, runs=400):
    def one(seed):
        data = study(family, design, fault, seed)
        data["age"] = np.random.default_rng(seed + runs).uniform(size=len(data))[data.id]
        result = mixqr.fit("y ~ s(age)", data, family=family, n_jobs=1, **DESIGNS[design].options or {})
        return result.wald("s(age)").p_value < 0.05, result.details["edf"]["s(age)"]

    rejected, edf = np.transpose([one(seed) for seed in range(runs)])
    print(
        f"\na null smooth, {family}, {design}: rejected {rejected.mean():.3f}, median edf {np.median(edf):.2f}"
    )
    assert rejected.mean() <= 0.1 and np.median(edf) < 1.5
