"""What ranges cost beside predictions, and a new group's centile from its history."""

from timing import beside, best_time, header, row

import mixqr
import simulate


def ranges(rows=1_000_000):
    spread, counts = simulate.spread(groups=2000), simulate.counts(groups=2000, size=5)
    own = simulate.spread(groups=2000, own=0.5, link=0.5)
    header(
        "known groups",
        'predict(effects="group")',
        "predict",
        "predict_range",
        "one new group's centile, from 4 visits",
    )
    for family, bars, data in (
        ("flexible", "(1|id)", own),
        ("flexible", "(1|id)", spread),
        ("flexible", "(x1|id)", spread),
        ("gaussian", "(1|id)", spread),
        ("poisson", "(1|id)", counts),
    ):
        fit = mixqr.fit(f"y ~ x1 + x2 + {bars}", data, family=family, se=None)
        size = rows // 10 if data is counts else rows
        many, child = data.sample(size, replace=True, random_state=0), data[:5].assign(id=-1)
        many = many.assign(x1=many.x1 + many.x1.sample(frac=1, random_state=1).to_numpy() / 10)
        scale = " with a random scale" * (data is own)
        row(f"{family}, {bars}{scale}, {size:,} rows", *_times(fit, many, child[4:], child[:4]))


def _times(fit, many, visit, history):
    plain = best_time(lambda: fit.predict(many, "group"), 4)
    default, ranged = best_time(lambda: fit.predict(many), 3), best_time(lambda: fit.predict_range(many), 3)
    one = best_time(lambda: fit.centiles(visit, history=history), 10)
    return f"{plain:.3g} s", beside(default, plain), beside(ranged, plain), f"{1000 * one:.1f} ms"
