"""Negative binomials beside glmmTMB."""

import peers
from timing import beside, header, row, warm_time

import simulate


def negative_binomial(groups=10_000):
    header(f"random intercept, {8 * groups:,} rows", "mixqr", "glmmTMB")
    for kind in ("nbinom2", "nbinom1"):
        data = simulate.overdispersed(groups, kind=kind)
        ours = warm_time(simulate.COUNTS, data, 3, family=kind)
        row(kind, f"{ours:.3g} s", beside(peers.glmmtmb(simulate.COUNTS, data, ["id"], 1, kind), ours))
