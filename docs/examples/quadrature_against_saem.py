"""Fixed-node quadrature against SAEM, after Barani and Golalizadeh (2019), on simulated data."""

from itertools import product

import numpy as np
import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

ENGINES = {"fixed nodes": "quadrature(rule='fixed', nodes=7)", "saem": "saem", "default": "auto"}
TRUTH = pd.Series([*simulate.SLOPE_BETA, 0.2], ["Intercept", "x1", "x2", "sigma"])


def one_run(tau, groups, seed):
    data, rows = simulate.slope(groups, tau=tau, seed=seed), []
    for name, engine in ENGINES.items():
        result = study.fit(simulate.SLOPE, data, tau=tau, engine=engine, se=None, seed=seed)
        rows.append(
            {
                "tau": tau,
                "groups": groups,
                "engine": name,
                **result.coef,
                "sigma": result.scale,
                "converged": result.converged,
            }
        )
    return rows


if __name__ == "__main__":
    chosen = study.options(__file__)
    cases = (
        product([0.25], [20], range(2)) if chosen.quick else product([0.25, 0.75], [50, 100, 200], range(100))
    )
    runs = study.replicate(one_run, cases, chosen.quick).set_index(["tau", "groups", "engine"])
    gaps = (runs[TRUTH.index] - TRUTH).groupby(runs.index.names, sort=False)
    rmse = gaps.agg(lambda gap: np.sqrt(np.mean(gap**2)))
    shares = runs.converged.groupby(runs.index.names).mean()
    study.report(chosen, "rmse", rmse.assign(converged=shares))
    study.report(
        chosen,
        "bias and spread",
        study.with_converged(
            pd.concat({"bias %": 100 * gaps.mean() / TRUTH, "sd": gaps.std()}, axis=1), shares
        ),
    )

    survey = simulate.household(group_level=True)
    fits = study.fit(simulate.HOUSEHOLD, survey, tau=[0.14, 0.75])
    study.report(
        chosen,
        "survey",
        study.with_converged(
            pd.concat({"estimate": fits.coef, "SE": fits.se}, axis=1), study.converged(fits.values())
        ),
    )
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    rmse.Intercept.xs(0.25).unstack().plot(
        ax=axes[0], marker="o", ylabel="RMSE of the intercept, tau = 0.25", ylim=0
    )
    for tau, result in fits.items():
        own = result.group_coef["id"]
        axes[1].scatter(own.Intercept, own.x1, label=f"tau = {tau}")
    axes[1].set(xlabel="a group's own intercept", ylabel="its own slope of x1")
    axes[1].legend()
    study.fit("y ~ 1", survey, tau=np.arange(2, 19) / 20).loglik.plot(
        ax=axes[2], ylabel="log-likelihood of y ~ 1"
    )
    figure.savefig(chosen.out / "quadrature_against_saem.png", dpi=90)
