"""The flexible family: three quantiles with standard errors, beside one fit of the mean."""

import numpy as np
import peers
from timing import beside, header, in_new_process, row, warm_time

import simulate

FORMULA, SLOPE = "y ~ x1 + x2 + (1|id)", "y ~ x1 + x2 + (x1|id)"
THREE = {"tau": [0.1, 0.5, 0.9], "family": "flexible"}


def flexible():
    header("groups of 5", "mixqr", "lmer", "mixqr's peak memory")
    for formula, rows, slope in (
        (FORMULA, 10**4, 0),
        (FORMULA, 10**5, 0),
        (FORMULA, 10**6, 0),
        (SLOPE, 20_000, 0.5),
    ):
        options = {"groups": rows // 5, "slope": slope}
        ours, memory = in_new_process(
            f"import timing, simulate; print(timing.warm_time({formula!r}, simulate.spread(**{options}), 3, **{THREE}))"
        )
        lmer = peers.lme4(formula, simulate.spread(**options), ["id"], 2)
        label = f"a random {'slope' if slope else 'intercept'}, {rows:,} rows"
        row(label, f"{ours:.3g} s", beside(lmer, ours), f"{memory:.2f} GB")
    header("a random intercept", "3 values of tau", "19 values")
    data = simulate.spread(groups=20_000)
    few = warm_time(FORMULA, data, 3, **THREE)
    many = warm_time(FORMULA, data, 3, **THREE | {"tau": np.arange(1, 20) / 20})
    row("100,000 rows", f"{few:.3g} s", beside(many, few))
    header("100,000 rows in groups of 8", "as they are", "as stated")
    data = simulate.spread(groups=12_500, size=8, own=0.5)
    plain, data["score"] = warm_time(FORMULA, data, 3, **THREE), 2 * np.round(data.y / 2)
    for label, response, scale in (
        ("the top quarter censored", f"censored(y, upper={data.y.quantile(0.75)})", None),
        ("rounded to steps of 2", "rounded(score, step=2)", None),
        ("each group's own spread", "y", "~ x1 + x2 + (1|id)"),
    ):
        seconds = warm_time(response + FORMULA[1:], data, 2, scale=scale, **THREE)
        row(label, f"{plain:.3g} s", beside(seconds, plain))
    header("chi2 errors", "3 components", "6 components")
    data = simulate.spread(groups=20_000, errors="chi2")
    few, many = (
        warm_time(FORMULA, data, 2, **THREE | {"family": f"flexible(components={k})"}) for k in (3, 6)
    )
    row("100,000 rows", f"{few:.3g} s", beside(many, few))
