"""What many fits cost: bootstrap replicates beside one fit by lmer, and a grid of tau beside one tau."""

import numpy as np
import peers
from timing import beside, header, row, warm_time

import simulate


def after_fit():
    data = simulate.intercept(groups=1000)
    header("10,000 rows", "one fit", "mixqr's many fits")
    lmer = peers.lme4(simulate.INTERCEPT, data, ["id"], 5)
    replicates = warm_time(simulate.INTERCEPT, data, 2, se="bootstrap(replicates=200)", seed=0)
    row("200 bootstrap replicates, against lmer", f"{lmer:.3g} s", beside(replicates, lmer))
    one = warm_time(simulate.INTERCEPT, data, 10)
    grid = warm_time(simulate.INTERCEPT, data, 5, tau=np.arange(1, 20) / 20)
    row("19 values of tau, against mixqr at one", f"{one:.3g} s", beside(grid, one))
