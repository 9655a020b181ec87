"""The EM engines beside lmer, and how their cost grows with the rows."""

import peers

import mixqr
import simulate
from mixqr_plugins.engines.mcem import MonteCarloEM
from mixqr_plugins.engines.saem import StochasticEM


def em():
    print("\n| random slope, rows | engine | mixqr | draws | over lmer | over a tenth of the rows |")
    print("| --- " * 6 + "|")
    before = {}
    for groups, runs in ((200, 3), (2000, 2), (20_000, 1)):
        data = simulate.slope(groups)
        lmer = peers.lme4(simulate.SLOPE, data, ["id"], runs)
        for engine in (MonteCarloEM(), StochasticEM()):

            def run(data=data, engine=engine):
                return mixqr.fit(simulate.SLOPE, data, tau=0.25, engine=engine, seed=0)

            result = run()
            assert result.converged
            seconds, draws = peers.best_time(run, runs), result.details["history"].draws.sum()
            growth = f"{seconds / before[engine]:.1f}x" if engine in before else ""
            cells = (
                f"{len(data):,}",
                engine.name,
                f"{seconds:.3g} s",
                f"{draws:,}",
                f"{seconds / lmer:.1f}x",
                growth,
            )
            print("|", " | ".join(cells), "|", flush=True)
            before[engine] = seconds
