"""Three quantile curves with a random intercept, beside mgcv's one curve for the mean."""

import subprocess

import peers
from timing import beside, header, row, warm_time

import simulate

_MOST_FOR_MGCV = 2000  # groups; its time grows with their cube
_PATIENCE = 45  # seconds


def _mgcv(data, method, ours):
    try:
        return beside(peers.mgcv(data, method, _PATIENCE), ours)
    except subprocess.TimeoutExpired:
        return f"stopped after {_PATIENCE} s"


def smooths(sizes=(400, 2000, 20_000, 100_000)):
    header(
        "`s(age) + (1|id)`, groups of 6",
        "`flexible`, three tau",
        "for 1,000 rows",
        "`gaussian`",
        "`bam`",
        "`gamm`",
    )
    for groups in sizes:
        data, formula = simulate.growth(groups), "y ~ s(age) + (1|id)"
        ours = warm_time(formula, data, 3, family="flexible", tau=[0.1, 0.5, 0.9])
        mean = warm_time(formula, data, 3, family="gaussian")
        others = [_mgcv(data, name, ours) if groups <= _MOST_FOR_MGCV else "" for name in ("bam", "gamm")]
        row(
            f"{groups:,} groups",
            f"{ours:.3g} s",
            f"{1000 * ours / len(data):.2g} s",
            beside(mean, ours),
            *others,
        )
