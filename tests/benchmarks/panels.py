"""Absorbed effects, long autoregressions and the model for repeated measures."""

import numpy as np
import pandas as pd
import peers
from timing import beside, header, in_new_process, row, warm_time

AR1 = "y ~ x + ar1(0 + visit|id)"
TAUS = [0.1, 0.5, 0.9]


def visits(groups, times, seed=0):
    """An autoregression in each group, with noise. x widens the noise."""
    rng = np.random.default_rng(seed)
    u = rng.normal(size=(groups, times))
    for t in range(1, times):
        u[:, t] = 0.7 * u[:, t - 1] + np.sqrt(0.51) * u[:, t]
    group, time = np.divmod(np.arange(u.size), times)
    x = rng.uniform(size=u.size)
    y = x + u.ravel() + (0.3 + 0.2 * x) * rng.normal(size=u.size)
    return pd.DataFrame({"id": group, "visit": pd.Categorical(time), "arm": group % 2, "x": x, "y": y})


def firms(groups, years=10, seed=0):
    rng = np.random.default_rng(seed)
    firm, year = np.divmod(np.arange(groups * years), years)
    x = rng.uniform(size=firm.size)
    y = x + rng.normal(size=groups)[firm] + np.cos(year) + (1 + x) * rng.standard_t(3, firm.size)
    return pd.DataFrame({"firm": firm, "year": year, "x": x, "y": y})


def autoregression():
    header("`ar1`, `gaussian`", "mixqr", "peak memory", "glmmTMB")
    for groups, times in [(200, 100), (2000, 100), (200, 1000)]:
        data = visits(groups, times)
        ours = warm_time(AR1, data, 3, family="gaussian")
        code = (
            f"import mixqr, panels; mixqr.fit({AR1!r}, panels.visits({groups}, {times}), family='gaussian')"
        )
        peer = "not run"
        if len(data) == 20_000:
            peer = beside(peers.glmmtmb_spread(AR1, data, ["id", "visit"], 1, "~ 1"), ours)
        row(
            f"{groups:,} groups of {times:,} times",
            f"{ours:.3g} s",
            f"{in_new_process(code)[-1]:.2f} GB",
            peer,
        )


def repeated_measures(patients=2000):
    data = visits(patients, 6).sample(frac=0.85, random_state=0)
    formula = "y ~ x + arm*visit + us(0 + visit|id)"
    ours = warm_time(formula, data, 3, family="gaussian(reml=True)", se="model")
    call = "summary(mmrm::mmrm(y ~ x + arm*visit + us(visit|id), d))"
    header("MMRM", "mixqr", "mmrm")
    peer = peers._r_time(call, data, ["id", "visit"], 3, "library(mmrm)")
    row(f"{patients:,} patients at 6 visits", f"{ours:.3g} s", beside(peer, ours))


def absorbed(groups=100_000):
    data = firms(groups)
    header(f"three quantiles, {groups:,} firms in 10 years", "seconds")
    for effects in ("| firm + year", "+ factor(year) + (1|firm)", "| firm", "+ (1|firm)"):
        row(f"`y ~ x {effects}`", f"{warm_time(f'y ~ x {effects}', data, 1, 'auto', tau=TAUS):.3g}")


def movers():
    header("100,000 workers in 20,000 firms, both absorbed", "seconds", "peak memory")
    for options in ("family='gaussian'", f"tau={TAUS}"):
        code = (
            "import time, mixqr, simulate; data = simulate.movers(); start = time.perf_counter()\n"
            f"assert mixqr.fit('y ~ x1 + x2 | id + item', data, {options}).converged\n"
            "print(time.perf_counter() - start)"
        )
        seconds, peak = in_new_process(code)
        row(f"`{options}`", f"{seconds:.3g}", f"{peak:.2f} GB")
