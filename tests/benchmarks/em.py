"""The EM engines beside lmer, and how their cost grows with the rows."""

import peers
from timing import beside, header, row, warm_time

import simulate


def em():
    header("random slope, rows", "lmer", "`mcem`", "`saem`")
    for groups, runs in ((200, 3), (2000, 1)):
        data = simulate.slope(groups)
        lmer = peers.lme4(simulate.SLOPE, data, ["id"], runs)
        times = [
            warm_time(simulate.SLOPE, data, runs, tau=0.25, engine=engine, seed=0)
            for engine in ("mcem", "saem")
        ]
        row(f"{len(data):,}", f"{lmer:.3g} s", *(beside(seconds, lmer) for seconds in times))
