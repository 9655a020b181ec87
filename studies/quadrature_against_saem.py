"""Fixed-node quadrature against SAEM, after Barani and Golalizadeh (2019), on simulated data."""

from dataclasses import replace
from itertools import product

import pandas as pd
import study
from matplotlib import pyplot as plt
from study import simulate

from mixqr.effects import fit_without_effects
from mixqr_plugins.engines.saem import StochasticEM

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


class FromPooledFit(StochasticEM):
    """SAEM whose coefficients and scale start from a quantile regression without effects, as qrLMM's do."""

    def fit(self, problem, start, rng, progress):
        pooled = fit_without_effects(problem, start).parameters
        return super().fit(problem, replace(start, beta=pooled.beta, family=pooled.family), rng, progress)


def one_plain_run(tau, groups, seed):
    """With qrLMM's default draws, iterations and memoryless share. The path is kept at a few iterations."""
    engine = FromPooledFit(draws=10, max_iter=300, memoryless=0.25, expand=False)
    data = simulate.slope(groups, tau=tau, seed=seed)
    result = study.fit(simulate.SLOPE, data, tau=tau, engine=engine, se=None, seed=seed)
    path = result.details["history"].rename(columns={"scale": "sigma"})[TRUTH.index]
    points = {at: path.iloc[at - 1] for at in (10, 50)} | {300: {**result.coef, "sigma": result.scale}}
    return [
        {"tau": tau, "groups": groups, "iterations": at, **point, "converged": at == 300 and result.converged}
        for at, point in points.items()
    ]


def rmse_of(runs, by):
    errors = ((runs.set_index(by)[TRUTH.index] - TRUTH) ** 2).groupby(by, sort=False).mean() ** 0.5
    return errors.assign(converged=runs.groupby(by).converged.mean())


def surveys_and_picture(chosen, rmse, plain):
    surveys = {f"errors at {tau}": simulate.household(tau=tau, group_level=True) for tau in (0.75, 0.14)}
    fits = study.fit(simulate.HOUSEHOLD, surveys["errors at 0.75"], tau=[0.14, 0.75])
    table = pd.concat({"estimate": fits.coef, "SE": fits.se}, axis=1)
    study.report(chosen, "survey", study.with_converged(table, study.converged(fits.values())))
    figure, axes = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")
    paths = plain.Intercept.xs(0.25).unstack().add_prefix("plain saem, ")
    lines = rmse.Intercept.xs(0.25).unstack().join(paths).rename_axis(columns=None)
    lines.plot(ax=axes[0], marker="o", ylabel="RMSE of the intercept, tau = 0.25", ylim=(0, 0.6)).legend(
        ncols=2, fontsize="small"
    )
    for tau, result in fits.items():
        own = result.details["blp"]["id"] + result.coef
        axes[1].scatter(own.Intercept, own.x1, label=f"tau = {tau}")
    axes[1].set(xlabel="a group's own intercept", ylabel="its own slope of x1")
    rows, model = {}, "y ~ x1" if chosen.quick else simulate.HOUSEHOLD
    for name, survey in surveys.items():
        alone, whole = (study.fit(formula, survey, tau="auto") for formula in ("y ~ 1", model))
        profile = alone.details["tau_profile"].loc[0.1:0.9]
        (profile - profile.max()).plot(
            ax=axes[2], label=name, ylabel="log-likelihood of y ~ 1, less its highest"
        )
        rows[name] = [survey.y.skew(), alone.tau, whole.tau, study.converged([alone, whole])]
    columns = ["skewness of y", "tau of y ~ 1", "tau of the model", "converged"]
    study.report(chosen, "likeliest tau", pd.DataFrame(rows, columns).T.rename_axis("survey"))
    for each in axes[1:]:
        each.legend()
    figure.savefig(chosen.out / "quadrature_against_saem.png", dpi=90)


if __name__ == "__main__":
    chosen = study.options(__file__)
    cases = list(
        product([0.25], [20], range(2)) if chosen.quick else product([0.25, 0.75], [50, 100, 200], range(100))
    )
    runs, by = study.replicate(one_run, cases, chosen.quick), ["tau", "groups", "engine"]
    study.report(chosen, "rmse", rmse := rmse_of(runs, by))
    gaps = (runs.set_index(by)[TRUTH.index] - TRUTH).groupby(by, sort=False)
    spread = pd.concat({"bias %": 100 * gaps.mean() / TRUTH, "sd": gaps.std()}, axis=1)
    study.report(chosen, "bias and spread", study.with_converged(spread, rmse.converged))
    published = [case for case in cases if case[0] == 0.25]
    plain = rmse_of(study.replicate(one_plain_run, published, chosen.quick), ["tau", "groups", "iterations"])
    study.report(chosen, "plain", plain)
    surveys_and_picture(chosen, rmse, plain)
