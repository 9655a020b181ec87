"""Negative binomials beside glmmTMB, and REML beside lmer."""

import peers
from timing import beside, header, row, warm_time

import simulate


def negative_binomial(groups=10_000):
    header(f"random intercept, {8 * groups:,} rows", "mixqr", "glmmTMB")
    for kind in ("nbinom2", "nbinom1"):
        data = simulate.overdispersed(groups, kind=kind)
        ours = warm_time(simulate.COUNTS, data, 3, family=kind)
        row(kind, f"{ours:.3g} s", beside(peers.glmmtmb(simulate.COUNTS, data, ["id"], 1, kind), ours))


def reml(groups=2000):
    header("REML", "mixqr", "lmer")
    for name, formula, data, factors in [
        ("random intercept", "y ~ x1 + x2 + (1|id)", simulate.slope(4 * groups), ["id"]),
        ("random slope", simulate.SLOPE, simulate.slope(groups), ["id"]),
    ]:
        ours = warm_time(formula, data, 5, family="gaussian(reml=True)")
        row(
            f"{name}, {len(data):,} rows",
            f"{ours:.3g} s",
            beside(peers.lmer_reml(formula, data, factors, 3), ours),
        )
