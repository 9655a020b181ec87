"""A formula for the scale, beside glmmTMB's `dispformula`."""

import peers
from timing import beside, header, row, warm_time

import simulate


def scale(groups=10_000):
    header(f"`scale='~ x1 + x2'`, random intercept, {10 * groups:,} rows", "mixqr", "glmmTMB")
    data = simulate.spread(groups, 10)
    ours = warm_time(simulate.SPREAD, data, 3, family="gaussian", scale="~ x1 + x2")
    theirs = peers.glmmtmb_spread(simulate.SPREAD, data, ["id"], 1, "~ x1 + x2")
    row("gaussian", f"{ours:.3g} s", beside(theirs, ours))
    for name, options in (
        ("ald", {"scale": "~ x1 + x2"}),
        ("gaussian, with a random scale", {"family": "gaussian", "scale": "~ x1 + x2 + (1|id)"}),
    ):
        row(name, f"{warm_time(simulate.SPREAD, data, 1, **options):.3g} s", "")
